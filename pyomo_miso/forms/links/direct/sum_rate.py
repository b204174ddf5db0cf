"""Solve a weighted sum rate straight from its `Network`, on the native backend."""

import math
import time
from dataclasses import replace

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.clock import GRACE
from pyomo_miso.base.endings import Stop
from pyomo_miso.baselines.rivals import rival_beams
from pyomo_miso.baselines.scenario import Scenario
from pyomo_miso.forms.links.direct.layout import limits_of, link_problem, terms_with
from pyomo_miso.forms.links.engine.reduction import reduce
from pyomo_miso.scenarios.judge import judge_beams
from pyomo_miso.scenarios.network import Network
from pyomo_miso.scenarios.parameters import Parameters
from pyomo_miso.search.run import Result, Settings
from pyomo_miso.solving.engines import NEWTON_STEPS

_WEAKEST_GAIN = 1e-30
"""A channel that gives less than this SNR at full power counts as absent."""
_SINGLE_ANTENNA_NODES = 5000
_AGREEMENT = 1e-7
"""The judge's value of a point must agree with the kernel's to this part."""


def is_plain_sum_rate(network: Network, parameters: Parameters) -> bool:
    """Return whether a problem is one for `SumRateSolver`.

    It is a weighted sum rate on one carrier, in which no weight and no power limit is zero.
    """
    positive = [parameters.weights, parameters.budgets, parameters.antenna_budgets]
    return (
        network.direct.shape[1] == 1
        and parameters.alpha == 0
        and parameters.circuit_power is None
        and not parameters.min_rate.any()
        and all(numbers.all() for numbers in positive if numbers is not None)
    )


class SumRateSolver:
    """Solves networks of one shape under the same parameters. The kernel must have been loaded."""

    def __init__(self, network: Network, parameters: Parameters) -> None:
        from pyomo_miso.forms.links.engine.native.series import Series

        self._parameters = parameters
        users, _, antennas = network.direct.shape
        limits = limits_of(network, parameters)
        # Under limits on traces, power outside the span of the channels is only wasted.
        self._in_span = antennas > users and not any(len(own.only_antennas) for own in limits)
        channel = _example_channel(network, users if self._in_span else antennas)
        self._example = link_problem(
            channel / np.sqrt(parameters.budgets.max()), parameters, limits
        )
        with np.errstate(all="ignore"):
            self._series = Series(reduce(self._example, []), NEWTON_STEPS)

    def solve(self, network: Network, settings: Settings) -> Result[Array] | None:
        """Return a judged result whose point is beams [user, 1, antenna].

        It is None for a network that needs the reader and the full solver: one with an absent or a
        very strong channel, with a node that the kernel cannot finish, or with a doubtful point,
        and one of single antennas that needs many nodes.
        """
        parameters = self._parameters
        channel = network.channel[:, :, 0] / np.sqrt(parameters.noise)
        if not (abs(channel) ** 2).sum(2).min() * parameters.budgets.min() > _WEAKEST_GAIN:
            return None
        basis = None
        if self._in_span:
            basis, triangle = np.linalg.qr(adjoint(channel))
            channel = adjoint(triangle)
        # Single antennas that take long may be better served by the search in log powers.
        most_nodes = _SINGLE_ANTENNA_NODES if network.direct.shape[2] == 1 else math.inf
        limited = replace(settings, node_limit=min(settings.node_limit, most_nodes))
        with np.errstate(all="ignore"):
            found = self._series.solve(*terms_with(self._example, channel), limited)
        if found is None or found.point is None:
            return None
        if found.stop is Stop.NODES and found.nodes < settings.node_limit:
            return None
        factors = found.point.factors if basis is None else basis @ found.point.factors
        beams = factors.swapaxes(1, 2)
        value, violations = judge_beams(network, parameters, beams)
        if violations or not abs(value - found.value) <= _AGREEMENT * value:
            return None
        if found.stop is Stop.OPTIMAL and not found.bound - value <= found.gap:
            return None
        if found.stop is not Stop.OPTIMAL:
            value, beams = max([(value, beams), *self._rivals(network)], key=lambda pair: pair[0])
        return Result(found.stop, value, max(found.bound, value), beams, found.gap, found.nodes)

    def _rivals(self, network: Network) -> list[tuple[float, Array]]:
        """Return the values and beams of zero forcing and WMMSE, if they meet all the limits."""
        parameters = self._parameters
        if network.serving is None:
            return []
        channel = network.channel / np.sqrt(parameters.noise)[..., None]
        scenario = Scenario(channel, parameters.budgets, network.serving, parameters.weights)
        found = []
        for beams in rival_beams(scenario, time.perf_counter() + GRACE):
            value, violations = judge_beams(network, parameters, beams)
            if not violations:
                found.append((value, beams))
        return found


def _example_channel(network: Network, antennas: int) -> Array:
    """Return a channel in which only the streams of one transmitter have the same rows.

    A real sample could have further equal rows by chance, which `Series` must not see.
    """
    users = len(network.direct)
    owner = np.zeros(users, dtype=int) if network.serving is None else network.serving
    parts = np.random.default_rng(0).normal(size=(2, owner.max() + 1, users, antennas))
    return (parts[0] + 1j * parts[1])[owner]
