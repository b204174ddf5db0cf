"""The 100 broadcast channels of RLSolver (4 users, 4 antennas, power 10), backends side by side."""

import argparse
from pathlib import Path

import numpy as np
from common import header, misobb, row

import pyomo_miso as miso

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds H_K4_N4_100.npy")
parser.add_argument("--backends", nargs="+", default=["scs", "native"])
arguments = parser.parse_args()
channels, totals = np.load(arguments.folder / "H_K4_N4_100.npy"), []
header(["Backend", "Mean rate", "Mean bound", "Median nodes", "Median s", "Longest s", "Speed-up"])
for backend in arguments.backends:
    runs = [
        misobb(miso.broadcast_channel(H, 10), backend=backend) for H in (channels[0], *channels)
    ]
    rate, bound, nodes, times = np.transpose(runs[1:])
    assert (bound - rate <= 1e-3).all()
    totals.append(times.sum())
    row(
        backend,
        f"{rate.mean():.4f}",
        f"{bound.mean():.4f}",
        f"{np.median(nodes):.0f}",
        f"{np.median(times):.4f}",
        f"{times.max():.3f}",
        f"{totals[0] / totals[-1]:.1f}",
    )
