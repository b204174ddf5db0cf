"""The search in log powers. Its boxes hold the links' SINRs, and no levels."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.compiling import load, require_numba
from pyomo_miso.certificate.misocheck.tree import LOG_POWERS
from pyomo_miso.errors import UnavailableError
from pyomo_miso.forms.links.engine.nodes import LinkNodes
from pyomo_miso.forms.links.engine.powers import branching
from pyomo_miso.forms.links.engine.powers.ascent import good_powers, local_optimum
from pyomo_miso.forms.links.engine.powers.batches import SMALLEST_BATCH, growing_batch
from pyomo_miso.forms.links.engine.powers.control import PowerControl, power_control
from pyomo_miso.forms.links.engine.powers.relaxation import quotients_of, workspace
from pyomo_miso.forms.links.engine.problem import Point, smallest_problem
from pyomo_miso.forms.links.engine.ranges import from_limits
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.forms.links.engine.reduction import reduce
from pyomo_miso.search.gaps import Magnitude
from pyomo_miso.search.nodes import Batch, Expansion, Goal, NodeSolver, root_batch
from pyomo_miso.search.tree import Steps

_LARGEST_BATCH = 2048
_CLEAR_GAIN = 0.1
"""A point that beats the incumbent by this part of the gap is climbed from."""
_MOST_LINKS = 20
"""The tree visits nearly each set of links. With more, the levels give the better bound."""
_FEW_LINKS = 12
"""With more, the levels are the quicker search if only two links are on."""
_ON_SINR = 1.0
_STRONG_INTERFERENCE = 20.0
"""That is noise plus interference 13 dB above the noise."""


def suits_log_powers(control: PowerControl, point: Point) -> bool:
    """Return whether log powers are likely to beat the levels, judging by a good point.

    They do where several links are on, and interference rather than noise limits them. Scaling all
    powers then hardly changes the rates, and the levels' boxes would have to cover that ridge.
    """
    gains = control.gains
    powers = abs(point.factors[gains.sender, 0, 0]) ** 2
    noise = (1 + gains.leak @ powers / control.load(powers))[gains.sinr(powers) > _ON_SINR]
    several = len(noise) >= (2 if len(powers) <= _FEW_LINKS else 3)
    if not (several and len(powers) <= _MOST_LINKS and control.weight.any()):
        return False
    return bool(np.log(noise).mean() > np.log(_STRONG_INTERFERENCE))


def offer_good_powers(control: PowerControl, whole: LinkNodes) -> None:
    """Offer the points of a local search to the incumbent."""
    for powers in good_powers(control):
        whole.heuristics.offer(control.gains.point(powers))


def load_kernel(warn: Callable[[str], None]) -> None:
    """Compile the loops or load them from their cache, once a process, as `compiling.load`.

    Raises:
        UnavailableError: numba is missing, or of a release that has not been tested.
    """
    require_numba("The compiled bound in log powers")
    from pyomo_miso.forms.links.engine.powers import compiled

    if compiled.expand.signatures:  # type: ignore[attr-defined]
        return
    problem = reduce(smallest_problem(), ["Q"])
    control = power_control(problem, from_limits(problem))
    assert control
    root = root_batch(control.floor, control.gains.own, 2)
    arguments = control, quotients_of(control), workspace(control, quotients_of(control))
    first_call = partial(compiled.expand, *arguments, root.bound, Expansion.blank(root), 0.0, 1.0)
    notice = "Compiling the bound in log powers: a few seconds, once."
    load(compiled.expand, first_call, notice, warn)


class LogPowerNodes(NodeSolver[Point]):
    """The node solver of power control."""

    def __init__(self, control: PowerControl, whole: LinkNodes) -> None:
        """`whole` lends its ranges and its heuristics, which have to hold a point already."""
        self.incumbent = whole.incumbent
        self.batch_size = SMALLEST_BATCH
        self._control = control
        self._whole = whole
        self._quotients = quotients_of(control)
        self._work = workspace(control, self._quotients)
        self._expand: Callable[..., None] = branching.expand
        self._largest_batch = SMALLEST_BATCH

    def compile(self, warn: Callable[[str], None]) -> None:
        """Use the compiled loops if numba is there."""
        try:
            load_kernel(warn)
        except UnavailableError as reason:
            warn(f"These links are searched in Python, over 100 times more slowly. {reason}")
            return
        from pyomo_miso.forms.links.engine.powers import compiled

        self._expand = compiled.expand
        self._largest_batch = _LARGEST_BATCH

    def record(self, steps: Steps) -> Record:
        """Return the record of a search that took these steps."""
        control = self._control
        links = len(control.weight)
        problem = self._whole.problem
        rows = control.budget_rows

        def stored(numbers: Array) -> Array:
            on_rows = problem.prices.copy()
            on_rows[rows] = numbers[2 * links :] / problem.constant[rows]
            signals = control.gains.own * numbers[links : 2 * links]
            return np.concatenate([numbers[:links], signals, on_rows])

        upper = np.append(self._whole.ranges.upper, self.root().upper)
        return Record(upper, steps, leaf=LOG_POWERS, axes=np.arange(links), stored=stored)

    def root(self) -> Batch:
        control = self._control
        numbers = 2 * len(control.weight) + len(control.budgets)
        return root_batch(control.floor, np.maximum(self._whole.ranges.cap, control.floor), numbers)

    def start(self) -> None:
        offer_good_powers(self._control, self._whole)

    def magnitude(self) -> Magnitude:
        return self._whole.magnitude()

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        out = Expansion.blank(batch)
        arguments = self._control, self._quotients, self._work, batch.bound.copy(), out
        self._expand(*arguments, float(goal.cutoff), float(goal.gap))
        self._offer_best_point(out, goal)
        self.batch_size = growing_batch(goal, self._largest_batch)
        return out

    def _offer_best_point(self, out: Expansion, goal: Goal) -> None:
        """The points are those where the tangents touch, scaled to the limits."""
        control = self._control
        links = len(control.weight)
        powers = control.within_limits(out.multipliers[out.bound > goal.cutoff, links : 2 * links])
        meets_floors = (control.gains.sinr(powers) >= control.floor * (1 - 1e-6)).all(1)
        values = np.where(meets_floors, control.values(powers), -np.inf)
        if values.max(initial=-np.inf) > goal.value:
            best = powers[values.argmax()]
            heuristics = self._whole.heuristics
            heuristics.offer(control.gains.point(best))
            if values.max() > goal.value + _CLEAR_GAIN * goal.gap:
                heuristics.offer(control.gains.point(local_optimum(control, best)))
