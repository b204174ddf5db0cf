"""Single-antenna links at 60 to 90 dB: power control and on/off schedules, at a gap of 0.01 bit.

The data is 20 layouts of 50 links from the generator of
willtop/Spatial_Deep_Learning_for_Wireless_Scheduling, with the values of its authors' FPLinQ.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import header, misobb, row

import pyomo_miso as miso
from pyomo_miso.base.arrays import Array


def power_control(gains: Array) -> pyo.ConcreteModel:
    return miso.interference_channel(np.sqrt(gains.T)[..., None], 1)


def schedule(gains: Array) -> pyo.ConcreteModel:
    m = power_control(gains)
    m.on = pyo.Var(m.K, within=pyo.Binary)
    m.tied = pyo.Constraint(m.K, rule=lambda m, k: m.Q[k].trace() == m.on[k])
    return m


def sizes(name: str, make: Callable[[Array], pyo.ConcreteModel], counts: list[int]) -> None:
    for links in counts:
        found = [misobb(make(own[:links, :links]), time_limit=60, **OPTIONS) for own in layouts]
        values, bounds, nodes, seconds = np.transpose(found)
        closed = np.count_nonzero(bounds - values <= 0.01)
        times = f"{np.median(seconds):.2f}", f"{seconds.max():.2f}"
        row(name, links, f"{closed} of {len(found)}", f"{np.median(nodes):,.0f}", *times)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds gains.npy and fplinq.csv")
parser.add_argument("--powers", type=int, nargs="*", default=[10, 14], help="numbers of links")
parser.add_argument("--schedules", type=int, nargs="*", default=[25, 35], help="likewise")
parser.add_argument("--seconds", type=float, default=5, help="for all 50 links; 0 leaves that out")
parser.add_argument("--backend", default="native")
arguments = parser.parse_args()
OPTIONS = {"backend": arguments.backend, "abs_gap": 0.01}
layouts = np.load(arguments.folder / "gains.npy")
misobb(power_control(layouts[0, :8, :8]), **OPTIONS)

header(["Problem", "Links", "Closed in 60 s", "Median nodes", "Median seconds", "Longest seconds"])
sizes("Power control", power_control, arguments.powers)
sizes("On or off", schedule, arguments.schedules)

if arguments.seconds:
    theirs = pd.read_csv(arguments.folder / "fplinq.csv")
    header(["50 links", "Mean value", "FPLinQ's", "Least lead", "Mean bound", "Longest seconds"])
    for name, make, rival in (
        ("Power control", power_control, theirs.fp_powers_bits),
        ("On or off", schedule, theirs.fp_on_off_bits),
    ):
        found = [misobb(make(own), time_limit=arguments.seconds, **OPTIONS) for own in layouts]
        values, bounds, _, seconds = np.transpose(found)
        figures = values.mean(), rival.mean(), (values - rival).min(), bounds.mean(), seconds.max()
        row(name, *(f"{figure:.2f}" for figure in figures))
