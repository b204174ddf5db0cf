"""The options of misobb, and their checking."""

import difflib
import json
import os
from collections.abc import Mapping
from typing import Any

from pyomo.common.config import Bool, ConfigValue, In
from pyomo.contrib.solver.common.config import BranchAndBoundConfig

from pyomo_miso.errors import InputError


def _nonnegative(value: Any) -> float:
    if not float(value) >= 0:
        raise ValueError("it must be zero or positive")
    return float(value)


def _settings(value: Any) -> dict[str, Any]:
    return dict(json.loads(value) if isinstance(value, str) else value)


def declare() -> Any:
    config = BranchAndBoundConfig()
    config.get("abs_gap").set_default_value(1e-3)
    config.get("abs_gap").reset()
    for name, default, domain, description in (
        ("backend", "scs", str, "scs, clarabel, mosek, native or a registered name."),
        ("backend_options", None, _settings, "Settings passed to the backend."),
        ("bound", "auto", In(["auto", "monotone"]), "The relaxation of non-convex terms."),
        ("node_limit", None, _nonnegative, "The most nodes to bound."),
        ("memory_limit", None, _nonnegative, "Megabytes for the open nodes."),
        ("warmstart", False, Bool, "Start from the variables' values."),
        ("logfile", None, os.fspath, "A file for the log."),
    ):
        config.declare(name, ConfigValue(default, domain, description))
    return config


def configure(base: Any, *layers: Mapping[str, Any]) -> Any:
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
                raise InputError(f"misobb has no option '{name}'. {cure}")
            try:
                if name in ("abs_gap", "rel_gap", "time_limit") and value is not None:
                    value = _nonnegative(value)
                config[name] = value
            except (TypeError, ValueError) as error:
                reason = str(error).strip().splitlines()[-1].strip()
                raise InputError(f"Option '{name}' cannot be {value!r}: {reason}.") from None
    return config
