"""Sum rates on this code and on another checkout, as ratios of their CPU times.

Two processes take turns at each solve, and a ratio is the median over those pairs of solves.
The last column has the draw whose own median is the highest.
"""

import argparse
import logging
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import header, misobb, rayleigh, row

import pyomo_miso as miso

CASES = {  # the shape, the power, the backend and the draws
    "2 x 2, native": ((2, 2), 10, "native", 20),
    "4 x 4, native": ((4, 4), 10, "native", 20),
    "8 x 8, native": ((8, 8), 10, "native", 8),
    "12 x 12, native": ((12, 12), 10, "native", 2),
    "16 x 16, native": ((16, 16), 10, "native", 3),
    "8 x 256, native": ((8, 256), 10, "native", 8),
    "12 links, native": ((12, 12, 1), 100, "native", 8),
    "6 pairs, native": ((6, 6, 3), 10, "native", 8),
    "4 users, 16 carriers, native": ((4, 16, 4), 160, "native", 2),
    "4 x 4, SCS": ((4, 4), 10, "scs", 4),
    "8 x 8, SCS": ((8, 8), 10, "scs", 2),
    "200 labels of 2 x 2": ((200, 2, 2), 10, "native", 2),
    "100 labels of 4 x 4": ((100, 4, 4), 10, "native", 2),
    "20 labels of 8 x 8": ((20, 8, 8), 10, "native", 2),
    "5 labels of 12 x 12": ((5, 12, 12), 10, "native", 2),
    "Ray-traced 8 x 8, native": ((8, 8), 10, "native", 10),
    "Ray-traced 10 x 10, native": ((10, 10), 10, "native", 10),
    "Ray-traced 12 x 12, native": ((12, 12), 10, "native", 10),
    "Ray-traced 16 x 16, native": ((16, 16), 10, "native", 10),
    "Ray-traced 16 x 16 at 20 dB, native": ((16, 16), 100, "native", 10),
    "Ray-traced 10 x 10, SCS": ((10, 10), 10, "scs", 4),
    "Ray-traced 16 x 16, SCS": ((16, 16), 10, "scs", 2),
    "Ray-traced, 20 labels of 16 x 16": ((20, 16, 16), 10, "native", 2),
}


def channel(name: str, seed: int, shape: tuple[int, ...]) -> np.ndarray:
    """A ray-traced channel has users that are drawn from all samples, on the first antennas."""
    if "Ray-traced" not in name:
        return rayleigh(seed, *shape)
    users = np.load(arguments.raytraced / "H_test.npy").reshape(-1, 16)
    return np.random.default_rng(seed).choice(users, shape[:-1], replace=False)[..., : shape[-1]]


def serve() -> None:
    """Answer each line that names a draw and a case with the seconds of its solve."""
    logging.disable()  # Pyomo would print warnings among the answers
    for line in sys.stdin:
        seed, name = line.strip().split(" ", 1)
        shape, power, backend, _ = CASES[name]
        has_pairs = "links" in name or "pairs" in name
        build = miso.interference_channel if has_pairs else miso.broadcast_channel
        H = channel(name, int(seed), shape)
        started = time.process_time()
        if "labels" in name:
            miso.optima(H, power, workers=0, progress=False)
        else:
            misobb(build(H, power), backend=backend, abs_gap=1e-3)
        print(time.process_time() - started, flush=True)


def worker(folder: Path) -> "subprocess.Popen[str]":
    variables = os.environ | {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    pipes = subprocess.PIPE
    command = [sys.executable, __file__, f"--raytraced={arguments.raytraced}"]
    return subprocess.Popen(command, stdin=pipes, stdout=pipes, env=variables, text=True)


def seconds(process: "subprocess.Popen[str]", seed: int, name: str) -> float:
    assert process.stdin and process.stdout
    print(seed, name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("other", type=Path, nargs="?", help="the top folder of the other checkout")
parser.add_argument("--rounds", type=int, default=10)
parser.add_argument("--only", default="", help="a text that the names of the cases must have")
parser.add_argument("--raytraced", type=Path, help="the folder that raytraced.py takes")
arguments = parser.parse_args()
if arguments.other is None:
    serve()
else:
    with worker(Path(__file__).resolve().parents[1]) as this, worker(arguments.other) as other:
        header(["Case", "This code, ms", "The other, ms", "Ratio", "Highest"])
        for name, (*_, draws) in CASES.items():
            if arguments.only not in name or ("Ray-traced" in name and not arguments.raytraced):
                continue
            seeds = [0, *range(draws)] + list(range(draws)) * (arguments.rounds - 1)
            pairs = [[seconds(own, seed, name) for own in (this, other)] for seed in seeds]
            ours, theirs = np.transpose(pairs[1:])  # the first pair is a warm-up
            means = f"{1e3 * ours.mean():.1f}", f"{1e3 * theirs.mean():.1f}"
            highest = np.median((ours / theirs).reshape(-1, draws), axis=0).max()
            row(name, *means, f"{np.median(ours / theirs):.2f}", f"{highest:.2f}")
