"""Refute a certificate's claim by a search, for the judges that work in extended precision."""

import numpy as np


def refutation(judge, stored, hint):
    """Say what is false in the claim, or return an empty text.

    `stored` is the stored point's value with the size of its terms, or None without a point.
    """
    sense, value, bound = (float(judge.c[name]) for name in ("sense", "value", "bound"))
    if stored:
        (found,), (size,) = stored
        if not abs(found - sense * value) <= 2e-7 * size + 1e-200:
            return f"the stored point is worth {sense * found}, not {value}"
    elif sense * value != -np.inf:
        return "a value is claimed without a point"
    found, size = judge.best(hint, np.random.default_rng(0))
    if found > -np.inf and found - 1e-6 * size > sense * bound:
        return f"a feasible point is worth {sense * found}, beyond the bound {bound}"
    return ""
