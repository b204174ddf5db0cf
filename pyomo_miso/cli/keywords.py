"""Make a flag of each row in the table of the builders' keywords."""

import argparse
from typing import Any

import numpy as np

from pyomo_miso.scenarios.keywords import KEYWORDS, Keyword, Takes

_LONGEST_RANGE = 10_000


def numbers(text: str) -> list[float]:
    """From 1,2,3 or from start:step:stop."""
    try:
        if ":" not in text:
            return [float(word) for word in text.split(",")]
        start, step, stop = map(float, text.split(":"))
        if not 0 <= (count := (stop - start) / step + 1e-9) < np.inf:
            raise ValueError
        if count >= _LONGEST_RANGE:
            raise argparse.ArgumentTypeError(
                f"{text!r} has {int(count) + 1:,} numbers, over the limit of {_LONGEST_RANGE:,}"
            )
        return [round(start + k * step, 10) for k in range(int(count) + 1)]
    except (ValueError, ZeroDivisionError):
        message = f"{text!r} is not a number, a list as in 1,2,3 or a range as in 0:5:40"
        raise argparse.ArgumentTypeError(message) from None


def serving(text: str) -> list[int] | str:
    try:
        return text if text == "all" else [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither all nor a list as in 0,0,1,1"
        ) from None


class Joined(argparse.Action):
    """Several words of numbers, as one list."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        setattr(namespace, self.dest, [number for word in values for number in word])


LISTED: dict[str, Any] = {"type": numbers, "nargs": "+", "action": Joined, "metavar": "X"}
"""The settings of a flag that takes several numbers."""


def flag_of(name: str) -> str:
    """Return such a text as --min-rate for min_rate."""
    return f"--{name.replace('_', '-')}"


def as_listed(default: float | None) -> list[float] | None:
    """Return a default as a flag of several numbers would give it."""
    return None if default is None else [float(default)]


def declare_keywords(group: argparse._ArgumentGroup, of_surface: bool) -> None:
    """Add the flags of a surface's keywords to a group, or those of all other keywords."""
    for name, keyword in KEYWORDS.items():
        if keyword.flag.is_of_surface == of_surface:
            _declare(group, name, keyword)


def _declare(group: argparse._ArgumentGroup, name: str, keyword: Keyword) -> None:
    flag = flag_of(name)
    if keyword.flag.takes is not Takes.POWERS:
        group.add_argument(flag, help=keyword.flag.help, **_settings(keyword))
        return
    add = group.add_mutually_exclusive_group().add_argument
    add(flag, help=keyword.flag.help, **LISTED)
    add(f"{flag}-db", help="the same in dB", **LISTED)
    add(f"{flag}-dbm", help="the same in dBm", **LISTED)


def _settings(keyword: Keyword) -> dict[str, Any]:
    default, flag = keyword.default, keyword.flag
    if flag.takes is Takes.NOTHING:
        return {"action": "store_true"}
    if flag.takes is Takes.CHOICE:
        return {"choices": flag.choices, "default": default}
    if flag.takes is Takes.NUMBERS:
        return LISTED | {"default": as_listed(default), "metavar": flag.shown}
    if flag.takes is Takes.TRANSMITTERS:
        return {"type": serving, "default": default, "metavar": flag.shown}
    number = {Takes.NUMBER: float, Takes.WHOLE_NUMBER: int}[flag.takes]
    default = None if default is None else number(default)
    return {"type": number, "default": default, "metavar": flag.shown}
