"""Find the proven optimum for one channel."""

import argparse
import json
import math
import sys
import textwrap
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_miso.analysis.precoders import beams_in
from pyomo_miso.analysis.printing import OFF, table_text
from pyomo_miso.analysis.rates import common_rates
from pyomo_miso.analysis.view import solution
from pyomo_miso.base.clock import Stopwatch
from pyomo_miso.cli import conjugate, flags, surface
from pyomo_miso.cli.problem import stated_problem
from pyomo_miso.files.channels import Channels
from pyomo_miso.files.saving import check_target, layout_of, save_arrays
from pyomo_miso.plugin.registration import LegacyMisoBB
from pyomo_miso.scenarios.keywords import objective_name
from pyomo_miso.scenarios.panels import Elements
from pyomo_miso.scenarios.scenario import Kind, MimoScenario, Scenario
from pyomo_miso.scenarios.surface import SURFACE, SURFACE_KINDS
from pyomo_miso.scenarios.uplink import UPLINK

EXAMPLE = "pyomo-miso solve H.mat --channel bc --axes user,antenna --power-db 20"
_REPORTING = 0.5
"""The report takes about this part of the time that building the model took."""
_EXIT = {"optimal": 0, "infeasible": 3, "userInterrupt": 130}


def declare(parser: argparse.ArgumentParser) -> None:
    conjugate.declare_file(parser, "file", ".npy, .npz, .mat, HDF5, CSV or text")
    parser.add_argument("--sample", type=int, metavar="N", help="which sample, counting from 0")
    flags.add_shared(parser, "one number, or one a transmitter")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of a table")
    add("--out", metavar="FILE", help="save the beamformers as .npz, .mat or .h5")
    add("--certificate", metavar="FILE", help="save a proof of the bound, for `pyomo-miso verify`")
    add("--tee", "--verbose", action="store_true", help="print the solver's log")
    add("--logfile", metavar="FILE", help="save the solver's log")


def run(arguments: argparse.Namespace) -> int:
    stopwatch = Stopwatch()
    conjugate.give_back_file(arguments, "file", "Name the file of the channel.")
    outputs = {
        "--out": arguments.out,
        "--logfile": arguments.logfile,
        "--certificate": arguments.certificate,
    }
    flags.check_outputs([arguments.file, *surface.files(arguments)], outputs)
    if arguments.out:
        check_target(Path(arguments.out), "--out")
    stated = stated_problem(arguments, sys.stderr if arguments.json else sys.stdout)
    model, scenario, channels, sample, power, keywords = stated
    options = flags.solver_options(arguments)
    options |= {
        name: getattr(arguments, name) for name in ("time_limit", "tee", "logfile", "certificate")
    }
    if arguments.time_limit:
        left = arguments.time_limit - (1 + _REPORTING) * stopwatch.seconds
        options["time_limit"] = max(left, min(arguments.time_limit, 0))
    with redirect_stdout(sys.stderr):
        results = LegacyMisoBB().solve(model, options=options)
    status, value = str(results.solver.termination_condition), results.problem.lower_bound
    report = {
        "status": status,
        "message": results.solver.termination_message,
        "value": value,
        "bound": results.problem.upper_bound,
        "unit": arguments.unit,
        "objective": objective_name(keywords),
        "channel": _kind(channels, scenario),
        "gap": results.extra_info.gap,
        "read": str(channels),
        "sample": sample,
        "budget": power,
        "noise": keywords["noise"],
        "nodes": results.extra_info.nodes,
        "seconds": results.solver.wallclock_time,
    }
    if scenario.hardware:
        report["hardware"] = scenario.hardware.name
    if arguments.certificate:
        report["certificate"] = results.extra_info.certificate
    arrays: dict[str, Any] = {}
    if value > -math.inf:
        is_mimo = isinstance(scenario, MimoScenario)
        shown, arrays = _precoders(model) if is_mimo else _beams(model, scenario)
        report |= shown
    if arguments.json:
        print(json.dumps({k: None if v in (math.inf, -math.inf) else v for k, v in report.items()}))
    else:
        print(_table(report))
        if report.get("certificate"):
            print(f"The certificate {report['certificate']} was checked and written.")
    if arguments.out and arrays:
        names = "value", "bound", "unit", "status", "rates", "sinr"
        arrays |= {name: report[name] for name in names}
        save_arrays(Path(arguments.out), arrays | layout_of(arrays, keywords))
    if arguments.certificate and report["certificate"] is None:
        return 130 if status == "userInterrupt" else 1
    return _EXIT.get(status, 1)


