"""The tree over the interference covariances, whose levels are matrices.

docs/method.md derives its bound, and Lemmas 25 to 29 of docs/proof-mimo.md prove it.

Read the modules in this order:

    boxes           What a box says of each receiver's interference.
    data            The problem as the bound takes it, and the vector of a node's prices.
    pairing         A receiver's bracket, from sorted eigenvalues.
    sphere          The tighter bracket of two antennas, which knows the interference's direction.
    dual            The bound at given prices.
    newton          The search for the best prices.
    splitting       Where a box is split.
    expansion       A batch of nodes.

Only Newton's method needs `smooth_pairing` and `atoms`, the smooth versions of the two brackets,
and `derivatives`. `small` has operations on matrices, `compiled` hands all that to numba,
and `kernel` loads it and knows its speed.
"""
