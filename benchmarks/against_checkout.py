"""Rayleigh sum rates on this code and on another checkout, as ratios of their CPU times.

Two processes take turns at each solve, and a ratio is the median over those pairs of solves.
"""

import argparse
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


def serve() -> None:
    """Answer each line that names a draw and a case with the seconds of its solve."""
    for line in sys.stdin:
        seed, name = line.strip().split(" ", 1)
        shape, power, backend, _ = CASES[name]
        has_pairs = "links" in name or "pairs" in name
        build = miso.interference_channel if has_pairs else miso.broadcast_channel
        started = time.process_time()
        misobb(build(rayleigh(int(seed), *shape), power), backend=backend, abs_gap=1e-3)
        print(time.process_time() - started, flush=True)


def worker(folder: Path) -> "subprocess.Popen[str]":
    variables = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    pipes = subprocess.PIPE
    return subprocess.Popen(
        [sys.executable, __file__], stdin=pipes, stdout=pipes, env=variables, text=True
    )


def seconds(process: "subprocess.Popen[str]", seed: int, name: str) -> float:
    assert process.stdin and process.stdout
    print(seed, name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("other", type=Path, nargs="?", help="the top folder of the other checkout")
parser.add_argument("--rounds", type=int, default=10)
arguments = parser.parse_args()
if arguments.other is None:
    serve()
else:
    with worker(Path(__file__).resolve().parents[1]) as this, worker(arguments.other) as other:
        header(["Case", "This code, ms", "The other, ms", "Ratio"])
        for name, (*_, draws) in CASES.items():
            seeds = [0, *range(draws)] + list(range(draws)) * (arguments.rounds - 1)
            pairs = [[seconds(own, seed, name) for own in (this, other)] for seed in seeds]
            ours, theirs = np.transpose(pairs[1:])  # the first pair is a warm-up
            means = f"{1e3 * ours.mean():.1f}", f"{1e3 * theirs.mean():.1f}"
            row(name, *means, f"{np.median(ours / theirs):.2f}")
