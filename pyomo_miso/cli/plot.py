"""Plot a sweep: the mean against power, and each method's distance from the optimum."""

import argparse
from pathlib import Path

from pyomo_miso.cli import flags
from pyomo_miso.study.drawing import save
from pyomo_miso.sweeps.results import SweepResults

EXAMPLE = "pyomo-miso plot study.db --out study.pdf"


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="a sweep's file, finished or not")
    add("--out", nargs="+", metavar="FILE", help="default: a PNG and a PDF beside the sweep")
    add("--kind", choices=("mean", "distance", "both"), default="both")
    add("--power-db", type=float, metavar="X", help="distances at this power only")
    add("--csv", metavar="FILE", help="also export every solve")


def run(arguments: argparse.Namespace) -> int:
    results = SweepResults(arguments.file)
    paths = arguments.out or [Path(arguments.file).with_suffix(s) for s in (".png", ".pdf")]
    for path in paths:
        flags.check_outputs([arguments.file], {"--out": path, "--csv": arguments.csv})
    print(results)
    if arguments.csv:
        results.to_csv(arguments.csv)
    figure = results.plot(None, arguments.kind, arguments.power_db)
    for path in paths:
        save(figure, path)
        print(f"Wrote {path}")
    return 0
