"""Optimal labels for 100,000 channels of 4 x 4 at 10 dB: by `optima`, and by a sweep and exports.

Each step is a process of its own. Its memory is the peak of the resident sizes of that process and
all its children together. At the end, all labels are evaluated again in NumPy.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import h5py
import numpy as np
import psutil
from common import header, rayleigh, row
from scipy.io import loadmat

POWER = 10
OPTIMA = (
    "import numpy as np, pyomo_miso as miso\n"
    f"found = miso.optima(np.load('H.npy'), {POWER}, progress=False)\n"
    "np.savez('optima.npz', beamformers=found.beamformers, value=found.value, bound=found.bound)"
)
SWEEP = (
    f"sweep H.npy --axes sample,user,antenna --power {POWER} --backend native --quiet --out s.db"
)
STEPS = {"miso.optima": ["-c", OPTIMA], "sweep": ["-m", "pyomo_miso", *SWEEP.split()]}
for suffix in ("npz", "mat", "h5"):
    STEPS[f"export as .{suffix}"] = ["-m", "pyomo_miso", "export", "s.db", "--out", f"l.{suffix}"]


def measure(words: list[str]) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of a Python command."""
    started = time.perf_counter()
    process = psutil.Popen([sys.executable, *words], stdout=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in family))
        time.sleep(0.1)
    assert process.returncode == 0
    return time.perf_counter() - started, peak / 1e6


def error_of(labels: dict[str, np.ndarray], H: np.ndarray) -> float:
    """Check the power, the phases and the gaps, and return the largest error of a value."""
    beams = np.reshape(labels["beamformers"], H.shape)
    value, bound = np.ravel(labels["value"]), np.ravel(labels["bound"])
    amplitudes = H @ beams.swapaxes(1, 2)
    own = np.einsum("skk->sk", amplitudes)
    total = 1 + (abs(amplitudes) ** 2).sum(2)
    assert (abs(own - abs(own)) < 1e-9).all() and (bound - value <= 1e-3).all()
    assert ((abs(beams) ** 2).sum((1, 2)) <= POWER * (1 + 1e-8)).all()
    return float(abs(np.log2(total / (total - abs(own) ** 2)).sum(1) - value).max())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("count", nargs="?", type=int, default=100_000)
channels = rayleigh(0, parser.parse_args().count, 4, 4)
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    np.save("H.npy", channels)
    header(["Step", "Seconds", "Peak MB"])
    for name, words in STEPS.items():
        seconds, megabytes = measure(words)
        row(name, f"{seconds:.1f}", f"{megabytes:.0f}")
    with h5py.File("l.h5") as hdf5:
        files = np.load("optima.npz"), np.load("l.npz"), loadmat("l.mat"), hdf5
        error = max(error_of(labels, channels) for labels in files)
    print(f"\nThe study's file has {os.path.getsize('s.db') / 1e6:.0f} MB.")
print(f"In NumPy the labels' values are off by at most {error:.1e} bit.")
