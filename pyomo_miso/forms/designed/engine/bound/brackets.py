"""The users' side of the bound, on a batch of boxes.

Take any matrix W [user, stream]. For one user, let a be its own entry, along the phase of its own
amplitude, and b the norm of its other entries. If its SINR is at least n, and a^2 n >= b^2, then
its row of the amplitudes A has an inner product with its row of W of at least the *overlap*
sqrt(a^2 n - b^2). A reward's *bracket* is the most that it can be worth, less twice its users'
overlaps.

Between two *knots*, a reward lies under a tangent and each overlap is concave. So a bracket is at
most the largest of its values at the knots, with the tangents' *heights* in place of the reward.

Newton's unknowns are x [node, user, 2 stream], two for each entry of W. For the least SINR n0 of
a box, and a user's arc with some middle and width in turns, the *frame* maps them to

    its own entry of W   = x[0] exp(2 pi i middle) / cos(pi width),
    each other entry     = (x[0] + i x[1]) sqrt(n0).

Then a is the own x[0], and a^2 n >= b^2 holds throughout the box if a is at least the norm of the
user's other x. The own x[1] is not needed for W, so it holds the user's *lift* l >= 0. Only
a fixed channel has lifts, and each adds l n / 2 to the overlap.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.engine.bound.batches import ByNode, diagonals
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.problem import Problem

PIECES = 12
WIDEST_ARC = 0.49
"""In turns. A user whose phase may lie in a wider arc has no overlap, and gets no multipliers."""
_CONE = 0.1
"""The weight of the barrier that keeps a^2 n >= b^2, relative to the smoothing."""


class _Masks(NamedTuple):
    """Arrays that are the same for all nodes, and that `ByNode.take` must therefore not see."""

    is_own: Array
    is_other: Array
    is_lift: Array


class Sums(NamedTuple):
    """What the users add to the bound, for each node."""

    smooth: Array  # the brackets, with smooth maxima and with barriers
    brackets: Array
    least_overlaps: Array  # the overlaps at the bottom of the box


@dataclass(frozen=True)
class Brackets(ByNode):
    """The brackets on some boxes."""

    problem: Problem
    masks: _Masks
    knots: Array  # [node, knot, reward] targets, from the bottom of the box to its top
    heights: Array  # [node, knot, reward]
    needed: Array  # [node, knot, user] the SINR n
    has_overlap: Array  # [node, user] whether its arc is narrow enough for an overlap
    frame: Array  # [node, user, 2 stream] what a unit of each x adds to its entry of W

    @classmethod
    def on(cls, region: Region, lower: Array, upper: Array) -> "Brackets":
        """Return the brackets on the boxes between `lower` and `upper` [node, axis]."""
        problem = region.problem
        low, high = lower[:, region.target_axes], upper[:, region.target_axes]
        steps = np.linspace(0, 1, PIECES + 1 if problem.rewards else 1)[:, None]
        knots = np.expm1((1 - steps) * np.log1p(low[:, None]) + steps * np.log1p(high[:, None]))
        knots[:, 0], knots[:, -1] = low, high
        needed = problem.needed(knots)
        # The larger of a floor and a target is not concave, so one of them stands for the box.
        needed = np.where(needed[:, :1] < problem.floor * (1 - FEASIBILITY), problem.floor, needed)

        middle, width = np.zeros((2, len(lower), problem.users))
        middle[:, problem.followers] = (lower + upper)[:, region.phase_axes] / 2
        width[:, problem.followers] = (upper - lower)[:, region.phase_axes]
        has_overlap = width <= WIDEST_ARC
        own = has_overlap * np.exp(2j * np.pi * middle) / np.cos(np.pi * width)
        others = np.sqrt(needed[:, 0] * has_overlap)[..., None, None] * np.array([1, 1j])
        frame = np.where(problem.wants[..., None], own[..., None, None] * np.array([1, 0]), others)
        frame = frame.reshape(len(lower), problem.users, -1)
        heights = _heights(problem, knots)
        is_first = np.arange(2 * problem.streams) % 2 == 0
        wants = problem.wants.repeat(2, axis=1)
        masks = _Masks(wants & is_first, ~wants, wants & ~is_first & region.supplier.has_lifts)
        return cls(problem, masks, knots, heights, needed, has_overlap, frame)

    @property
    def is_own(self) -> Array:
        """[user, 2 stream] Whether that x is the user's a."""
        return self.masks.is_own

    @property
    def is_other(self) -> Array:
        """[user, 2 stream] Whether that x belongs to a stream that interferes."""
        return self.masks.is_other

    @property
    def is_lift(self) -> Array:
        """[user, 2 stream] Whether that x is a lift which the problem uses."""
        return self.masks.is_lift

    @property
    def frozen(self) -> Array:
        """[node, user, 2 stream] Whether that x does nothing, so that it keeps its value."""
        return np.asarray((self.frame == 0) & ~self.is_lift)

    def W(self, x: Array) -> Array:
        """Return W [node, user, stream]."""
        parts = self.frame * x
        return np.asarray(parts[..., ::2] + parts[..., 1::2])

    def start(self, W: Array, own_default: Array) -> Array:
        """Return an x well inside its cones, near some W. A zero a gets its default."""
        squares = abs(self.frame) ** 2
        x = (self.frame.conj() * W.repeat(2, axis=2)).real / np.where(squares, squares, 1.0)
        own = x[:, self.is_own]
        own = np.where(own > 0, own, own_default)
        x[:, self.is_own] = 0.0
        x /= np.maximum(np.linalg.norm(x, axis=2) / (0.99 * own), 1.0)[..., None]
        x[:, self.is_own] = own
        return np.asarray(x)

    def _overlaps(self, x: Array) -> tuple[Array, Array]:
        """Return the overlaps [node, knot, user], and how far [node, user] x is inside its cone."""
        own = x[:, self.is_own]
        others = (x**2 * self.is_other).sum(2)
        squares = own[:, None] ** 2 * self.needed - (self.needed[:, 0] * others)[:, None]
        return np.sqrt(squares * self.has_overlap[:, None]), np.where(
            own > 0, own**2 - others, np.nan
        )

    def values(self, x: Array) -> tuple[Array, Array]:
        """Return the brackets [node, knot, reward], and the least overlaps [node, user]."""
        overlaps = self._overlaps(x)[0] + (x * self.is_lift).sum(2)[:, None] * self.needed / 2
        return self.heights - 2 * overlaps @ self.problem.members.T, overlaps[:, 0]

    def evaluate(self, x: Array, smoothing: Array) -> Sums:
        """Return the sums over the rewards and the users."""
        values, least_overlaps = self.values(x)
        barrier = np.log(np.hstack([self._overlaps(x)[1], x[:, self.is_lift]])).sum(1)
        highest = values.max(1)
        true = highest.sum(1) - 2 * least_overlaps @ (self.problem.reward < 0)
        spread = np.exp((values - highest[:, None]) / smoothing[:, None, None]).sum(1)
        smooth = true + smoothing * (np.log(spread).sum(1) - _CONE * barrier)
        return Sums(smooth, true, least_overlaps.sum(1))

    def knot_weights(self, x: Array, smoothing: Array) -> Array:
        """Return how [node, knot, reward] the smooth sum mixes the knots."""
        values, _ = self.values(x)
        knot_weights = np.exp((values - values.max(1, keepdims=True)) / smoothing[:, None, None])
        return np.asarray(knot_weights / knot_weights.sum(1, keepdims=True))

    def slopes(self, x: Array, smoothing: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian of the smooth sum, in the flattened x."""
        problem = self.problem
        mu = smoothing[:, None, None]
        overlaps, inside = self._overlaps(x)
        by_user = (
            self.knot_weights(x, smoothing) @ problem.members
            + (problem.reward < 0) / overlaps.shape[1]
        )

        # Each overlap is sqrt(sum(c x^2)), and each cone's barrier is -log(sum(sign x^2)).
        user = np.arange(problem.users).repeat(x.shape[2])
        is_own, is_other, is_lift = self.is_own.ravel(), self.is_other.ravel(), self.is_lift.ravel()
        x = x.reshape(len(x), 1, -1)
        inverse = np.where(overlaps > 0, 1 / overlaps, 0.0)[..., user]
        needed = self.needed[..., user]
        c = is_own * needed - is_other * needed[:, :1]
        overlap_rises = c * x * inverse
        rises = overlap_rises + is_lift * needed / 2
        knot_weight = by_user[..., user]
        mean_rise = (knot_weight * rises).sum(1, keepdims=True)
        push = (2.0 * is_own - 2.0 * is_other) / inside[:, None, user]
        of_lifts = np.where(is_lift, 1 / x, 0.0)
        barrier = _CONE * mu

        within = np.sqrt(2 * knot_weight * inverse) * overlap_rises, np.sqrt(barrier) * push * x
        hessian = _products(np.concatenate(within, axis=1), user)
        if problem.rewards:
            hessian += _products(
                2 * np.sqrt(knot_weight / mu) * (rises - mean_rise), problem.reward[user]
            )
        diagonal = barrier * (of_lifts**2 - push) - 2 * (knot_weight * c * inverse).sum(
            1, keepdims=True
        )
        diagonals(hessian)[:] += diagonal[:, 0]
        return (-2 * mean_rise - barrier * (push * x + of_lifts))[:, 0], hessian


def _products(rows: Array, group: Array) -> Array:
    """Return rows^T rows [node, unknown, unknown], with zeros between different groups."""
    return np.asarray((rows.swapaxes(1, 2) @ rows) * (group[:, None] == group))


def _heights(problem: Problem, knots: Array) -> Array:
    """Return at each knot the higher of the tangents in the middles of its two pieces."""
    middles = np.maximum((knots[:, :-1] + knots[:, 1:]) / 2, 1e-100)
    worth, slopes = problem.worth(middles), problem.slopes(middles)
    heights = np.full(knots.shape, -np.inf)
    heights[:, :-1] = worth + slopes * (knots[:, :-1] - middles)
    heights[:, 1:] = np.maximum(heights[:, 1:], worth + slopes * (knots[:, 1:] - middles))
    return heights
