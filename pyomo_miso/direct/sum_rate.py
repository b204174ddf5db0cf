"""Solve a weighted sum rate straight from its `Network`, on the native backend."""

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.direct.judge import judge_beams
from pyomo_miso.direct.layout import limits_of, link_problem, terms_with
from pyomo_miso.direct.parameters import Parameters
from pyomo_miso.endings import Stop
from pyomo_miso.links.reduction import reduce
from pyomo_miso.network import Network
from pyomo_miso.search.run import Result, Settings
from pyomo_miso.solve import NEWTON_STEPS

_WEAKEST_GAIN = 1e-30
"""A channel that gives less than this SNR at full power counts as absent."""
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
        from pyomo_miso.links.native.series import Series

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
        very strong channel, with a node that the kernel cannot finish, or with a doubtful point.
        """
        parameters = self._parameters
        channel = network.channel[:, :, 0] / np.sqrt(parameters.noise)
        if not (abs(channel) ** 2).sum(2).min() * parameters.budgets.min() > _WEAKEST_GAIN:
            return None
        basis = None
        if self._in_span:
            basis, triangle = np.linalg.qr(adjoint(channel))
            channel = adjoint(triangle)
        with np.errstate(all="ignore"):
            found = self._series.solve(*terms_with(self._example, channel), settings)
        if found is None or found.point is None:
            return None
        factors = found.point.factors if basis is None else basis @ found.point.factors
        beams = factors.swapaxes(1, 2)
        value, violations = judge_beams(network, parameters, beams)
        if violations or not abs(value - found.value) <= _AGREEMENT * value:
            return None
        if found.stop is Stop.OPTIMAL and not found.bound - value <= found.gap:
            return None
        return Result(found.stop, value, max(found.bound, value), beams, found.gap, found.nodes)


def _example_channel(network: Network, antennas: int) -> Array:
    """Return a channel in which only the streams of one transmitter have the same rows.

    A real sample could have further equal rows by chance, which `Series` must not see.
    """
    users = len(network.direct)
    owner = np.zeros(users, dtype=int) if network.serving is None else network.serving
    parts = np.random.default_rng(0).normal(size=(2, owner.max() + 1, users, antennas))
    return (parts[0] + 1j * parts[1])[owner]
