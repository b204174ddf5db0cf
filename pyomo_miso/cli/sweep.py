"""Run methods over samples and powers, storing each solve. A later command resumes or grows it."""

import argparse
import importlib
import json
import math
import runpy
import sys
from pathlib import Path
from typing import Any

from pyomo_miso.cli import flags
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels, rayleigh_channels
from pyomo_miso.sweeps.job import COUNTED, NAMES
from pyomo_miso.sweeps.store import open_store
from pyomo_miso.sweeps.sweep import sweep

EXAMPLE = (
    "pyomo-miso sweep H.npy --axes sample,user,antenna --power-db 0:5:30 "
    "--methods misobb wmmse zf --out study.db"
)


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", help="the channels; or give --rayleigh")
    parser.add_argument("--out", "--store", required=True, metavar="FILE", help="the sweep's file")
    parser.add_argument("--csv", metavar="FILE", help="also export every solve")
    parser.add_argument("--samples", type=int, metavar="N", help="only the first N of a file")
    flags.add_shared(parser, "several as in 0 10 20 or 0:5:40")
    add = parser.add_argument_group("seeded draws instead of a file, with --users").add_argument
    add("--rayleigh", type=int, metavar="N", help="draw N samples")
    add("--antennas", type=int, metavar="N")
    add("--carriers", type=int, default=1, metavar="N")
    add("--transmitters", type=int, metavar="N", help="for cells, with --serving")
    add("--seed", type=int, default=0)
    add = parser.add_argument_group("methods").add_argument
    add(
        "--methods",
        nargs="+",
        default=["misobb"],
        metavar="METHOD",
        help=f"any of {', '.join(NAMES)}, or LABEL=script.py:function for a function (H, power) "
        "that returns beamformers (default misobb)",
    )
    add("--pricing-options", type=json.loads, metavar="JSON", help="options of misopricing")
    add("--beamformers", nargs="+", default=[], metavar="LABEL=FILE", help="precoders' outputs")
    add("--beam-axes", help="their axes, from sample, power, user, carrier, antenna, complex")
    add("--beam-variable", help="which array of those files")
    add("--rescale", action="store_true", help="scale them to use each power in full")
    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--retry", action="store_true", help="run failed and unfinished solves again")
    add("--quiet", action="store_true", help="no progress bar")


def run(arguments: argparse.Namespace) -> int:
    files = [entry.split("=", 1)[-1] for entry in arguments.beamformers]
    flags.check_outputs([arguments.file, *files], {"--out": arguments.out, "--csv": arguments.csv})
    channels = _channels(arguments)
    print(channels, flush=True)
    if arguments.power and not all(power > 0 for power in arguments.power):
        raise InputError("--power must be positive in a sweep.")
    levels = arguments.power_db or arguments.power_dbm
    results = sweep(
        channels,
        levels or [10 * math.log10(power) for power in arguments.power],
        _methods(arguments),
        store=arguments.out,
        options=flags.solver_options(arguments),
        pricing_options=arguments.pricing_options,
        time_limit=arguments.time_limit,
        dbm=bool(arguments.power_dbm),
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        retry=arguments.retry,
        progress=not arguments.quiet,
        **flags.builder_keywords(arguments),
    )
    print(results)
    if arguments.csv:
        results.to_csv(arguments.csv)
    query = f"SELECT method, sample, message FROM solves WHERE status NOT IN {COUNTED} GROUP BY 1"
    with open_store(results.path) as store:
        faults = store.rows(query).fetchall()
    for method, sample, message in faults:
        print(f"For example {method} on sample {sample}: {message}")
    return int(bool(faults))


def _channels(arguments: argparse.Namespace) -> Channels:
    if (arguments.file is None) == (arguments.rayleigh is None):
        raise InputError("Give either a file of channels or --rayleigh N.")
    if arguments.file is not None:
        return flags.channels(arguments, arguments.samples)
    if arguments.users is None or arguments.antennas is None:
        raise InputError("--rayleigh needs --users and --antennas.")
    return rayleigh_channels(
        arguments.rayleigh,
        arguments.users,
        arguments.antennas,
        carriers=arguments.carriers,
        channel=arguments.channel or "bc",
        seed=arguments.seed,
        transmitters=arguments.transmitters,
    )


def _methods(arguments: argparse.Namespace) -> dict[str, Any]:
    pairs: list[tuple[str, Any]] = []
    for word in (word for entry in arguments.methods for word in entry.split(",")):
        label, _, name = word.rpartition("=")
        pairs.append((label or name.rpartition(":")[2], _function(name) if ":" in name else name))
    if arguments.beamformers and arguments.beam_axes is None:
        raise InputError("--beamformers needs --beam-axes, such as sample,user,antenna.")
    for entry in arguments.beamformers:
        label, path = entry.split("=", 1) if "=" in entry else (Path(entry).stem, entry)
        stored = Beamformers(
            path,
            arguments.beam_axes,
            variable=arguments.beam_variable,
            rescale=arguments.rescale,
            samples=arguments.samples,
            max_megabytes=arguments.max_megabytes,
        )
        print(stored.description, flush=True)
        pairs.append((label, stored))
    if len(dict(pairs)) < len(pairs):
        raise InputError("Two methods have the same label; write LABEL=... to tell them apart.")
    return dict(pairs)


def _function(name: str) -> Any:
    """From script.py:function or module:function."""
    place, _, function = name.rpartition(":")
    script = place.endswith(".py")
    sys.path.append(str(Path(place).resolve().parent if script else Path.cwd()))
    try:
        if script:
            return runpy.run_path(place, run_name="precoder script")[function]
        return getattr(importlib.import_module(place), function)
    except Exception as error:
        raise InputError(f"Cannot load the method {name}: {error!r}.") from error
