"""The flags that `solve`, `sweep` and `verify` share, and their meaning."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.base.inputs import check_writable, whole_number
from pyomo_miso.cli import conjugate, surface
from pyomo_miso.cli.keywords import LISTED, as_listed, declare_keywords, flag_of
from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import KINDS, Channels, of_kind, read_checked
from pyomo_miso.files.reader import MAX_MEGABYTES, read_array
from pyomo_miso.files.sizes import ChannelDemand, any_size
from pyomo_miso.scenarios.axes import Sizes
from pyomo_miso.scenarios.keywords import KEYWORDS, Takes
from pyomo_miso.sweeps.tasks import MOST_DECIBELS

_SOLVER = (
    ("backend", str, "scs (default), native, clarabel or mosek"),
    ("backend_options", str, "the backend's own settings, as JSON"),
    ("abs_gap", float, "stop when bound and value are this close (default: 1e-3 and 0.1%% both)"),
    ("rel_gap", float, "stop when they are this close, relative to the value"),
    ("node_limit", float, "the most nodes a solve"),
    ("memory_limit", float, "megabytes for the open nodes"),
    ("threads", int, "threads a solve (default 1)"),
    ("bound", str, "auto (default), levels, uplink or monotone"),
)


def add_shared(parser: argparse.ArgumentParser, several_powers: str, required: bool = True) -> None:
    """Declare the flags. `required` is whether a power must be given."""
    of_file = parser.add_argument_group("the channel file")
    add = of_file.add_argument
    add(
        "--axes",
        help="the array's axes in order, as MATLAB shows them for a .mat: any of sample, "
        "transmitter, receiver or user, carrier, receive (a user's own antennas), antenna, complex "
        "(the real and the imaginary part). Those of length one may be left out",
    )
    add(
        "--channel",
        choices=KINDS,
        help="broadcast, interference (has transmitters), or an uplink, in which each user is a "
        "transmitter and the antennas have MMSE receivers",
    )
    add(
        "--variable", help="which array of the file, such as H or data.H; RE,IM joins two real ones"
    )
    conjugate.declare(of_file)
    gains: dict[str, Any] = {"dest": "gains", "action": "store_const", "default": "amplitude"}
    add("--power-gains", const="power", help="the file holds |h|^2 (one antenna)", **gains)
    add("--gains-db", const="db", help="the file holds |h|^2 in dB (one antenna)", **gains)
    add("--users", type=int, metavar="K", help="only the first K users or links")
    add(
        "--max-megabytes",
        type=float,
        default=MAX_MEGABYTES,
        metavar="MB",
        help="refuse a larger array before loading it (default %(default)g)",
    )
    problem = parser.add_argument_group("the problem")
    add = problem.add_mutually_exclusive_group(required=required).add_argument
    add("--power-db", help=f"each transmitter's power in dB; {several_powers}", **LISTED)
    add("--power", help="the same, linear", **LISTED)
    add(
        "--power-dbm", help="the same in dBm; give the noise too. Linear values are watts", **LISTED
    )
    declare_keywords(problem, of_surface=False)
    declare_keywords(surface.declare(parser), of_surface=True)
    add = parser.add_argument_group("the solver").add_argument
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for the whole of solve; in a sweep, for each solve",
    )
    for name, kind, text in _SOLVER:
        add(flag_of(name), type=kind, metavar=name.split("_")[-1].upper(), help=text)


def channels(
    arguments: argparse.Namespace,
    keeps_hops: bool,
    samples: int | None = None,
    demand: ChannelDemand | None = None,
) -> Channels:
    """Return the channels that the flags state. Those too large for `demand` are not loaded.

    Unless it `keeps_hops`, two hops become their cascade.
    """
    if arguments.axes is None:
        array = read_array(
            arguments.file, arguments.variable, max_megabytes=arguments.max_megabytes
        )
        raise InputError(
            f"{arguments.file} has shape {array.shape}. Say what its axes are, for example "
            "--axes user,antenna, --axes user,receive,antenna or --axes "
            "sample,transmitter,receiver,antenna."
        )
    taken = {"user": arguments.users, "sample": samples}
    taken = {
        axis: whole_number(size, f"{axis}s") for axis, size in taken.items() if size is not None
    }
    check = replace(demand, taken={**taken, **demand.taken}).check if demand else any_size
    whole: dict[str, int] = {}

    def note_and_check(sizes: Sizes) -> None:
        whole.update(sizes)
        check(sizes)

    found = read_checked(
        note_and_check,
        arguments.file,
        arguments.axes,
        variable=arguments.variable,
        gains=arguments.gains,
        conjugate="direct" in surface.conjugated(arguments),
        users=arguments.users,
        samples=samples,
        max_megabytes=arguments.max_megabytes,
    )
    found = found._variant(None, None, cells=arguments.serving is not None)
    found = of_kind(found, arguments.channel)
    return surface.with_surface(found, whole, arguments, check, keeps_hops)


def linear(plain: Any, db: Any, dbm: Any) -> list[float] | None:
    if db is None and dbm is None:
        return plain
    if (highest := max(map(abs, dbm if db is None else db))) > MOST_DECIBELS:
        raise InputError(
            f"A power of {highest:g} dB in size is all but infinite or zero; the limit is "
            f"{MOST_DECIBELS} dB."
        )
    with np.errstate(over="ignore"):
        return (10 ** ((np.array(dbm) - 30 if db is None else np.array(db)) / 10)).tolist()


def builder_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return all the builders' keywords, as the flags state them."""
    given = vars(arguments)
    if arguments.power_dbm and not (arguments.noise or arguments.noise_db or arguments.noise_dbm):
        raise InputError("With --power-dbm, give the noise too, such as --noise-dbm -90.")
    keywords = {name: given[name] for name in KEYWORDS}
    for name, keyword in KEYWORDS.items():
        if keyword.flag.takes is Takes.POWERS:
            powers = linear(given[name], given[f"{name}_db"], given[f"{name}_dbm"])
            keywords[name] = powers or as_listed(keyword.default)
    return keywords


def solver_options(arguments: argparse.Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name, _, _ in _SOLVER}
    return {name: value for name, value in given.items() if value is not None}


def check_outputs(inputs: list[Any], outputs: dict[str, Any]) -> None:
    """Before any work: each flag's file can be written, and is none of the other files."""
    taken = [os.path.realpath(path) for path in inputs if path]
    for flag, path in ((flag, Path(path)) for flag, path in outputs.items() if path):
        if os.path.realpath(path) in taken:
            raise InputError(f"{flag} {path} would overwrite another file of this command.")
        check_writable(path, flag)
        taken.append(os.path.realpath(path))
