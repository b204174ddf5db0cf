"""The mean optimum of 5,000 ray-traced channels, beside the means that were published for them.

The data is the test set of LINZHU-PolyU/Scalable-Precoding-MU-MIMO (MIT): 3 users, 16 antennas, a
total power of 1 and a noise power of 0.1.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import header, row, timed

import pyomo_miso as miso

PUBLISHED = {
    "WMMSE": 11.8894,
    "Graph attention network": 10.6731,
    "Earlier network": 10.5720,
    "Zero forcing": 10.5098,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path, help="holds H_test.npy and W_gat_first_1000.npy")
folder = parser.parse_args().folder
H = np.load(folder / "H_test.npy")
found, seconds = timed(miso.optima, H, 1, noise=0.1, progress=False)
assert (found.status == "optimal").all()
best = found.value.mean()
print(f"{len(H)} optima in {seconds:.1f} s: mean {best:.4f}, mean bound {found.bound.mean():.4f}")

header(["Method", "Mean sum rate", "Short by, bit", "Share of the optimum"])
for name, mean in PUBLISHED.items():
    row(f"{name}, as published", f"{mean:.4f}", f"{best - mean:.4f}", f"{mean / best:.2%}")
with tempfile.TemporaryDirectory() as scratch:
    settings = {"noise": 0.1, "progress": False}
    own = miso.sweep(H, 0, ["wmmse", "zf"], store=f"{scratch}/a.db", **settings).dataframe()
    network = miso.Beamformers(folder / "W_gat_first_1000.npy", "sample,antenna,user", rescale=True)
    first = miso.sweep(H[:1000], 0, network, store=f"{scratch}/b.db", **settings).dataframe()
for name, values in own.groupby("method").value:
    assert (values.to_numpy() <= found.bound).all()
    mean = values.mean()
    row(f"`{name}` of pyomo-miso", f"{mean:.4f}", f"{best - mean:.4f}", f"{mean / best:.2%}")
assert (first.value <= found.bound[:1000]).all()
share = first.value.sum() / found.value[:1000].sum()
print(f"\nOn the first 1,000 channels, the network's stored outputs reach {share:.2%}.")
