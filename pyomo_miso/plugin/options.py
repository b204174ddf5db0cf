"""The options of both solvers, and their checking."""

import difflib
import json
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigValue, In
from pyomo.contrib.solver.common.config import BranchAndBoundConfig, SolverConfig

from pyomo_miso.errors import InputError


def _nonnegative(value: Any) -> float:
    if not float(value) >= 0:
        raise ValueError("it must be zero or positive")
    return float(value)


def _decoded(value: Any) -> Any:
    """A command line gives lists and mappings as JSON."""
    return json.loads(value) if isinstance(value, str) else value


def _settings(value: Any) -> dict[str, Any]:
    return dict(_decoded(value))


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError("it must be a function of one argument")
    return value


def _whole(least: int) -> Callable[[Any], int]:
    def domain(value: Any) -> int:
        if not (float(value).is_integer() and float(value) >= least):
            raise ValueError(f"it must be a whole number, at least {least}")
        return int(value) if isinstance(value, int) else int(float(value))

    return domain


def limit(option: float | None) -> float:
    return math.inf if option is None else option


def _declare(config: Any, *options: tuple[str, Any, Any, str]) -> Any:
    for name, default, domain, description in (
        *options,
        ("warmstart", False, Bool, "Start from the variables' values."),
        ("logfile", None, os.fspath, "A file for the log."),
    ):
        config.declare(name, ConfigValue(default, domain, description))
    return config


def for_pricing() -> Any:
    return _declare(
        SolverConfig(),
        ("mode", "safeguarded", In(["safeguarded", "printed"]), "The variant of the algorithm."),
        ("initial_prices", None, _decoded, "One number, or one a level."),
        ("initial_interference", None, _decoded, "One number, or one a level."),
        ("interference_tol", 1e-5, _nonnegative, "The change at which levels have settled."),
        ("price_tol", 1e-5, _nonnegative, "The change at which prices have settled."),
        ("max_iter", 200, _whole(0), "The most convex steps a start."),
        ("multistart", 1, _whole(1), "The number of starts."),
        ("seed", 0, _whole(0), "For the random starts."),
    )


def for_search() -> Any:
    return _declare(
        BranchAndBoundConfig(),
        ("backend", "scs", str, "scs, clarabel, mosek, native or a registered name."),
        ("backend_options", None, _settings, "Settings passed to the backend."),
        ("bound", "auto", In(["auto", "levels", "uplink", "monotone"]), "The kind of bound."),
        ("node_limit", None, _nonnegative, "The most nodes to bound."),
        ("memory_limit", None, _nonnegative, "Megabytes for the search tree."),
        ("certificate", None, os.fspath, "A file for a proof of the bound."),
        ("callback", None, _function, "It is told the progress, and returns True to stop."),
    )


def configure(solver: str, base: Any, *layers: Mapping[str, Any]) -> Any:
    """A checked copy of `base` with the layers on top; `options` in a layer is spread out."""
    config = base(preserve_implicit=True)
    for layer in (base.solver_options.value(), *layers):
        nested = [layer.get(key) or {} for key in ("options", "solver_options")]
        for name, value in (pair for part in (*nested, layer) for pair in part.items()):
            name = "time_limit" if name == "timelimit" else name
            if name in ("options", "solver_options"):
                continue
            if name not in config:
                close = difflib.get_close_matches(str(name), list(config), 1)
                cure = f"Did you mean '{close[0]}'?" if close else f"Known: {', '.join(config)}."
                raise InputError(f"{solver} has no option '{name}'. {cure}")
            try:
                if name in ("abs_gap", "rel_gap", "time_limit") and value is not None:
                    value = _nonnegative(value)
                config[name] = value
            except (TypeError, ValueError) as error:
                reason = str(error).strip().splitlines()[-1].strip()
                raise InputError(f"Option '{name}' cannot be {value!r}: {reason}.") from None
    return config
