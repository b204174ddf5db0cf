"""Weighted sum rate by the weighted minimum mean square error iteration."""

import math
import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.scenario import Precoding, Scenario

_MAX_ITER = 1000
_TOL = 1e-7


def wmmse(
    H: ArrayLike,
    power: ArrayLike,
    *,
    channel: str = "bc",
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    serving: Sequence[int] | None = None,
    starts: int = 1,
    seed: int = 0,
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
) -> Precoding:
    """The best of some WMMSE runs: the first from regularised zero forcing, the others random.

    A run ends when an iteration raises the weighted sum rate by less than `tol`, relatively.
    """
    starts, max_iter = whole_number(starts, "starts"), whole_number(max_iter, "max_iter", 0)
    scenario, rng = (
        Scenario.of(H, power, channel, noise, weights, unit, serving),
        np.random.default_rng(seed),
    )
    randoms = rng.normal(size=(starts - 1, *scenario.direct.shape, 2)) @ np.array([1, 1j])
    with one_blas_thread():
        firsts = regularized_beams(scenario), *map(scenario.equal_power, randoms)
        answers = [iterated(scenario, beams, max_iter, tol) for beams in firsts]
    return max(answers, key=_value)


def iterated(
    scenario: Scenario,
    beams: Array,
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
    deadline: float = math.inf,
) -> Precoding:
    """Return the best iterate of one run. The deadline is on the clock of time.perf_counter."""
    best = scenario.answer(beams)
    for _ in range(max_iter):
        if time.perf_counter() > deadline:
            break
        beams = updated(scenario, beams)
        before, best = best.value, max(best, scenario.answer(beams), key=_value)
        if best.value <= before * (1 + tol):
            break
    return best


def _value(answer: Precoding) -> float:
    return answer.value


def updated(scenario: Scenario, beams: Array) -> Array:
    """Receivers and MSE weights for these beams, then the best beams for those."""
    own, base = scenario.received(beams)
    total = base + abs(own) ** 2
    receiver, weight = own / total, scenario.weights[:, None] * total / base
    channels, site = scenario.sites
    rows = channels * (np.sqrt(weight) * abs(receiver)).T[..., None]
    _, values, right = (part[site] for part in np.linalg.svd(rows, full_matrices=False))
    wanted = (right @ (scenario.direct.conj() * (weight * receiver)[..., None])[..., None])[..., 0]
    wanted *= values > 1e-14 * values.max(-1, keepdims=True)
    values, budget = values**2 + 1e-100, scenario.budgets[scenario.owner]
    # Newton's method on 1 / sqrt(power) is concave in the price, so it rises to the root.
    mass, safe = abs(wanted) ** 2, np.maximum(budget, 1e-100)
    price = np.zeros(len(budget))
    for _ in range(60):
        shifted = values + price[:, None, None]
        parts = mass / shifted**2
        used = scenario.pooled(parts)
        excess = np.maximum(np.sqrt(used / safe) - 1, 0.0)
        if excess.max() < 1e-12:
            break
        price += excess * used / np.maximum(scenario.pooled(parts / shifted), 1e-300)
    shrink = np.sqrt(budget / np.maximum(used, safe))[:, None, None]
    return shrink * (adjoint(right) @ (wanted / shifted)[..., None])[..., 0]
