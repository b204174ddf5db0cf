"""Certificates of the designed form: surfaces, arrays, antenna selection, and multicast.

docs/proof-designed.md proves each step. Read the modules in this order:

    panels        The kinds of surface, and the values that their coefficients can take.
    problem       The problem, and the assumptions made of it.
    solution      The stored point is feasible and has the claimed value.
    overlaps      Lemma 14: what a user's SINR demands of its amplitudes.
    costs         Lemma 34: what the rows charge for a beam.
    surfaces      Lemma 15: what surfaces can deliver.
    groups        Lemma 35: the same for connected elements.
    switches      Lemma 16: what a selection of antennas can deliver.
    lifts         Lemma 17: what a fixed channel can deliver to the many users of one beam.
    region        Lemma 36: a box that holds a copy of each feasible point.
    bound         Lemma 18: the bound of a leaf, and so of the whole tree.
    pairing       Lemma 19: your own problem, in the order of the certificate's.

The others read a file (search, format8, format5), print its problem (printing) and pair it
(comparison).
"""
