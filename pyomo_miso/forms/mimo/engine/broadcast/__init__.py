"""Two bounds on a whole broadcast channel, which docs/proof-mimo-broadcast.md proves.

The searches only suggest numbers, and the checker's code computes the bounds from them. So no
search has to be exact. Read in this order:

    bounds          The two bounds, for the solver.
    capacity        The search for the multipliers of the dirty-paper capacity.
    smooth_uplink   A smooth copy of the uplink bound, with its gradient.
    uplink          The search on that copy, which starts from the capacity's numbers.

A *root* is always a square root here: a matrix B that stands for B B^H.
"""
