"""Certified optima of rate splitting, beside the published results of local methods."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import header, misobb, row
from scipy.io import loadmat

import pyomo_miso as miso


def optima(channels: Any, alpha: float) -> Any:
    """[value, bound or seconds, channel] at 20 dB, each closed to 1e-4 and verified."""
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        for H in channels:
            model = miso.broadcast_channel(H, 100, alpha=alpha, rate_splitting=True)
            proof = Path(folder) / "proof.npz"
            value, bound, _, seconds = misobb(
                model, backend="native", abs_gap=1e-4, certificate=proof, time_limit=60
            )
            assert bound - value <= 1e-4 and miso.verify(proof)
            runs.append((value, bound, seconds))
    return np.transpose(runs)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sum_rate", type=Path, help="RSMA22_test.mat of YijieLinaMao/RSBNN")
parser.add_argument("max_min", type=Path, help="holds H_equal.npy, H_weak.npy, published_means.csv")
arguments = parser.parse_args()
misobb(miso.broadcast_channel(np.eye(2), 1), backend="native")
data = loadmat(arguments.sum_rate)
channels, beams = data["channel_bs_user_complex"].T.conj(), data["beam"].transpose(2, 0, 1)
heard = abs(channels @ beams) ** 2 * 100 / (abs(beams) ** 2).sum((1, 2), keepdims=True)
private = 1 + heard[..., :2].sum(2)
published = np.log2(1 + heard[..., 2] / private).min(1)
published += np.log2(private / (private - heard[:, [0, 1], [0, 1]])).sum(1)
values, bounds, seconds = optima(channels, 0)
assert (published <= bounds).all()
print(f"Sum rate: median {np.median(seconds):.3f} s. The published points, rescaled, lie from")
print(f"{(values - published).min():.2g} to {(values - published).max():.2g} bit under the values.")
header(["Problem", "Mean optimum", "Published method", "Its mean", "Short by"])
found = [("sum rate", values.mean(), "FP-HFPI", published.mean())]
means = pd.read_csv(arguments.max_min / "published_means.csv").query("power_db == 20")
for name in ("equal", "weak"):
    best = optima(np.load(arguments.max_min / f"H_{name}.npy"), np.inf)[0].mean()
    own = means[means.channels == name].set_index("method").mean_min_rate
    methods = "rsma_sca", "rsma_wmmse", "low_complexity", "gpi_method"
    found += [(f"max-min, {name}", best, method, own[method]) for method in methods]
for problem, best, method, mean in found:
    row(problem, f"{best:.4f}", method, f"{mean:.4f}", f"{1 - mean / best:.2%}")
