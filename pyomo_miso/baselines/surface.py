"""The usual baselines beside a reflecting surface."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import whole_number
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.precoding import Precoding, precoding, prepared
from pyomo_miso.baselines.wmmse import iterated, updated
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.scenario import Kind, Scenario
from pyomo_miso.scenarios.surface import check_surface, nearest_phases

_MAX_ITER = 500
_TOL = 1e-6


def random_phases(
    H: ArrayLike,
    power: ArrayLike,
    cascade: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    phase_levels: int | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    seed: int = 0,
) -> Precoding:
    """Draw seeded random phases, and return the beams that `wmmse` finds for them.

    Args:
        H: The direct channel [user, antenna].
        power: The limit on the total transmit power, in linear units.
        cascade: The paths [user, element, antenna] through the surface, in this order whatever
            `axes` is. At the phases t, user k's channel is `H[k] + t @ cascade[k]`.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        phase_levels: The number of equally spaced phases that an element can take. By default it
            can take any.
        noise: The noise power: one number, or one for each user.
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        seed: That of the random phases.

    Returns:
        The beamformers [user, antenna], the rates [user], their weighted sum and the phases
        [element].
    """
    keywords = {"phase_levels": phase_levels, "noise": noise, "weights": weights, "unit": unit}
    scenario = Scenario.of(Kind.BROADCAST, H, power, axes=axes, cascade=cascade, **keywords)
    return random_phases_of(scenario, seed)


def random_phases_of(scenario: Scenario, seed: int) -> Precoding:
    """Do as `random_phases`, for a scenario."""
    if scenario.hardware is None:
        raise InputError("This baseline is for a surface; give its cascade too.")
    elements = scenario.hardware.shape[0]
    levels = scenario.demands.phase_levels
    check_surface(elements, levels)
    turns = np.random.default_rng(whole_number(seed, "seed", 0)).random(elements)
    with one_blas_thread():
        return _wmmse_at(prepared(scenario), nearest_phases(np.exp(2j * np.pi * turns), levels))


def alternating_optimization(
    H: ArrayLike,
    power: ArrayLike,
    cascade: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    phase_levels: int | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    seed: int = 0,
    max_iter: int = _MAX_ITER,
    tol: float = _TOL,
) -> Precoding:
    """From `random_phases`, improve the phases and the beams in turn, for the weighted sum rate.

    Each iteration sets one element after the other to its best phase for the weighted mean square
    error, and then makes one WMMSE step in the beams. Discrete phases are first treated as
    continuous and then rounded, because a single element seldom gains from a whole phase level.

    Args:
        H: The direct channel [user, antenna].
        power: The limit on the total transmit power, in linear units.
        cascade: The paths [user, element, antenna] through the surface, in this order whatever
            `axes` is. At the phases t, user k's channel is `H[k] + t @ cascade[k]`.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        phase_levels: The number of equally spaced phases that an element can take. By default it
            can take any.
        noise: The noise power: one number, or one for each user.
        weights: The users' weights [user] in the sum rate.
        unit: That of the rates, "bit" or "nat".
        seed: That of the random phases.
        max_iter: The most iterations.
        tol: It ends when an iteration raises the weighted sum rate by less than this part.

    Returns:
        The beamformers [user, antenna], the rates [user], their weighted sum and the phases
        [element].
    """
    keywords = {"phase_levels": phase_levels, "noise": noise, "weights": weights, "unit": unit}
    scenario = Scenario.of(Kind.BROADCAST, H, power, axes=axes, cascade=cascade, **keywords)
    return alternating_optimization_of(scenario, seed, whole_number(max_iter, "max_iter", 0), tol)


def alternating_optimization_of(
    scenario: Scenario, seed: int, max_iter: int = _MAX_ITER, tol: float = _TOL
) -> Precoding:
    """Do as `alternating_optimization`, for a scenario."""
    scenario = prepared(scenario)
    levels = scenario.demands.phase_levels
    start = random_phases_of(scenario, seed)
    with one_blas_thread():
        best = _alternated(scenario, start, None, max_iter, tol)
        if levels is None:
            return best
        rounded = _wmmse_at(scenario, nearest_phases(np.asarray(best.phases), levels))
        better = rounded if rounded.value > start.value else start
        return _alternated(scenario, better, levels, max_iter, tol)


def _wmmse_at(scenario: Scenario, phases: Array) -> Precoding:
    """Return what WMMSE finds at `phases` [element]."""
    scenario = scenario.at_phases(phases)
    return replace(iterated(scenario, regularized_beams(scenario)), phases=phases)


def _alternated(
    scenario: Scenario, best: Precoding, levels: int | None, max_iter: int, tol: float
) -> Precoding:
    """Return the end of the alternation that starts from `best`."""
    phases = np.asarray(best.phases)
    scenario = scenario.at_phases(phases)
    for _ in range(max_iter):
        beams = best.beamformers[:, None]
        phases = _turned(scenario, beams, phases, levels)
        scenario = scenario.at_phases(phases)
        found = replace(precoding(scenario, updated(scenario, beams)), phases=phases)
        if not found.value > best.value * (1 + tol):
            return found if found.value > best.value else best
        best = found
    return best


def _turned(scenario: Scenario, beams: Array, phases: Array, levels: int | None) -> Array:
    """Return the `phases` [element] after one pass over the elements.

    The scenario is at these phases. The `beams` [user, 1, antenna] and their receivers stay fixed.
    """
    assert scenario.hardware is not None
    cascade = scenario.hardware.cascade
    own, base = (part[:, 0] for part in scenario.received(beams))
    total = base + abs(own) ** 2
    root_weight = np.sqrt(scenario.demands.weights * total / base)
    receiver = root_weight * own.conj() / total
    # The weighted mean square error is the squared norm of `error`, plus a constant.
    error = receiver[:, None] * (scenario.direct[:, 0] @ beams[:, 0].T) - np.diag(root_weight)
    effects = np.einsum("k,kmn,jn->mkj", receiver, cascade, beams[:, 0])
    phases = phases.copy()
    for m, effect in enumerate(effects):
        error -= phases[m] * effect
        pull = -np.vdot(effect, error)
        if pull:
            phases[m] = nearest_phases(pull, levels)
        error += phases[m] * effect
    return phases
