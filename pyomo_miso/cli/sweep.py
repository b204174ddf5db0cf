"""Run methods over samples and powers, storing each solve. A later command resumes or grows it."""

import argparse
import json
import math
import os
from pathlib import Path
from typing import Any

from pyomo_miso.base.inputs import whole_number
from pyomo_miso.cli import conjugate, flags, surface, words
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.cascades import joined, rayleigh_hops
from pyomo_miso.files.channels import Channels, rayleigh_channels
from pyomo_miso.scenarios.axes import RECEIVE
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.cases import axes_of, cases_of, demand_of, taken_by
from pyomo_miso.sweeps.checks import default_methods
from pyomo_miso.sweeps.identity import stored_keywords
from pyomo_miso.sweeps.job import NAMES, SOLVERS
from pyomo_miso.sweeps.store import read_only
from pyomo_miso.sweeps.sweep import sweep

EXAMPLE = (
    "pyomo-miso sweep H.npy --axes sample,user,antenna --power-db 0:5:30 "
    "--methods misobb wmmse zf --out study.db"
)
_OF_DRAWS = {"antennas": None, "carriers": 1, "transmitters": None, "elements": None, "seed": 0}
_OF_DRAWS[RECEIVE] = None
_OF_FILES = {"samples": None, "axes": None, "variable": None, "conjugate": None}
_OF_FILES |= dict.fromkeys(surface.FLAGS)
"""The flags that concern only one source of channels, with their defaults."""
_ONE_SOURCE = "Give either a file of channels or --rayleigh N."


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", help="the channels; or give --rayleigh")
    parser.add_argument("--out", "--store", required=True, metavar="FILE", help="the sweep's file")
    parser.add_argument("--csv", metavar="FILE", help="also export every solve")
    parser.add_argument("--samples", type=int, metavar="N", help="only the first N of a file")
    flags.add_shared(parser, "several as in 0 10 20 or 0:5:40")
    add = parser.add_argument_group("the study").add_argument
    add(
        "--over",
        type=words.axis,
        action="append",
        default=[],
        metavar="NAME=VALUES",
        help="a further axis, as in users=2,3,4: users, antennas, elements, receive, a keyword of "
        "the builders such as noise or alpha, or one of --model; repeat the flag for several",
    )
    add("--model", metavar="script.py:function", help="a function (H, power) that returns a model")
    add("--certificates", action="store_true", help="keep proofs, for `pyomo-miso verify FILE`")
    add = parser.add_argument_group("seeded draws instead of a file, with --users").add_argument
    add("--rayleigh", type=int, metavar="N", help="draw N samples")
    add("--antennas", type=int, metavar="N")
    add("--receive", type=int, metavar="N", help="give each user N antennas")
    add("--carriers", type=int, default=1, metavar="N")
    add("--transmitters", type=int, metavar="N", help="for cells, with --serving")
    add("--elements", type=int, metavar="M", help="add a surface with two Rayleigh hops")
    add("--seed", type=int, default=0)
    add = parser.add_argument_group("methods").add_argument
    add(
        "--methods",
        nargs="+",
        metavar="METHOD",
        help=f"any of {', '.join(NAMES)}, or LABEL=script.py:function for a function (H, power) "
        "that returns beamformers (default misobb; in an uplink full_power too, and with a "
        "receive axis those of wmmse, bd and dpc that apply)",
    )
    add("--pricing-options", type=json.loads, metavar="JSON", help="options of misopricing")
    add("--beamformers", nargs="+", default=[], metavar="LABEL=FILE", help="precoders' outputs")
    add("--beam-axes", help="any of sample, power, user, carrier, antenna, chain, stream, complex")
    add("--beam-variable", help="which array of those files")
    add(
        "--rescale",
        action="store_true",
        help="scale the --beamformers to use each power in full; without any, the functions' beams",
    )
    add("--rescale-functions", action="store_true", help="scale the functions' beams likewise")
    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, metavar="N", help="local processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")
    add("--retry", action="store_true", help="run failed and unfinished solves again")
    add("--quiet", action="store_true", help="no progress bar")


def run(arguments: argparse.Namespace) -> int:
    if arguments.rayleigh is None or arguments.conjugate:
        conjugate.give_back_file(arguments, "file", _ONE_SOURCE)
    files = [_label_and_path(entry)[1] for entry in arguments.beamformers]
    flags.check_outputs(
        [arguments.file, *files, *surface.files(arguments)],
        {"--out": arguments.out, "--csv": arguments.csv},
    )
    over = axes_of(words.axes("--over", arguments.over))
    model = arguments.model and words.function(arguments.model)
    wants_hops = bool(model and taken_by(model, {"hops": None}))
    channels = _channels(arguments, over, wants_hops or surface.is_connected(arguments, over))
    print(channels, flush=True)
    if arguments.power and not all(power > 0 for power in arguments.power):
        raise InputError("--power must be positive in a sweep.")
    levels = arguments.power_db or arguments.power_dbm
    keywords = _keywords(arguments, over)
    if not (arguments.methods or arguments.model):
        arguments.methods = default_methods(cases_of(over, channels, keywords, None).values())
    methods = _methods(arguments)
    rescale_functions = arguments.rescale_functions or (arguments.rescale and not files)
    functions = [label for label, method in methods.items() if callable(method)]
    if arguments.rescale and functions and not rescale_functions:
        LOGGER.warning(
            "Beside --beamformers, --rescale leaves the functions' beams as they are. To scale "
            "those too, add --rescale-functions."
        )
    results = sweep(
        channels,
        levels or [10 * math.log10(power) for power in arguments.power],
        methods,
        store=arguments.out,
        over=over,
        model=model,
        rescale=functions if rescale_functions else False,
        certificates=arguments.certificates,
        options=flags.solver_options(arguments),
        pricing_options=arguments.pricing_options,
        time_limit=arguments.time_limit,
        dbm=bool(arguments.power_dbm),
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        retry=arguments.retry,
        progress=not arguments.quiet,
        **keywords,
    )
    print(results)
    if arguments.csv:
        results.to_csv(arguments.csv)
    with read_only(results.path) as store:
        return 1 if store.has_left_out() else 0


