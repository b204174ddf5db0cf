"""The search of an uplink. Its boxes hold the users' SNRs, and no levels."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.clock import GRACE
from pyomo_miso.base.compiling import loaded, require_numba
from pyomo_miso.certificate.misocheck.tree import UPLINK
from pyomo_miso.errors import UnavailableError
from pyomo_miso.forms.links.engine.local import fitted
from pyomo_miso.forms.links.engine.nodes import LinkNodes
from pyomo_miso.forms.links.engine.problem import FIRST_CONSTRAINT, OBJECTIVE, Point
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.forms.links.engine.uplink import bounding
from pyomo_miso.forms.links.engine.uplink.cells import blank_cells
from pyomo_miso.forms.links.engine.uplink.points import Points
from pyomo_miso.forms.links.engine.uplink.problem import Aim, Uplink, prices_in
from pyomo_miso.forms.links.engine.uplink.root import write_first_prices
from pyomo_miso.forms.links.engine.uplink.views import View
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion, Goal, NodeSolver, root_batch
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.tree import Steps

_FEWEST_COMPILED = 6
"""With fewer users, a search ends in Python before numba has loaded."""
_FEWEST_WARNED = 12
"""From so many users on, a search in Python is slow enough for a warning."""
_BATCH_WORK = 6e4
"""A compiled batch has at most this many nodes times users squared, and takes about 0.04 s."""
_PYTHON_SLOWDOWN = 50
"""A node takes about so many times as long in Python."""
_MOST_STEPS = 25
_STEP_SECONDS = 2e-8
"""A Newton step takes about this long times the users cubed. A time limit may allow fewer."""
_CLIMB_WAIT = 16
"""After a climb that has gained nothing, the next waits for twice the nodes, plus this many."""


class UplinkNodes(NodeSolver[Point]):
    """The node solver of an uplink."""

    uses_backend = False

    def __init__(self, view: View, whole: LinkNodes, resources: Resources) -> None:
        """`whole` lends its ranges and its incumbent."""
        self.incumbent = whole.incumbent
        self._view = view
        self._whole = whole
        self._points = Points(view, whole.ranges)
        self._users = len(view.links)
        self._rows = slice(3 * self._users, None)  # their multipliers' place in `Prices`
        self._local_optimum = np.zeros(0)  # that of the last climb
        self._resources = resources
        self._cells = [blank_cells(self._users) for _ in range(resources.threads)]
        self._next_climb = 0
        self._expand: Callable[..., None] = bounding.expand
        self.is_compiled = False
        if self._users >= _FEWEST_COMPILED:
            self._compile(resources.warn)

    def _compile(self, warn: Callable[[str], None]) -> None:
        """Use the compiled code if numba is there."""
        try:
            self._expand = load_kernel(warn)
            self.is_compiled = True
        except UnavailableError as reason:
            if self._users >= _FEWEST_WARNED:
                slowly = f"about {_PYTHON_SLOWDOWN} times more slowly"
                warn(f"The uplink is searched in Python, {slowly}. {reason}")

    def root(self) -> Batch:
        return root_batch(*self._view.box, self._rows.start + len(self._view.rows))

    def start(self) -> None:
        with clock.allowing(clock.left() / 2):  # the other half is kept for the bound
            self._climb(self._points.chosen())

    def magnitude(self) -> Magnitude:
        return self._whole.magnitude()

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        focus = self._whole.focus(goal.cutoff)
        out = Expansion.blank(batch)
        if focus.ranges.empty:  # the checker finds that too
            out.bound[:] = focus.objective_bounds(np.full(len(out.bound), -np.inf))
            return out
        uplink = self._view.uplink(focus.ranges)
        if goal.serial == 0:
            prices = prices_in(uplink, out.multipliers[0])
            write_first_prices(self._points, self._local_optimum, focus.problem.max_min, prices)
        has_unknowns = uplink.values[OBJECTIVE].any() or uplink.arguments[:FIRST_CONSTRAINT].any()
        if goal.value > -math.inf and not has_unknowns:  # any point is optimal, at no price
            out.multipliers[:, 2 * self._users :] = 0.0
        out.multipliers[:, self._rows][:, :FIRST_CONSTRAINT] = focus.weights[:FIRST_CONSTRAINT]
        gap = goal.gap * self._whole.heuristics.denominator
        steps = max(clock.left() + GRACE / 2, 0.0) / (_STEP_SECONDS * self._users**3)
        aim = Aim(float(focus.threshold), float(gap), int(min(steps, _MOST_STEPS)))
        # The bounds of a ratio are not in the unit of the threshold.
        inherited = np.full(len(out.bound), np.inf) if focus.problem.ratio else batch.bound.copy()
        promise = self._bound_in_threads(uplink, aim, inherited, out)
        self._try_best_point(out, promise, aim, goal)
        if self.incumbent.value > goal.value:  # a new cutoff may close what could not be split
            out.axis[(out.axis == CLOSED) & (out.bound > aim.threshold)] = AGAIN
        out.bound[:] = focus.objective_bounds(out.bound)
        self.batch_size = self._next_batch_size(goal.serial)
        return out

    def _bound_in_threads(
        self, uplink: Uplink, aim: Aim, inherited: Array, out: Expansion
    ) -> Array:
        """Run `bounding.expand` on a part of the batch in each thread, and return the promises."""
        count = len(inherited)
        promise = np.full(count, -np.inf)
        threads = min(len(self._cells), count)

        def expand_part(thread: int) -> None:
            own = slice(count * thread // threads, count * (thread + 1) // threads)
            part = Expansion(*(column[own] for column in out))
            self._expand(uplink, aim, inherited[own], self._cells[thread], part, promise[own])

        self._resources.map(expand_part, range(threads))
        return promise

    def _next_batch_size(self, nodes: int) -> int:
        """A small part of the nodes so far wastes few, and saves most of the overhead."""
        work = _BATCH_WORK / (1 if self.is_compiled else _PYTHON_SLOWDOWN) / self._users**2
        return max(min(nodes // 8, int(work) * len(self._cells)), 1)

    def _try_best_point(self, out: Expansion, promise: Array, aim: Aim, goal: Goal) -> None:
        """Climb from the touching point that promises most, if that is a gain.

        A promise is only an estimate, so vain climbs make the next one wait. But a node whose
        relaxation is already tight stays open until its point has been found.
        """
        node = promise.argmax()
        is_tight = out.bound[node] - promise[node] < aim.gap
        is_gain = promise[node] > aim.threshold - aim.gap / 2
        if goal.serial >= self._next_climb or (is_tight and is_gain):
            if is_gain or (goal.serial == 0 and out.bound[node] > aim.threshold):
                self._climb(self._points.completed(out.multipliers[node, : self._users]))
                if not self.incumbent.value > goal.value + goal.gap / 10:
                    self._next_climb = 2 * goal.serial + _CLIMB_WAIT

    def _climb(self, start: Array) -> None:
        """Offer the local optimum near a point. Only the beams of a dual one can be repaired."""
        heuristics = self._whole.heuristics
        self._local_optimum = self._points.climbed(start)
        point = fitted(heuristics.problem, self._view.point(self._local_optimum))
        value = heuristics.problem.value(point)
        if value == -math.inf and self._view.is_dual:
            heuristics.offer(point)
        else:
            heuristics.take(value, point)

    def record(self, steps: Steps) -> Record:
        """Return the record of a search that took these steps."""
        view = self._view

        def stored(vector: Array) -> Array:
            on_rows = np.zeros(len(view.prepared.problem.constant))
            on_rows[view.rows] = vector[self._rows]
            return np.append(vector[: self._rows.start], on_rows)

        return Record(view.box[1], steps, leaf=UPLINK, axes=view.covariances, stored=stored)


def load_kernel(warn: Callable[[str], None]) -> Callable[..., None]:
    """Return the compiled `bounding.expand`, which is loaded once a process, as `compiling.load`.

    Raises:
        UnavailableError: numba is missing, or of a release that has not been tested.
    """
    require_numba("The compiled bound of the uplink")
    from pyomo_miso.forms.links.engine.uplink import compiled

    notice = "Compiling the bound of the uplink: about half a minute, once."
    return loaded(compiled.expand, compiled.no_work, notice, warn)
