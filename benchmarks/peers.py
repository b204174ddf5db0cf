"""Every backend and every peer on the same Rayleigh draws, with a plot of time against users.

A cell is the median over the draws. A method leaves once that median is past the time limit, and
its last cell gives the median gap that was left. All answers are checked against each other.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from common import header, misobb, rayleigh, row, timed
from rivals import mixed_monotonic, rate_space, scip

import pyomo_miso as miso
from pyomo_miso.analysis.drawing import COLOURS, add_legends, new_figure, save, style_of
from pyomo_miso.base.arrays import Array

Method = Callable[[Array, float, float, float], tuple[float, float]]


def ours(H: Array, power: float, gap: float, limit: float, **options: str) -> tuple[float, float]:
    build = miso.broadcast_channel if H.ndim == 2 else miso.interference_channel
    options = {"bound": "levels"} | options
    return misobb(build(H, power), abs_gap=gap, time_limit=limit, **options)[:2]


def monotonic(H: Array, power: float, gap: float, limit: float) -> tuple[float, float]:
    return mixed_monotonic.solve(power * abs(H[..., 0]) ** 2, gap, limit)[:2]


METHODS: dict[str, Method] = {
    "native": partial(ours, backend="native"),
    "SCS": ours,
    "Clarabel": partial(ours, backend="clarabel"),
    "monotone bound": partial(ours, bound="monotone"),
    "SCIP": scip.solve,
    "rate space": rate_space.solve,
    "mixed-monotonic": monotonic,
}


def race(
    axes: object, names: list[str], channels: dict[int, list[Array]], power: float, gap: float
) -> None:
    limit, curves, running = arguments.limit, {name: {} for name in names}, set(names)
    for name in names:
        METHODS[name](next(iter(channels.values()))[0], power, gap, 0.1)
    header(["Users", *names])
    for users, draws in channels.items():
        cells, answers = dict.fromkeys(names, ""), []
        for name in (name for name in names if name in running):
            runs = [timed(METHODS[name], H, power, gap, limit) for H in draws]
            answers.append(found := np.array([answer for answer, _ in runs]))
            left = found[:, 1] - found[:, 0]
            seconds = np.median(np.where(left <= 1.001 * gap, [s for _, s in runs], np.inf))
            if seconds < np.inf:
                cells[name], curves[name][users] = f"{seconds:.3g} s", seconds
            else:
                cells[name] = f"gap {np.median(left):.2g}"
                running.remove(name)
                axes.plot(users, limit, "x", color=COLOURS[list(METHODS).index(name)], alpha=0.8)
                curves[name][users] = limit
        if answers:
            assert (np.max(answers, 0)[:, 0] <= np.min(answers, 0)[:, 1] + 1e-4).all()
            row(users, *cells.values())
    for name, curve in curves.items():
        k, closed = list(METHODS).index(name), [s < limit for s in curve.values()]
        style = style_of(k) | {"markevery": closed}
        axes.semilogy(list(curve), list(curve.values()), label=name, **style)
    axes.axhline(limit, color="grey", linestyle=":", label="limit (x: still open)")
    axes.set(xlabel="Users", ylabel="Median seconds", xticks=list(channels))
    axes.grid(alpha=0.3)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("figure", nargs="?", default="peers.png")
parser.add_argument("--limit", type=float, default=20, help="seconds a solve")
parser.add_argument("--draws", type=int, default=3)
arguments = parser.parse_args()
figure, seeds = new_figure(9, 3.8), range(arguments.draws)
left, right = figure.subplots(1, 2)
left.set_title("Broadcast, as many antennas as users; 10 dB, gap 0.001", fontsize=10)
right.set_title("Single-antenna links; 20 dB, gap 0.01", fontsize=10)
square = {k: [rayleigh(s, k, k) for s in seeds] for k in (2, 3, 4, 6, 8, 10, 12, 14, 16)}
race(left, list(METHODS)[:-1], square, 10, 1e-3)
links = {k: [rayleigh(s, k, k, 1) for s in seeds] for k in range(4, 33, 4)}
race(right, ["native", "SCS", "mixed-monotonic"], links, 100, 0.01)
add_legends([left, right], may_grow=True)
save(figure, arguments.figure)
