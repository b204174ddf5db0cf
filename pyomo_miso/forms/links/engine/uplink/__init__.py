"""The search over the powers of an uplink with MMSE receivers, real or dual to a broadcast channel.

docs/method.md derives its bound, and docs/proof-uplink.md has the lemmas. Read in this order:

    problem     The uplink as arrays, and the prices of a node.
    views       A link problem as such an uplink, and the way back to its points.
    gains       The receivers' gains, and tangents that lie above them.
    shifts      The shifts, under which those tangents are true.
    brackets    One user's part of the bound.
    budget      The least gains, under a limit that the users share.
    cells       A true ceiling on a bracket.
    peaks       Where a bracket peaks. With `trials` and `newton`, this finds good prices.
    splitting   The cuts and the split of a node that stays open.
    bounding    A node from start to end.
    points      Good feasible points.
    nodes       The node solver, which joins all this.
    choice      When a broadcast channel is searched so, in place of its levels.

From `gains` to `bounding`, the code runs in Python as it stands, and `compiled` hands it to numba.
"""
