"""Scenarios with each kind of hardware, and their channels written out by hand."""

import numpy as np

import pyomo_miso as miso
from pyomo_miso.scenarios.scenario import Kind, Scenario
from tests.support.reference import rayleigh

H, CELLS = rayleigh(0, 3, 5), rayleigh(1, 3, 3, 2)
C, R, G = rayleigh(2, 3, 4, 5), rayleigh(3, 3, 4), rayleigh(4, 4, 5)
FROM_CELLS = {"hops": (R, rayleigh(5, 3, 4, 2))}
CASES = {
    "phases": (Kind.BROADCAST, H, {"cascade": C, "phase_levels": 4}),
    "STAR": (Kind.BROADCAST, H, {"cascade": C, "sides": [0, 1, 0]}),
    "absorbing": (Kind.BROADCAST, H, {"hops": (R, G), "absorbing": True}),
    "three sides": (Kind.BROADCAST, H, {"hops": (R, G), "sides": [2, 0, 0], "phase_levels": 2}),
    "connected": (Kind.BROADCAST, H, {"hops": (R, G), "fully_connected": True}),
    "groups": (Kind.BROADCAST, H, {"hops": (R, G), "group_size": 2, "symmetric": True}),
    "subarrays": (Kind.BROADCAST, H, {"chains": 2, "phase_levels": 8}),
    "network": (Kind.BROADCAST, H, {"chains": 2, "fully_connected": True}),
    "pairs": (Kind.INTERFERENCE, CELLS, {"cascade": rayleigh(6, 3, 3, 4, 2)}),
    "cells": (Kind.CELLS, CELLS, FROM_CELLS | {"serving": [2, 0, 2], "group_size": 2}),
    "cell-free": (Kind.CELLS, CELLS, FROM_CELLS | {"serving": "all", "sides": [0, 1, 1]}),
}
DEMANDS = {"noise": [1, 2, 0.5], "weights": [1, 3, 2]}
BUILDERS = {
    Kind.BROADCAST: miso.broadcast_channel,
    Kind.INTERFERENCE: miso.interference_channel,
    Kind.CELLS: miso.cellular_network,
}


def scenario_of(name, **further):
    kind, direct, keywords = CASES[name]
    return Scenario.of(kind, direct, 2, **DEMANDS, **keywords, **further)


def drawn_phases(hardware):
    return hardware.nearest(rayleigh(7, *hardware.shape))


def shifters_by_hand(phases, chains):
    """The matrix [antenna, chain] of a hybrid array."""
    if phases.ndim == 2:
        return phases
    matrix = np.zeros((len(phases), chains), dtype=complex)
    for chain, block in enumerate(np.array_split(np.arange(len(phases)), chains)):
        matrix[block, chain] = phases[block] / np.sqrt(len(block))
    return matrix


def channel_by_hand(direct, phases, keywords):
    if "chains" in keywords:
        return direct @ shifters_by_hand(phases, keywords["chains"])
    rows = []
    for k in range(direct.shape[-2]):
        own = phases[keywords["sides"][k]] if "sides" in keywords else phases
        if "cascade" in keywords:
            rows.append(own @ keywords["cascade"][..., k, :, :])
        else:
            to_users, to_surface = keywords["hops"]
            rows.append(to_users[k] @ (np.diag(own) if own.ndim == 1 else own) @ to_surface)
    return direct + np.stack(rows, axis=-2)
