"""The trees that can search a link problem, and the choice among them.

Each search returns a result with its `Record`. The argument `whole` holds the problem and the
incumbent. `assumed` is a value that the optimum is assumed to reach, or -inf.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pyomo_miso.base.endings import Stop
from pyomo_miso.certificate.misocheck.tree import LAGRANGIAN
from pyomo_miso.forms.links.engine.carriers import CarrierNodes
from pyomo_miso.forms.links.engine.dual import rough_proof
from pyomo_miso.forms.links.engine.nodes import LinkNodes, MakeBounding
from pyomo_miso.forms.links.engine.powers.control import power_control
from pyomo_miso.forms.links.engine.powers.nodes import (
    LogPowerNodes,
    offer_good_powers,
    suits_log_powers,
)
from pyomo_miso.forms.links.engine.powers.schedules import ScheduleNodes, schedules_of
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import Point
from pyomo_miso.forms.links.engine.record import Record
from pyomo_miso.forms.links.engine.uplink.choice import NEXT_LOOK, Plan, planned
from pyomo_miso.forms.links.engine.uplink.nodes import UplinkNodes
from pyomo_miso.forms.links.engine.uplink.views import View
from pyomo_miso.search.recording import recorded_search
from pyomo_miso.search.resources import Resources
from pyomo_miso.search.run import Result, Settings, search
from pyomo_miso.search.tree import Tree

_TRIAL_NODES = 40
"""The levels get this many nodes to close a problem, before log powers may take over."""
_FEWEST_COMPILED = 5
"""With fewer links, a search in log powers ends in Python before numba has loaded."""


def search_whole(
    prepared: Prepared, whole: LinkNodes, settings: Settings, resources: Resources, assumed: float
) -> Result[Point]:
    """Search the schedules, or else the levels, unless an uplink or log powers do better."""
    has_plain_ranges = assumed == -math.inf and not whole.ranges.empty
    schedules = schedules_of(whole.problem) if has_plain_ranges else None
    if schedules:
        settings.say("Searching the schedules")
        nodes = ScheduleNodes(schedules, whole)
        return recorded_search(nodes, nodes.record, settings)

    view, plan = planned(prepared, whole.ranges, settings)
    if view:
        return _levels_and_uplink(view, plan, whole, settings, resources, assumed)
    result = _search_levels(whole, assumed, settings.with_rule(_ToLogPowers(whole)))
    if result.stop is not Stop.HANDOVER:
        return result
    return _then(partial(_search_log_powers, whole), result, settings)


def _levels_and_uplink(
    view: View,
    plan: Plan,
    whole: LinkNodes,
    settings: Settings,
    resources: Resources,
    assumed: float,
) -> Result[Point]:
    """Search the uplink after the levels' head start. If it stalls, the levels get another turn."""
    levels = partial(_search_levels, whole, assumed)
    uplink = partial(_search_uplink, view, whole, resources, assumed)
    if plan.head_start:
        result = levels(settings.with_rule(partial(_to_uplink, whole, plan)))
        if result.stop is not Stop.HANDOVER:
            return result
        result = _then(uplink, result, settings)
    else:
        result = uplink(settings)
    has_stalled = result.stop is Stop.STALLED and result.bound > assumed
    may_go_back = view.is_dual and settings.bound == "auto"
    return _then(levels, result, settings) if has_stalled and may_go_back else result


def _then(
    next_search: Callable[[Settings], Result[Point]], first: Result[Point], settings: Settings
) -> Result[Point]:
    """Return the result of a second search, with the bound of the first if that is lower."""
    second = next_search(replace(settings, node_limit=settings.node_limit - first.nodes))
    second = replace(second, nodes=first.nodes + second.nodes)
    if second.bound <= first.bound:
        return second
    return replace(second, bound=max(first.bound, second.value), record=first.record)


def _search_levels(whole: LinkNodes, assumed: float, settings: Settings) -> Result[Point]:
    if not whole.problem.convex:
        settings.say("Searching the levels of interference")
    return recorded_search(whole, partial(Record, whole.root().upper[0]), settings, assumed)


def _to_uplink(whole: LinkNodes, plan: Plan, tree: Tree) -> Stop | None:
    """A stop rule that ends a search of the levels once the plan has the uplink take over."""
    is_due = plan.hands_over(tree.nodes, whole.problem, whole.incumbent.point)
    return Stop.HANDOVER if is_due else None


def _search_uplink(
    view: View, whole: LinkNodes, resources: Resources, assumed: float, settings: Settings
) -> Result[Point]:
    nodes = UplinkNodes(view, whole, resources)
    settings.say(
        f"Searching the powers of the {'dual ' * view.is_dual}uplink, "
        f"{'compiled' if nodes.is_compiled else 'in Python'}"
    )
    return recorded_search(nodes, nodes.record, settings, assumed)


class _ToLogPowers:
    """A stop rule that ends a search of the levels if one in log powers should take over."""

    def __init__(self, whole: LinkNodes) -> None:
        self._whole = whole
        self._due: float = _TRIAL_NODES

    def __call__(self, tree: Tree) -> Stop | None:
        if tree.nodes < self._due:
            return None
        whole = self._whole
        control = power_control(whole.problem, whole.ranges)
        self._due = NEXT_LOOK * tree.nodes if control else math.inf
        if control and whole.incumbent.point is None:
            offer_good_powers(control, whole)
        point = whole.incumbent.point
        if control and point and tree.limits.least_value == -math.inf:
            return Stop.HANDOVER if suits_log_powers(control, point) else None
        return None


def _search_log_powers(whole: LinkNodes, settings: Settings) -> Result[Point]:
    control = power_control(whole.problem, whole.ranges)
    assert control
    settings.say("Searching the SINRs, with the bound in log powers")
    nodes = LogPowerNodes(control, whole)
    if whole.problem.links >= _FEWEST_COMPILED:
        nodes.compile(settings.warn)
    return recorded_search(nodes, nodes.record, settings)


def search_carriers(
    prepared: Prepared, whole: LinkNodes, bounding: MakeBounding, settings: Settings, assumed: float
) -> Result[Point]:
    """Search carrier by carrier. If that stops early, a rough bound on the whole may be lower."""
    problem = whole.problem
    root = whole.root()
    proof = rough_proof(problem, whole.ranges, problem.prices, root.lower[0], root.upper[0])
    nodes = CarrierNodes(whole, bounding, settings.record)
    tree, result = search(nodes, settings, assumed)
    result = replace(result, record=Record(root.upper[0], tree.steps or [], nodes))
    if proof is None or result.stop is Stop.OPTIMAL or not proof.bound < result.bound:
        return result
    record = Record.of_root(prepared, proof.multipliers, LAGRANGIAN)
    return replace(result, bound=max(proof.bound, result.value), record=record)
