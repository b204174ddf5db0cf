"""Plot a sweep: the means against any axis, and each method's distance from the optimum."""

import argparse
from pathlib import Path

from pyomo_miso.analysis.drawing import save
from pyomo_miso.cli import flags, words
from pyomo_miso.errors import InputError
from pyomo_miso.sweeps.results import SweepResults

EXAMPLE = "pyomo-miso plot study.db --out study.pdf"


def declare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="a sweep's file, finished or not")
    add("--out", nargs="+", metavar="FILE", help="default: a PNG and a PDF beside the sweep")
    add("--kind", choices=("mean", "distance", "both", "feasible"), default="both")
    add("--power-db", type=float, metavar="X", help="only this power, unless it is the x axis")
    add("--x", metavar="NAME", help="the x axis of the means: power_db, or a name from --over")
    words.add_at(parser)
    add("--methods", nargs="+", metavar="LABEL", help="only these, in this order")
    add("--labels", nargs="+", default=[], metavar="LABEL=TEXT", help="texts for the legend")
    add("--title", metavar="TEXT", help="replace the titles; '' removes them")
    add("--xlabel", metavar="TEXT")
    add("--ylabel", metavar="TEXT")
    add("--no-intervals", action="store_true", help="leave out the bars of the 95%% intervals")
    add("--own-samples", action="store_true", help="each mean covers all of its method's samples")
    add("--csv", metavar="FILE", help="also export every solve")


def run(arguments: argparse.Namespace) -> int:
    results = SweepResults(arguments.file)
    paths = arguments.out or [Path(arguments.file).with_suffix(s) for s in (".png", ".pdf")]
    for path in paths:
        flags.check_outputs([arguments.file], {"--out": path, "--csv": arguments.csv})
    print(results)
    if arguments.csv:
        results.to_csv(arguments.csv)
    held = list(results.inputs["methods"])
    figure = results.plot(
        kind=arguments.kind,
        power_db=arguments.power_db,
        x=arguments.x and arguments.x.replace("-", "_"),
        at=words.at(arguments),
        methods=_methods(arguments.methods, held),
        labels=dict(_label(entry, held) for entry in arguments.labels),
        title=arguments.title,
        xlabel=arguments.xlabel,
        ylabel=arguments.ylabel,
        intervals=not arguments.no_intervals,
        common_samples=not arguments.own_samples,
    )
    for path in paths:
        save(figure, path)
        print(f"Wrote {path}")
    return 0


def _methods(given: list[str] | None, held: list[str]) -> list[str] | None:
    """A word that is no label of the sweep may list several, with commas."""
    if given is None:
        return None
    return [label for word in given for label in ([word] if word in held else word.split(","))]


def _label(entry: str, held: list[str]) -> tuple[str, str]:
    """Return the two parts of LABEL=TEXT. Both may hold an equals sign."""
    fitting = [label for label in held if entry.startswith(f"{label}=")]
    if not fitting:
        raise InputError(f"--labels {entry!r} is not LABEL=TEXT for any of {', '.join(held)}.")
    label = max(fitting, key=len)
    return label, entry[len(label) + 1 :]
