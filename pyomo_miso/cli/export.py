"""Save one method's beamformers, values, bounds and statuses from a sweep, as labels."""

import argparse

from pyomo_miso.cli import flags, words
from pyomo_miso.sweeps.results import SweepResults

EXAMPLE = "pyomo-miso export study.db --method misobb --out labels.npz"


def declare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a sweep's file, finished or not")
    parser.add_argument("--method", default="misobb", help="its label or name (default misobb)")
    parser.add_argument("--out", required=True, metavar="FILE", help=".npz, .mat or .h5")
    words.add_at(parser)


def run(arguments: argparse.Namespace) -> int:
    flags.check_outputs([arguments.file], {"--out": arguments.out})
    labels = SweepResults(arguments.file).export(
        arguments.out, arguments.method, at=words.at(arguments)
    )
    print(f"Wrote {arguments.out}: beamformers {labels['beamformers'].shape} as {labels['axes']}")
    return 0
