"""Other people's files through the reader and the command line, against their known answers."""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyomo.environ as pyo

import pyomo_miso as miso
from pyomo_miso.cli.main import main

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds rlsolver, mixed-monotonic, two-cell, formats")
folder = parser.parse_args().folder


def swept(file: str, flags: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        assert main(["sweep", str(folder / file), *flags.split(), "--out", f"{scratch}/s"]) == 0
        return miso.SweepResults(f"{scratch}/s").dataframe()


found = swept("rlsolver/H_K4_N4_100.npy", "--axes sample,user,antenna --power 10")
assert round(found.value.mean(), 4) == 9.8007

flags = "--axes sample,receiver,transmitter --power-gains --users 4 --power 1 --noise 0.01"
found = swept("mixed-monotonic/chan.h5", flags)
known = pd.read_csv(folder / "mixed-monotonic/optima.csv").query("K == 4").mmp_value.to_numpy()
assert (known <= found.bound).all() and (found.value <= known + 0.01).all()

# Users 0 and 1 are served by cell 0, the others by cell 1.
H = miso.read_channels(folder / "two-cell/channel.mat", "antenna,user,transmitter")[0]
m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 3)
m.Q = miso.Covariance(m.K, antennas=8)
m.i = miso.Interference(
    m.K, rule=lambda m, k: sum(m.Q[j].gain(H[j // 2, k]) for j in m.K if j != k)
)
m.power = pyo.Constraint([0, 2], rule=lambda m, j: m.Q[j].trace() + m.Q[j + 1].trace() <= 10**1.2)
rates = [pyo.log(1 + m.Q[k].gain(H[k // 2, k]) / (1 + m.i[k])) for k in m.K]
m.goal = pyo.Objective(expr=np.dot([0.14, 0.21, 0.28, 0.36], rates), sense=pyo.maximize)
pyo.assert_optimal_termination(pyo.SolverFactory("misobb").solve(m, abs_gap=1e-4))
print(f"two-cell: {pyo.value(m.goal):.4f} nats")
assert round(pyo.value(m.goal), 4) == 4.9592

with h5py.File(path := folder / "formats/camsap_channels.h5") as file:
    for name, data in file.items():
        assert (miso.read_array(path, name) == data[:]["re"] + 1j * data[:]["im"]).all()
        print(f"camsap: {name} has shape {data[:].shape} and the stored values")
