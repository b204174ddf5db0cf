"""Check a certificate of optimality, and that it is about your problem."""

import argparse
import sys

from pyomo_miso.cli import flags
from pyomo_miso.cli.problem import stated_problem
from pyomo_miso.errors import InputError
from pyomo_miso.proofs.binding import verify

EXAMPLE = "pyomo-miso verify proof.npz --against H.npy --axes user,antenna --power-db 20"


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("proof", help="as written by `pyomo-miso solve --certificate`")
    parser.add_argument(
        "--against",
        dest="file",
        metavar="FILE",
        help="your channels; the other flags state the problem as they do for solve, and those of "
        "the solver have no effect",
    )
    parser.add_argument("--sample", type=int, metavar="N", help="which sample, counting from 0")
    flags.add_shared(parser, "one number, or one a transmitter", required=False)


def run(arguments: argparse.Namespace) -> int:
    model = None
    if arguments.file is not None:
        model = stated_problem(arguments, sys.stdout).model
    elif _has_flags(arguments):
        raise InputError("These flags state a problem; name its channels with --against FILE.")
    verdict = verify(arguments.proof, against=model)
    print(verdict)
    return 0 if verdict else 1


def _has_flags(arguments: argparse.Namespace) -> bool:
    parser = argparse.ArgumentParser()
    declare(parser)
    defaults = vars(parser.parse_args(["--", arguments.proof]))
    return any(getattr(arguments, name) != default for name, default in defaults.items())
