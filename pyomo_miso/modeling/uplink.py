"""The SINRs of an uplink, whose users share one array with MMSE receivers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.ndarray import NumericNDArray
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_miso.base import mmse
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, per_user
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.nodes import NonlinearNode
from pyomo_miso.modeling.refusal import channel_numbers


@dataclass(frozen=True, eq=False)
class Uplink:
    """The channels at one receiving array. Its users' expressions share it."""

    channels: Array  # [user, antenna] at unit noise

    def strength(self, user: int) -> float:
        """Return a user's SNR at unit power."""
        return float(mmse.strengths(self.channels[user]))

    def residual(self, user: int, powers: Sequence[float]) -> float:
        """Return a user's residual interference, or NaN if a power is negative."""
        return float(_residuals(self, tuple(powers))[user])

    def sinr(self, user: int, powers: Sequence[float]) -> float:
        """Return a user's SINR, or NaN if a power is negative."""
        return powers[user] * self.strength(user) / (1 + self.residual(user, powers))


@lru_cache(maxsize=8)
def _residuals(uplink: Uplink, powers: tuple[float, ...]) -> Array:
    """All users are asked at the same powers. The cache is no part of a model or of its pickle."""
    return mmse.residuals(uplink.channels, np.array(powers, dtype=float))


class MmseSinr(NonlinearNode):
    """One user's SINR. The arguments are the powers of all users."""

    __slots__ = ("uplink", "user")

    def __init__(self, args: Sequence[Any], uplink: Uplink, user: int) -> None:
        super().__init__(args)
        self.uplink = uplink
        self.user = user

    def create_node_with_local_data(
        self, args: Sequence[Any], classtype: type | None = None
    ) -> "MmseSinr":
        return MmseSinr(args, self.uplink, self.user)

    def getname(self, *args: object, **kwds: object) -> str:
        return "mmse_sinr"

    def _to_string(self, values: Sequence[str], verbose: bool, smap: object) -> str:
        return f"{super()._to_string(values, verbose, smap)}[{self.user}]"

    def _apply_operation(self, result: Sequence[float]) -> float:
        if min(result) < 0:
            raise ValueError(f"mmse_sinr has no value at the negative power {min(result):g}")
        return self.uplink.sinr(self.user, result)


def mmse_sinr(H: ArrayLike, powers: Any, noise: ArrayLike = 1) -> Array:
    """Return the SINRs of single-antenna users at one array with linear MMSE receivers.

    With the row h_k = H[k] and the diagonal matrix N of the noise, user k has the SINR
    p_k h_k (N + sum_{j != k} p_j h_j^H h_j)^-1 h_k^H.

    Args:
        H: [user, antenna] the complex channels.
        powers: One for each user, in the order of the rows of H, as an indexed Var or a list. Each
            is a variable, a Param, a number, or a sum of nonnegative multiples of those.
        noise: The noise power, as one number or one for each antenna.

    Returns:
        [user] a NumPy array of Pyomo expressions, which counts from 0 like the rows of H.
    """
    channels = channel_numbers(H, lambda: "H")
    if channels.ndim != 2 or not channels.size:
        raise InputError(f"H has shape {channels.shape}; mmse_sinr needs [user, antenna].")
    users, antennas = channels.shape
    uplink = Uplink(channels / np.sqrt(per_user(noise, "noise", (antennas,), positive=True)))
    args = tuple(map(_power, _listed(powers)))
    if len(args) != users:
        raise InputError(
            f"mmse_sinr got {len(args)} powers for {users} users. Give one for each row of H, "
            "which is [user, antenna]."
        )
    sinrs = np.empty(users, dtype=object)
    for user in range(users):
        sinrs[user] = MmseSinr(args, uplink, user)
    return sinrs.view(NumericNDArray)


def _listed(powers: Any) -> list[Any]:
    if isinstance(powers, IndexedComponent):
        return [powers[index] for index in powers.index_set()]
    if isinstance(powers, Mapping):
        return list(powers.values())
    return list(powers) if np.iterable(powers) else [powers]


def _power(power: Any) -> Any:
    if isinstance(power, NumericValue) and not power.is_indexed():
        return power
    number = finite_array(power, "powers", float)
    if number.ndim or number < 0:
        raise InputError(
            f"powers holds {power!r}; give each user one variable, or one number that is not "
            "negative (linear units, not dB)."
        )
    return float(number)
