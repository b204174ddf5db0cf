"""The least power with which one beam reaches all users, beside that of a covariance."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from common import header, misobb, row

import pyomo_miso as miso
from pyomo_miso.base.arrays import Array


def least_power(H: Array, kind: type[miso.Covariance]) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.w = kind(antennas=H.shape[1])
    m.heard = pyo.Constraint(range(len(H)), rule=lambda m, k: m.w.gain(H[k]) >= 1)
    m.power = pyo.Objective(expr=m.w.trace())
    return m


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "folder", type=Path, help="holds channels.npz, and optima.csv of another search"
)
folder = parser.parse_args().folder
channels = np.load(folder / "channels.npz")

header(["Users x antennas", "Any rank", "Bound", "Power", "The reference's", "Nodes", "Seconds"])
for case in pd.read_csv(folder / "optima.csv").itertuples():
    H = channels[f"H_{case.users}x{case.antennas}"][case.sample]
    relaxed = misobb(least_power(H, miso.Covariance))[1]
    bound, power, nodes, seconds = misobb(least_power(H, miso.Beamformer), time_limit=60)
    assert case.lower_bound <= power <= 1.001 * bound and bound <= case.power
    powers = (f"{figure:.4f}" for figure in (relaxed, bound, power, case.power))
    row(f"{case.users} x {case.antennas}", *powers, nodes, f"{seconds:.1f}")
