"""Newton's method on the bounds of a batch of nodes, each with a smoothing of its own."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.dual import Bounded, Dual, Multipliers
from pyomo_miso.search.nodes import Goal

_MOST_STEPS = 60
_MOST_BACKTRACKS = 14
_OF_EXCESS = 0.02
"""The smoothing ends at this part of a node's distance from the cutoff."""
_OF_GAP = 0.003
"""It never needs to be less than this part of the gap."""
_CENTRED = 0.2
"""The smoothing is lowered once a step promises less than this part of it."""


class Minimised(NamedTuple):
    """Where Newton's method has ended, for each node."""

    at: Multipliers
    values: Bounded
    smoothing: Array

    def take(self, nodes: Array) -> "Minimised":
        values = Bounded._make(part[nodes] for part in self.values)
        return Minimised(self.at.take(nodes), values, self.smoothing[nodes])

    def put(self, nodes: Array, at: Multipliers, values: Bounded) -> None:
        for part, other in zip((*self.at, *self.values), (*at, *values), strict=True):
            part[nodes] = other


def minimise(dual: Dual, proofs: Array, inherited: Array, goal: Goal, scale: float) -> Minimised:
    """Lower each node's bound until it is under the cutoff, or nearly as low as it can be.

    Args:
        dual: The bound on a batch of boxes.
        proofs: [node, number] Their parents' multipliers.
        inherited: [node] Their parents' bounds.
        goal: The cutoff and the gap.
        scale: A size of the objective, which stands for any larger distance from the cutoff.
    """

    def smoothing_at(bound: Array) -> Array:
        excess = np.minimum(bound - goal.cutoff, scale)
        return np.asarray(np.fmax(_OF_EXCESS * excess, _OF_GAP * goal.gap))

    # A start that is much worse than its parent needs more smoothing, or the steps would be short.
    smoothing = smoothing_at(inherited)
    first = dual.evaluate(dual.start(proofs, smoothing), smoothing)
    smoothing = np.maximum(smoothing, smoothing_at(first.bound) / 2)
    at = dual.start(proofs, smoothing)
    solved = Minimised(at, dual.evaluate(at, smoothing), smoothing)

    smooth, bound, _ = solved.values
    active = np.flatnonzero((smooth < np.inf) & (bound > goal.cutoff) & ~dual.supply.empty)
    reached = np.where(inherited < np.inf, inherited, -np.inf)
    previous_bound = np.full(len(bound), np.inf)  # the bound at the last smoothing
    for _ in range(_MOST_STEPS):
        if not len(active) or clock.is_over():
            break
        is_centred = _advance(dual, solved, active)
        wanted = smoothing_at(bound[active])
        is_sharp = smoothing[active] <= 1.5 * wanted
        # If the parent's bound is not reached, the smoothing may still be what holds this one up.
        is_settled = (bound[active] <= reached[active] + wanted) | (
            bound[active] > previous_bound[active] - 2 * wanted
        )
        is_done = (bound[active] <= goal.cutoff) | (is_centred & is_sharp & is_settled)
        is_next = is_centred & ~is_done
        if is_next.any():
            nodes = active[is_next]
            previous_bound[nodes] = bound[nodes]
            smoothing[nodes] = np.maximum(smoothing[active] / 5, wanted * ~is_sharp)[is_next]
            smooth[nodes] = dual.take(nodes).evaluate(at.take(nodes), smoothing[nodes]).smooth
        active = active[~is_done]
    return solved


def _advance(dual: Dual, solved: Minimised, nodes: Array) -> Array:
    """Move some nodes as far along their steps as pays. Return whether each has little to gain."""
    dual = dual.take(nodes)
    at, before, smoothing = solved.take(nodes)
    step, fall = dual.step(at, smoothing)
    length = np.minimum(1.0, 3 * np.sqrt(smoothing / fall))
    trying = np.flatnonzero(fall > 0)
    for _ in range(_MOST_BACKTRACKS):
        if not len(trying):
            break
        trial = at.take(trying).moved(step.take(trying), length[trying])
        found = Minimised(
            trial, dual.take(trying).evaluate(trial, smoothing[trying]), smoothing[trying]
        )
        pays = found.values.smooth <= (before.smooth - 0.1 * length * fall)[trying]
        solved.put(nodes[trying[pays]], *found.take(pays)[:2])
        trying = trying[~pays]
        length[trying] *= 0.4
    is_centred = ~(fall > _CENTRED * smoothing)
    is_centred[trying] = True
    return np.asarray(is_centred)
