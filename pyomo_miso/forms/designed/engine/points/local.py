"""The local method: a smooth ascent in the beams, and perhaps in the phases of a surface."""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.problem import Point, Problem, power_of
from pyomo_miso.forms.designed.engine.surface import SurfaceDesign
from pyomo_miso.search.local import ascend, climb

_FAINTEST = 1e-12
"""This is added to an SINR in a constraint, so that its logarithm stays finite."""


def polished(problem: Problem, point: Point, turning: bool = False) -> Point:
    """Return a point near a local optimum. Its powers may miss the constraints a little.

    With `turning`, the phases of the problem's surface move too, and are rounded in the end.
    """
    smooth = _Smooth(problem, point, turning)
    if smooth.is_constrained:
        return smooth.point(climb(smooth.rows, smooth.start))
    return smooth.point(ascend(smooth.rows, smooth.start))


class _Smooth:
    """The problem in unknowns of order 1: the beams, any angles, and some targets' logarithms.

    Beside rewards, the beams are scaled to the whole budget, as that raises every SINR. A reward of
    one user is a function of that user's SINR. Any other has its target as an unknown.
    """

    def __init__(self, problem: Problem, point: Point, turning: bool) -> None:
        self._problem = problem
        self._choice = point.choice
        design = problem.design
        self._surface = design if turning and isinstance(design, SurfaceDesign) else None
        channels = design.channels(point.choice)
        # Fixed channels need only the beams in their own span.
        self._basis = np.eye(channels.shape[1], dtype=complex)
        if not self._surface:
            self._basis = self._basis[:, channels.any(0)]
            self._basis = self._basis @ np.linalg.qr(adjoint(channels @ self._basis))[0]
        self._channels = channels @ self._basis
        self._unit = np.sqrt(power_of(point.beams))
        beams = np.ascontiguousarray(adjoint(self._basis) @ point.beams / self._unit)
        self._shape = beams.shape

        tops = np.array([reward.top for reward in problem.rewards])
        self._is_shared = (problem.members.sum(1) > 1) | (tops < np.inf)
        self._log_tops = np.log(tops[self._is_shared])
        self._sharing = problem.members[self._is_shared]
        self.is_constrained = bool(self._is_shared.any() or problem.floor.any())
        targets = problem.targets(problem.sinr(channels @ point.beams)) + _FAINTEST
        self._size = float(targets @ problem.slopes(targets)) if problem.rewards else 1.0

        # A turn of one element changes the channel little, so its unit is a large angle.
        self._angle_unit = np.sqrt(len(point.choice))
        angles = self._surface.step * point.choice if self._surface else np.zeros(0)
        parts = (
            beams.view(float).ravel(),
            angles / self._angle_unit,
            np.log(targets[self._is_shared]),
        )
        self._cuts = np.cumsum([len(part) for part in parts])[:-1]
        self.start = np.concatenate(parts)

    def _beams(self, x: Array) -> tuple[Array, float]:
        """Return the beams in the basis, and the factor by which they exceed the unknowns."""
        flat = x[: self._cuts[0]]
        factor = self._unit
        if self._problem.rewards:
            factor = np.sqrt(self._problem.budget / (flat @ flat))
        return factor * flat.copy().view(complex).reshape(self._shape), float(factor)

    def point(self, x: Array) -> Point:
        beams = self._basis @ self._beams(x)[0]
        if not self._surface:
            return Point(beams, self._choice)
        return Point(beams, self._surface.nearest(np.split(x, self._cuts)[1] * self._angle_unit))

    def _sinr(self, x: Array) -> tuple[Array, Array]:
        """Return the SINRs [user], and their derivatives [user, unknown] in beams and angles."""
        problem = self._problem
        flat, angles, _ = np.split(x, self._cuts)
        beams, factor = self._beams(x)
        channels = self._channels
        if self._surface:
            paths = self._surface.paths
            phases = np.exp(1j * self._angle_unit * angles)
            channels = paths[0] + np.tensordot(phases, paths[1:], 1)
        amplitudes = channels @ beams
        own, base = problem.received(amplitudes)
        sinr = abs(own) ** 2 / base
        rises = 2 * amplitudes * np.where(problem.wants, 1.0, -sinr[:, None]) / base[:, None]
        in_beams = np.ascontiguousarray(channels.conj()[:, :, None] * rises[:, None])
        in_beams = factor * in_beams.view(float).reshape(problem.users, -1)
        if problem.rewards:
            in_beams -= np.outer(in_beams @ flat, flat) / (flat @ flat)
        if not self._surface:
            return sinr, in_beams
        by_element = np.einsum("mkn,kn->km", paths[1:], rises.conj() @ beams.T)
        return sinr, np.hstack([in_beams, -self._angle_unit * (by_element * phases).imag])

    def rows(self, x: Array) -> tuple[Array, Array]:
        """Return the objective and the constraints, and their derivatives, as for `climb`."""
        problem = self._problem
        flat, _, logarithms = np.split(x, self._cuts)
        sinr, rises = self._sinr(x)
        rises = np.hstack([rises, np.zeros((problem.users, len(logarithms)))])
        own = np.eye(len(logarithms), len(x), self._cuts[1])
        reached = np.expm1(np.log1p(problem.scale * sinr) / problem.exponent)
        steepness = (1 + reached) * problem.scale / (1 + problem.scale * sinr) / problem.exponent
        reached_rises = steepness[:, None] * rises

        if problem.rewards:
            targets, target_rises = problem.members @ reached, problem.members @ reached_rises
            targets[self._is_shared] = np.exp(logarithms)
            target_rises[self._is_shared] = np.exp(logarithms)[:, None] * own
            value = problem.worth(targets).sum() / self._size
            gradient = problem.slopes(targets + _FAINTEST) @ target_rises / self._size
        else:
            value = -np.log(flat @ flat)
            gradient = np.append(-2 * flat / (flat @ flat), np.zeros(len(x) - len(flat)))
        if not self.is_constrained:
            return np.array([value]), gradient[None]

        floored = problem.floor > 0
        reward, user = self._sharing.nonzero()
        topped = np.isfinite(self._log_tops)
        values = [
            np.array([value]),
            np.log((sinr[floored] + _FAINTEST) / problem.floor[floored]),
            np.log(reached[user] + _FAINTEST) - logarithms[reward],
            (self._log_tops - logarithms)[topped],
        ]
        jacobian = [
            gradient,
            (rises / (sinr + _FAINTEST)[:, None])[floored],
            (reached_rises / (reached + _FAINTEST)[:, None])[user] - own[reward],
            -own[topped],
        ]
        return np.concatenate(values), np.vstack(jacobian)
