"""The points from which the local method starts."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.limits import is_signed
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.points.beams import Steering
from pyomo_miso.forms.designed.engine.points.powers import rescaled
from pyomo_miso.forms.designed.engine.problem import Point, Problem

_OFF = 0.02
"""A stream counts as off if its users' SINRs are below this part of the highest, or of 1."""
_SHAKE = 1.6
"""A random choice is added to a good one with this weight."""
_TURNS = np.linspace(-0.5, 0.5, 8, endpoint=False) * np.pi


def asks_of_switches(problem: Problem) -> bool:
    """Return whether a row asks for power, which a selection's strongest antennas may not give."""
    return bool(problem.rows.on_switches.size and is_signed(problem.rows).any())


class Starts:
    """Regularised zero forcing, on random choices and for random sets of streams.

    A stream that starts without power stays so, as it has no slope there.
    """

    def __init__(self, problem: Problem, most_power: Array) -> None:
        self._problem, self._most_power = problem, most_power
        self._rng = np.random.default_rng(0)
        is_endless = problem.worth(np.zeros(len(problem.rewards))) == -np.inf
        is_joint = (problem.members @ problem.wants).sum(1) > 1
        is_needed = (problem.floor > 0) | (is_endless | is_joint) @ problem.members
        self._is_optional = problem.wants.any(0) & ~(is_needed @ problem.wants)

    def first(self, count: int) -> Point:
        """Return some points. The first half have all streams on, and the others mostly many."""
        streams = self._problem.streams
        rank = self._rng.random((count, streams)).argsort(1).argsort(1)
        most = max(min(streams - 1, np.prod(self._problem.design.shape[::2])), 1)
        kept = np.ceil(most * np.sqrt(1 - self._rng.random((count, 1))))
        kept[: (count + 1) // 2] = streams
        design, choices = self._problem.design, self._choices(count)
        if isinstance(design, Network):
            choices = design.fitted(self._zero_forcing(design.channels(choices), rank < kept))
        return self._on(choices, rank < kept)

    def like(self, points: Point, count: int) -> Point:
        """Return points with about the streams of some good ones, and with their choices shaken."""
        parent = np.arange(count) % len(points.beams)
        is_on = self.streams_on(points)[parent]
        for state in (True, False):  # one stream may go off, and one on
            picked = (self._rng.random(is_on.shape) * (is_on == state)).argmax(1)
            is_changed = self._rng.random(count) < (0.7 if not is_on[0].all() else 0.3)
            is_on[is_changed, picked[is_changed]] = not state
        is_on[~is_on.any(1)] = True
        choices = points.choice[parent]
        if np.iscomplexobj(choices):
            others = self._choices(count)
            choices = self._problem.design.nearest(choices + _SHAKE * others)
        return self._on(choices, is_on)

    def streams_on(self, points: Point) -> Array:
        """Return whether [point, stream] a stream has power, or has to have some."""
        sinr = self._problem.sinr(self._problem.amplitudes(points))
        is_served = sinr > _OFF * np.minimum(sinr.max(1, keepdims=True, initial=0.0), 1.0)
        return np.asarray(is_served @ self._problem.wants | ~self._is_optional)

    def rounded(self, points: Point) -> Point:
        """Return points on the phase levels, after turning all phases alike in several ways."""
        problem = self._problem
        turns = np.tile(np.exp(1j * _TURNS), len(points.beams))[:, None]
        points = Point(*(np.repeat(own, len(_TURNS), axis=0) for own in points))
        choices = problem.design.nearest(points.choice * turns)
        steering = Steering(problem, problem.design.usable(choices))
        beams, amplitudes = problem.sent(Point(points.beams, choices)), problem.amplitudes(points)
        agreement = (problem.through(steering.channels, beams).conj() * amplitudes).sum(1)
        beams = beams * np.exp(1j * np.angle(agreement))[:, None]
        return Point(steering.towards(amplitudes, beams), choices)

    def _choices(self, count: int) -> Array:
        design = self._problem.design
        choices = design.first_choices(self._rng, count)
        choices = choices[np.arange(count) % len(choices)]
        if asks_of_switches(self._problem):  # every second start gets random switches
            others = design.nearest(self._rng.random(choices.shape))
            is_other = design.allows(others) & (np.arange(count) % 2 == 1)
            choices[is_other] = others[is_other]
        return choices

    def _on(self, choices: Array, is_on: Array) -> Point:
        problem = self._problem
        beams = self._zero_forcing(problem.design.usable(choices), is_on)
        points = Point(problem.sent(Point(beams, choices)), choices)
        return Point(rescaled(problem, points, problem.amplitudes(points))[0], choices)

    def _powers(self, channels: Array) -> Array:
        """Return [point, stream] the most power, or what the floors need if that is not wanted."""
        problem = self._problem
        gains = (abs(channels) ** 2).sum(3)[:, problem.site[problem.stream], range(problem.users)]
        gains = gains.clip(1e-12 * gains.max(initial=0.0) + TINY)
        needed = (problem.floor / gains).sum(1, keepdims=True)
        if problem.rewards or not problem.floor.any():
            needed[:] = np.inf
        power = np.minimum(needed, self._most_power)
        return np.where(power < np.inf, power, 1.0)

    def _zero_forcing(self, channels: Array, is_on: Array) -> Array:
        """Return beams of equal power. They ignore the users whose streams are off."""
        problem = self._problem
        is_on = is_on | ~self._is_optional
        power = self._powers(channels) * is_on / is_on.sum(1, keepdims=True)
        counts = np.ones(channels.shape[::2], dtype=bool)
        counts[:, : problem.users] = power[:, problem.stream] > 0
        steering = Steering(problem, channels * counts[:, None, :, None])
        wanted = np.zeros((*counts.shape, problem.streams), dtype=complex)
        phases = np.exp(2j * np.pi * self._rng.random((len(power), problem.users, 1)))
        wanted[:, : problem.users] = phases * problem.wants
        W = steering.W_for(wanted, counts.sum(1) / (power.sum(1) + TINY))
        beams = steering.beams(W * counts[..., None])
        beams /= np.linalg.norm(beams, axis=1, keepdims=True) + TINY**2
        # A radar's stream has no user, and no beam may start at a saddle.
        noise = self._rng.normal(size=(*beams.shape, 2)) @ [1, 1j] / np.sqrt(2 * beams.shape[1])
        beams += noise * np.where(beams.any(1, keepdims=True), 1e-4, 0.3)
        return np.asarray(beams * np.sqrt(power)[:, None])
