"""Surfaces and arrays as papers combine them, for 4 users. Each case runs in a fresh process.

A time covers building the model, solving it and writing its certificate. That is then verified
against the model. With the folder of the public channel, its sensing curves are solved too. With
another checkout, the nodes a second are compared with those of that code.
"""

import argparse
import logging
import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from common import header, misobb, rayleigh, row, timed

import pyomo_miso as miso

USERS, DRAWS, SECONDS = 4, 3, 20
CASES = {  # the transmitters, their antennas, the elements, the power of each, and the keywords
    "One limit, at 0 dB": (1, 8, 64, 1, {}),
    "One limit": (1, 8, 64, 10, {}),
    "A limit on each antenna": (1, 8, 64, 10, {"antenna_power": 10 / 8}),
    "Cell-free, 4 stations of 2": (4, 2, 64, 10 / 4, {"serving": "all"}),
    "Efficiency, circuit power 10": (1, 8, 64, 10, {"circuit_power": 10}),
    "Efficiency, circuit power 1": (1, 8, 64, 10, {"circuit_power": 1}),
    "STAR": (1, 8, 64, 10, {"sides": [0, 1, 0, 1]}),
    "Two cells of 4 antennas": (2, 4, 64, 10, {"serving": [0, 0, 1, 1]}),
    "Four links": (4, 1, 32, 10, {"serving": [0, 1, 2, 3]}),
    "Fully connected, 32 elements": (1, 8, 32, 10, {"fully_connected": True}),
    "The same, symmetric": (1, 8, 32, 10, {"fully_connected": True, "symmetric": True}),
    "Groups of 4, 32 elements": (1, 8, 32, 10, {"group_size": 4}),
}
ARRAYS = {
    "64 antennas on 4 chains": {"chains": 4},
    "The same, with 4 phase levels": {"chains": 4, "phase_levels": 4},
    "The same, fully connected": {"chains": 4, "fully_connected": True},
}
PROBING_DB = (20, 25, 28, 30, 31)


def beside_surface(name, direct, seed):
    """At random phases, the surface gives each entry of the channel the mean power 1."""
    sites, antennas, elements, power, keywords = CASES[name]
    H = direct * rayleigh(200 + seed, sites, USERS, antennas)
    to_users = rayleigh(100 + seed, USERS, elements) / np.sqrt(elements)
    to_surface = rayleigh(seed, sites, elements, antennas)
    if sites > 1:
        return miso.cellular_network(H, power, hops=(to_users, to_surface), **keywords)
    if keywords.keys() & {"fully_connected", "group_size"}:
        return miso.broadcast_channel(H[0], power, hops=(to_users, to_surface[0]), **keywords)
    return miso.broadcast_channel(H[0], power, cascade=to_users[..., None] * to_surface, **keywords)


def hybrid(name, seed):
    return miso.broadcast_channel(rayleigh(seed, USERS, 64), 10, **ARRAYS[name])


def sensing(data, surface, probing_db):
    """The mean rate, with exactly 6.25 on each antenna and a floor on the probing power."""
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(range(USERS), antennas=16)
    H = data["direct"]
    if surface:
        m.T = miso.Scattering(20, symmetric=True) if surface == "connected" else miso.Phases(20)
        H = (
            H
            + data["to_users"]
            @ (m.T if surface == "connected" else np.diag(m.T))
            @ data["to_surface"]
        )
    beams = list(m.w.values())
    m.sent = pyo.Constraint(range(16), rule=lambda m, n: sum(abs(w[n]) ** 2 for w in beams) == 6.25)
    m.probing = pyo.Constraint(
        expr=sum(w.gain(np.ones(16)) for w in beams) >= 10 ** (probing_db / 10)
    )
    heard = [[w.gain(H[k]) for w in beams] for k in range(USERS)]
    sinr = [own[k] / (1 + sum(own[:k] + own[k + 1 :])) for k, own in enumerate(heard)]
    m.rate = pyo.Objective(expr=sum(miso.log2(1 + own) for own in sinr) / USERS, sense=pyo.maximize)
    return m


def solved(build):
    """The value, the bound, the nodes and the seconds of one certified solve."""
    with tempfile.TemporaryDirectory() as folder:
        proof = f"{folder}/proof.npz"
        model, building = timed(build)
        *found, solving = misobb(model, time_limit=SECONDS, certificate=proof)
        verdict = miso.verify(proof, against=model)
    assert verdict, verdict.message
    return *found, building + solving


def gaps_of(build):
    logging.disable(logging.WARNING)
    values, bounds, nodes, seconds = np.transpose([solved(partial(build, n)) for n in range(DRAWS)])
    gaps = ", ".join(f"{gap:.1%}" for gap in bounds / values - 1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    effort = f"{np.median(nodes):.0f}", f"{seconds.max():.1f}", f"{megabytes:.0f}"
    return f"{values.mean():.2f}", gaps, *effort


def gaps(only):
    header(["Case", "Direct path", "Mean value", "Gaps", "Median nodes", "Longest s", "Peak MB"])
    builds = [(n, d, partial(beside_surface, n, d == "yes")) for n in CASES for d in ("no", "yes")]
    builds += [(name, "", partial(hybrid, name)) for name in ARRAYS]
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, direct, build in builds:
            if only in name:
                row(name, direct, *pool.submit(gaps_of, build).result())


def curves(folder):
    data = dict(np.load(folder / "data.npz"))
    header(["Probing power, dB", "No surface", "Diagonal", "Fully connected, symmetric"])
    for probing_db in PROBING_DB:
        found = [
            solved(partial(sensing, data, own, probing_db)) for own in ("", "diagonal", "connected")
        ]
        row(probing_db, *(f"{value:.4f} to {bound:.4f}" for value, bound, *_ in found))


def print_pace(seed, node_limit):
    """Print the nodes and the seconds of the first case, after a warm-up."""
    for limit in (2, node_limit):
        model = beside_surface("One limit, at 0 dB", False, seed)
        *_, nodes, seconds = misobb(
            model, time_limit=SECONDS, **({"node_limit": limit} if limit else {})
        )
    print(nodes, seconds)


def paces(other):
    """A high node limit is never reached, but makes a search more patient."""
    header(["Search", "Draw", "Nodes a second", "Those of the other code", "Ratio"])
    for name, node_limit in {"Ending by itself": 0, "With a high node limit": 10**12}.items():
        for seed in range(DRAWS):
            command = [sys.executable, __file__, "--pace", str(seed), str(node_limit)]
            found = []
            for folder in (Path(__file__).resolve().parents[1], other):
                variables = os.environ | {"PYTHONPATH": str(folder)}
                printed = subprocess.check_output(command, env=variables, text=True)
                found.append(np.divide(*map(float, printed.split())))
            row(name, seed, f"{found[0]:.0f}", f"{found[1]:.0f}", f"{found[0] / found[1]:.1f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a text that the names of the cases must have")
    parser.add_argument("--public", type=Path, help="the folder with the public data.npz")
    parser.add_argument("--other", type=Path, help="the top folder of another checkout")
    parser.add_argument("--pace", type=int, nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.pace:
        print_pace(*arguments.pace)
    elif arguments.public:
        curves(arguments.public)
    elif arguments.other:
        paces(arguments.other)
    else:
        gaps(arguments.only)
