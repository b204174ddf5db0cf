"""Lemma 2: write each covariance in the few directions that it can use and that matter."""

from dataclasses import dataclass, replace

import numpy as np

from .problem import Covariance, Problem
from .rounding import EPS, Array
from .sizes import need_room

WEAKEST_NULL = 2e-8
"""A direction stays free if the nulls receive it with less than this relative amplitude."""


@dataclass(frozen=True)
class Reduced:
    """A covariance in other coordinates, in which it has the same trace.

    At each feasible point, each term differs from the stated one by at most error * trace(Q).
    The error also covers the rounding in a matrix of the terms and in its eigenvalues.
    """

    covariance: Covariance
    error: Array  # [term]


def null_terms(problem: Problem) -> list[Array]:
    """Return for each covariance which of its terms are in a limit whose budget is zero."""
    zero_budget = np.zeros(problem.quantities, dtype=bool)
    zero_budget[problem.first_row :] = problem.power_limits & (problem.rows.constant == 0)
    return [zero_budget[covariance.quantity] for covariance in problem.covariances]


def reduce_covariances(problem: Problem) -> list[Reduced]:
    """Confine each covariance to the null space of those terms."""
    pairs = zip(problem.covariances, null_terms(problem), strict=True)
    return [_reduce(covariance, is_null, problem.levels) for covariance, is_null in pairs]


def _reduce(stated: Covariance, is_null: Array, levels: int) -> Reduced:
    """`is_null` marks the terms that must be zero, and `levels` is the number of levels."""
    rounding = (stated.antennas + len(stated.quantity) + 4) * EPS
    vectors, angle = stated.vectors, 0.0
    if is_null.any():
        basis, angle = null_space(stated.only(is_null))
        vectors = vectors @ basis
    reduced = replace(stated, vectors=few_columns(vectors))

    # An amplitude moves by at most the angle times its largest size.
    shift = angle * np.sqrt(stated.strength)
    error = rounding * reduced.strength + 2 * shift * np.sqrt(reduced.strength) + shift**2

    # Interference that is nulled to within its error is left out, which only relaxes the problem.
    faded = (stated.quantity < levels) & (np.sqrt(reduced.strength) <= shift)
    kept = ~is_null & ~faded & (reduced.antennas > 0)
    return Reduced(reduced.only(kept), error[kept])


def null_space(nulls: Covariance) -> tuple[Array, float]:
    """Return orthonormal columns, and the largest angle between them and a beam that keeps nulls.

    The singular values are those of the vectors themselves. Their Gram matrix would square the
    condition number, and so lose the null space of a narrow sector.
    """
    if nulls.is_trace.any():
        return np.zeros((nulls.antennas, 0)), 0.0
    need_room(max(nulls.vectors.shape) ** 2, f"the nulls on {nulls.name!r}")
    strongest = np.zeros(nulls.quantity.max() + 1)  # of each limit's terms
    np.maximum.at(strongest, nulls.quantity, nulls.strength)
    scales = np.sqrt(abs(nulls.weight) / strongest[nulls.quantity])
    _, singular_values, directions = np.linalg.svd(nulls.vectors * scales[:, None])
    rank = np.count_nonzero(singular_values > WEAKEST_NULL)
    angle = 8 * EPS * singular_values[0] / singular_values[rank - 1]
    return directions[rank:].conj().T, float(angle)


def few_columns(vectors: Array) -> Array:
    """Rotate [term, antenna] vectors into their own span, plus one direction that none receives."""
    count, antennas = vectors.shape
    if count + 1 >= antennas:
        return vectors
    triangle = np.asarray(np.linalg.qr(vectors.conj().T, mode="r"))
    return np.hstack([triangle.conj().T, np.zeros((count, 1))])
