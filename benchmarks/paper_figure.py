"""The paper's Fig. 1 on a seeded Rayleigh draw; with --draws, its findings over many draws."""

import argparse

import numpy as np
import pyomo.environ as pyo
from common import header, rayleigh, row
from tqdm import tqdm

import pyomo_miso as miso
from pyomo_miso.analysis.drawing import COLOURS, new_figure, save
from pyomo_miso.base.arrays import Array

PRICES = (1e-5, 1.0)


def measure(H: Array, decibels: float, backend: str) -> list[float]:
    """Lower bound, upper bound, capacity, the two pricing rates, and whether those converged."""
    model = miso.broadcast_channel(H, power := 10 ** (decibels / 10))
    best = pyo.SolverFactory("misobb").solve(model, abs_gap=1e-3, backend=backend)
    pyo.assert_optimal_termination(best)
    pricing = pyo.SolverFactory("misopricing", mode="printed", initial_interference=1)
    runs = [pricing.solve(model, initial_prices=price) for price in PRICES]
    return [
        best.problem.lower_bound,
        best.problem.upper_bound,
        miso.dirty_paper_capacity(H, power),
        *(run.problem.lower_bound for run in runs),
        *(run.extra_info.converged for run in runs),
    ]


def draw(powers: Array, table: Array, seed: int, path: str) -> None:
    lower, upper, capacity, *rest = table.T
    figure = new_figure(8.4, 3.7)
    rates, losses = figure.subplots(1, 2)
    rates.plot(powers, capacity, "--", color=COLOURS[3], label="dirty-paper coding")
    rates.plot(powers, upper, color=COLOURS[0], label="misobb, upper bound")
    rates.plot(powers, lower, "k|", markersize=7, label="misobb, lower bound")
    for k, (label, marker) in enumerate((("$10^{-5}$", "o"), ("1", "s"))):
        style = {"color": COLOURS[1 + k], "marker": marker, "markersize": 3.5, "linewidth": 0.9}
        rates.plot(powers, rest[k], fillstyle="none", label=f"Algorithm 1, prices {label}", **style)
        losses.plot(powers, upper - rest[k], fillstyle="none", **style)
        if (open_ := rest[2 + k] == 0).any():
            label = "" if losses.get_legend_handles_labels()[1] else "not converged"
            losses.plot(powers[open_], (upper - rest[k])[open_], "kx", label=label)
            losses.legend()
    rates.set(ylabel="Sum rate (bit/s/Hz)", ylim=(0, None))
    losses.set(ylabel="Algorithm 1 under the bound (bit/s/Hz)")
    rates.legend()
    for axes in (rates, losses):
        axes.set(xlabel="Total power (dB)", xlim=(0, 40))
        axes.grid(alpha=0.3)
    figure.suptitle(f"4 users, 4 antennas, noise 1; a Rayleigh draw (seed {seed})", fontsize=11)
    save(figure, path)


def findings(powers: Array, table: Array) -> None:
    """`table` is [draw, power, quantity]."""
    best, capacity, priced = table[..., 0], table[..., 2], table[..., 3:5]
    share = priced / best[..., None]
    header(
        [
            "dB",
            "Optimum",
            "Dirty-paper gain",
            "Mean share, 1e-5",
            "Mean share, 1",
            "Within 1%, 1e-5",
            "Within 1%, 1",
            "The two differ by 1%",
            "Both 5% short",
            "Converged",
        ]
    )
    for k, power in enumerate(powers):
        here = share[:, k]
        parts = (
            *here.mean(0),
            *(here >= 0.99).mean(0),
            (np.ptp(here, axis=1) > 0.01).mean(),
            (here.max(1) < 0.95).mean(),
            table[:, k, 5:].mean(),
        )
        gain = (capacity - best)[:, k].mean()
        row(power, f"{best[:, k].mean():.2f}", f"{gain:.2f}", *(f"{x:.0%}" for x in parts))
    header(["From 30 to 40 dB", "Mean streams' worth of slope", "Draws half a stream short"])
    curves = {"optimum": best, "prices 1e-5": priced[..., 0], "prices 1": priced[..., 1]}
    slopes = {name: (c[:, -1] - c[:, -3]) / np.log2(10) for name, c in curves.items()}
    for name, slope in slopes.items():
        row(name, f"{slope.mean():.2f}", f"{(slope < slopes['optimum'] - 0.5).mean():.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", nargs="?", default="paper_figure.png")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, help="print a table over this many draws instead")
    parser.add_argument("--backend", default="scs")
    arguments = parser.parse_args()
    powers, draws = np.arange(0, 41, 5 if arguments.draws else 1), arguments.draws or 1
    jobs = [(rayleigh(arguments.seed + d, 4, 4), power) for d in range(draws) for power in powers]
    table = np.array([measure(*job, arguments.backend) for job in tqdm(jobs, unit="power")])
    if arguments.draws:
        findings(powers, table.reshape(draws, len(powers), -1))
    else:
        draw(powers, table, arguments.seed, arguments.figure)