def _keywords(arguments: argparse.Namespace, over: dict[str, Any]) -> dict[str, Any]:
    """Return those of the builder's keywords that the flags have changed."""
    if arguments.model or "noise" in over:  # they have their own noise, so dBm needs no flag for it
        arguments = argparse.Namespace(**vars(arguments) | {"power_dbm": None})
    keywords = flags.builder_keywords(arguments)
    changed = stored_keywords(keywords)
    return {name: keywords[name] for name in changed}


def _channels(
    arguments: argparse.Namespace, over: dict[str, list[Any]], keeps_hops: bool
) -> Channels:
    if arguments.file is not None and arguments.rayleigh is not None:
        raise InputError(_ONE_SOURCE)
    defaults = _OF_DRAWS if arguments.file is not None else _OF_FILES
    if ignored := [name for name, own in defaults.items() if getattr(arguments, name) != own]:
        source = "--rayleigh" if arguments.file is None else "a file"
        LOGGER.warning(f"--{', --'.join(ignored)} has no effect on the channels of {source}.")
    if arguments.file is not None:
        powers = arguments.power_db or arguments.power_dbm or arguments.power
        solves = len(powers) * (len(_method_words(arguments)) + len(arguments.beamformers))
        names = {word.rpartition("=")[2] for word in _method_words(arguments)}
        has_solver = bool(names & SOLVERS.keys())
        demand = demand_of(over, arguments.serving, bool(arguments.model), solves, has_solver)
        return flags.channels(arguments, keeps_hops, arguments.samples, demand)
    users = over["users"][-1] if "users" in over else arguments.users
    antennas = over["antennas"][-1] if "antennas" in over else arguments.antennas
    if users is None or antennas is None:
        raise InputError("--rayleigh needs --users and --antennas, or --over with their values.")
    direct = rayleigh_channels(
        arguments.rayleigh,
        users,
        antennas,
        carriers=arguments.carriers,
        channel=arguments.channel or "bc",
        seed=arguments.seed,
        transmitters=arguments.transmitters,
        receive=_most(RECEIVE, arguments, over),
    )
    elements = _most("elements", arguments, over)
    if elements is None:
        return direct
    return joined(direct, rayleigh_hops(elements, arguments.seed), "two Rayleigh hops", keeps_hops)


def _most(name: str, arguments: argparse.Namespace, over: dict[str, list[Any]]) -> int | None:
    """Return the length of an axis that only some draws have, from its flag or from --over."""
    given: int | None = getattr(arguments, name)
    if given is None and name in over and not arguments.model:
        return max(whole_number(own, name) for own in over[name])
    return given


def _methods(arguments: argparse.Namespace) -> dict[str, Any]:
    pairs: list[tuple[str, Any]] = []
    for word in _method_words(arguments):
        pairs.append(_method(word))
    if arguments.beamformers and arguments.beam_axes is None:
        raise InputError("--beamformers needs --beam-axes, such as sample,user,antenna.")
    for entry in arguments.beamformers:
        label, path = _label_and_path(entry)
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


def _method_words(arguments: argparse.Namespace) -> list[str]:
    return [word for entry in arguments.methods or ["misobb"] for word in entry.split(",")]


def _method(word: str) -> tuple[str, Any]:
    """Return the label and the method in zf, LABEL=zf or LABEL=script.py:function."""
    place, is_function, attribute = word.rpartition(":")
    if is_function and place.endswith(".py"):
        label, script = _split(place)
        return label or attribute, words.function(f"{script}:{attribute}")
    label, _, name = word.rpartition("=")
    if ":" in name:
        return label or attribute, words.function(name)
    return label or name, name


def _label_and_path(entry: str) -> tuple[str, str]:
    label, path = _split(entry)
    return label or Path(path).stem, path


def _split(entry: str) -> tuple[str, str]:
    """Return the label, if any, and the path in LABEL=FILE. Both may hold an equals sign."""
    cuts = [place for place, letter in enumerate(entry) if letter == "="]
    for cut in (-1, *cuts):  # the longest path that exists
        if os.path.isfile(entry[cut + 1 :]):
            return entry[: max(cut, 0)], entry[cut + 1 :]
    return (entry[: cuts[0]], entry[cuts[0] + 1 :]) if cuts else ("", entry)
