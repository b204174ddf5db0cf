"""Each kind of model on native, beside the plain sum rate on the same channel."""

import argparse
import logging

import numpy as np
from cases import kinds
from common import header, misobb, row

import pyomo_miso as miso

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=4, help="users and antennas")
size = parser.parse_args().size
logging.getLogger("pyomo").setLevel(logging.ERROR)
options = {"backend": "native", "rel_gap": 1e-4, "time_limit": 10}
misobb(miso.broadcast_channel(np.eye(2), 1), **options)
header(["Kind", "Closed of 3", "Median seconds", "Over the plain sum rate"])
for name, make in kinds.KINDS.items():
    runs = []
    for seed in range(3):
        H = kinds.rayleigh(np.random.default_rng(seed), size, size)
        plain = misobb(miso.broadcast_channel(H, 10), **options)[3]
        model = make(np.random.default_rng(seed), size, size, 10.0)
        value, bound, _, seconds = misobb(model, **options)
        runs.append(
            (bound == -np.inf or bound - value <= 1e-4 * abs(value), seconds, seconds / plain)
        )
    _, seconds, ratio = np.median(runs, axis=0)
    row(name.replace("_", " "), sum(run[0] for run in runs), f"{seconds:.3f}", f"{ratio:.1f}")
