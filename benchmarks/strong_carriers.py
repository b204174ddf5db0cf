"""Ray-traced OFDM channels at SNRs of up to 85 dB: 4 users, 16 antennas, and the default gap.

The data is `Paths.cfr` of sionna-rt on its Munich scene, with 64 carriers that are 360 kHz apart.
"""

import argparse
from pathlib import Path

import numpy as np
from common import header, misobb, row

import pyomo_miso as miso

NOISE = 10**-19.7 * 360e3

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds cfr.npy")
H = np.load(parser.parse_args().folder / "cfr.npy")[:4, 0, 0, :, 0].swapaxes(1, 2).astype(complex)
misobb(miso.broadcast_channel(np.eye(2), 1), backend="native")
header(["Carriers", "Watts", "Backend", "Value", "Gap", "Nodes", "Seconds"])
for step, watts, backend in (8, 0.5, "native"), (4, 1, "native"), (4, 1, "scs"), (1, 1, "native"):
    model = miso.broadcast_channel(H[:, ::step], watts, noise=NOISE)
    value, bound, nodes, seconds = misobb(model, backend=backend, time_limit=60)
    row(64 // step, watts, backend, f"{value:.3f}", f"{bound - value:.2g}", nodes, f"{seconds:.2f}")
