"""Beams for choices that the local method has not seen yet."""

from dataclasses import replace

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.points.powers import rescaled
from pyomo_miso.forms.designed.engine.problem import Point, Problem


class Steering:
    """The channels H of some choices [point, part], as far as the hardware can use them."""

    def __init__(self, problem: Problem, choices: Array) -> None:
        self._problem = problem
        self.channels = problem.design.usable(choices)  # [point, site, receiver, antenna]
        self._gram = self.channels @ adjoint(self.channels)

    def beams(self, weights: Array) -> Array:
        """Return the beams H^H W, for weights W [point, receiver, stream]."""
        return self._problem.through(adjoint(self.channels), weights)

    def weights(self, amplitudes: Array, softness: Array | float = 0.0) -> Array:
        """Return the weights whose beams give these amplitudes, but for a `softness` [point]."""
        least = 1e-12 * abs(self._gram).max((1, 2, 3)) + TINY
        identity = np.eye(self._gram.shape[-1])
        system = self._gram + (softness + least)[:, None, None, None] * identity
        by_site = np.linalg.solve(system, amplitudes[:, None]).swapaxes(1, 2)
        return np.asarray(by_site[..., self._problem.site, np.arange(self._problem.streams)])

    def towards(self, amplitudes: Array, beams: Array) -> Array:
        """Bend some beams towards the amplitudes, the more the higher the SNR is."""
        softness = self._problem.users / ((abs(beams) ** 2).sum((1, 2)) + TINY)
        missing = amplitudes - self._problem.through(self.channels, beams)
        return np.asarray(beams + self.beams(self.weights(missing, softness)))

    def zero_forcing(self, own: Array, power: Array) -> Array:
        """Return regularised zero forcing, with the `power` [point, stream] on each beam.

        It ignores the users whose `own` amplitudes [point, user] are zero.
        """
        problem = self._problem
        listeners = self._gram.shape[-1] - problem.users
        wanted = np.pad(own[..., None] * problem.wants, [(0, 0), (0, listeners), (0, 0)])
        counts = np.pad(own != 0, [(0, 0), (0, listeners)], constant_values=True)[:, None, None]
        gram, self._gram = self._gram, self._gram * counts * counts.swapaxes(2, 3)
        beams = self.beams(self.weights(wanted, (own != 0).sum(1) / (power.sum(1) + TINY)))
        self._gram = gram
        norms = np.linalg.norm(beams, axis=1) + TINY
        return np.asarray(beams * (np.sqrt(power) / norms)[:, None])


def first_points(
    problem: Problem, most_power: Array, rng: np.random.Generator, count: int
) -> Point:
    """Return zero forcing on the design's first choices. Some points switch streams off."""
    design = problem.design
    choices = design.first_choices(rng, count)
    choices = choices[np.arange(count) % len(choices)]
    is_on = _streams_on(problem, rng, count)
    own = np.exp(2j * np.pi * rng.random((count, problem.users))) * is_on[:, problem.stream]
    digital = replace(problem, design=Selection.fixed(design.channels(choices[0])))
    is_network = isinstance(design, Network)
    steering = Steering(digital, choices[:, :0].real) if is_network else Steering(problem, choices)

    gains = (abs(steering.channels) ** 2).sum(3)[:, problem.site[problem.stream], range(len(own.T))]
    needed = (np.maximum(problem.floor, 1e-3) / gains.clip(1e-12 * gains.max() + TINY)).sum(1)
    is_bounded = bool(problem.rewards) or not problem.floor.any()
    power = np.where(is_bounded & (most_power < np.inf), most_power, needed[:, None])
    power = np.minimum(power, most_power) * is_on / is_on.sum(1, keepdims=True)
    beams = steering.zero_forcing(own, power)
    # A radar's stream has no user, and no beam may start at a saddle.
    noise = rng.normal(size=(*beams.shape, 2)) @ [1, 1j] / np.sqrt(2 * beams.shape[1])
    is_blank = ~beams.any(1, keepdims=True)
    beams = beams + noise * np.sqrt(power)[:, None] * np.where(is_blank, 0.3, 1e-4)
    if isinstance(design, Network):
        choices = design.fitted(beams)
        beams = Steering(problem, choices).zero_forcing(own, power) + beams * is_blank
    points = Point(problem.sent(Point(beams, choices)), choices)
    return Point(rescaled(problem, points, problem.amplitudes(points))[0], choices)


def _streams_on(problem: Problem, rng: np.random.Generator, count: int) -> Array:
    """Return which streams [point, stream] start with power. All do in the first points."""
    at_zero = problem.worth(np.zeros(len(problem.rewards)))
    is_alone = (problem.members @ problem.wants).sum(1) == 1
    is_needed = (problem.floor > 0) | ((at_zero == -np.inf) | ~is_alone) @ problem.members
    is_optional = problem.wants.any(0) & ~(is_needed @ problem.wants)
    rank = rng.random((count, problem.streams)).argsort(1).argsort(1)
    kept = rng.integers(1, problem.streams + 1, (count, 1))
    kept[: (count + 1) // 2] = problem.streams
    return np.asarray((rank < kept) | ~is_optional)
