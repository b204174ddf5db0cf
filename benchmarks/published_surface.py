"""The weighted sum rate through a surface of 100 elements, beside the means of its authors.

The data is the 100 draws behind figure 4 of guohuayan/WSR-maximization-for-RIS-system, with 4 users
and 4 antennas. Each solve has 10 s, and writes a certificate, which is verified afterwards.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import header, row

import pyomo_miso as miso

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds channels.npz")
    parser.add_argument("--samples", type=int, default=100)
    arguments = parser.parse_args()
    data = np.load(arguments.folder / "channels.npz")
    direct, first_hop, second_hop = (
        data[name][: arguments.samples]
        for name in ("direct", "station_to_surface", "surface_to_user")
    )
    with tempfile.TemporaryDirectory() as folder:
        study = miso.sweep(
            direct,
            [0],
            ["misobb", "alternating", "random_phases", "no_surface"],
            cascade=second_hop[..., None] * first_hop[:, None],
            weights=data["weights"],
            unit="nat",
            time_limit=10,
            certificates=True,
            store=Path(folder, "study.db"),
        )
        verdict = study.verify()
        solves = study.dataframe()
    print(verdict.message)
    assert verdict

    header(["Method", "Solves with a point", "Mean value", "Mean seconds", "Longest seconds"])
    for method, own in solves.groupby("method", sort=False):
        times = f"{own.seconds.mean():.2f}", f"{own.seconds.max():.2f}"
        row(method, own.value.count(), f"{own.value.mean():.4f}", *times)
    proved = solves[solves.method == "misobb"]
    gaps = proved.bound / proved.value - 1
    print(f"\nMean bound {proved.bound.mean():.4f}; gaps from {gaps.min():.1%} to {gaps.max():.1%}")
