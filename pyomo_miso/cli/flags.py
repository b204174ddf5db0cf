"""The flags that `solve`, `sweep` and `verify` share, and their meaning."""

import argparse
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.base.inputs import check_writable, whole_number
from pyomo_miso.cli import surface
from pyomo_miso.errors import InputError
from pyomo_miso.files.channels import Channels, read_checked
from pyomo_miso.files.reader import MAX_MEGABYTES, read_array
from pyomo_miso.files.sizes import ChannelDemand, Sizes, any_size
from pyomo_miso.modeling.builders import KEYWORDS
from pyomo_miso.sweeps.tasks import MOST_DECIBELS

_LONGEST_RANGE = 10_000
_SOLVER = (
    ("backend", str, "scs (default), native, clarabel or mosek"),
    ("backend_options", str, "the backend's own settings, as JSON"),
    ("abs_gap", float, "stop when bound and value are this close (default: 1e-3 and 0.1%% both)"),
    ("rel_gap", float, "stop when they are this close, relative to the value"),
    ("node_limit", float, "the most nodes a solve"),
    ("memory_limit", float, "megabytes for the open nodes"),
    ("threads", int, "threads a solve (default 1)"),
    ("bound", str, "auto (default) or monotone"),
)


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


def add_shared(parser: argparse.ArgumentParser, several_powers: str, required: bool = True) -> None:
    """Declare the flags. `required` is whether a power must be given."""
    listed: dict[str, Any] = {"type": numbers, "nargs": "+", "action": Joined, "metavar": "X"}
    add = parser.add_argument_group("the channel file").add_argument
    add(
        "--axes",
        help="the array's axes in order, as MATLAB shows them for a .mat: any of sample, "
        "transmitter, receiver or user, carrier, antenna, complex (the real and the imaginary "
        "part). Those of length one may be left out",
    )
    add("--channel", choices=("bc", "ic"), help="broadcast, or interference (has transmitters)")
    add(
        "--variable", help="which array of the file, such as H or data.H; RE,IM joins two real ones"
    )
    add("--conjugate", action="store_true", help="the file means |h^H v|^2, not |h v|^2")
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
    add("--power-db", help=f"each transmitter's power in dB; {several_powers}", **listed)
    add("--power", help="the same, linear", **listed)
    add(
        "--power-dbm", help="the same in dBm; give the noise too. Linear values are watts", **listed
    )
    add = problem.add_mutually_exclusive_group().add_argument
    add("--noise", help="noise power, linear; one number or one a user (default 1)", **listed)
    add("--noise-db", help="the same in dB", **listed)
    add("--noise-dbm", help="the same in dBm", **listed)
    add = problem.add_argument
    add("--weights", help="one a user", **listed)
    add("--alpha", type=float, default=0.0, help="0 sum rate (default), 1 log, inf max-min")
    add("--min-rate", default=[0.0], help="a floor for all users, or one each", **listed)
    add("--unit", choices=("bit", "nat"), default="bit", help="of rates and gaps (default bit)")
    add(
        "--serving",
        type=serving,
        metavar="LIST",
        help="for cells: each user's transmitter, as in 0,0,1,1, or all for joint transmission",
    )
    add("--antenna-power", help="a limit on each antenna, linear; one number or one each", **listed)
    add(
        "--circuit-power",
        type=float,
        metavar="X",
        help="maximise the energy efficiency, with this static power (linear)",
    )
    add(
        "--amplifier-efficiency",
        type=float,
        default=1.0,
        metavar="X",
        help="for the energy efficiency (default 1)",
    )
    add("--rate-splitting", action="store_true", help="add a common stream (broadcast only)")
    surface.declare(parser)
    add = parser.add_argument_group("the solver").add_argument
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for the whole of solve; in a sweep, for each solve",
    )
    for name, kind, text in _SOLVER:
        add(
            f"--{name.replace('_', '-')}", type=kind, metavar=name.split("_")[-1].upper(), help=text
        )


def channels(
    arguments: argparse.Namespace, samples: int | None = None, demand: ChannelDemand | None = None
) -> Channels:
    """Return the channels that the flags state. Those too large for `demand` are not loaded."""
    if arguments.axes is None:
        array = read_array(
            arguments.file, arguments.variable, max_megabytes=arguments.max_megabytes
        )
        raise InputError(
            f"{arguments.file} has shape {array.shape}. Say what its axes are, for example "
            "--axes user,antenna or --axes sample,transmitter,receiver,antenna."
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
        conjugate=arguments.conjugate,
        users=arguments.users,
        samples=samples,
        max_megabytes=arguments.max_megabytes,
    )
    found = found._variant(None, None, cells=arguments.serving is not None)
    if arguments.channel not in (None, found.kind) and len(found[0]) > 1:
        raise InputError(
            f"{found}. An interference channel (ic) has a transmitter axis, with a transmitter for "
            "each user, and a broadcast channel (bc) has none. Correct --channel or --axes."
        )
    return surface.with_surface(found, whole, arguments, check)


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
    noise = linear(arguments.noise, arguments.noise_db, arguments.noise_dbm)
    if noise is None and arguments.power_dbm:
        raise InputError("With --power-dbm, give the noise too, such as --noise-dbm -90.")
    names = KEYWORDS.keys() - {"noise"}
    return {"noise": noise or [1.0]} | {name: getattr(arguments, name) for name in names}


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
