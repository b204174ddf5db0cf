"""The named axes of a sweep. A *case* gives each axis one of its values."""

import inspect
import itertools
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.errors import InputError
from pyomo_miso.files.cascades import first_elements
from pyomo_miso.files.channels import Channels, first_receive
from pyomo_miso.files.sizes import ChannelDemand
from pyomo_miso.scenarios.axes import RECEIVE
from pyomo_miso.scenarios.keywords import DEFAULTS, KEYWORDS

SIZES = ("users", "antennas")
"""The axes that change any channels."""
_CUTS = {"elements": first_elements, RECEIVE: first_receive}
"""Those that change only the channels which have them. Otherwise they are keywords like any."""
ALL_SIZES = (*SIZES, *_CUTS)
_TAKEN = (
    "sample power_db method status value bound distance seconds nodes message counted mean "
    "half_width mean_distance left_out distance_half_width share compared open mean_found "
    "found_half_width mean_bound"
).split()
"""The other columns of a sweep's tables."""
_MOST_CASES = 10_000


class Case(NamedTuple):
    """The problem at one value of each named axis."""

    values: dict[str, Any]  # by axis
    channels: Channels | None  # None if the samples are only numbered
    keywords: dict[str, Any]  # of the builder, or of the user's model function

    @property
    def kind(self) -> str:
        return "bc" if self.channels is None else self.channels._held


def plain(value: Any) -> Any:
    """Return a value as JSON holds it, with whole numbers as integers, so that 2.0 is 2."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(part) for part in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if value is None or isinstance(value, str | int | float):
        return value
    raise TypeError(f"{value!r} is no number, text or list")


def name_of(values: Mapping[str, Any]) -> str:
    """Return the text under which a case is stored. Without named axes, it is `{}`."""
    stored = {axis: plain(value) for axis, value in values.items()}
    stored = {axis: int(own) if isinstance(own, bool) else own for axis, own in stored.items()}
    return json.dumps(stored, sort_keys=True)


def in_words(values: Mapping[str, Any]) -> str:
    """Return such a text as "users=3, alpha=1"."""
    return ", ".join(f"{axis}={plain(value)}" for axis, value in values.items())


def at_case(values: Mapping[str, Any]) -> str:
    """Return such a text as " at users=3" for a message. It is empty without named axes."""
    return f" at {in_words(values)}" if values else ""


def hashable(value: Any) -> Any:
    """Return a stored value with tuples for its lists, as a column of a table needs them."""
    return tuple(map(hashable, value)) if isinstance(value, list) else value


def sorted_cases(cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return stored cases with their numbers rising. Other values keep their order."""
    used = {axis: [case[axis] for case in cases] for axis in cases[0]}

    def place(axis: str, value: Any) -> tuple[int, float]:
        return (0, value) if isinstance(value, int | float) else (1, used[axis].index(value))

    ordered = sorted(cases, key=lambda case: [place(axis, case[axis]) for axis in used])
    return [{axis: case[axis] for axis in used} for case in ordered]


def cases_at(cases: list[dict[str, Any]], at: Mapping[str, Any] | None) -> list[dict[str, Any]]:
    """Return the stored cases in which some axes have the given values."""
    for axis, value in (at or {}).items():
        if axis not in cases[0]:
            raise InputError(f"The sweep has no axis {axis!r}; it has {list(cases[0]) or 'none'}.")
        held = list(dict.fromkeys(hashable(case[axis]) for case in cases))
        cases = [case for case in cases if case[axis] == plain(value)]
        if not cases:
            raise InputError(f"The sweep has no {axis}={value}; it has {held}.")
    return cases


def axes_of(over: Mapping[str, Any] | None) -> dict[str, list[Any]]:
    """Return the values of each named axis as a list."""
    if over is not None and not isinstance(over, Mapping):
        raise InputError(f"over must map names to values, as in {{'users': [2, 3]}}; got {over!r}.")
    axes = {name: _values(name, values) for name, values in (over or {}).items()}
    if (count := math.prod(map(len, axes.values()))) > _MOST_CASES:
        raise InputError(f"over has {count:,} combinations, over the limit of {_MOST_CASES:,}.")
    return axes


def demand_of(
    axes: Mapping[str, list[Any]],
    serving: Any,
    has_own_model: bool,
    solves_per_case: int = 0,
    has_solver: bool = True,
) -> ChannelDemand:
    """Return what the largest case asks of the channels.

    `solves_per_case` is the number of powers times the number of methods.
    """
    taken = {}
    for name in axes.keys() & set(ALL_SIZES):
        counts = [own for own in plain(axes[name]) if isinstance(own, int) and own > 0]
        if len(counts) == len(axes[name]):  # `case_at` deals with any other value
            taken[name.removesuffix("s")] = max(counts)
    is_joint = any(isinstance(own, str) for own in axes.get("serving", [serving]))
    solves = solves_per_case * math.prod(map(len, axes.values()))
    return ChannelDemand(taken, is_joint, has_own_model, solves, has_solver)


