"""Check a certificate of optimality or a whole study, and that it is about your problem."""

import argparse
import sys
from pathlib import Path

from pyomo_miso.cli import conjugate, flags, surface, words
from pyomo_miso.cli.problem import stated_problem
from pyomo_miso.errors import InputError
from pyomo_miso.files.formats import is_database
from pyomo_miso.solving.verifying import verify
from pyomo_miso.sweeps.results import SweepResults

EXAMPLE = "pyomo-miso verify proof.npz --against H.npy --axes user,antenna --power-db 20"
_ABOUT_CHANNELS = ("axes", "channel", "variable", "conjugate", "gains", "users", "max_megabytes")


def declare(parser: argparse.ArgumentParser) -> None:
    conjugate.declare_file(
        parser, "proof", "the file of `solve --certificate`, or that of `sweep --certificates`"
    )
    parser.add_argument(
        "--model", metavar="script.py:function", help="that of a study, if it has one"
    )
    parser.add_argument(
        "--against",
        dest="file",
        metavar="FILE",
        help="your channels; the other flags state the problem as they do for solve, and those of "
        "the solver have no effect. A study states its own problem",
    )
    parser.add_argument("--sample", type=int, metavar="N", help="which sample, counting from 0")
    flags.add_shared(parser, "one number, or one a transmitter", required=False)


def run(arguments: argparse.Namespace) -> int:
    conjugate.give_back_file(arguments, "proof", "Name the file of the certificate or the study.")
    if is_database(Path(arguments.proof)):
        return _verify_study(arguments)
    if arguments.model:
        raise InputError("--model is for a study. In Python, use miso.verify(path, against=model).")
    model = None
    if arguments.file is not None:
        model = stated_problem(arguments, sys.stdout).model
    elif _given_flags(arguments):
        raise InputError("These flags state a problem; name its channels with --against FILE.")
    verdict = verify(arguments.proof, against=model)
    print(verdict)
    return 0 if verdict else 1


def _verify_study(arguments: argparse.Namespace) -> int:
    usable = {"model", "file", *_ABOUT_CHANNELS, *surface.FLAGS} if arguments.file else {"model"}
    if unused := [name for name in _given_flags(arguments) if name not in usable]:
        raise InputError(
            f"A study states its own problem, so leave out --{unused[0].replace('_', '-')}. "
            "--against FILE with --axes compares its channels with yours."
        )
    study = SweepResults(arguments.proof)
    verdict = study.verify(
        flags.channels(arguments, study._has_hops()) if arguments.file else None,
        model=arguments.model and words.function(arguments.model),
        progress=sys.stderr.isatty(),
    )
    print(verdict)
    return 0 if verdict else 1


def _given_flags(arguments: argparse.Namespace) -> list[str]:
    parser = argparse.ArgumentParser()
    declare(parser)
    defaults = vars(parser.parse_args(["--", arguments.proof]))
    return [name for name, default in defaults.items() if getattr(arguments, name) != default]
