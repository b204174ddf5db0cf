"""Turn words of the command line into functions, and into the values of named axes."""

import argparse
import importlib
import json
import runpy
import sys
from pathlib import Path
from typing import Any

from pyomo_miso.cli.keywords import numbers
from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.cases import plain

_CONSTANTS = {"true": True, "false": False, "none": None}


def function(name: str) -> Any:
    """Return the function that script.py:function or module:function names."""
    place, _, attribute = name.rpartition(":")
    is_script = place.endswith(".py")
    sys.path.append(str(Path(place).resolve().parent if is_script else Path.cwd()))
    try:
        if is_script:
            return runpy.run_path(place, run_name="precoder script")[attribute]
        return getattr(importlib.import_module(place), attribute)
    except Exception as error:
        raise InputError(f"Cannot load {name} as script.py:function: {error!r}.") from error


def axis(text: str) -> tuple[str, list[Any]]:
    """Return the name and the values in users=2,3,4 or users=2:2:8 or weights=[1,2],[2,1]."""
    name, _, listed = text.partition("=")
    if not (name and listed):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUES, as in users=2,3,4")
    if "[" in listed:
        try:
            values = json.loads(f"[{listed}]")
        except ValueError:
            raise argparse.ArgumentTypeError(f"{listed!r} is not as in [1,2],[2,1]") from None
    else:
        values = plain(numbers(listed)) if ":" in listed else list(map(_value, listed.split(",")))
    return name.replace("-", "_"), values


def axes(flag: str, given: list[tuple[str, list[Any]]]) -> dict[str, list[Any]]:
    """Return the axes that a repeated flag has given."""
    if len(dict(given)) < len(given):
        raise InputError(f"{flag} names an axis twice; list all its values at once.")
    return dict(given)


def add_at(parser: argparse.ArgumentParser) -> None:
    """Declare the flag --at."""
    text = "only this value of a named axis, as in users=3; repeat it for several axes"
    parser.add_argument("--at", type=axis, action="append", default=[], metavar="NAME=X", help=text)


def at(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the values that --at has given."""
    given = axes("--at", arguments.at)
    if any(len(values) > 1 for values in given.values()):
        raise InputError("--at takes one value for each axis.")
    return {name: values[0] for name, values in given.items()}


def _value(word: str) -> Any:
    try:
        return plain(float(word))
    except ValueError:
        return _CONSTANTS.get(word.lower(), word)
