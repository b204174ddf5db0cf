"""Sum rates for 4 users through a surface with Rayleigh hops: large ones, and those that close."""

import argparse
import resource
from itertools import product

import numpy as np
import pyomo.environ as pyo
from common import header, misobb, rayleigh, row, timed

import pyomo_miso as miso
from pyomo_miso.base.arrays import Array

USERS = 4
DRAWS = 3


def cascade(seed: int, elements: int, antennas: int) -> Array:
    """With random phases, each entry of the channel then has the mean power 1."""
    first_hop, second_hop = (
        rayleigh(seed, elements, antennas),
        rayleigh(100 + seed, USERS, elements),
    )
    return second_hop[..., None] * first_hop / np.sqrt(elements)


def large(sizes: list[int]) -> None:
    """8 antennas and no direct path. The sizes rise, so the peak memory is that of the last."""
    header(["Elements", "Power, dB", "Mean value", "Gaps", "Median nodes", "Longest s", "Peak MB"])
    for elements, power_db in product(sorted(sizes), (0, 10, 20)):
        direct, power = np.zeros((USERS, 8)), 10 ** (power_db / 10)
        models = (
            miso.broadcast_channel(direct, power, cascade=cascade(seed, elements, 8))
            for seed in range(DRAWS)
        )
        values, bounds, nodes, seconds = np.transpose([misobb(m, time_limit=20) for m in models])
        gaps = ", ".join(f"{gap:.1%}" for gap in bounds / values - 1)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        effort = f"{np.median(nodes):.0f}", f"{seconds.max():.1f}", f"{megabytes:.0f}"
        row(elements, power_db, f"{values.mean():.2f}", gaps, *effort)


def with_direct_path(
    seed: int, elements: int, levels: int | None
) -> tuple[pyo.ConcreteModel, Array, Array]:
    """4 antennas at 10 dB. The direct path is as strong as the surface at random phases."""
    direct, paths = rayleigh(200 + seed, USERS, 4), cascade(seed, elements, 4)
    return miso.broadcast_channel(direct, 10, cascade=paths, phase_levels=levels), direct, paths


def enumerated() -> None:
    header(["Draw", "Value", "Seconds", "Best of all 256 settings", "Seconds for those"])
    settings = np.array(list(product([1, -1], repeat=8)))
    for seed in range(DRAWS):
        model, direct, paths = with_direct_path(seed, 8, levels=2)
        value, bound, _, seconds = misobb(model, time_limit=60)
        channels = direct + np.einsum("sm,kmn->skn", settings, paths)
        each, of_all = timed(miso.optima, channels, 10, workers=0, progress=False)
        assert each.value.max() <= bound <= value + 1e-3 and value <= each.bound.max()
        row(seed, f"{value:.4f}", f"{seconds:.2f}", f"{each.value.max():.4f}", f"{of_all:.2f}")


def closing(levels: int | None, sizes: list[int]) -> None:
    for elements in sizes:
        cells = []
        for seed in range(DRAWS):
            model, _, _ = with_direct_path(seed, elements, levels)
            value, bound, _, seconds = misobb(model, time_limit=60)
            gap = "" if bound - value <= 1e-3 else f" (gap {bound / value - 1:.2%})"
            cells.append(f"{seconds:.1f}{gap}")
        row(levels or "any", elements, ", ".join(cells))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--large", type=int, nargs="*", default=[64, 640], help="numbers of elements")
parser.add_argument("--binary", type=int, nargs="*", default=[20, 44, 56, 68], help="likewise")
parser.add_argument("--quaternary", type=int, nargs="*", default=[12, 24], help="with 4 levels")
parser.add_argument("--continuous", type=int, nargs="*", default=[6, 12], help="with any phase")
arguments = parser.parse_args()
large(arguments.large)
enumerated()
header(["Levels", "Elements", "Seconds for each draw"])
closing(2, arguments.binary)
closing(4, arguments.quaternary)
closing(None, arguments.continuous)
