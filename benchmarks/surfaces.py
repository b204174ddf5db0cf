"""Sum rates through a surface with Rayleigh hops, for 4 users: large surfaces, and binary ones."""

import argparse
import resource
from itertools import product

import numpy as np
import pyomo.environ as pyo
from common import header, misobb, rayleigh, row, timed

import pyomo_miso as miso
from pyomo_miso.arrays import Array

USERS = 4
DRAWS = 3


def cascade(seed: int, elements: int, antennas: int) -> Array:
    """With random phases, each entry of the channel then has the mean power 1."""
    first_hop, second_hop = (
        rayleigh(seed, elements, antennas),
        rayleigh(100 + seed, USERS, elements),
    )
    return second_hop[..., None] * first_hop / np.sqrt(elements)


def continuous(sizes: list[int]) -> None:
    """8 antennas and no direct path. The sizes rise, so the peak memory is that of the last."""
    header(["Elements", "Power, dB", "Draw", "Value", "Gap", "Nodes", "Seconds", "Peak MB"])
    for elements, power_db, seed in product(sorted(sizes), (0, 10), range(DRAWS)):
        paths = cascade(seed, elements, 8)
        model = miso.broadcast_channel(np.zeros((USERS, 8)), 10 ** (power_db / 10), cascade=paths)
        value, bound, nodes, seconds = misobb(model, time_limit=20)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        figures = f"{value:.3f}", f"{bound / value - 1:.1%}", nodes, f"{seconds:.1f}"
        row(elements, power_db, seed, *figures, f"{megabytes:.0f}")


def binary_model(seed: int, elements: int) -> tuple[pyo.ConcreteModel, Array, Array]:
    """4 antennas at 10 dB, with a direct path that is as strong as the surface at random phases."""
    direct, paths = rayleigh(200 + seed, USERS, 4), cascade(seed, elements, 4)
    return miso.broadcast_channel(direct, 10, cascade=paths, phase_levels=2), direct, paths


def enumerated() -> None:
    header(["Draw", "Value", "Seconds", "Best of all 256 settings", "Seconds for those"])
    settings = np.array(list(product([1, -1], repeat=8)))
    for seed in range(DRAWS):
        model, direct, paths = binary_model(seed, 8)
        value, bound, _, seconds = misobb(model, time_limit=60)
        channels = direct + np.einsum("sm,kmn->skn", settings, paths)
        each, of_all = timed(miso.optima, channels, 10, workers=0, progress=False)
        assert each.value.max() <= bound <= value + 1e-3 and value <= each.bound.max()
        row(seed, f"{value:.4f}", f"{seconds:.2f}", f"{each.value.max():.4f}", f"{of_all:.2f}")


def binary(sizes: list[int]) -> None:
    header(["Binary elements", "Seconds for each draw, or the gap left"])
    for elements in sizes:
        cells = []
        for seed in range(DRAWS):
            value, bound, _, seconds = misobb(binary_model(seed, elements)[0], time_limit=60)
            is_closed = bound - value <= 1e-3
            cells.append(f"{seconds:.1f}" if is_closed else f"gap {bound / value - 1:.1%}")
        row(elements, ", ".join(cells))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--continuous", type=int, nargs="*", default=[64, 640], help="elements")
parser.add_argument("--binary", type=int, nargs="*", default=[12, 20, 28, 36], help="likewise")
arguments = parser.parse_args()
if arguments.continuous:
    continuous(arguments.continuous)
if arguments.binary:
    enumerated()
    binary(arguments.binary)
