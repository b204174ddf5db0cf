"""Nodes and seconds of the whole solve() call on each reference case, backends side by side."""

import argparse

import pyomo.environ as pyo
from cases.reference import CASES, assert_right, built
from common import timed

solver = pyo.SolverFactory("misobb")
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--backends", nargs="+", default=["scs", "native"])
backends = parser.parse_args().backends
for backend in backends:
    solver.solve(built(CASES["bc_k2_n2"]), backend=backend)
print("| Case |", *(f"{b} nodes | {b} s |" for b in backends), "First over last |")
print("|---" * (2 + 2 * len(backends)) + "|")
for name, case in CASES.items():
    cells, seconds = [], []
    for backend in backends:
        model = built(case)
        results, taken = timed(solver.solve, model, backend=backend)
        seconds.append(taken)
        assert_right(case, model, results)
        cells.append(f"{results.extra_info.nodes} | {seconds[-1]:.3f} |")
    print(f"| {name} |", *cells, f"{seconds[0] / seconds[-1]:.0f} |", flush=True)
