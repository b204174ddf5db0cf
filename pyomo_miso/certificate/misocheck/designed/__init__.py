"""Certificates of the designed form: surfaces, antenna selection, and multicast with one beam.

docs/proof-designed.md proves each step. Read the modules in this order:

    problem       The problem, the assumptions made of it, and the check of the stored point.
    overlaps      Lemma 14: what a user's SINR demands of its amplitudes.
    norms         Lemmas 15 and 16: what a surface, or a selection of antennas, can deliver.
    lifts         Lemma 17: what a fixed channel can deliver to the many users of one beam.
    bound         Lemma 18: the bound of a leaf, and so of the whole tree.
    pairing       Lemma 19: your own problem, in the order of the certificate's.

The others read the file (format5), print its problem (printing) and pair it (comparison).
"""
