"""Lower the rank of a covariance."""

from collections.abc import Iterator

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint, pack, unpack

WEAK_DIRECTION = 1e-3
"""A direction with less than this part of a covariance's power may be only a solver's noise."""
RANK_LOSS = 1e-7
"""Of the objective, what a point of lower rank may be worth less."""
ONE_BEAM = 1e-13
"""A covariance is one beam if its second direction has less than this part of its first's power."""
_NEGLIGIBLE = 1e-14


def strongest(factor: Array, least: float = _NEGLIGIBLE) -> Array:
    """Orthogonal columns for V V^H, without those under `least` of the strongest in power."""
    left, values, _ = np.linalg.svd(factor, full_matrices=False)
    return (left * values)[:, values**2 > least * values.max(initial=0.0) ** 2]


def strongest_beam(factor: Array) -> Array:
    """Return the principal component [antenna] of V V^H. A single column keeps its phase."""
    columns = strongest(factor)[:, :1] if factor.shape[1] > 1 else factor
    return columns.sum(1)  # a beam that is off has no column


def purified(factor: Array, matrices: Array) -> Array:
    """Fewer columns V with the same trace(F V V^H) for each of the [matrix, antenna, antenna] F.

    While r^2 exceeds the number of independent F, some Hermitian D has trace(V^H F V D) = 0 for
    all of them. Then V (I - D / d) V^H, for D's eigenvalue d of largest size, has lower rank.
    """
    factor = strongest(factor)
    while (rank := factor.shape[1]) > 1:
        rows = pack(adjoint(factor) @ matrices @ factor)
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        _, values, right = np.linalg.svd(np.vstack([rows, np.zeros(rank * rank)]))
        if np.count_nonzero(values > 1e-11) == rank * rank:
            break
        values, vectors = np.linalg.eigh(unpack(right[-1]))
        shares = 1 - values / values[abs(values).argmax()]
        factor = strongest(factor @ (vectors * np.sqrt(shares.clip(0)))[:, shares > 0])
    return factor


def drawn_beams(factors: list[Array]) -> Iterator[list[Array]]:
    """Yield one beam for each of the `factors` [antenna, rank], with the same power, without end.

    The first beams are the principal components. The others are seeded Gaussian draws whose
    covariances are those given.
    """
    rng = np.random.default_rng(0)
    beams = [strongest(factor)[:, :1].sum(1) for factor in factors]
    while True:
        pairs = zip(beams, factors, strict=True)
        yield [beam * np.linalg.norm(own) / (np.linalg.norm(beam) or 1.0) for beam, own in pairs]
        beams = [own @ (rng.normal(size=(own.shape[1], 2)) @ [1, 1j]) for own in factors]
