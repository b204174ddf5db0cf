"""How soon large solves end after their time limit and after Ctrl-C, and a cold compilation."""

import logging
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
from cases import matrix_models as models
from common import header, misobb, rayleigh, row, timed

import pyomo_miso as miso

BACKENDS = "scs", "native"
MOMENTS = 0.3, 1.0, 3.0
MODELS = {
    "8 users, 256 carriers, 16 antennas": lambda: miso.broadcast_channel(
        rayleigh(0, 8, 256, 16), 2560
    ),
    "64 x 64": lambda: miso.broadcast_channel(rayleigh(0, 64, 64), 100),
    "200 links": lambda: miso.interference_channel(rayleigh(0, 200, 200, 1), 100),
    "Sensing, 10 x 32": lambda: models.rate_and_sensing(rayleigh(0, 10, 32)),
    "Robust, 8 x 32": lambda: models.robust(rayleigh(0, 8, 32)),
}


def after_ctrl_c(model: object, backend: str, moment: float) -> float:
    press = threading.Timer(moment, os.kill, (os.getpid(), signal.SIGINT))
    started = time.perf_counter()
    press.start()
    with suppress(KeyboardInterrupt):  # as it is raised while the model is read
        misobb(model, backend=backend)
    press.cancel()
    return time.perf_counter() - started - moment


def command(*words: str) -> float:
    line = [sys.executable, "-m", "pyomo_miso", *words]
    return timed(subprocess.run, line, capture_output=True)[1]


logging.disable(logging.WARNING)
for backend in BACKENDS:
    misobb(miso.broadcast_channel(rayleigh(0, 2, 2), 1), backend=backend)
header(["Model", "Longest overrun of the time limit, s", "Longest wait after Ctrl-C, s"])
for name, make in MODELS.items():
    model = make()
    trials = [(backend, moment) for backend in BACKENDS for moment in MOMENTS]
    late = max(misobb(model, backend=b, time_limit=moment)[3] - moment for b, moment in trials)
    row(name, f"{late:.2f}", f"{max(after_ctrl_c(model, *trial) for trial in trials):.2f}")

header(["Command", "Seconds, with start-up"])
with tempfile.TemporaryDirectory() as folder:
    np.save(Path(folder, "H.npy"), rayleigh(0, 8, 256, 16))
    solve = "solve", f"{folder}/H.npy", "--axes", "user,carrier,antenna", "--power", "2560"
    for backend in BACKENDS:
        seconds = [command(*solve, "--time-limit", "4", "--backend", backend) for _ in range(3)]
        row(f"`solve --time-limit 4` on {backend}", ", ".join(f"{own:.1f}" for own in seconds))
    # Any cache beside the package would be read, so this compiles a copy without one.
    sources = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(miso.__file__).parent, Path(folder, "pyomo_miso"), ignore=sources)
    with chdir(folder):
        row("`compile`, into an empty cache", f"{command('compile'):.1f}")
