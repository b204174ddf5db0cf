"""The search over the powers of an uplink with MMSE receivers, real or dual to a broadcast channel.

docs/method.md derives its bound, and docs/proof-uplink.md has the lemmas. These modules prove the
bound of a node:

    problem     The uplink as arrays, and the prices of a node.
    gains       The receivers' gains, and tangents that lie above them.
    shifts      The shifts, under which those tangents are true.
    brackets    One user's part of the bound.
    budget      The least gains, under a limit that the users share.
    cells       A true ceiling on a bracket.
    splitting   The cuts and the split of a node that stays open.
    bounding    A node from start to end.

These only look for good prices:

    peaks       Where a bracket peaks.
    trials      The smoothed bound at some prices.
    newton      The steps from one trial to the next.

All of those run in Python as they stand, and `compiled` hands them to numba. There, the functions
that are plain loops cannot make arrays, and so write into those that they are given.
The rest ties the search to the link form:

    views       A link problem as an uplink, and the way back to its points.
    points      Good feasible points.
    root        The first prices.
    nodes       The node solver.
    choice      When a broadcast channel is searched so, in place of its levels.
"""
