"""The one table of the builders' keywords, and their checks.

Each keyword is one field of `Demands`. The command line's flags, the axes of a sweep and what a
study stores all follow from these rows.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array, nats_in, per_user, whole_number
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.axes import RECEIVE, Sizes, describe
from pyomo_miso.scenarios.surface import MOST_SIDES, check_levels

Shape = tuple[int, ...]


class Takes(Enum):
    """What follows a flag on the command line."""

    NOTHING = auto()
    NUMBER = auto()
    WHOLE_NUMBER = auto()
    NUMBERS = auto()
    POWERS = auto()  # numbers, with two further flags for them in dB and in dBm
    TRANSMITTERS = auto()
    CHOICE = auto()


class Flag(NamedTuple):
    """A keyword on the command line, where its name has dashes for underscores."""

    takes: Takes
    help: str
    shown: str = "X"  # it stands for the value in --help
    choices: tuple[str, ...] = ()
    is_of_surface: bool = False  # it describes a surface or a hybrid array, as --help shows


class Keyword(NamedTuple):
    """One row of the table."""

    default: Any
    check: Callable[[Any, str, Sizes, Shape], Any]
    """It takes a value, its name, the channel's sizes and the lengths of the `axes`. It returns
    the value as `Demands` holds it, or raises InputError."""
    flag: Flag
    axes: tuple[str, ...] = ()  # those along which a value may vary, if the channel has them


def _keyword(**row: Any) -> Any:
    return field(metadata={"row": Keyword(**row)})


def _nonnegative(value: Any, name: str, sizes: Sizes, shape: Shape) -> Array:
    return per_user(value, name, shape)


def _positive(value: Any, name: str, sizes: Sizes, shape: Shape) -> Any:
    """Return an array of this shape, or one number if there are no axes."""
    numbers = per_user(value, name, shape or (1,), positive=True)
    return numbers if shape else float(numbers[0])


def _positive_or_none(value: Any, name: str, sizes: Sizes, shape: Shape) -> Any:
    return None if value is None else _positive(value, name, sizes, shape)


def _weights(value: Any, name: str, sizes: Sizes, shape: Shape) -> Array:
    return per_user(1 if value is None else value, name, shape)


def _fairness(value: Any, name: str, sizes: Sizes, shape: Shape) -> float:
    if value in (math.inf, "inf"):
        return math.inf
    return float(per_user(value, name, (1,))[0])


def _unit(value: Any, name: str, sizes: Sizes, shape: Shape) -> str:
    nats_in(value)
    return str(value)


def _switch(value: Any, name: str, sizes: Sizes, shape: Shape) -> bool:
    return bool(value)


def _levels(value: Any, name: str, sizes: Sizes, shape: Shape) -> int | None:
    check_levels(value)
    return None if value is None else int(value)


def _count(value: Any, name: str, sizes: Sizes, shape: Shape) -> int | None:
    return None if value is None else whole_number(value, name)


def _sides(value: Any, name: str, sizes: Sizes, shape: Shape) -> Array | None:
    if value is None:
        return None
    sides = np.atleast_1d(finite_array(value, name, float))
    if sides.shape != shape or not set(sides.tolist()) <= set(range(MOST_SIDES)):
        raise InputError(
            f"sides must list the side of each of the {shape[0]} users, as in [0, 1, 0, 1], with "
            f"whole numbers from 0 to {MOST_SIDES - 1}; got {value!r}."
        )
    return sides.astype(int)


def _serving(value: Any, name: str, sizes: Sizes, shape: Shape) -> Array | None:
    """By default a single transmitter serves all users, and otherwise each has its own."""
    transmitters, users = sizes["transmitter"], sizes["user"]
    if is_joint(value):
        return None
    if value is None:
        return np.arange(users) * (transmitters > 1)
    owners = np.array(value)
    is_listed = owners.shape == shape and owners.dtype.kind in "iuf"
    if not (is_listed and set(owners.tolist()) <= set(range(transmitters))):
        raise InputError(
            f"serving must be 'all', or a transmitter from 0 to {transmitters - 1} for each of "
            f"the {users} users; got {value!r}."
        )
    return owners.astype(int)


def _streams(value: Any, name: str, sizes: Sizes, shape: Shape) -> Array | None:
    if value is None:
        return None
    if RECEIVE not in sizes:
        raise InputError(
            "streams is for users with several antennas, but the channel has no axis receive. Name "
            "it, as in axes='user,receive,antenna' (--axes), or leave streams out."
        )
    counts = finite_array(value, name, float)
    if (counts < 1).any() or (counts % 1).any():
        raise InputError(f"streams must be whole numbers, at least 1; got {value!r}.")
    if (counts > sizes[RECEIVE]).any():
        raise InputError(
            f"streams is {counts.max():g}, but a user has {describe([RECEIVE], [sizes[RECEIVE]])}. "
            "Give no more streams than that, or check the order of the axes."
        )
    return per_user(counts, name, shape).astype(int)


def _antenna_limits(value: Any, name: str, sizes: Sizes, shape: Shape) -> Array | None:
    """A single row holds for each transmitter."""
    if value is None:
        return None
    given = finite_array(value, name, float)
    if given.shape == shape[1:]:
        given = np.broadcast_to(given, shape)
    elif given.size == math.prod(shape):
        given = given.reshape(shape)
    elif given.size != 1:
        raise InputError(
            f"{name} has shape {given.shape}; give one number, {shape[1:]} or {shape}."
        )
    return per_user(given, name, shape)


@dataclass(frozen=True)
class Demands:
    """The power and the keywords of a builder, checked. `broadcast_channel` says what each means.

    An array has all the `axes` of its row, with either a carrier or a receive axis. Channels of the
    same sizes can share their demands.
    """

    power: Array  # [transmitter]
    changed: frozenset[str]
    """The keywords that are not at their defaults. Code that works on the arrays lists those that
    it honours, and leaves a scenario with any other to the model."""

    noise: Array = _keyword(
        default=1,
        check=_positive,
        axes=("user", "carrier", RECEIVE),
        flag=Flag(Takes.POWERS, "noise power, linear; one number or one a user (default 1)"),
    )
    weights: Array = _keyword(
        default=None,
        check=_weights,
        axes=("user",),
        flag=Flag(Takes.NUMBERS, "one a user"),
    )
    alpha: float = _keyword(
        default=0,
        check=_fairness,
        flag=Flag(Takes.NUMBER, "0 sum rate (default), 1 log, inf max-min", shown="ALPHA"),
    )
    min_rate: Array = _keyword(
        default=0,
        check=_nonnegative,
        axes=("user",),
        flag=Flag(Takes.NUMBERS, "a floor for all users, or one each"),
    )
    unit: str = _keyword(
        default="bit",
        check=_unit,
        flag=Flag(Takes.CHOICE, "of rates and gaps (default bit)", choices=("bit", "nat")),
    )
    serving: Array | None = _keyword(  # it is held as None if all transmitters send together
        default=None,
        check=_serving,
        axes=("user",),
        flag=Flag(
            Takes.TRANSMITTERS,
            "for cells: each user's transmitter, as in 0,0,1,1, or all for joint transmission",
            shown="LIST",
        ),
    )
    antenna_power: Array | None = _keyword(
        default=None,
        check=_antenna_limits,
        axes=("transmitter", "antenna"),
        flag=Flag(Takes.NUMBERS, "a limit on each antenna, linear; one number or one each"),
    )
    circuit_power: float | None = _keyword(
        default=None,
        check=_positive_or_none,
        flag=Flag(Takes.NUMBER, "maximise the energy efficiency, with this static power (linear)"),
    )
    amplifier_efficiency: float = _keyword(
        default=1,
        check=_positive,
        flag=Flag(Takes.NUMBER, "for the energy efficiency (default 1)"),
    )
    rate_splitting: bool = _keyword(
        default=False,
        check=_switch,
        flag=Flag(Takes.NOTHING, "add a common stream (broadcast only)"),
    )
    streams: Array | None = _keyword(
        default=None,
        check=_streams,
        axes=("user",),
        flag=Flag(
            Takes.NUMBERS,
            "with a receive axis: the most streams of a user; one number or one each",
            shown="N",
        ),
    )
    phase_levels: int | None = _keyword(
        default=None,
        check=_levels,
        flag=Flag(
            Takes.WHOLE_NUMBER,
            "equally spaced phases (default: any phase)",
            shown="L",
            is_of_surface=True,
        ),
    )
    sides: Array | None = _keyword(
        default=None,
        check=_sides,
        axes=("user",),
        flag=Flag(
            Takes.NUMBERS,
            "for a STAR surface: each user's side, as in 0,1,0,1",
            shown="SIDE",
            is_of_surface=True,
        ),
    )
    absorbing: bool = _keyword(
        default=False,
        check=_switch,
        flag=Flag(Takes.NOTHING, "an element's amplitude may be below 1", is_of_surface=True),
    )
    fully_connected: bool = _keyword(
        default=False,
        check=_switch,
        flag=Flag(
            Takes.NOTHING,
            "connect all elements of a surface, or each chain to all antennas",
            is_of_surface=True,
        ),
    )
    group_size: int | None = _keyword(
        default=None,
        check=_count,
        flag=Flag(
            Takes.WHOLE_NUMBER,
            "connect the elements in groups of so many",
            shown="G",
            is_of_surface=True,
        ),
    )
    symmetric: bool = _keyword(
        default=False,
        check=_switch,
        flag=Flag(Takes.NOTHING, "a connected surface is reciprocal", is_of_surface=True),
    )
    chains: int | None = _keyword(
        default=None,
        check=_count,
        flag=Flag(
            Takes.WHOLE_NUMBER,
            "a hybrid array with so many radio chains (broadcast only)",
            shown="N",
            is_of_surface=True,
        ),
    )

    @classmethod
    def of(cls, sizes: Sizes, power: ArrayLike, keywords: Mapping[str, Any]) -> "Demands":
        """Check a power and some keywords for a channel of these sizes."""
        if sizes["transmitter"] == 1 and finite_array(power, "power", float).size != 1:
            raise InputError(
                "power must be one number, the total; add other limits as Constraints."
            )
        powers = per_user(power, "power", (sizes["transmitter"],))
        checked = {}
        changed = set()
        for name, value in (DEFAULTS | dict(keywords)).items():
            default, check, _, axes = KEYWORDS[name]
            if not axes and isinstance(value, np.ndarray) and value.size != 1:
                raise InputError(f"{name} has shape {value.shape}; give one value.")
            shape = tuple(sizes[axis] for axis in axes if axis in sizes)
            checked[name] = check(value, name, sizes, shape)
            if value is not default and (default is None or np.any(checked[name] != default)):
                changed.add(name)
        demands = cls(powers, frozenset(changed), **checked)
        demands._check_together(sizes)
        return demands

    @property
    def nats(self) -> float:
        """The nats in one unit of rate."""
        return nats_in(self.unit)

    def _check_together(self, sizes: Sizes) -> None:
        if self.rate_splitting and RECEIVE in sizes:
            raise InputError(
                "rate_splitting cannot stand beside a receive axis: a common stream is only for "
                "users with one antenna. Leave it out."
            )
        efficiency = self.amplifier_efficiency
        if efficiency > 1 or (self.circuit_power is None and efficiency != 1):
            raise InputError(
                "amplifier_efficiency is at most 1, and needs a circuit_power beside it."
            )
        if self.circuit_power is not None and self.alpha:
            raise InputError(
                "circuit_power gives the efficiency of the sum rate; leave alpha at 0."
            )


KEYWORDS: dict[str, Keyword] = {
    own.name: own.metadata["row"] for own in fields(Demands) if own.metadata
}
DEFAULTS = {name: keyword.default for name, keyword in KEYWORDS.items()}
HARDWARE_KEYWORDS = frozenset(name for name, own in KEYWORDS.items() if own.flag.is_of_surface)
"""Those that describe a surface or a hybrid array. `equipment.py` checks how they go together."""


def is_joint(serving: Any) -> bool:
    """Return whether a value of the keyword `serving` asks all transmitters to send together."""
    return isinstance(serving, str) and serving == "all"


def objective_name(keywords: Mapping[str, Any]) -> str:
    """Return the name of the objective that some keywords state, for a table or an axis."""
    keywords = DEFAULTS | dict(keywords)
    alpha, unit = np.asarray(keywords["alpha"], float).item(), keywords["unit"]
    if keywords["circuit_power"] is not None:
        return f"Energy efficiency ({unit}/s/Hz per unit of power)"
    if alpha == 0:
        return f"{'Sum' if keywords['weights'] is None else 'Weighted sum'} rate ({unit}/s/Hz)"
    if alpha == math.inf:
        return f"Smallest rate ({unit}/s/Hz)"
    return f"{alpha:g}-fair utility of rates in {unit}/s/Hz"
