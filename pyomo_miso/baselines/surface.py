"""The usual baselines beside a reflecting surface. Both take a builder's arguments."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import per_user, whole_number
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.scenario import Precoding, Scenario
from pyomo_miso.baselines.wmmse import iterated, updated
from pyomo_miso.scenarios.network import surface_paths, through_surface
from pyomo_miso.scenarios.surface import check_surface, nearest_phases


def random_phases(
    H: ArrayLike,
    power: ArrayLike,
    cascade: ArrayLike,
    *,
    phase_levels: int | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    seed: int = 0,
) -> Precoding:
    """Seeded random phases, and the beams that `wmmse` finds for them."""
    surface = _Surface(H, power, cascade, noise, weights, unit)
    with one_blas_thread():
        return surface.at(surface.random(phase_levels, seed))


def alternating_optimization(
    H: ArrayLike,
    power: ArrayLike,
    cascade: ArrayLike,
    *,
    phase_levels: int | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
    seed: int = 0,
    max_iter: int = 500,
    tol: float = 1e-6,
) -> Precoding:
    """From `random_phases`, improve the phases and the beams in turn, for the weighted sum rate.

    Each iteration sets one element after the other to its best phase for the weighted mean square
    error, and then makes one WMMSE step in the beams. It ends when an iteration raises the weighted
    sum rate by less than `tol`, relatively. Phases on levels are first treated as continuous and
    then rounded, because a single element seldom gains from a whole level.
    """
    surface = _Surface(H, power, cascade, noise, weights, unit)
    max_iter = whole_number(max_iter, "max_iter", 0)
    with one_blas_thread():
        start = surface.at(surface.random(phase_levels, seed))
        best = surface.improved(start, None, max_iter, tol)
        if phase_levels is None:
            return best
        rounded = surface.at(nearest_phases(np.asarray(best.phases), phase_levels))
        better = rounded if rounded.value > start.value else start
        return surface.improved(better, phase_levels, max_iter, tol)


class _Surface:
    """A baseline's arguments, checked."""

    def __init__(
        self,
        H: ArrayLike,
        power: ArrayLike,
        cascade: ArrayLike,
        noise: ArrayLike,
        weights: ArrayLike | None,
        unit: str,
    ) -> None:
        paths = surface_paths(H, cascade)
        noises = per_user(noise, "noise", (len(paths), 1), positive=True)
        self._paths = paths / np.sqrt(noises)[..., None]
        self._scenario_of = partial(
            Scenario.of, power=power, kind="bc", noise=1, weights=weights, unit=unit
        )

    def random(self, levels: int | None, seed: int) -> Array:
        elements = self._paths.shape[1] - 1
        check_surface(elements, levels)
        turns = np.random.default_rng(whole_number(seed, "seed", 0)).random(elements)
        return nearest_phases(np.exp(2j * np.pi * turns), levels)

    def at(self, phases: Array) -> Precoding:
        """Return what WMMSE finds at these phases."""
        scenario = self._scenario_of(through_surface(self._paths, phases))
        return replace(iterated(scenario, regularized_beams(scenario)), phases=phases)

    def improved(self, best: Precoding, levels: int | None, max_iter: int, tol: float) -> Precoding:
        """Return the end of the alternation from this start."""
        phases = np.asarray(best.phases)
        scenario = self._scenario_of(through_surface(self._paths, phases))
        for _ in range(max_iter):
            beams = best.beamformers[:, None]
            phases = _turned(scenario, self._paths[:, 1:], beams, phases, levels)
            scenario = self._scenario_of(through_surface(self._paths, phases))
            found = replace(scenario.answer(updated(scenario, beams)), phases=phases)
            if not found.value > best.value * (1 + tol):
                return found if found.value > best.value else best
            best = found
        return best


def _turned(
    scenario: Scenario, cascade: Array, beams: Array, phases: Array, levels: int | None
) -> Array:
    """Return the phases after one pass over the elements, at fixed beams and receivers."""
    own, base = (part[:, 0] for part in scenario.received(beams))
    total = base + abs(own) ** 2
    root_weight = np.sqrt(scenario.weights * total / base)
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
