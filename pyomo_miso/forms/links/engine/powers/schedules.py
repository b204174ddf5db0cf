"""Schedules: single-antenna links that are on at a fixed power or off. This is Lemma 13.

Each power is a multiple of a binary variable, and a box fixes some of those. Its bound needs no
multipliers and no backend.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.certificate.misocheck.tree import SCHEDULES
from pyomo_miso.forms.links.engine.brackets import SUM_ROUNDING
from pyomo_miso.forms.links.engine.nodes import LinkNodes
from pyomo_miso.forms.links.engine.powers.batches import SMALLEST_BATCH, growing_batch
from pyomo_miso.forms.links.engine.powers.gains import Gains, gains_of, has_only_rates
from pyomo_miso.forms.links.engine.problem import OBJECTIVE, Point
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, Batch, Expansion, Goal, NodeSolver, root_batch
from pyomo_miso.search.tree import Steps

_BATCH_NUMBERS = 200_000
"""A batch holds at most about this many numbers in an array."""
_RANDOM_STARTS = 32


class Schedules(NamedTuple):
    """Each row is constant + linear @ x + weight @ rates, in the binary variables x.

    Row 0 is the objective, and the others have to be nonnegative.
    """

    gains: Gains
    switch: Array  # [link] the binary variable that its power is a multiple of
    power: Array  # [link] that multiple
    signal: Array  # [link] when it is on
    leak: Array  # [link, binary]
    floor: Array  # [link] its least SINR
    constant: Array  # [row]
    linear: Array  # [row, binary]
    weight: Array  # [row, link]

    def value_and_miss(self, x: Array) -> tuple[Array, Array]:
        """Return the objective [...] of some schedules [..., binary], and how much they miss."""
        sinr = self.signal * x[..., self.switch] / (1 + x @ self.leak.T)
        rows = self.constant + x @ self.linear.T + np.log1p(sinr) @ self.weight.T
        missed = -rows / (self.sizes + 1e-300) - FEASIBILITY
        under_floors = 1 - FEASIBILITY - (sinr + 1e-300) / (self.floor + 1e-300)
        return rows[..., 0], missed[..., 1:].clip(0).sum(-1) + under_floors.clip(0).sum(-1)

    @property
    def sizes(self) -> Array:
        """[row] The most that the sizes of its terms can sum to."""
        return abs(self.constant) + abs(self.linear).sum(1) + self.weight @ np.log1p(self.signal)


def schedules_of(problem: Reduced) -> Schedules | None:
    """Return the problem in this form, or None unless equations tie all powers to binaries."""
    is_binary = problem.binary[problem.links :]
    if not (len(is_binary) and is_binary.all() and has_only_rates(problem)):
        return None
    gains = gains_of(problem)
    if gains is None or gains.covariances > problem.links:
        return None
    arguments = problem.arguments[:, problem.links :]
    is_tie = problem.equal & (problem.constant == 0)
    is_tie &= (np.count_nonzero(gains.rows, axis=1) == 1) & (
        np.count_nonzero(arguments, axis=1) == 1
    )
    powers = np.zeros((problem.links, len(is_binary)))  # [link, binary]
    ties = np.zeros(problem.links, dtype=int)
    for r, t in np.argwhere(gains.rows * is_tie[:, None]):
        powers[t] = -arguments[r] / gains.rows[r, t]
        ties[t] = r
    if not (powers.max(1) > 0).all():
        return None
    kept = problem.enforced.copy()
    kept[ties] = False
    rows = np.concatenate([[OBJECTIVE], np.flatnonzero(kept), np.flatnonzero(kept & problem.equal)])
    sign = np.where(np.arange(len(rows)) <= kept.sum(), 1.0, -1.0)  # an equation is two rows
    return Schedules(
        gains=gains,
        switch=powers.argmax(1),
        power=powers.max(1),
        signal=gains.own * powers.max(1),
        leak=gains.leak @ powers,
        floor=problem.floor[: problem.links],
        constant=sign * problem.constant[rows],
        linear=sign[:, None] * (arguments + gains.rows @ powers)[rows],
        weight=problem.values[rows, : problem.links],
    )


class _RateBounds(NamedTuple):
    """What some boxes allow each link."""

    best_rate: Array  # [node, link] beside the links that are on; zero for a link that is off
    chord: Array  # [node, link] how fast its chord falls with the undecided links' interference


class ScheduleNodes(NodeSolver[Point]):
    """The node solver of schedules.

    A box's range of a binary variable counts rounded inward, so a cut at one half fixes it.
    """

    def __init__(self, schedules: Schedules, whole: LinkNodes) -> None:
        """`whole` lends its problem and its heuristics."""
        self.incumbent = whole.incumbent
        self.batch_size = SMALLEST_BATCH
        self._schedules = schedules
        self._whole = whole
        problem = whole.problem
        self._ends = problem.floor[problem.links :], problem.top[problem.links :]
        self._switches = np.eye(len(self._ends[0]))[schedules.switch]  # [link, binary]
        numbers = schedules.linear.size + schedules.weight.size
        self._largest_batch = max(_BATCH_NUMBERS // numbers, SMALLEST_BATCH)

    def record(self, steps: Steps) -> Record:
        """Return the record of a search that took these steps."""
        upper = np.append(self._whole.ranges.upper, self.root().upper)
        binaries = np.flatnonzero(self._whole.problem.binary)
        return Record(upper, steps, leaf=SCHEDULES, axes=binaries, stored=None)

    def root(self) -> Batch:
        lower, upper = self._ends  # a certificate's root box starts at zero
        return root_batch(lower / 2, upper, 0)

    def magnitude(self) -> Magnitude:
        return self._whole.magnitude()

    def start(self) -> None:
        """From some schedules, switch over one variable at a time while that helps."""
        lower, upper = self._ends
        count = len(lower)
        moves = np.eye(count + 1, count, -1)
        draws = np.random.default_rng(0).random((_RANDOM_STARTS, count))
        for x in (draws < np.linspace(0, 1, _RANDOM_STARTS)[:, None]).clip(lower, upper):
            while True:
                trials = abs(x - moves).clip(lower, upper)
                values, missed = self._schedules.value_and_miss(trials)
                best = np.lexsort((-values, missed))[0]
                x = trials[best]
                if not best:
                    break
            self._offer(x[None])
            if clock.is_over():
                break

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out = Expansion.blank(batch)
        on = np.ceil(batch.lower)
        undecided = np.floor(batch.upper) - on
        rates = self._rate_bounds(on, undecided)
        out.bound[:], worth = self._bounds(on, undecided, rates)
        out.bound[(undecided < 0).any(1)] = -np.inf
        is_open = out.bound > goal.cutoff
        self._offer(on[is_open])

        # A variable is fixed where its other value alone would cost the whole excess.
        is_fixed = (abs(worth) > (out.bound - goal.cutoff)[:, None]) & is_open[:, None]
        out.lower[is_fixed & (worth > 0)] = 0.5
        out.upper[is_fixed & (worth < 0)] = 0.5
        free = (undecided > 0) & ~is_fixed
        scores = np.where(free, self._scores(on, undecided, worth, rates), -1.0)
        axis = np.where(free.any(1), scores.argmax(1), AGAIN)
        has_children = is_open & undecided.any(1)
        out.axis[has_children] = axis[has_children]
        out.split[:] = 0.5
        self.batch_size = growing_batch(goal, self._largest_batch)
        return out

    def _rate_bounds(self, on: Array, undecided: Array) -> _RateBounds:
        """`on` and `undecided` are [node, binary]."""
        schedules = self._schedules
        signal = schedules.signal * (on + undecided).clip(0)[:, schedules.switch]
        noise = 1 + on @ schedules.leak.T
        further = undecided.clip(0) @ schedules.leak.T
        best_rate = np.log1p(signal / noise)
        loss = best_rate - np.log1p(signal / (noise + further))
        return _RateBounds(best_rate, loss / np.where(further > 0, further, 1.0))

    def _bounds(self, on: Array, undecided: Array, rates: _RateBounds) -> tuple[Array, Array]:
        """Return each box's bound, and the objective's slopes [node, binary] by the undecided."""
        schedules = self._schedules
        link_on = on[:, schedules.switch]
        rated = np.flatnonzero(schedules.weight.any(1))
        weight = schedules.weight[rated]
        slopes = np.tile(schedules.linear, (len(on), 1, 1))  # [node, row, binary]
        slopes[:, rated] += (weight * rates.best_rate[:, None]) @ self._switches
        slopes[:, rated] -= (weight * (link_on * rates.chord)[:, None]) @ schedules.leak
        slopes *= undecided[:, None]
        peaks = schedules.constant + on @ schedules.linear.T + slopes.clip(0).sum(2)
        peaks += (link_on * rates.best_rate) @ schedules.weight.T + SUM_ROUNDING * schedules.sizes
        empty = (peaks[:, 1:] < 0).any(1)
        empty |= (rates.best_rate < np.log1p(schedules.floor) * (1 - SUM_ROUNDING)).any(1)
        return np.where(empty, -np.inf, peaks[:, 0]), slopes[:, 0]

    def _scores(self, on: Array, undecided: Array, worth: Array, rates: _RateBounds) -> Array:
        """Prefer a variable that promises much, and would take much from others that do."""
        schedules = self._schedules
        promised = worth.clip(0)
        rivals = (promised > 0) @ schedules.leak.T
        noise = 1 + on @ schedules.leak.T + rivals
        loss = schedules.weight[0] * (rates.best_rate - np.log1p(schedules.signal / noise))
        loss = np.minimum(loss.clip(0), promised[:, schedules.switch])
        taken = (loss / np.where(rivals > 0, rivals, 1.0)) @ schedules.leak
        return promised * (taken + 1e-6 * promised)

    def _offer(self, candidates: Array) -> None:
        """Offer the best feasible one of some schedules [candidate, binary]."""
        schedules = self._schedules
        values, missed = schedules.value_and_miss(candidates)
        values[missed > 0] = -np.inf
        for best in np.argsort(-values):
            if not values[best] > self.incumbent.value:
                break
            x = candidates[best]
            point = schedules.gains.point(schedules.power * x[schedules.switch], x)
            if self._whole.heuristics.take(self._whole.problem.value(point), point):
                break
