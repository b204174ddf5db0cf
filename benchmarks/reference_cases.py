"""Nodes and seconds of the whole solve() call on each reference case, backends side by side."""

import argparse
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.support.reference import CASES, assert_right, built, nodes, solve  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--backends", nargs="+", default=["scs", "native"])
backends = parser.parse_args().backends
for backend in backends:
    solve(built(CASES["bc_k2_n2"]), backend=backend)
print("| Case |", *(f"{b} nodes | {b} s |" for b in backends), "First over last |")
print("|---" * (2 + 2 * len(backends)) + "|")
for name, case in CASES.items():
    cells, seconds = [], []
    for backend in backends:
        model, started = built(case), time.perf_counter()
        results = solve(model, backend=backend)
        seconds.append(time.perf_counter() - started)
        assert_right(case, model, results)
        cells.append(f"{nodes(results)} | {seconds[-1]:.3f} |")
    print(f"| {name} |", *cells, f"{seconds[0] / seconds[-1]:.0f} |", flush=True)
