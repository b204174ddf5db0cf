"""Good feasible points of the MIMO form, from local searches.

Read in this order:

    space        The problem in fewer directions, where a point is called beams.
    iterate      The rows at some beams, with their slopes and curvature.
    climb        From some beams to a local optimum.
    starts       Beams to climb from: fresh ones, and the neighbours of a local optimum.
    heuristics   Which climbs are made, and the best point so far. The solver uses only this.
"""
