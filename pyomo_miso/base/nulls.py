"""The directions that limits of zero leave to a covariance. Both forms of problem use this."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint

WEAKEST_NULL = 5e-8
"""A direction stays free if the nulls receive it with less than this relative amplitude.

That relaxes the problem, so the bound stays true, and the leak is under the rounding of a gain.
The checker's own threshold must be lower, so that it leaves free nothing that the search has shut.
"""
_CHECKER_MAY_SHUT = 1e-8
"""This is under the checker's threshold, so the error allowed for here covers the checker's too."""
_DEPENDENT = 1e-13
"""Under this singular value, the nulls are dependent but for rounding."""
_WIDEST_SPREAD = 1e10
"""The largest ratio of two eigenvalues of one limit's matrix at which it fixes its null space."""


class VagueNulls(Exception):
    """One limit sums nearly dependent gains, so rounding has blurred the directions it shuts."""

    def __init__(self, covariance: str) -> None:
        super().__init__(
            f"A limit of zero on '{covariance}' sums gains whose channels are nearly dependent or "
            "of very different sizes, and that sum does not fix their null space in double "
            f"precision. Write one constraint {covariance}.gain(h) <= 0 for each channel instead."
        )


class NullSpace(NamedTuple):
    basis: Array  # [antenna, direction] orthonormal columns
    angle: float  # the largest between them and a beam that keeps the nulls exactly
    relaxed: bool  # whether it holds directions that the nulls receive faintly


def null_space(limits: list[Array], covariance: str) -> NullSpace:
    """Each limit holds at zero the summed gains of its rows [term, antenna]. Raises VagueNulls.

    The singular values are those of the rows themselves. Their Gram matrix would square the
    condition number, and so lose the null space of a narrow sector.
    """
    norms = [np.linalg.norm(rows, axis=1) for rows in limits]
    # A limit's rows may be the factors of its matrix, whose weak ones are known less exactly.
    spread = max(own.max() / own.min() for own in norms) ** 2
    if spread > _WIDEST_SPREAD:
        raise VagueNulls(covariance)
    scaled = np.vstack([rows / own.max() for rows, own in zip(limits, norms, strict=True)])
    _, values, directions = np.linalg.svd(scaled)
    rank = np.count_nonzero(values > WEAKEST_NULL)
    weakest = values[values > _CHECKER_MAY_SHUT][-1]
    return NullSpace(
        basis=adjoint(directions[rank:]),
        angle=float(10 * EPS * np.sqrt(spread) * values[0] / weakest),
        relaxed=bool((values[rank:] > _DEPENDENT).any()),
    )