def cases_of(
    axes: Mapping[str, list[Any]],
    channels: Channels | None,
    keywords: dict[str, Any],
    model: Callable[..., Any] | None,
) -> dict[str, Case]:
    """Return every combination of the axes' values, by its `name_of`."""
    for name in axes:
        _check_axis(name, channels, keywords, model)
    combinations = (dict(zip(axes, own, strict=True)) for own in itertools.product(*axes.values()))
    return {name_of(values): case_at(values, channels, keywords, model) for values in combinations}


def case_at(
    values: dict[str, Any],
    channels: Channels | None,
    keywords: dict[str, Any],
    model: Callable[..., Any] | None,
) -> Case:
    """Return the case with these values, for a sweep's channels, keywords and model function."""
    users, antennas = (plain(values.get(name)) for name in SIZES)
    own = keywords | {name: value for name, value in values.items() if name not in SIZES}
    if channels is not None:
        channels = channels._variant(users, antennas, cells=own.get("serving") is not None)
    for name, cut in _CUTS.items():
        if name in own and channels is not None and _has_axis(channels, name):
            channels = cut(channels, plain(own.pop(name)))
    if model is not None:
        return Case(values, channels, own | taken_by(model, values))
    for name in own.keys() & KEYWORDS:  # a list that is too long loses its end, as the channels do
        axes = KEYWORDS[name].axes
        if users is not None and axes[:1] == ("user",) and np.ndim(own[name]):
            own[name] = own[name][:users]
        if antennas is not None and axes[-1:] == ("antenna",) and np.ndim(own[name]):
            own[name] = np.asarray(own[name])[..., :antennas]
        if RECEIVE in values and RECEIVE in axes and np.ndim(own[name]) > 1:
            own[name] = np.asarray(own[name])[:, : plain(values[RECEIVE])]
    return Case(values, channels, own)


def _has_axis(channels: Channels, name: str) -> bool:
    return name in SIZES or (name in _CUTS and name.removesuffix("s") in channels._sizes)


def taken_by(
    function: Callable[..., Any], values: Mapping[str, Any], required: bool = False
) -> dict[str, Any]:
    """Return the values of those axes that a function names after its first two parameters.

    With `required`, a parameter that has a default is left at it.
    """
    named = [p for p in _parameters(function)[2:] if p.kind is not p.VAR_KEYWORD]
    names = {p.name for p in named if not required or p.default is p.empty}
    return {name: value for name, value in values.items() if name in names}


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def _values(name: str, given: Any) -> list[Any]:
    several = np.iterable(given) and not isinstance(given, str | Mapping)
    values = list(itertools.islice(given, _MOST_CASES + 1)) if several else [given]
    if len(values) > _MOST_CASES:
        raise InputError(f"over[{name!r}] has more values than the limit of {_MOST_CASES:,}.")
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    try:
        names = {name_of({"": value}) for value in values}
    except TypeError as error:
        raise InputError(
            f"over[{name!r}]: {error}. Sweep over names, and look them up in your model function."
        ) from None
    if not values or len(names) < len(values) or name_of({"": math.nan}) in names:
        raise InputError(f"over[{name!r}] must be a list of distinct values, not {given!r}.")
    return values


def _check_axis(
    name: str, channels: Channels | None, keywords: dict[str, Any], model: Callable[..., Any] | None
) -> None:
    if name in _TAKEN or name == "power":
        raise InputError(
            f"over cannot have an axis {name!r}, as the sweep has its own. The powers go in "
            "powers_db (--power-db); rename any other keyword."
        )
    if channels is not None and _has_axis(channels, name):
        return
    if model is None and name not in KEYWORDS:
        raise InputError(
            f"over has no axis {name!r}. Choose from {', '.join([*SIZES, *KEYWORDS])}."
        )
    if model is None and plain(keywords.get(name, DEFAULTS[name])) != DEFAULTS[name]:
        raise InputError(f"{name} is given both as a keyword and in over; leave one out.")
    if model is not None and not taken_by(model, {name: None}):
        if name in SIZES or not any(p.kind is p.VAR_KEYWORD for p in _parameters(model)):
            raise InputError(
                f"over has the axis {name!r}, but the model function has no such keyword. Add it, "
                f"as in model(H, power, {name})."
            )
