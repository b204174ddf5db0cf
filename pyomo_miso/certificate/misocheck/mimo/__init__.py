"""Certificates of the MIMO form, whose receivers have several antennas.

docs/proof-mimo.md and docs/proof-mimo-broadcast.md prove each step. Read in this order:

    problem       The problem, and the assumptions made of it.
    region        Lemma 25: caps on the powers, and a root box.
    brackets      Lemmas 26 to 28: a ceiling on one user's bracket in a box.
    levels        Lemma 29: the Lagrangian of a leaf of matrix levels.
    capacity      Lemmas 30 and 31: that of a leaf that cites the dirty-paper capacity.
    uplink        Lemmas 32 and 33: that of a leaf that cites the dual uplink.
    bound         The theorem: no feasible point beats the claim.
    solution      The stored point is feasible and has the claimed value.
    pairing       Lemma 19: your own problem, in the order of the certificate's.

The others read the file (format7), print its problem (printing), and state and pair your own
(sum_rate, comparison).
"""
