"""The tree over the interference covariances, whose levels are matrices. docs/mimo.md derives it.

Read the modules in this order:

    boxes       What a box says of each receiver's interference.
    layout      The problem as the bound takes it, and the vector of a node's prices.
    pairing     A receiver's bracket, from its sorted eigenvalues.
    sphere      The tighter bracket of two antennas, which knows the interference's direction.
    atoms       A smooth stand-in for that, from a few points of the box.
    dual        The bound at given prices, with its derivatives.
    newton      The search for the best prices.
    splitting   Where a box is split.
    nodes       The node solver, which runs `newton` as `compiled` if numba is there.

`small.py` has the operations on small matrices.
"""
