"""When a broadcast channel is searched in its dual uplink, in place of its levels.

The uplink needs far fewer nodes where many users can be served at once. Its nodes take about three
times as long as those of the native backend, and far less time than those of a conic one.
docs/method.md states these rules, and benchmarks/against_checkout.py measures them.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_miso.backends.registry import NATIVE
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.mmse import strengths
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import LinkProblem, Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.uplink.views import NoUplink, View, view_of
from pyomo_miso.functions import FUNCTIONS, Rate
from pyomo_miso.search.run import Settings

NEXT_LOOK = 8
"""A handover that is not due is weighed again at this multiple of the nodes, on a better point."""
_FEWEST_USERS = 9
"""A smaller problem keeps the search of the levels."""
_HIGHEST_SNR = 1e10
"""Beyond this, the uplink's allowances for rounding can exceed the gap."""
_MANY_DIRECTIONS = 5.5
_FEW_DIRECTIONS = 4.0
_LIKE_RANDOM = 0.78
"""Channels are *spread* if they have many directions, or a few and this part of random ones'."""
_FEWEST_AT_ONCE = 20
_NATIVE_HEAD_START = 1000
"""With fewer users, the native backend may close the levels in so many nodes, and is tried."""
_CONIC_HEAD_START = 8000
"""On channels that are not spread, a conic backend gets this many nodes over the users squared."""
_MANY_SERVED = 13
"""If so many users have an SINR over 0 dB, the uplink is the quicker search on any channels."""


@dataclass
class Plan:
    """When the uplink takes over from the levels."""

    head_start: float = math.inf  # the levels get so many first
    fewest_served: int = 0  # and they go on, unless their best point serves so many users

    def hands_over(self, nodes: int, problem: LinkProblem, point: Point | None) -> bool:
        """Return whether the uplink takes over now. If not, put it off."""
        if nodes < self.head_start:
            return False
        sinrs = problem.at(point).variables[: problem.links] if point else np.zeros(0)
        self.head_start = NEXT_LOOK * nodes
        return bool(np.count_nonzero(sinrs > 1) >= self.fewest_served)


def planned(prepared: Prepared, ranges: Ranges, settings: Settings) -> tuple[View | None, Plan]:
    """Return a link problem's uplink and its plan, or None if that is not to be searched."""
    problem = prepared.reduced
    is_forced = settings.bound == "uplink" or bool(problem.uplink.size)
    may_gain = settings.bound == "auto" and problem.links >= _FEWEST_USERS  # which saves the view
    may_gain &= not (problem.convex or problem.max_min or problem.has_tables or len(problem.axes))
    with suppress(NoUplink):
        if (is_forced or may_gain) and not ranges.empty and ranges.power.any():
            view = view_of(prepared, ranges)
            if is_forced:
                return view, Plan(0)
            is_rate = problem.kind[: problem.links] == FUNCTIONS.index(Rate)
            is_sum_rate = bool(is_rate.all() and not problem.ratio)
            plan = plan_for(view.channels, view.most[0], settings.backend, is_sum_rate)
            if plan.head_start < math.inf:
                return view, plan
    return None, Plan()


def plan_for(channels: Array, power: float, backend: str, is_sum_rate: bool) -> Plan:
    """Return the plan for `channels` [user, antenna] at unit noise, under a total `power`."""
    users, antennas = channels.shape
    if users < _FEWEST_USERS or antennas == 1 or power * strengths(channels).max() > _HIGHEST_SNR:
        return Plan()
    if backend != NATIVE:
        return Plan(0 if _is_spread(channels) else _CONIC_HEAD_START // users**2)
    if _is_spread(channels) or not is_sum_rate:
        return Plan(0 if users >= _FEWEST_AT_ONCE else _NATIVE_HEAD_START)
    return Plan(_NATIVE_HEAD_START, _MANY_SERVED)


def _is_spread(channels: Array) -> bool:
    """The number of *directions* is 1 for equal channels, and that of the users for orthogonal."""
    users, antennas = channels.shape
    units = channels / np.sqrt(strengths(channels))[:, None]
    directions = users**2 / (abs(units @ adjoint(units)) ** 2).sum()
    of_random = users * antennas / (users + antennas - 1)
    return bool(directions >= min(_MANY_DIRECTIONS, max(_FEW_DIRECTIONS, _LIKE_RANDOM * of_random)))