def _kind(channels: Channels, scenario: Scenario) -> str:
    """Return the report's word for the kind of channel."""
    if scenario.kind is Kind.CELLS:
        return "cells"
    if channels.kind in SURFACE_KINDS:
        return SURFACE if scenario.kind is Kind.BROADCAST else "ic"
    return channels.kind


def _beams(model: pyo.ConcreteModel, scenario: Scenario) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what the report says of a solved model's point, and the arrays that hold it."""
    shown: dict[str, Any] = {}
    arrays: dict[str, Any] = {}
    if hardware := scenario.hardware:
        phases = model.phases.vector()
        scenario = scenario.at_phases(phases)
        shown["angles"] = (np.angle(phases) % (2 * np.pi)).tolist()
        panel = hardware.panel
        if not isinstance(panel, Elements) or panel.sides > 1 or panel.absorbing:
            shown["amplitudes"] = abs(phases).tolist()
        arrays["phases"] = phases
    users, carriers, antennas = scenario.direct.shape
    beams = scenario.in_phase(np.reshape(beams_in(model), (-1, carriers, antennas)))  # type: ignore[arg-type]
    sinr = np.array([pyo.value(ratio) for ratio in model.sinr.values()]).reshape(users, carriers)
    rates = np.log1p(sinr).sum(1) / scenario.demands.nats
    shown["rates"] = rates.tolist()
    shown["sinr"] = (sinr if carriers > 1 else sinr[:, 0]).tolist()
    sent = hardware.sent(phases, beams) if hardware else beams
    shown["powers"] = (abs(sent[:users]) ** 2).sum((1, 2)).tolist()
    beams = beams if carriers > 1 else beams[:, 0]
    if scenario.demands.rate_splitting:
        shown["common_rates"] = common_rates(model)
        shown["rates"] = (rates + shown["common_rates"]).tolist()
        shown["common_power"] = float((abs(beams[-1]) ** 2).sum())
        arrays |= {"common": beams[-1], "common_rates": shown["common_rates"]}
    return shown, arrays | {"beamformers": beams[:users]}


def _precoders(model: pyo.ConcreteModel) -> tuple[dict[str, Any], dict[str, Any]]:
    """Do the same for users with several antennas."""
    view = solution(model)
    shown = {name: getattr(view, name).tolist() for name in ("rates", "sinr", "powers")}
    shown["streams"] = (view.sinr > OFF).sum(1).tolist()
    return shown, {"beamformers": view.precoders, "combiners": view.combiners}


def _setting(report: dict[str, Any]) -> list[str]:
    """Return the lines that show the hardware's phases, unless those are a matrix."""
    degrees, owner = np.degrees(report["angles"]), f"The {report['hardware']}'s"
    if degrees.ndim > 1:
        return [f"{owner} phases have the shape {degrees.shape}; --json and --out give them."]
    texts = [f"{owner} phases in degrees: {' '.join(f'{angle:.0f}' for angle in degrees)}"]
    if "amplitudes" in report:
        texts.append(f"Its amplitudes: {' '.join(f'{own:.2f}' for own in report['amplitudes'])}")
    return [line for text in texts for line in textwrap.wrap(text, 100)]


def _table(report: dict[str, Any]) -> str:
    budget, noise = (", ".join(f"{x:.6g}" for x in report[name]) for name in ("budget", "noise"))
    kind = {
        "bc": "Broadcast channel",
        "ic": "Interference channel",
        "cells": "Cells",
        UPLINK: "Uplink with MMSE receivers",
        SURFACE: "Broadcast channel",
    }[report["channel"]]
    if "hardware" in report:
        kind += f" with a {report['hardware']}"
    lines = [f"{kind}, power {budget}, noise {noise} (linear)", ""]
    if "rates" in report:
        rates, powers, sinr = (np.array(report[name]) for name in ("rates", "powers", "sinr"))
        axis = "streams" if "streams" in report else "carriers"
        lines.append(table_text(list(range(len(rates))), rates, powers, sinr, report["unit"], axis))
        if "common_rates" in report:
            shares = ", ".join(f"{rate:.4f}" for rate in report["common_rates"])
            lines.append(
                f"The common stream has power {report['common_power']:.4g}, and gives "
                f"{shares} of these rates."
            )
        if "angles" in report:
            lines += _setting(report)
        lines.append("")
    if report["status"] != "infeasible":
        found = f"{report['value']:.6f}" if "rates" in report else "no feasible point found"
        lines.append(f"{report['objective']}: {found}; upper bound {report['bound']:.6f}")
    ending = f"{report['message']}: {report['nodes']} nodes, {report['seconds']:.2f} s"
    return "\n".join([*lines, ending.capitalize()])
