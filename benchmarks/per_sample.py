"""The CPU time that each further sample adds to a native sweep of sum rates at 10 dB.

It is the difference between a long and a short sweep in one process, with its file. The two routes
take turns, and a cell is the median of the rounds. Another checkout can be measured beside them.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import header, row

import pyomo_miso as miso

CASES = {
    "4 x 4": (4, 4, "bc", 200),
    "3 users, 16 antennas": (3, 16, "bc", 200),
    "8 x 8": (8, 8, "bc", 60),
    "10 links": (10, 1, "ic", 60),
}
ROUNDS = 3
FEW = 10
REPEATS = 6
"""The direct route repeats its sweeps, so that it meets as much of the machine's noise."""


def milliseconds(case: str, method: str, through_model: bool, is_slow: bool) -> float:
    users, antennas, kind, count = CASES[case]
    repeats = 1 if is_slow else REPEATS
    builder = miso.broadcast_channel if kind == "bc" else miso.interference_channel
    settings = {"options": {"backend": "native"}, "workers": 0, "progress": False}
    settings |= {"model": builder} if through_model else {}
    times = []
    for samples in (FEW, *[FEW, FEW + count] * repeats):  # the first sweep loads the kernel
        channels = miso.rayleigh_channels(samples, users, antennas, channel=kind)
        if method == "stored":
            beams = [H.conj() if kind == "bc" else H[0].conj() for H in channels]
            own = {"net": miso.Beamformers(beams, "sample,user,antenna", rescale=True)}
        with tempfile.TemporaryDirectory() as folder:
            started = time.process_time()
            methods = own if method == "stored" else method
            study = miso.sweep(channels, 10, methods, store=f"{folder}/s.db", **settings)
            times.append(time.process_time() - started)
            assert study.summary().counted[0] == samples
    return 1e3 * (sum(times[2::2]) - sum(times[1::2])) / (count * repeats)


def measure(case: str, method: str, through_model: bool, checkout: str | None) -> float:
    environment = os.environ | ({"PYTHONPATH": os.path.abspath(checkout)} if checkout else {})
    settings = [case, method, through_model, through_model or checkout is not None]
    command = [sys.executable, __file__, "--one", json.dumps(settings)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return float(done.stdout.splitlines()[-1])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", nargs="?", help="as made by `git worktree add FOLDER COMMIT`")
parser.add_argument("--one", help=argparse.SUPPRESS)
arguments = parser.parse_args()
if arguments.one:
    print(milliseconds(*json.loads(arguments.one)))
    sys.exit()
rivals = {"Through the model": (True, None)}
if arguments.checkout:
    rivals["Other checkout"] = False, arguments.checkout
header(["Case", "Method", "ms", *(text for name in rivals for text in (f"{name}, ms", "Ratio"))])
for case, method in [*((case, "misobb") for case in CASES), ("4 x 4", "stored")]:
    routes = [(False, None), *rivals.values()]
    rounds = [[measure(case, method, *route) for route in routes] for _ in range(ROUNDS)]
    ours, *others = np.median(rounds, axis=0)
    cells = (text for other in others for text in (f"{other:.3g}", f"{other / ours:.1f}"))
    row(case, method, f"{ours:.3g}", *cells)
