"""Solve a weighted sum rate straight from its `Scenario`, on the native backend."""

import math
from dataclasses import replace

import numpy as np

from pyomo_miso.backends.registry import NATIVE
from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.clock import GRACE
from pyomo_miso.base.endings import Stop
from pyomo_miso.baselines.rivals import rival_beams
from pyomo_miso.forms.links.direct.layout import limits_of, link_problem, terms_with
from pyomo_miso.forms.links.engine.capacity.results import time_for_capacity, under_capacity
from pyomo_miso.forms.links.engine.prepared import prepare
from pyomo_miso.forms.links.engine.problem import Names, Point
from pyomo_miso.forms.links.engine.ranges import from_limits
from pyomo_miso.forms.links.engine.reduction import reduce
from pyomo_miso.forms.links.engine.solver import NEWTON_STEPS, solve_links
from pyomo_miso.forms.links.engine.uplink.choice import Plan, plan_for
from pyomo_miso.scenarios.judge import judge_beams
from pyomo_miso.scenarios.scenario import Kind, MimoScenario, Scenario
from pyomo_miso.search.resources import resources_for
from pyomo_miso.search.run import Result, Settings

_WEAKEST_GAIN = 1e-30
"""A channel that gives less than this SNR at full power counts as absent."""
_SINGLE_ANTENNA_NODES = 5000
"""Single antennas that need more may be better served by the search in log powers."""
_AGREEMENT = 1e-7
"""The judge's value of a point must agree with the kernel's to this part."""
_NO_NAMES = Names([], [], [], [])
_HONOURED = {"noise", "weights", "unit", "serving", "antenna_power"}


def is_plain_sum_rate(scenario: Scenario) -> bool:
    """Return whether a scenario is one for `SumRateSolver`.

    It is a downlink's weighted sum rate on one carrier, with no receive axis, and with no weight or
    power limit of zero.
    """
    demands = scenario.demands
    positive = [demands.weights, demands.power, demands.antenna_power]
    return (
        scenario.kind is not Kind.UPLINK
        and not isinstance(scenario, MimoScenario)
        and scenario.direct.shape[1] == 1
        and scenario.hardware is None
        and demands.changed <= _HONOURED
        and all(numbers.all() for numbers in positive if numbers is not None)
    )


class SumRateSolver:
    """Solves scenarios that differ only in their channel. The kernel must be loaded."""

    def __init__(self, scenario: Scenario) -> None:
        from pyomo_miso.forms.links.engine.native.series import Series

        demands = scenario.demands
        users, _, antennas = scenario.direct.shape
        limits = limits_of(scenario)
        # Under limits on traces, power outside the span of the channels is only wasted.
        self._in_span = antennas > users and not any(len(own.only_antennas) for own in limits)
        self._has_total_limit = len(limits) == 1
        channel = _example_channel(scenario, users if self._in_span else antennas)
        self._example = link_problem(channel / np.sqrt(demands.power.max()), demands, limits)
        with np.errstate(all="ignore"):
            self._reduced = reduce(self._example, [])
            self._ranges = from_limits(self._reduced)
            self._series = Series(self._reduced, NEWTON_STEPS)

    def solve(self, scenario: Scenario, settings: Settings) -> Result[Array] | None:
        """Return a judged result whose point is beams [user, 1, antenna].

        It is None for a scenario that needs the reader and the full solver: one with an absent or
        a very strong channel, with a node that the kernel cannot finish, or with a doubtful point,
        one whose uplink stalls, and one of single antennas that needs many nodes. The bound of a
        search that stops early may be the capacity.
        """
        demands = scenario.demands
        channel = scenario.channel[:, :, 0] / np.sqrt(demands.noise)
        if not (abs(channel) ** 2).sum(2).min() * demands.power.min() > _WEAKEST_GAIN:
            return None
        basis = None
        if self._in_span:
            basis, triangle = np.linalg.qr(adjoint(channel))
            channel = adjoint(triangle)
        terms = terms_with(self._example, channel)
        kept = time_for_capacity(self._example, self._ranges)
        with np.errstate(all="ignore"), clock.ending_in(clock.left() - kept):
            found = self._search(terms, channel[0], demands.power[0], settings)
        if found is None or found.point is None:
            return None
        factors = found.point.factors if basis is None else basis @ found.point.factors
        beams = factors.swapaxes(1, 2)
        value, violations = judge_beams(scenario, beams)
        if violations or not abs(value - found.value) <= _AGREEMENT * value:
            return None
        if found.stop is Stop.OPTIMAL and not found.bound - value <= found.gap:
            return None
        if found.stop is not Stop.OPTIMAL:
            value, beams = max([(value, beams), *self._rivals(scenario)], key=lambda pair: pair[0])
        result = Result(found.stop, value, max(found.bound, value), beams, found.gap, found.nodes)
        if found.stop is Stop.OPTIMAL:
            return result
        with np.errstate(all="ignore"):
            problem = self._reduced.with_terms(*terms)
            return under_capacity(problem, from_limits(problem), settings.gap, kept, result)[0]

    def _search(
        self, terms: tuple[Array, Array], channels: Array, power: float, settings: Settings
    ) -> Result[Point] | None:
        """Search the levels, and hand over to the uplink by the same plan as a model's solve.

        The `channels` [user, antenna] and the `power` are those of the first transmitter.
        """
        plan = plan_for(channels, power, NATIVE, True) if self._has_total_limit else Plan()
        most_nodes = _SINGLE_ANTENNA_NODES if channels.shape[1] == 1 else math.inf
        limited = replace(settings, node_limit=min(settings.node_limit, most_nodes))
        first = self._series.solve(*terms, limited, plan)
        if first is None or (first.stop is Stop.NODES and first.nodes < settings.node_limit):
            return None
        if first.stop is not Stop.HANDOVER:
            return first
        prepared = prepare(replace(self._example, vectors=terms[0], weight=terms[1]), _NO_NAMES)
        left = replace(settings, node_limit=settings.node_limit - first.nodes, bound="uplink")
        with resources_for(left, has_native_backend=True) as resources:
            found = solve_links(prepared, left, resources, None)
        if found.point is None or found.stop is Stop.STALLED:
            return None
        point = Point(prepared.reduced.restore(found.point.factors), found.point.scalars)
        bound = min(first.bound, found.bound)
        return replace(found, point=point, bound=bound, nodes=first.nodes + found.nodes)

    def _rivals(self, scenario: Scenario) -> list[tuple[float, Array]]:
        """Return the values and beams of zero forcing and WMMSE, if they meet all the limits."""
        if scenario.serving is None:
            return []
        with clock.allowing(GRACE):
            rivals = rival_beams(scenario)
        found = []
        for beams in rivals:
            value, violations = judge_beams(scenario, beams)
            if not violations:
                found.append((value, beams))
        return found


def _example_channel(scenario: Scenario, antennas: int) -> Array:
    """Return a channel in which only the streams of one transmitter have the same rows.

    A real sample could have further equal rows by chance, which `Series` must not see.
    """
    users = len(scenario.direct)
    owner = np.zeros(users, dtype=int) if scenario.serving is None else scenario.serving
    parts = np.random.default_rng(0).normal(size=(2, owner.max() + 1, users, antennas))
    return (parts[0] + 1j * parts[1])[owner]
