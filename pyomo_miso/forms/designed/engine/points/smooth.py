"""The problem near some points, in unknowns of order 1: the beams, the chart's, and some targets.

At a high SNR the good points lie in a thin, curved valley, in which each beam avoids the other
users. A preconditioner widens that valley: it shrinks the unknowns in the steep directions. For one
beam, let the rows of C be the channels to the taps that it avoids. Its unknowns x give the inputs

    (I + C^H S^-1 C)^-1 u = u - C^H pushes,  with u = unit x and pushes = (C C^H + S)^-1 C u.

- The *unit* is about the beam's norm, so x is of order 1.
- A tap's *harm* is what a unit of the beam's power costs there. At another user that is the fall of
  log(1 + SINR), SINR / (signal + interference + noise). Under a ceiling it is weight / room.
- A tap's *depth* is unit^2 gain harm, with the gain |c|^2 of its row c. The problem curves about
  1 + depth times as much along c as elsewhere.
- The diagonal S holds each tap's *softness*, gain / (sqrt(1 + depth) - 1). That shrinks the part
  along c by sqrt(1 + depth), which evens the curvature out. A ceiling of zero has no softness.

C is taken at the present choice, so the beams keep avoiding the taps as a surface moves.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.points.criteria import Criteria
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

    def __init__(self, criteria: Criteria, points: Point, relaxed: bool = False) -> None:
        problem = criteria.problem
        self._criteria, self._problem = criteria, problem
        self._chart = problem.design.chart(points.choice, relaxed)
        self._room = criteria.room(points.choice)
        self._taps = problem.design.taps(points.choice, criteria.fixed_taps)
        inputs = problem.design.inputs(points.choice, problem.sent(points)) + 0j
        if not self._chart.size and (is_used := self._taps.any((0, 1, 2))).any():
            self._taps, inputs = self._taps[..., is_used], inputs[:, is_used]

        gains = (abs(self._taps) ** 2).sum(3)[:, problem.site].swapaxes(1, 2) + TINY
        self._unit = self._units(inputs, gains[:, criteria.users])
        amplitudes = problem.through(self._taps, inputs)
        self._avoided, softness = self._avoidance(amplitudes[:, criteria.users], gains)
        self._softness = softness.swapaxes(1, 2)[..., None] * np.eye(len(self._avoided))
        self._raised = 1 + 1e-14 * np.eye(len(self._avoided))  # taps may outgrow their softness

        # The inverse of the preconditioner: u = inputs + C^H pushes, with pushes = S^-1 C inputs.
        pushes = amplitudes[:, self._avoided] / softness
        lengths = abs(pushes) * np.sqrt(gains[:, self._avoided])
        pushes /= np.maximum(lengths / (_LONGEST * self._unit), 1.0)
        beams = (inputs + self._back(self._taps[:, :, self._avoided], pushes)) / self._unit
        self._shape = beams.shape[1:]
        settings = np.zeros((len(beams), self._chart.size))
        logarithms = criteria.logarithms(problem.sinr(amplitudes[:, criteria.users]))
        self.start = np.hstack([_real(beams), settings, logarithms])
        self._cuts = 2 * beams[0].size, 2 * beams[0].size + self._chart.size
        self.size = criteria.size(abs(amplitudes) ** 2, self._room)  # [point] of the objective

    def _units(self, inputs: Array, gains: Array) -> Array:
        """Return [point, 1, stream] the beams' norms, raised where a faint beam may yet grow."""
        problem = self._problem
        power = (abs(inputs) ** 2).sum(1, keepdims=True)
        own_gain = (gains * problem.wants).max(1, keepdims=True) + TINY
        is_held = (problem.floor > 0) @ problem.wants & (power > 0)
        audible = np.minimum(power.mean(2, keepdims=True), 1 / own_gain)
        return np.asarray(np.sqrt(power + audible * ~is_held + TINY))

    def _avoidance(self, amplitudes: Array, gains: Array) -> tuple[Array, Array]:
        """Return the taps that are deep for some beam, and their softness [point, tap, stream]."""
        criteria, problem = self._criteria, self._problem
        unnulled = gains * self._unit**2
        depth = unnulled * criteria.tightness(self._room)
        depth *= depth > 4 * problem.design.shape[2]  # a loose ceiling need not be avoided
        if problem.users <= _MOST_AVOIDED_USERS:
            own, base = problem.received(amplitudes)
            harm = abs(own) ** 2 / (abs(own) ** 2 + base) / base
            depth[:, criteria.users] = (
                unnulled[:, criteria.users] * harm[..., None] * ~problem.wants
            )
        avoided = np.flatnonzero(depth.any((0, 2)))
        shrinkage = np.sqrt(1 + np.minimum(depth[:, avoided], _DEEPEST))
        return avoided, gains[:, avoided] / (shrinkage - 1 + 1e-12)

    def _back(self, taps: Array, weights: Array) -> Array:
        """Return the inputs C^H weights [point, input, stream], with the taps C of each site."""
        return self._problem.through(adjoint(taps), weights)

    def at(self, x: Array) -> Evaluated:
        """Evaluate the unknowns. The `pull` of a single point takes several sets of weights."""
        criteria, problem, (first, second) = self._criteria, self._problem, self._cuts
        choices, pull_chart = self._chart.at(x[:, first:second])
        taps = problem.design.taps(choices, criteria.fixed_taps) if self._chart.size else self._taps
        avoided = taps[:, :, self._avoided]
        system = (self._raised * (avoided @ adjoint(avoided)))[:, problem.site] + self._softness

        def bent(beams: Array) -> tuple[Array, Array]:
            heard = problem.through(avoided, beams).swapaxes(1, 2)[..., None]
            pushes = np.linalg.solve(system, heard)[..., 0].swapaxes(1, 2)
            return beams - self._back(avoided, pushes), pushes

        beams = np.ascontiguousarray(x[:, :first]).view(complex).reshape(-1, *self._shape)
        inputs, pushes = bent(self._unit * beams)
        amplitudes = problem.through(taps, inputs)
        standing = criteria.at((amplitudes * amplitudes.conj()).real, x[:, second:], self._room)

        def pull(on_value: Array, on_slacks: Array) -> Array:
            in_powers, in_logarithms = standing.pull(on_value, on_slacks)
            in_amplitudes = 2 * in_powers * amplitudes
            in_beams, in_pushes = bent(self._back(taps, in_amplitudes))
            slopes = [_real(self._unit * in_beams), in_logarithms]
            if self._chart.size:
                in_amplitudes[:, self._avoided] -= in_pushes
                in_taps = self._by_site(in_amplitudes, inputs)
                in_taps[:, :, self._avoided] -= self._by_site(pushes, in_beams)
                slopes.insert(1, pull_chart(problem.design.pulled(criteria.fixed_taps, in_taps)))
            return np.hstack(slopes)

        points = Point(amplitudes[:, : problem.design.shape[2]], choices)
        return Evaluated(standing.value, standing.slacks, pull, points)

    def _by_site(self, weights: Array, inputs: Array) -> Array:
        """Return the sum of weights inputs^H over each site's streams [point, site, tap, input]."""
        of_sites = weights[:, None] * self._problem.sends[:, None]
        return np.asarray(of_sites @ adjoint(inputs)[:, None])


def _real(beams: Array) -> Array:
    return np.ascontiguousarray(beams).reshape(len(beams), -1).view(float)
