"""Newton's method on the bounds of a batch of nodes, each with a smoothing of its own."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import OutOfTime
from pyomo_miso.forms.designed.engine.bound.dual import Bounded, Dual
from pyomo_miso.forms.designed.engine.bound.starts import start
from pyomo_miso.forms.designed.engine.rows import CONSUMED

_MOST_STEPS = 60
_MOST_BACKTRACKS = 14
_OF_EXCESS = 0.01
"""The smoothing ends at this part of a node's distance from the cutoff."""
_AT_ROOT = 4
"""A root starts far from its least, and so with this multiple of that smoothing."""
_OF_GAP = 0.003
"""It never needs to be less than this part of the gap."""
_NEAR, _CENTRED = 20.0, 0.2
"""A node is near its least, or centred, once a step promises under so many smoothings."""
_FAR = 30
"""Being near is enough only for a node whose bound is so many gaps over the cutoff."""
_STEADY = 5
"""The eta of a ratio has settled once it moves by less than so many smoothings."""


class Minimised(NamedTuple):
    """Where Newton's method has ended, for each node."""

    at: Array  # [node, unknown]
    values: Bounded
    smoothing: Array

    def take(self, nodes: Array) -> "Minimised":
        values = Bounded._make(part[nodes] for part in self.values)
        return Minimised(self.at[nodes], values, self.smoothing[nodes])

    def put(self, nodes: Array, at: Array, values: Bounded) -> None:
        for part, other in zip((self.at, *self.values), (at, *values), strict=True):
            part[nodes] = other


class Aim(NamedTuple):
    """What the bounds of a batch are measured against."""

    cutoff: float
    gap: float
    scale: float  # a size of the objective, which stands for any larger distance from the cutoff
    denominator: float  # a typical one, which turns the objective's units into the smoothing's

    def smoothing_at(self, bound: Array) -> Array:
        excess = np.minimum(bound - self.cutoff, self.scale)
        return np.asarray(self.denominator * np.fmax(_OF_EXCESS * excess, _OF_GAP * self.gap))


def minimise(dual: Dual, proofs: Array, inherited: Array, aim: Aim) -> Minimised:
    """Lower each node's bound until it is under the cutoff, or nearly as low as it can be.

    `proofs` [node, number] has their parents' multipliers, and `inherited` their parents' bounds.
    If the time runs out, each node keeps the bound that it has reached.
    """
    is_root = ~proofs.any(1)
    smoothing = aim.smoothing_at(inherited) * np.where(is_root, _AT_ROOT, 1.0)
    at = start(dual, proofs, smoothing, aim.cutoff)
    solved = Minimised(at, dual.evaluate(at, smoothing), smoothing)
    # A start that is much worse than its parent needs more smoothing, or the steps would be short.
    needed = aim.smoothing_at(solved.values.bound) / 2
    if len(nodes := np.flatnonzero(needed > 1.5 * smoothing)):
        smoothing[nodes], own = needed[nodes], dual.take(nodes)
        at = start(own, proofs[nodes], smoothing[nodes], aim.cutoff)
        solved.put(nodes, at, own.evaluate(at, smoothing[nodes]))
    with suppress(OutOfTime):
        _descend(dual, solved, np.where(is_root, -np.inf, inherited), aim)
    return solved


