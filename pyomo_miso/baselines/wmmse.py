"""Weighted sum rate by the weighted minimum mean square error iteration."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.precoding import (
    Precoding,
    equal_power,
    own_budgets,
    precoding,
    prepared,
    stated_scenario,
)
from pyomo_miso.scenarios.scenario import Scenario

_MAX_ITER = 1000
_TOL = 1e-7


def wmmse(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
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
    """Return the best of some WMMSE runs. The first starts from regularised zero forcing.

    Args:
        H: The channel [user, (carrier,) antenna]. With `channel="ic"` or with `serving`, it is
            [transmitter, user, (carrier,) antenna].
        power: The limit on each transmitter's power, in linear units: one number, or one for each.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        channel: With "bc" one transmitter serves all users, and with "ic" each has its own.
        noise: The noise power: one number, one for each user, or [user, carrier].
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        serving: For cells, each user's transmitter.
        starts: The number of runs. All but the first start from random beams.
        seed: That of the random beams.
        max_iter: The most iterations of a run.
        tol: A run ends when an iteration raises the weighted sum rate by less than this part.

    Returns:
        The beamformers [user, (carrier,) antenna], the rates [user] and their weighted sum.
    """
    starts, max_iter = whole_number(starts, "starts"), whole_number(max_iter, "max_iter", 0)
    scenario = stated_scenario(
        H, power, channel, axes=axes, noise=noise, weights=weights, unit=unit, serving=serving
    )
    return wmmse_of(scenario, starts, seed, max_iter, tol)


def wmmse_of(
    scenario: Scenario, starts: int = 1, seed: int = 0, max_iter: int = _MAX_ITER, tol: float = _TOL
) -> Precoding:
    """Do as `wmmse`, for a scenario."""
    scenario = prepared(scenario)
    rng = np.random.default_rng(seed)
    randoms = rng.normal(size=(starts - 1, *scenario.direct.shape, 2)) @ np.array([1, 1j])
    with one_blas_thread():
        firsts = [regularized_beams(scenario), *(equal_power(scenario, own) for own in randoms)]
        answers = [iterated(scenario, beams, max_iter, tol) for beams in firsts]
    return max(answers, key=_value)


def iterated(
    scenario: Scenario,
    beams: Array,
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
) -> Precoding:
    """Return the best iterate of one run from `beams` [user, carrier, antenna].

    `max_iter` and `tol` are those of `wmmse`. It ends early once the time is over.
    """
    best = precoding(scenario, beams)
    for _ in range(max_iter):
        if clock.is_over():
            break
        beams = updated(scenario, beams)
        before, best = best.value, max(best, precoding(scenario, beams), key=_value)
        if best.value <= before * (1 + tol):
            break
    return best


def _value(answer: Precoding) -> float:
    return answer.value


def updated(scenario: Scenario, beams: Array) -> Array:
    """Return `beams` [user, carrier, antenna] after one WMMSE step.

    It finds the receivers and MSE weights for these beams, and then the best beams for those.
    """
    own, base = scenario.received(beams)
    total = base + abs(own) ** 2
    receiver, weight = own / total, scenario.demands.weights[:, None] * total / base
    channels, site = scenario.sites
    rows = channels * (np.sqrt(weight) * abs(receiver)).T[..., None]
    _, values, right = (part[site] for part in np.linalg.svd(rows, full_matrices=False))
    wanted = (right @ (scenario.direct.conj() * (weight * receiver)[..., None])[..., None])[..., 0]
    wanted *= values > 1e-14 * values.max(-1, keepdims=True)
    values, budget = values**2 + 1e-100, own_budgets(scenario)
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
