"""Functions of a Hermitian matrix that stay accurate if its rows have very unequal units.

An eigensolver errs by an ulp of the largest entry. That can be more than a whole row, as when
powers in watts stand beside a noise of 1e-20.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint

_ACCURATE = 1e-10
"""An eigenvalue is refined until its error is this part of itself, or is lost in every row."""


def smallest_eigenvalue(matrix: Array) -> float:
    """Return it by bisection, since Cholesky's method treats each row in its own scale."""
    spectrum = np.linalg.eigvalsh(matrix)
    error = 4 * len(matrix) * EPS * abs(spectrum).max()
    diagonal = abs(matrix.diagonal())
    unnoticed = 4 * len(matrix) * EPS * diagonal[diagonal > 0].min(initial=math.inf)
    lower, upper = spectrum[0] - error, spectrum[0] + error
    if error <= max(_ACCURATE * abs(upper), unnoticed):
        return float(spectrum[0])
    while upper - lower > max(_ACCURATE * abs(upper), unnoticed):
        middle = (lower + upper) / 2
        if _is_positive(matrix - middle * np.eye(len(matrix))):
            lower = middle
        else:
            upper = middle
    return 0.0 if lower <= 0 <= upper else float(upper)


def _is_positive(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def trace_inverse(matrix: Array) -> float:
    """Return the trace of the inverse, or inf unless the matrix is positive definite."""
    diagonal = matrix.diagonal().real
    if diagonal.min() <= 0:
        return math.inf
    scale = np.sqrt(diagonal)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return float((1 / diagonal) @ abs(vectors) ** 2 @ (1 / values)) if values[0] > 0 else math.inf


def rate(signal: Array, base: Array) -> float:
    """Return log det(base + signal) - log det(base), or NaN unless both are positive definite."""
    if not _is_positive(base):
        return math.nan
    whitener = np.linalg.inv(np.linalg.cholesky(base))
    sinrs = np.linalg.eigvalsh(whitener @ signal @ adjoint(whitener))
    return float(np.log1p(sinrs).sum()) if sinrs[0] > -1 else math.nan
