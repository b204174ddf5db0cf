"""The 900 published optima of global energy efficiency, from bmatthiesen/mixed-monotonic."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from common import header, misobb, row

import pyomo_miso as miso

GAP, PUBLISHED_GAP = 1e-4, 0.01

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds gains.npy and optima.csv")
folder = parser.parse_args().folder
gains = np.load(folder / "gains.npy")
misobb(miso.broadcast_channel(np.eye(2), 1), backend="native")
header(["Links", "Agree", "Most over the published", "Median seconds", "Longest seconds"])
for links, table in pd.read_csv(folder / "optima.csv").groupby("K"):
    runs = []
    for channel, known in zip(table.channel, table.value, strict=True):
        H = np.sqrt(gains[channel, :links, :links].T)[..., None]
        model = miso.interference_channel(H, 1, circuit_power=1, amplifier_efficiency=1 / 15)
        value, bound, _, seconds = misobb(model, backend="native", abs_gap=GAP)
        agree = bound - value <= GAP and known - 1e-7 <= bound and value <= known + PUBLISHED_GAP
        runs.append((agree, value - known, seconds))
    agreed, excess, times = np.transpose(runs)
    cells = f"{excess.max():.4f}", f"{np.median(times):.3f}", f"{times.max():.3f}"
    row(links, f"{agreed.sum():.0f} of {len(agreed)}", *cells)
