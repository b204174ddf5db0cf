"""Sum rates of users with several antennas, to 0.1%. Each size runs in a fresh process.

A time covers building the model, solving it, writing a certificate, and verifying that against the
model. With the folder of lsky96/gcnwmmse's example, its ten three-cell samples are solved too.
"""

import argparse
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from common import header, misobb, rayleigh, row, timed

import pyomo_miso as miso

AXES = "user,receive,antenna"
NETWORK = f"transmitter,{AXES}"
CASES = [  # the channel's shape, the SNR in dB, the streams, and the time limit
    *(((2, 2, 4), snr, None, 2) for snr in (0, 10, 20)),
    ((4, 2, 16), 10, None, 30),
    ((8, 2, 64), 10, None, 5),
    ((4, 4, 64), 10, None, 5),
    ((4, 2, 8), 10, None, 30),
    ((3, 4, 16), 10, None, 20),
    ((12, 4, 128), 10, None, 20),
    ((16, 2, 64), 10, None, 20),
    ((30, 2, 64), 10, None, 20),
    ((10, 4, 64), 10, 2, 20),
    *(((pairs, pairs, 2, antennas), 10, None, 10) for pairs in (2, 3) for antennas in (2, 4)),
    ((2, 2, 3, 3), 10, None, 10),
]


def solved(build, limit):
    """The value, the bound, the nodes and the seconds of one certified solve."""
    with tempfile.TemporaryDirectory() as folder:
        proof = f"{folder}/proof.npz"
        model, building = timed(build)
        *found, solving = misobb(model, rel_gap=1e-3, time_limit=limit, certificate=proof)
        verdict, verifying = timed(miso.verify, proof, against=model)
    assert verdict, verdict.message
    return *found, building + solving + verifying


def warm_up():
    solved(partial(miso.broadcast_channel, rayleigh(9, 2, 2, 8), 1, axes=AXES), 10)


def listed(numbers, form):
    return ", ".join(format(number, form) for number in numbers)


def cells_of(shape, snr, streams, limit):
    warm_up()
    is_broadcast, power = len(shape) == 3, 10 ** (snr / 10)
    builder = miso.broadcast_channel if is_broadcast else miso.interference_channel
    keywords = {"axes": AXES if is_broadcast else NETWORK, "streams": streams}
    channels = [rayleigh(seed, *shape) for seed in range(3)]
    found = [solved(partial(builder, H, power, **keywords), limit) for H in channels]
    values, bounds, nodes, seconds = np.transpose(found)
    gaps, over = bounds / values - 1, ""
    if is_broadcast:
        capacities = [miso.dirty_paper_capacity(H, power, axes=AXES) for H in channels]
        over = listed(capacities / values - 1, ".1%")
    name = f"{shape[0]}{'' if is_broadcast else ' pairs'} x {shape[-2]} on {shape[-1]}"
    return (
        name + f", {snr} dB" * (snr != 10) + f", {streams} streams" * bool(streams),
        limit,
        listed(seconds, ".1f"),
        listed(nodes, ",.0f").replace(", ", "; "),
        "closed" if gaps.max() <= 1e-3 else listed(gaps, ".2%"),
        over,
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f}",
    )


def three_cells(folder):
    warm_up()
    data = np.load(folder / "data.npz")
    build = partial(miso.cellular_network, power=100, serving=data["serving"], axes=NETWORK)
    values, bounds, _, seconds = np.transpose(
        [solved(partial(build, H, unit="nat"), 10) for H in data["H"]]
    )
    theirs, gaps = data["wmmse_best"][-1], bounds / values - 1
    header(["Their mean", "Our mean", "Least share of theirs", "Least bound over theirs", "Gaps"])
    row(
        f"{theirs.mean():.3f}",
        f"{values.mean():.3f}",
        f"{(values / theirs).min():.2%}",
        f"{(bounds / theirs).min() - 1:.1%}",
        f"{gaps.min():.1%} to {gaps.max():.1%}",
    )
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"\nAt most {seconds.max():.1f} s and {megabytes:.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="holds data.npz")
    arguments = parser.parse_args()
    header(["Case", "Limit", "Seconds", "Nodes", "Gaps", "The capacity's gaps", "Peak MB"])
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
        for case in CASES:
            row(*fresh.submit(cells_of, *case).result())
    if arguments.folder:
        three_cells(arguments.folder)
