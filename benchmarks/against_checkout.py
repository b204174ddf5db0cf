"""Rayleigh sum rates on this code and on another checkout, as ratios of their CPU times.

The two take turns, and each time is the least over the rounds.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import header, misobb, rayleigh, row

import pyomo_miso as miso

CASES = {  # the shape, the power, the backend and the draws
    "4 x 4, native": ((4, 4), 10, "native", 20),
    "8 x 8, native": ((8, 8), 10, "native", 8),
    "12 x 12, native": ((12, 12), 10, "native", 2),
    "8 x 256, native": ((8, 256), 10, "native", 8),
    "12 links, native": ((12, 12, 1), 100, "native", 8),
    "6 pairs, native": ((6, 6, 3), 10, "native", 8),
    "4 users, 16 carriers, native": ((4, 16, 4), 160, "native", 2),
    "4 x 4, SCS": ((4, 4), 10, "scs", 4),
}


def seconds_of_each_draw() -> dict[str, list[float]]:
    found = {}
    for name, (shape, power, backend, draws) in CASES.items():
        has_pairs = "links" in name or "pairs" in name
        build = miso.interference_channel if has_pairs else miso.broadcast_channel
        times = []
        for seed in range(-1, draws):  # the first one is a warm-up
            started = time.process_time()
            misobb(build(rayleigh(abs(seed), *shape), power), backend=backend, abs_gap=1e-3)
            times.append(time.process_time() - started)
        found[name] = times[1:]
    return found


def in_checkout(folder: Path) -> dict[str, list[float]]:
    variables = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, __file__], capture_output=True, env=variables, check=True
    )
    return dict(json.loads(done.stdout.splitlines()[-1]))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("other", type=Path, nargs="?", help="the top folder of the other checkout")
parser.add_argument("--rounds", type=int, default=5)
arguments = parser.parse_args()
if arguments.other is None:
    print(json.dumps(seconds_of_each_draw()))
else:
    folders = Path(__file__).resolve().parents[1], arguments.other
    rounds = [[in_checkout(folder) for folder in folders] for _ in range(arguments.rounds)]
    header(["Case", "This code, ms", "The other, ms", "Ratio"])
    for name in CASES:
        this, other = np.min([[own[name] for own in turn] for turn in rounds], axis=0).mean(1)
        row(name, f"{1e3 * this:.1f}", f"{1e3 * other:.1f}", f"{this / other:.2f}")
