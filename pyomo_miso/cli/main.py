"""Proven optima of MISO beamforming problems, from files of channels."""

import argparse
import logging
import re
import sys
from collections.abc import Sequence

from pyomo_miso.cli import compile, export, plot, solve, sweep, verify
from pyomo_miso.errors import InputError, UnavailableError
from pyomo_miso.version import __version__

_COMMANDS = {
    "solve": solve,
    "sweep": sweep,
    "plot": plot,
    "export": export,
    "verify": verify,
    "compile": compile,
}
_EXITS = (
    "exit codes: 0 done; 1 a limit was reached or the gap stays open, a sweep left solves out, or "
    "a certificate does not hold, is about another problem or was not written; 2 bad input; "
    "3 proved infeasible; 130 interrupted"
)


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="pyomo-miso", description=__doc__, epilog=_EXITS)
    parser.add_argument("--version", action="version", version=f"pyomo-miso {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=f"{module.__doc__} Example: {module.EXAMPLE}",
            epilog=_EXITS,
            allow_abbrev=False,
        )
        command._negative_number_matcher = re.compile(r"-\.?\d")  # also -10:5:20 and -1e2
        module.declare(command)
    arguments = parser.parse_args(words)
    logger, handler = logging.getLogger("pyomo.contrib.miso"), logging.StreamHandler(sys.stderr)
    logger.addHandler(handler)
    propagated = logger.propagate
    logger.propagate = False  # Pyomo's own handler writes to standard output
    try:
        return int(_COMMANDS[arguments.command].run(arguments))
    except (InputError, UnavailableError, OSError) as error:
        print(f"pyomo-miso: error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print(
            "pyomo-miso: error: the problem does not fit in memory; take a part of it.",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        resume = " The same command resumes the sweep." * (arguments.command == "sweep")
        print(f"pyomo-miso: interrupted.{resume}", file=sys.stderr)
        return 130
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagated
