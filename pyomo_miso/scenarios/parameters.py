"""All the numbers of a builder's problem but its channel."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import nats_in, per_user
from pyomo_miso.modeling.builders import KEYWORDS
from pyomo_miso.scenarios.network import Network


@dataclass(frozen=True)
class Parameters:
    """`broadcast_channel` says what each means. Rate splitting has no form as arrays."""

    budgets: Array  # [transmitter]
    antenna_budgets: Array | None  # [transmitter, antenna]
    noise: Array  # [user, carrier]
    weights: Array  # [user]
    min_rate: Array  # [user]
    alpha: float
    nats: float  # in one unit of rate
    circuit_power: float | None
    amplifier_efficiency: float

    @classmethod
    def of(cls, network: Network, power: ArrayLike, keywords: Mapping[str, Any]) -> "Parameters":
        """Return them for networks of this shape. A builder must have accepted the keywords."""
        given = KEYWORDS | dict(keywords)
        users, carriers, _ = network.direct.shape

        def numbers(name: str, *shape: int) -> Array:
            return per_user(1 if given[name] is None else given[name], name, shape or (1,))

        antenna_power = given["antenna_power"]
        is_efficiency = given["circuit_power"] is not None
        return cls(
            budgets=network.budgets(power),
            antenna_budgets=None
            if antenna_power is None
            else network.antenna_budgets(antenna_power),
            noise=numbers("noise", users, carriers),
            weights=numbers("weights", users),
            min_rate=numbers("min_rate", users),
            alpha=float(given["alpha"]),
            nats=nats_in(given["unit"]),
            circuit_power=float(numbers("circuit_power")[0]) if is_efficiency else None,
            amplifier_efficiency=float(numbers("amplifier_efficiency")[0]),
        )
