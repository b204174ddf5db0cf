"""The tutorial's job on 1,000 channels of 8 x 8: score a precoder, and export optimal labels."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from common import rayleigh, timed

import pyomo_miso as miso

COMMANDS = (
    "sweep H.npy --axes sample,user,antenna --power-db 10 --backend native --methods misobb "
    "--beamformers net=V.npy --beam-axes sample,user,antenna --rescale --quiet --out study.db",
    "export study.db --method misobb --out labels.npz",
    "plot study.db",
)

with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    np.save("H.npy", H := rayleigh(0, 1000, 8, 8))
    np.save("V.npy", [miso.regularized_zero_forcing(own, 10).beamformers for own in H])
    for line in COMMANDS:
        command = [sys.executable, "-m", "pyomo_miso", *line.split()]
        print(f"{line.split()[0]}: {timed(subprocess.run, command, check=True)[1]:.1f} s")
    labels = dict(np.load("labels.npz"))
beams = labels["beamformers"][:, 0]
amplitudes = H @ beams.swapaxes(1, 2)
own, total = np.einsum("skk->sk", amplitudes), 1 + (abs(amplitudes) ** 2).sum(2)
rates = np.log2(total / (total - abs(own) ** 2)).sum(1)
assert (labels["status"] == "optimal").all() and (abs(own - abs(own)) < 1e-9).all()
assert ((abs(beams) ** 2).sum((1, 2)) <= 10 * (1 + 1e-8)).all()
print(f"In NumPy the labels are off by {abs(rates - labels['value'][:, 0]).max():.1e}.")
