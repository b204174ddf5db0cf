"""The single-antenna links of the mixed-monotonic data set: native beside that method.

Checks each value against the published one, at a gap of 0.01 bit.
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from common import header, misobb, row, timed
from rivals import mixed_monotonic

import pyomo_miso as miso

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds chan.h5 and optima.csv")
parser.add_argument("--raced", type=int, default=10, help="channels that both methods solve")
parser.add_argument("--limit", type=float, default=10, help="seconds for the other method")
arguments = parser.parse_args()
with h5py.File(arguments.folder / "chan.h5") as file:
    channels = file["channels"][:]
published = pd.read_csv(arguments.folder / "optima.csv").set_index(["K", "channel"])
misobb(miso.broadcast_channel(np.eye(2), 1), backend="native")
mixed_monotonic.solve(np.eye(2), 0.01, 1)
header(
    [
        "Links",
        "Agree",
        "Median nodes",
        "Longest s",
        "Raced: native s",
        "Mixed-monotonic s",
        "Left open",
        "Its iterations over the published",
    ]
)
for links in (*range(2, 13), 14, 16, 18, 20):
    ours, theirs, ratios = [], [], []
    for index, gains in enumerate(channels[:, :links, :links].swapaxes(1, 2) / 0.01):
        known = published.loc[links, index]
        model = miso.interference_channel(np.sqrt(gains)[..., None], 1)
        value, bound, nodes, seconds = misobb(model, backend="native", abs_gap=0.01)
        inside = bound - 0.01 <= value <= known.mmp_value + 0.01 + 1e-6
        ours.append((inside and known.best_value_any_abs_tol_algorithm <= bound, nodes, seconds))
        if index < arguments.raced:
            (low, high, steps), seconds = timed(mixed_monotonic.solve, gains, 0.01, arguments.limit)
            theirs.append(seconds)
            ratios += [steps / known.mmp_iterations] * (high - low <= 0.01001)
    agree, nodes, times = np.transpose(ours)
    row(
        links,
        f"{agree.sum():.0f} of {len(agree)}",
        f"{np.median(nodes):.0f}",
        f"{times.max():.2f}",
        f"{times[: len(theirs)].sum():.2f}",
        f"{sum(theirs):.2f}",
        len(theirs) - len(ratios),
        f"{np.median(ratios):.3f}",
    )
