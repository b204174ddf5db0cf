"""Antenna selection: sum rates for four users at 10 dB, and the least power for SINRs of 10."""

import argparse
from itertools import combinations
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from common import header, misobb, rayleigh, row, timed

import pyomo_miso as miso
from pyomo_miso.base.arrays import Array

REFERENCE_POWERS = 19.1081, 24.3220, 24.4379
"""What the search of XiaoFuLab/Antenna-Selection-and-Beamforming-with-BandB-and-ML finds."""


def selecting(H: Array, chosen: int, power: float, **keywords: float) -> pyo.ConcreteModel:
    m = miso.broadcast_channel(H, power, **keywords)
    m.on, m.rows = pyo.Var(range(H.shape[1]), within=pyo.Binary), pyo.ConstraintList()
    m.rows.add(sum(m.on.values()) == chosen)
    for n, antenna in enumerate(np.eye(H.shape[1])):
        m.rows.add(sum(q.gain(antenna) for q in m.Q.values()) <= power * m.on[n])
    return m


def enumerated() -> None:
    header(["4 of 8, draw", "Value", "Seconds", "Best of all 70 subsets", "Seconds for those"])
    for seed in range(3):
        value, bound, _, seconds = misobb(selecting(H := rayleigh(seed, 4, 8), 4, 10))
        subsets = np.array([H[:, subset] for subset in combinations(range(8), 4)])
        each, of_all = timed(miso.optima, subsets, 10, workers=0, progress=False)
        assert each.value.max() <= bound <= value + 1e-3 and value <= each.bound.max()
        row(seed, f"{value:.4f}", f"{seconds:.2f}", f"{each.value.max():.4f}", f"{of_all:.2f}")


def large() -> None:
    header(["Antennas", "Closed of 10", "Widest gap", "Median seconds", "Longest seconds"])
    for chosen, antennas in ((8, 32), (16, 32), (8, 128), (32, 128)):
        models = (selecting(rayleigh(seed, 4, antennas), chosen, 10) for seed in range(10))
        values, bounds, _, seconds = np.transpose([misobb(m, time_limit=30) for m in models])
        closed, widest = np.count_nonzero(bounds - values <= 1e-3), (bounds / values - 1).max()
        times = f"{np.median(seconds):.2f}", f"{seconds.max():.2f}"
        row(f"{chosen} of {antennas}", closed, f"{widest:.3%}", *times)


def least_power(folder: Path) -> None:
    header(["Users x antennas", "Bound", "Power", "The reference's", "Antennas", "Seconds"])
    data = np.load(folder / "channels.npz")
    cases = [*zip(data["H_4x8"], REFERENCE_POWERS, strict=True), (data["H_6x12"][0], None)]
    for H, theirs in cases:
        m = selecting(H, len(H), 1000, min_rate=np.log2(11))
        m.utility.deactivate()
        m.least = pyo.Objective(expr=m.power.body)
        bound, power, _, seconds = misobb(m, time_limit=60)
        assert theirs is None or abs(power - theirs) < 1e-3
        chosen = " ".join(str(n) for n in m.on if m.on[n].value)
        size = " x ".join(map(str, H.shape))
        row(size, f"{bound:.4f}", f"{power:.4f}", theirs or "", chosen, f"{seconds:.2f}")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, nargs="?", help="holds channels.npz for the least power")
folder = parser.parse_args().folder
miso.optima(rayleigh(0, 1, 2, 2), 1, progress=False)
enumerated()
large()
if folder:
    least_power(folder)