def _descend(dual: Dual, solved: Minimised, of_parents: Array, aim: Aim) -> None:
    """Step each node until it is near its least. Then end it, or lower its smoothing and go on.

    This changes `solved` in place. The bounds `of_parents` are -inf where there is no parent.
    """
    bound = solved.values.bound
    is_active = (solved.values.smooth < np.inf) & ~dual.supply.empty
    previous = np.full(len(bound), np.inf)  # the bound at the last smoothing
    # A root, the splits of the followers' phases, and the lifts need nearly the best multipliers.
    is_delicate = len(dual.region.problem.followers) or dual.region.supplier.has_lifts
    may_be_rough = (of_parents > -np.inf) & (not is_delicate)
    for _ in range(_MOST_STEPS):
        active = np.flatnonzero(is_active & (bound > aim.cutoff))
        if not len(active) or clock.is_over():
            break
        promise = _advance(dual.take(active), solved, active)
        is_rough = may_be_rough[active] & (bound[active] - aim.cutoff > _FAR * aim.gap)
        is_near = (promise <= np.where(is_rough, _NEAR, _CENTRED)) & (bound[active] > aim.cutoff)
        if dual.region.problem.is_ratio:  # a total far under 0 shows that eta can fall
            can_fall = solved.values.total[active] < -_STEADY * solved.smoothing[active]
            if len(nodes := active[can_fall & ~is_near]):
                _sharpen(dual.take(nodes), solved, nodes)
        if len(nodes := active[is_near]):
            is_centred = promise[is_near] <= _CENTRED
            is_active[nodes] = _goes_on(dual, solved, nodes, is_centred, of_parents, previous, aim)


def _goes_on(
    dual: Dual,
    solved: Minimised,
    nodes: Array,
    is_centred: Array,
    of_parents: Array,
    previous: Array,
    aim: Aim,
) -> Array:
    """Return whether some nodes that are near their least need more steps, and set their smoothing.

    A node ends once its smoothing is fine enough for its distance from the cutoff, and it has
    reached its parent's bound or has stopped improving.
    """
    fall_of_eta = _sharpen(dual.take(nodes), solved, nodes)
    bound, smoothing = solved.values.bound[nodes], solved.smoothing[nodes]
    wanted = aim.smoothing_at(bound)
    margin = wanted / aim.denominator
    is_fine = smoothing <= 1.5 * wanted
    is_settled = bound <= of_parents[nodes] + margin
    is_settled |= is_centred & (bound > previous[nodes] - 2 * margin)
    is_steady = abs(fall_of_eta) <= _STEADY * margin
    goes_on = ~(is_fine & is_settled & is_steady)

    # If the parent's bound is not reached, even a fine smoothing may be what holds this one up.
    is_lowered = goes_on & (~is_fine | (is_steady & is_centred))
    if len(nodes := nodes[is_lowered]):
        lowered = np.maximum(smoothing / 5, wanted * ~is_fine)[is_lowered]
        previous[nodes], solved.smoothing[nodes] = bound[is_lowered], lowered
        solved.values.smooth[nodes] = dual.take(nodes).evaluate(solved.at[nodes], lowered).smooth
    return np.asarray(goes_on)


def _sharpen(dual: Dual, solved: Minimised, nodes: Array) -> Array:
    """Give some nodes the best bound that their multipliers prove. Return the fall of eta."""
    at, _, smoothing = solved.take(nodes)
    moved, values = at, dual.evaluate(at, smoothing, sharply=True)
    if dual.region.problem.is_ratio:
        moved = dual.rescaled(at, values)
        values = dual.evaluate(moved, smoothing, sharply=True)
    solved.put(nodes, moved, values)
    return np.asarray(dual.parts(at - moved).y[:, CONSUMED])


def _advance(dual: Dual, solved: Minimised, nodes: Array) -> Array:
    """Move some nodes as far along their steps as pays.

    Return what each step has promised, in smoothings, divided by the part of it that was taken.
    """
    at, before, smoothing = solved.take(nodes)
    step, fall = dual.step(at, smoothing)
    length = np.minimum(1.0, 3 * np.sqrt(smoothing / fall))
    trying = np.flatnonzero(fall > 0)
    for _ in range(_MOST_BACKTRACKS):
        if not len(trying):
            break
        trial = (at + length[:, None] * step)[trying]
        found = Minimised(
            trial, dual.take(trying).evaluate(trial, smoothing[trying]), smoothing[trying]
        )
        pays = found.values.smooth <= (before.smooth - 0.1 * length * fall)[trying]
        solved.put(nodes[trying[pays]], *found.take(pays)[:2])
        trying = trying[~pays]
        length[trying] *= 0.4
    promise = np.where(fall > 0, fall / smoothing / length, 0.0)
    promise[trying] = 0.0
    return promise
