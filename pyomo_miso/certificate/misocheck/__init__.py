"""The certificate checker. It needs only NumPy, and shares no code with the solver.

docs/proof.md and the pages that it lists prove each step. Read the modules in this order:

    problem       The problem that a certificate is about, and the assumptions made of it.
    functions     Lemma 1: the peak of w f(g) - p g.
    directions    Lemma 2: the directions that a covariance can use.
    region        Lemmas 3 and 4: ranges that hold every point that reaches the claim.
    tree          Lemma 5: the leaves cover those ranges.
    lagrangian    Lemmas 6 to 8: the bound of an ordinary leaf.
    carriers      Lemma 9: the bound of a leaf that cites a carrier split.
    tangents      Lemma 10: the bound of a leaf of tangents.
    log_powers    Lemma 12: the bound of a leaf in log powers.
    schedules     Lemma 13: the bound of a leaf of schedules.
    duality       Lemma 20: an uplink whose points include the problem's.
    gains         Lemma 21: tangents over the gains of its receivers.
    cells         Lemma 22: a ceiling on one user's bracket.
    uplink        Lemma 23: the bound of a leaf of an uplink.
    capacity      Lemma 24: the bound of a leaf that cites the dirty-paper capacity.
    bound         The theorem: no feasible point beats the claim.
    solution      The stored point is feasible and has the claimed value.
    residuals     An uplink's interference at that point.
    pairing       Lemma 19: your own problem, in the order of the certificate's.
    against       The claim is checked on that problem too.
    rounding      The few helpers with which all these allow for floating-point error.

The other modules read files (archive, sizes, the formats), state and pair your own problem
(sum_rate, comparison), and report (verdict, printing, verification, command).
The package `designed` has the same steps for surfaces, arrays, antenna selection and multicast,
and `mimo` for receivers with several antennas.
"""
