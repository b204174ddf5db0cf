"""The 100 broadcast channels of RLSolver (4 users, 4 antennas, power 10), backends side by side."""

import argparse
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds H_K4_N4_100.npy")
parser.add_argument("--backends", nargs="+", default=["scs", "native"])
arguments = parser.parse_args()
channels, totals = np.load(arguments.folder / "H_K4_N4_100.npy"), []
print("| Backend | Mean rate | Mean bound | Median nodes | Median s | Longest s | Speed-up |")
print("|---" * 7 + "|")
for backend in arguments.backends:
    solver, rows = pyo.SolverFactory("misobb", backend=backend), []
    solver.solve(miso.broadcast_channel(channels[0], 10))
    for H in channels:
        model = miso.broadcast_channel(H, 10)
        started = time.perf_counter()
        results = solver.solve(model)
        seconds = time.perf_counter() - started
        pyo.assert_optimal_termination(results)
        problem = results.problem
        rows.append((problem.lower_bound, problem.upper_bound, results.extra_info.nodes, seconds))
    rate, bound, nodes, times = np.transpose(rows)
    totals.append(times.sum())
    print(
        f"| {backend} | {rate.mean():.4f} | {bound.mean():.4f} | {np.median(nodes):.0f} "
        f"| {np.median(times):.4f} | {times.max():.3f} | {totals[0] / totals[-1]:.1f} |"
    )
