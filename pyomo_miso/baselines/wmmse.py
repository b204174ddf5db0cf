"""Weighted sum rate by the weighted minimum mean square error iteration."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.modes import on_modes
from pyomo_miso.baselines.precoding import (
    Precoding,
    equal_power,
    own_budgets,
    precoding,
    prepared,
    stated_scenario,
)
from pyomo_miso.scenarios.scenario import MimoScenario, Scenario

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
    streams: ArrayLike | None = None,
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
        axes: The names of the axes of `H` if they are others, such as "user,receive,antenna".
        channel: With "bc" one transmitter serves all users, and with "ic" each has its own.
        noise: The noise power: one number, one for each user, or [user, carrier or receive].
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        serving: For cells, each user's transmitter.
        streams: With a receive axis, the most streams of a user: one number, or one for each.
        starts: The number of runs. All but the first start from random beams.
        seed: That of the random beams.
        max_iter: The most iterations of a run.
        tol: A run ends when an iteration raises the weighted sum rate by less than this part.

    Returns:
        The beamformers [user, (carrier,) antenna], or with a receive axis the precoders [user,
        antenna, stream], and the rates [user] and their weighted sum.
    """
    starts, max_iter = whole_number(starts, "starts"), whole_number(max_iter, "max_iter", 0)
    keywords = {"noise": noise, "weights": weights, "unit": unit, "streams": streams}
    scenario = stated_scenario(H, power, channel, axes=axes, serving=serving, **keywords)
    return wmmse_of(scenario, starts, seed, max_iter, tol)


def wmmse_of(
    scenario: Scenario, starts: int = 1, seed: int = 0, max_iter: int = _MAX_ITER, tol: float = _TOL
) -> Precoding:
    """Do as `wmmse`, for a scenario."""
    scenario = prepared(scenario)
    at_random = partial(_random_beams, np.random.default_rng(seed))
    with one_blas_thread():
        firsts = (on_modes(at_random if n else regularized_beams, scenario) for n in range(starts))
        return max((iterated(scenario, beams, max_iter, tol) for beams in firsts), key=_value)


def _random_beams(rng: np.random.Generator, scenario: Scenario) -> Array:
    return equal_power(scenario, rng.normal(size=(*scenario.direct.shape, 2)) @ np.array([1, 1j]))


def iterated(
    scenario: Scenario,
    beams: Array,
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
    step: Callable[[Scenario, Array], Array] | None = None,
) -> Precoding:
    """Return the best iterate of one run from a scenario's `beams`.

    `max_iter` and `tol` are those of `wmmse`, and a `step` replaces `updated`. It ends early once
    the time is over.
    """
    best = precoding(scenario, beams)
    for _ in range(max_iter):
        if clock.is_over():
            break
        beams = (step or updated)(scenario, beams)
        before, best = best.value, max(best, precoding(scenario, beams), key=_value)
        if best.value <= before * (1 + tol):
            break
    return best


def _value(answer: Precoding) -> float:
    return answer.value


def updated(scenario: Scenario, beams: Array) -> Array:
    """Return a scenario's `beams` after one WMMSE step.

    It finds the receivers and MSE weights for these beams, and then the best beams for those.
    """
    if isinstance(scenario, MimoScenario):
        return best_beams(scenario, *_mimo_errors(scenario, beams)).swapaxes(1, 2)
    return best_beams(scenario, *errors(scenario, beams))


def errors(scenario: Scenario, beams: Array) -> tuple[Array, Array]:
    """Return the rows and the targets of `best_beams`, for the MMSE receivers of `beams`."""
    own, base = scenario.received(beams)
    total = base + abs(own) ** 2
    receiver, weight = own / total, scenario.demands.weights[:, None] * total / base
    channels, _ = scenario.sites
    rows = channels * (np.sqrt(weight) * abs(receiver)).T[..., None]
    return rows, scenario.direct.conj() * (weight * receiver)[..., None]


def _mimo_errors(scenario: MimoScenario, precoders: Array) -> tuple[Array, Array]:
    """Do the same for `precoders`. The targets are [user, stream, antenna].

    With the whitener T and A = T H V, the MSE weight is W = I + A^H A and the combiner is
    U = T^H A W^-1. The rows are a factor of H^H U W U^H H, and the targets are H^H U W.
    """
    weights = scenario.demands.weights[:, None, None]
    own, whitener = scenario.whitened(precoders)
    left, values, _ = np.linalg.svd(own, full_matrices=False)
    factors = adjoint(left * np.sqrt(weights) * (values / np.hypot(1, values))[:, None]) @ whitener
    channels, _ = scenario.sites
    rows = (factors @ channels.swapaxes(1, 2)).reshape(len(channels), 1, -1, scenario.antennas)
    return rows, (weights * adjoint(own) @ whitener @ scenario.direct).conj()


def best_beams(scenario: Scenario, rows: Array, targets: Array) -> Array:
    """Return the beams v that minimise the sum of |rows v|^2 - 2 Re(target^H v) within the budgets.

    The SVD of the rows keeps the work in their span, however many antennas there are.

    Args:
        scenario: It says which site and which budget each user has.
        rows: [site, carrier, row, antenna]. With a receive axis, there is one carrier.
        targets: [user, carrier or stream, antenna], as the beams will be.
    """
    _, site = scenario.sites
    _, values, right = (part[site] for part in np.linalg.svd(rows, full_matrices=False))
    wanted = (right @ targets[..., None])[..., 0]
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
