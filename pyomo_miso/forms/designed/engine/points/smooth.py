"""The problem near some points, in unknowns of order 1: the beams, the chart's, and some targets.

At a high SNR the good points lie in a thin, curved valley, in which each beam avoids the other
users. So a beam's inputs are (I + C^H S^-1 C)^-1 times its unknowns. The rows of C are the taps
that it avoids, and the diagonal S is their *softness*. That widens the valley, and the nulls follow
a surface as it moves. A ceiling of zero is a tap with no softness.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.points.goals import Goals
from pyomo_miso.forms.designed.engine.problem import Point

_DEEPEST = 1e22
_MOST_AVOIDED_USERS = 32
_LONGEST = 3.0
"""An avoided tap adds at most this to the first unknowns. A beam that needs more is bent away."""


class Evaluated(NamedTuple):
    """The `Standing` at some unknowns, whose `pull` gives the slopes [point, unknown] in those."""

    value: Array
    slacks: Array
    pull: Callable[[Array, Array], Array]
    points: Point


class Smooth:
    """It works on several points at once. Their unknowns [point, unknown] are near `start`."""

    def __init__(self, goals: Goals, points: Point, relaxed: bool = False) -> None:
        problem = goals.problem
        self._goals, self._problem = goals, problem
        self._chart = problem.design.chart(points.choice, relaxed)
        self._room = goals.room(points.choice)
        self._at_site = (np.arange(problem.design.shape[0])[:, None] == problem.site)[:, None]
        self._taps = problem.design.taps(points.choice, goals.fixed_taps)
        inputs = problem.design.inputs(points.choice, problem.sent(points)) + 0j
        if not self._chart.size and (is_used := self._taps.any((0, 1, 2))).any():
            self._taps, inputs = self._taps[..., is_used], inputs[:, is_used]

        gains = (abs(self._taps) ** 2).sum(3)[:, problem.site].swapaxes(1, 2) + TINY
        self._unit = self._units(inputs, gains[:, goals.users])
        amplitudes = problem.through(self._taps, inputs)
        depth = self._depths(amplitudes[:, goals.users], gains * self._unit**2)
        self._avoided = np.flatnonzero(depth.any((0, 2)))
        gains, depth = gains[:, self._avoided], depth[:, self._avoided]
        softness = gains / (np.sqrt(1 + depth) - 1 + 1e-12)
        self._softness = softness.swapaxes(1, 2)[..., None] * np.eye(len(self._avoided))
        self._raised = 1 + 1e-14 * np.eye(len(self._avoided))  # taps may outgrow their softness

        pushes = amplitudes[:, self._avoided] / softness
        pushes /= np.maximum(abs(pushes) * np.sqrt(gains) / (_LONGEST * self._unit), 1.0)
        beams = (inputs + self._back(self._taps[:, :, self._avoided], pushes)) / self._unit
        self._shape = beams.shape[1:]
        settings = np.zeros((len(beams), self._chart.size))
        logarithms = goals.logarithms(problem.sinr(amplitudes[:, goals.users]))
        self.start = np.hstack([_real(beams), settings, logarithms])
        self._cuts = 2 * beams[0].size, 2 * beams[0].size + self._chart.size
        self.size = goals.size(abs(amplitudes) ** 2, self._room)  # [point] of the objective

    def _units(self, inputs: Array, gains: Array) -> Array:
        """Return [point, 1, stream] the beams' norms, raised where a faint beam may yet grow."""
        problem = self._problem
        power = (abs(inputs) ** 2).sum(1, keepdims=True)
        own_gain = (gains * problem.wants).max(1, keepdims=True) + TINY
        is_held = (problem.floor > 0) @ problem.wants & (power > 0)
        audible = np.minimum(power.mean(2, keepdims=True), 1 / own_gain)
        return np.asarray(np.sqrt(power + audible * ~is_held + TINY))

    def _depths(self, amplitudes: Array, unnulled: Array) -> Array:
        """Return what each tap could get of a stream, over what it bears, or 0 if that is low."""
        goals, problem = self._goals, self._problem
        depth = unnulled * goals.tightness(self._room)
        depth *= depth > 4 * problem.design.shape[2]
        if problem.users <= _MOST_AVOIDED_USERS:
            own, base = problem.received(amplitudes)
            harm = abs(own) ** 2 / (abs(own) ** 2 + base) / base
            depth[:, goals.users] = unnulled[:, goals.users] * harm[..., None] * ~problem.wants
        return np.asarray(np.minimum(depth, _DEEPEST))

    def _back(self, taps: Array, weights: Array) -> Array:
        """Return the inputs C^H weights [point, input, stream], with the taps C of each site."""
        return self._problem.through(adjoint(taps), weights)

    def at(self, x: Array) -> Evaluated:
        """Evaluate the unknowns. The `pull` of a single point takes several sets of weights."""
        goals, problem, (first, second) = self._goals, self._problem, self._cuts
        choices, pull_chart = self._chart.at(x[:, first:second])
        taps = problem.design.taps(choices, goals.fixed_taps) if self._chart.size else self._taps
        avoided = taps[:, :, self._avoided]
        system = (self._raised * (avoided @ adjoint(avoided)))[:, problem.site] + self._softness

        def bent(beams: Array) -> tuple[Array, Array]:
            heard = problem.through(avoided, beams).swapaxes(1, 2)[..., None]
            pushes = np.linalg.solve(system, heard)[..., 0].swapaxes(1, 2)
            return beams - self._back(avoided, pushes), pushes

        beams = np.ascontiguousarray(x[:, :first]).view(complex).reshape(-1, *self._shape)
        inputs, pushes = bent(self._unit * beams)
        amplitudes = problem.through(taps, inputs)
        standing = goals.at((amplitudes * amplitudes.conj()).real, x[:, second:], self._room)

        def pull(on_value: Array, on_slacks: Array) -> Array:
            in_powers, in_logarithms = standing.pull(on_value, on_slacks)
            in_amplitudes = 2 * in_powers * amplitudes
            in_beams, in_pushes = bent(self._back(taps, in_amplitudes))
            slopes = [_real(self._unit * in_beams), in_logarithms]
            if self._chart.size:
                in_amplitudes[:, self._avoided] -= in_pushes
                in_taps = self._by_site(in_amplitudes, inputs)
                in_taps[:, :, self._avoided] -= self._by_site(pushes, in_beams)
                slopes.insert(1, pull_chart(problem.design.pulled(goals.fixed_taps, in_taps)))
            return np.hstack(slopes)

        points = Point(amplitudes[:, : problem.design.shape[2]], choices)
        return Evaluated(standing.value, standing.slacks, pull, points)

    def _by_site(self, weights: Array, inputs: Array) -> Array:
        """Return the sum of weights inputs^H over each site's streams [point, site, tap, input]."""
        return np.asarray((weights[:, None] * self._at_site) @ adjoint(inputs)[:, None])


def _real(beams: Array) -> Array:
    return np.ascontiguousarray(beams).reshape(len(beams), -1).view(float)
