"""Shrink the boxes of a designed problem by their bounds, and choose where to split them."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.designed.brackets import WIDEST_ARC
from pyomo_miso.designed.design import Splits
from pyomo_miso.designed.dual import Dual
from pyomo_miso.designed.newton import Solved

_NARROWEST = 1e-8
_NEAREST_END = 0.2
"""A target's range is split no nearer to an end than this part of it."""
_CAUTION = 1 + 1e-6
"""A part of a box is cut off if that lowers its bound by this multiple of what is needed."""
_FIRST_SPLIT = 0.3
"""A range that starts at zero is split no higher than this part of it, as its root is weak."""
_OF_ERROR, _OF_RANGE = 0.4, 3e-4
"""A split of a target gains about these parts of the relaxation's error and of the term's range."""


class Relaxed(NamedTuple):
    """The solution of each node's relaxation."""

    gram: Array  # [node, user, user]
    choice: Array  # [node, part] as in `design.Slopes`
    weights: Array  # [node, user, stream] the beams are H^H times these
    shares: Array  # [node, knot, term]

    @classmethod
    def of(cls, dual: Dual, solved: Solved) -> "Relaxed":
        at, _, smoothing = solved
        weights = dual.weights(at)
        design = dual.ceiling.slopes(weights, at.prices, smoothing)
        shares = dual.brackets.slopes(at.x, smoothing).shares
        return cls(design.gram, design.choice, weights / np.sqrt(at.price)[:, None, None], shares)


def shrunk(
    dual: Dual, solved: Solved, lower: Array, upper: Array, cutoff: float
) -> tuple[Array, Array]:
    """Return the boxes [node, axis] without the parts that their multipliers put under the cutoff."""
    problem, brackets = dual.problem, dual.brackets
    lower, upper = lower.copy(), upper.copy()
    at, (_, bound, ceiling), _ = solved
    excess = (bound - cutoff) * _CAUTION
    if problem.terms:
        values, _ = brackets.values(brackets.roots(at.x)[0])
        pieces = np.maximum(values[:, :-1], values[:, 1:])
        is_open = values.max(1, keepdims=True) - pieces <= excess[:, None, None]
        first, last = is_open.argmax(1), pieces.shape[1] - is_open[:, ::-1].argmax(1)
        bottom, top = (
            np.take_along_axis(brackets.knots, k[:, None], 1)[:, 0] for k in (first, last)
        )
        lower[:, problem.target_axes] = np.where(first, bottom, lower[:, problem.target_axes])
        upper[:, problem.target_axes] = top

    # `enough` is the ceiling at which the bound would have fallen by the excess.
    if problem.terms:
        enough = (np.sqrt(ceiling) - excess / np.sqrt(4 * at.price * problem.budget)).clip(0) ** 2
    else:
        cost = problem.constant - bound
        enough = ceiling * cost / (cost + excess)
    ends = dual.ceiling.narrowed(dual.weights(at), at.prices, enough)
    if ends:
        axes = problem.design_axes
        lower[:, axes], upper[:, axes] = (
            np.maximum(lower[:, axes], ends[0]),
            np.minimum(upper[:, axes], ends[1]),
        )
    return lower, upper


def best_splits(dual: Dual, solved: Solved, relaxed: Relaxed, lower: Array, upper: Array) -> Splits:
    """Return the splits on all axes of the boxes between `lower` and `upper`, once they are shrunk."""
    problem, brackets = dual.problem, dual.brackets
    amplitudes = relaxed.gram @ relaxed.weights
    own, base = problem.received(amplitudes)
    # What the relaxation takes for each user's SINR. It is the true one for the first of a stream.
    counted = (brackets.frame[:, brackets.is_own].conj() * own).real.clip(0) ** 2 / base
    targets = problem.targets(np.where(brackets.counts, counted, np.inf))
    targets = targets.clip(brackets.knots[:, 0], brackets.knots[:, -1])

    low, high = (np.log1p(end[:, problem.target_axes]) for end in (lower, upper))
    overrated = (relaxed.shares * brackets.heights).sum(1) - problem.worth(targets)
    gain = _OF_ERROR * overrated.clip(0) + _OF_RANGE * (
        brackets.heights[:, -1] - brackets.heights[:, 0]
    )
    part = ((np.log1p(targets) - low) / (high - low)).clip(_NEAREST_END, 1 - _NEAREST_END)
    part = np.where(low == 0, np.minimum(part, _FIRST_SPLIT), part)
    of_targets = Splits(
        np.where(high - low > _NARROWEST * high, gain, -np.inf), np.expm1(low + part * (high - low))
    )

    power = (relaxed.weights.conj() * amplitudes).real.sum((1, 2))
    asked = np.maximum(problem.needed(targets), problem.floor)
    lacking = np.where(asked > 0, 1 - abs(own) ** 2 / base / asked, 0.0)[:, problem.followers]
    low, high = lower[:, problem.phase_axes], upper[:, problem.phase_axes]
    of_phases = Splits(
        np.where(high - low > _NARROWEST, (solved.at.price * power)[:, None] * lacking, -np.inf),
        low + (high - low) / np.where(high - low > 2 * WIDEST_ARC, 3, 2),
    )

    gain, point = dual.ceiling.splits(dual.weights(solved.at), solved.at.prices, relaxed.choice)
    is_inside = (lower[:, problem.design_axes] < point) & (point < upper[:, problem.design_axes])
    of_design = Splits(np.where(is_inside, gain, -np.inf), point)
    return Splits._make(map(np.hstack, zip(of_targets, of_phases, of_design, strict=True)))
