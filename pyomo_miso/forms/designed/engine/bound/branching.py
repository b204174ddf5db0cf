"""Shrink the boxes of a designed problem by their bounds, and choose where to split them."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.brackets import WIDEST_ARC
from pyomo_miso.forms.designed.engine.bound.dual import Dual, Relaxed
from pyomo_miso.forms.designed.engine.bound.newton import Minimised
from pyomo_miso.forms.designed.engine.bound.supplies.supply import Splits
from pyomo_miso.forms.designed.engine.designs.design import TINY

_OF_EXCESS = 0.3
"""Telling all the choices of a box apart gains about this part of its distance from the cutoff."""
_NARROWEST = 1e-8
_NEAREST_END = 0.2
"""A target's range is split no nearer to an end than this part of it."""
_LEAST_SHARE = 0.002
_CAUTION = 1 + 1e-6
"""A part of a box is cut off if that lowers its bound by this multiple of what is needed."""
_FIRST_SPLIT = 0.3
"""A range from zero is split no higher than this part of it, as W cannot price its interference."""
_OF_ERROR, _OF_RANGE = 0.4, 3e-4
"""A target's split gains about these parts of the relaxation's error and of the reward's range."""


def shrunk(
    dual: Dual, solved: Minimised, lower: Array, upper: Array, cutoff: float
) -> tuple[Array, Array]:
    """Return the boxes [node, axis] without the parts that the multipliers rule out."""
    region, brackets = dual.region, dual.brackets
    lower, upper = lower.copy(), upper.copy()
    if region.problem.is_ratio:  # these multipliers prove nothing under their own eta
        return lower, upper
    x, _, _, prices = dual.parts(solved.at)
    excess = (solved.values.total - cutoff) * _CAUTION
    if region.problem.rewards:
        values, _ = brackets.values(x)
        pieces = np.maximum(values[:, :-1], values[:, 1:])
        is_open = values.max(1, keepdims=True) - pieces <= excess[:, None, None]
        first, last = is_open.argmax(1), pieces.shape[1] - is_open[:, ::-1].argmax(1)
        bottom, top = (
            np.take_along_axis(brackets.knots, k[:, None], 1)[:, 0] for k in (first, last)
        )
        lower[:, region.target_axes] = np.where(first, bottom, lower[:, region.target_axes])
        upper[:, region.target_axes] = top
    if ends := dual.supply.narrowed(dual.asked(solved.at, solved.smoothing), prices, excess):
        axes = region.design_axes
        lower[:, axes] = np.maximum(lower[:, axes], ends[0])
        upper[:, axes] = np.minimum(upper[:, axes], ends[1])
    return lower, upper


def best_splits(
    dual: Dual, solved: Minimised, relaxed: Relaxed, lower: Array, upper: Array, cutoff: float
) -> Splits:
    """Return the splits on all axes of the boxes between `lower` and `upper`, once shrunk."""
    region = dual.region
    targets = _relaxed_targets(dual, solved, relaxed)
    axes = region.target_axes
    of_targets = _of_targets(dual, solved, targets, lower[:, axes], upper[:, axes])
    axes = region.phase_axes
    of_phases = _of_phases(dual, solved, relaxed, targets, lower[:, axes], upper[:, axes])
    gain, point = relaxed.splits
    is_inside = (lower[:, region.design_axes] < point) & (point < upper[:, region.design_axes])
    gain = np.where(is_inside, gain, -np.inf)
    if region.supplier.has_only_levels:
        # Where power is cheap, even a slight mixture can be what holds the bound up. If only a few
        # choices are left, it costs little to tell them all apart.
        levels = (np.floor(upper) - np.ceil(lower) + 1)[:, region.design_axes].clip(1)
        excess = np.nan_to_num(solved.values.bound - cutoff, posinf=0.0)
        gain += (_OF_EXCESS * excess / levels.prod(1))[:, None]
    of_design = Splits(gain, point)
    return Splits._make(map(np.hstack, zip(of_targets, of_phases, of_design, strict=True)))


def _relaxed_targets(dual: Dual, solved: Minimised, relaxed: Relaxed) -> Array:
    """Return the targets [node, reward] that the relaxation's SINRs reach.

    At the best multipliers, the two sides of the bound agree on the amplitudes. Short of those,
    only the users' side agrees with its own mixture of knots, so the amplitudes are taken from it.
    A follower's then counts along the chord of its arc.
    """
    problem, brackets = dual.region.problem, dual.brackets
    gradient, _ = brackets.slopes(dual.parts(solved.at).x, solved.smoothing)
    powers = (gradient.reshape(brackets.frame.shape) / 2) ** 2
    least = brackets.needed[:, 0]  # while that is zero, W cannot price the interference
    priced = 1 + (powers * brackets.is_other).sum(2) / least
    base = np.where(least > 0, priced, problem.received(relaxed.amplitudes)[1])
    sinr = np.where(brackets.has_overlap, powers[:, brackets.is_own] / base, np.inf)
    if dual.region.supplier.has_lifts:
        sinr = np.minimum(sinr, problem.sinr(np.sqrt(relaxed.powers)))
    return np.asarray(problem.targets(sinr).clip(brackets.knots[:, 0], brackets.knots[:, -1]))


def _of_targets(
    dual: Dual, solved: Minimised, targets: Array, lower: Array, upper: Array
) -> Splits:
    """A reward is overrated where the relaxation mixes knots that lie far apart."""
    heights = dual.brackets.heights
    knot_weights = dual.brackets.knot_weights(dual.parts(solved.at).x, solved.smoothing)
    overrated = (knot_weights * heights).sum(1) - dual.region.problem.worth(targets)
    gain = _OF_ERROR * overrated.clip(0) + _OF_RANGE * (heights[:, -1] - heights[:, 0])
    low, width = np.log1p(lower), np.log1p(upper) - np.log1p(lower)
    highest = np.where(lower > 0, 1 - _NEAREST_END, _FIRST_SPLIT)
    part = ((np.log1p(targets) - low) / width).clip(_NEAREST_END, highest)
    return Splits(
        np.where(width > _NARROWEST * (low + width), gain, -np.inf), np.expm1(low + part * width)
    )


def _of_phases(
    dual: Dual, solved: Minimised, relaxed: Relaxed, targets: Array, lower: Array, upper: Array
) -> Splits:
    """A follower costs about its share of the power, times the part of its SINR that it lacks."""
    problem = dual.region.problem
    asked = np.maximum(problem.needed(targets), problem.floor)
    lacking = np.where(asked > 0, 1 - problem.sinr(relaxed.amplitudes) / asked, 0.0)
    share = np.ones(lacking.shape)
    if dual.region.supplier.has_lifts:
        _, overlaps = dual.brackets.values(dual.parts(solved.at).x)
        share = overlaps / overlaps.sum(1, keepdims=True).clip(TINY) + _LEAST_SHARE
    gain = (relaxed.cost[:, None] * share * lacking)[:, problem.followers]
    width = upper - lower
    point = lower + width / np.where(width > 2 * WIDEST_ARC, 3, 2)  # a whole turn makes three arcs
    return Splits(np.where(width > _NARROWEST, gain, -np.inf), point)
