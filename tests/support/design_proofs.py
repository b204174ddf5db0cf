"""Certificates of format 8: samples, searches, and some that are made by hand around a point.

Uplink-downlink duality gives the beams that are best on one channel at some prices of the rows.
The limits are then set to what those beams use. So the bound of that one choice is exact.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import pyomo_miso as miso
from pyomo_miso.base.clock import Clock
from pyomo_miso.certificate.misocheck.designed import format8
from pyomo_miso.certificate.misocheck.designed.bound import LeafBounds
from pyomo_miso.certificate.misocheck.designed.region import Region
from pyomo_miso.certificate.misocheck.tree import DESIGNED, Leaves
from pyomo_miso.forms.designed import certifying
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.forms.designed.engine.record import search_arrays
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST
from pyomo_miso.forms.designed.engine.solver import solve_designed
from pyomo_miso.scenarios.panels import Connected
from pyomo_miso.search.run import Settings
from tests.support.hardware import problem_of, rayleigh

PROBLEMS = {
    "cells": ("two panels", "cells"),
    "ceiling": ("absorbing", "ceiling"),
    "radar": ("binary star", "radar"),
    "equations": ("network", "exact antennas"),
}
"""The samples in tests/data that a search of `problem_of` gave."""


def _connected(power):
    rng = np.random.default_rng(0)
    hops = rayleigh(rng, 2, 4), rayleigh(rng, 4, 2)
    keywords = {"group_size": 2, "symmetric": True, "circuit_power": 2.0, "antenna_power": 3.0}
    return miso.broadcast_channel(rayleigh(rng, 2, 2), power, hops=hops, **keywords)


def _hybrid(power):
    H = rayleigh(np.random.default_rng(0), 2, 4)
    return miso.broadcast_channel(H, power, chains=2, phase_levels=4)


MODELS = {"connected": _connected, "hybrid": _hybrid}
"""The samples in tests/data that these models gave, at the power 10."""


class Made(NamedTuple):
    arrays: dict  # its tree is one leaf, and it claims no bound
    place: np.ndarray  # [axis] of its point
    top: np.ndarray  # [axis] without symmetries
    value: float


def drawn_place(design, rng):
    """Coordinates [axis] of the design, and their tops."""
    if isinstance(design, Selection):
        return 1.0 * (rng.permutation(design.count) < design.limits[0]), np.ones(design.count)
    place, top = [], []
    for panel in getattr(design, "panels", ()):
        if not isinstance(panel, Connected):
            angles = (panel.sides + panel.absorbing) * panel.elements
            turns = rng.random(angles)
            place += [*(np.floor(turns * panel.levels) if panel.levels else turns)]
            place += [*rng.random(angles - panel.elements)]
            top += [(panel.levels or 2) - 1] * angles + [1] * (angles - panel.elements)
    return np.array(place), np.array(top, dtype=float)


def choice_at(design, place, rng):
    """The choice at some coordinates, and its separate elements' coefficients on all sides."""
    if isinstance(design, Selection):
        return place, np.zeros(0)
    if isinstance(design, Network):
        return design.first_choices(rng)[0], np.zeros(0)
    choice, centres = [], []
    for panel in design.panels:
        if isinstance(panel, Connected):
            choice += [*panel.random(rng, 1)[0]]
            continue
        sides = panel.sides + panel.absorbing
        own, place = np.split(place, [(2 * sides - 1) * panel.elements])
        angles, splits = np.split(own.reshape(-1, panel.elements), [sides])
        ones = np.ones((1, panel.elements))
        sines = np.vstack([ones, np.sin(splits * np.pi / 2).cumprod(0)])
        amplitudes = sines * np.vstack([np.cos(splits * np.pi / 2), ones])
        coefficients = (amplitudes * np.exp(2j * np.pi * angles / (panel.levels or 1))).ravel()
        centres += [*coefficients]
        choice += [*coefficients[: panel.size]]
    return np.array(choice), np.array(centres)


def cost_matrices(rows, y):
    """Z [stream, antenna, antenna]"""
    probed = np.einsum("r,rjp,pm,pn->jmn", y, rows.on_probes, rows.probes.conj(), rows.probes)
    return probed + np.tensordot(y, rows.on_antennas, 1)[..., None] * np.eye(rows.probes.shape[1])


def drawn_multipliers(problem, rng, singular=0.5):
    """Any y [row]. A floor on sensing takes all but the part `singular` of the least eigenvalue."""
    rows = problem.rows
    y = rng.uniform(0.5, 2, len(rows.limit))
    y[COST], y[CONSUMED] = 1.0, 0.1 * problem.is_ratio
    y[2:] *= 10 if rows.on_probes[COST].any() else 1
    if rows.on_probes[-1].any():
        y[-1] = y[2] / rows.probes.size * (1 - singular)
    return y


def dual_beams(problem, H, y, uplink):
    """Beams [antenna, stream] for the channels H [stream, receiver, antenna], and their W."""
    users = problem.users
    on_users = np.where(problem.wants, 0.0, uplink[:, None])
    prices = np.vstack([on_users, np.tensordot(y, problem.rows.on_listeners, 1).T])
    matrices = cost_matrices(problem.rows, y) + np.einsum("kj,jkm,jkn->jmn", prices, H.conj(), H)
    own = H[range(users), range(users)]
    directions = np.linalg.solve(matrices[:users], own.conj()[..., None])[..., 0]
    gains = (own * directions).sum(1).real
    heard = abs(np.einsum("jkn,jn->kj", H[:users, :users], directions)) ** 2
    balance = np.where(np.eye(users), heard / (uplink * gains), -heard)
    beams = np.zeros((H.shape[2], problem.streams), dtype=complex)
    beams[:, :users] = directions.T * np.sqrt(np.linalg.solve(balance, np.ones(users)))
    prices[range(users), range(users)] = -1 / gains
    return beams, -prices * np.einsum("jkn,nj->kj", H, beams)


def search_of(problem, W, y, centres, rng):
    """The arrays of one proof. Connected panels get full bases, and prices at random."""
    design, rows = problem.design, problem.rows
    panels = getattr(design, "panels", ())
    connected = [panel for panel in panels if isinstance(panel, Connected)]
    bases, prices = [], []
    for panel in np.repeat(connected, 2):
        bases += [*np.linalg.qr(rayleigh(rng, *panel.shape))[0].ravel()]
        roots = rayleigh(rng, *panel.shape) / 4 + np.eye(panel.group_size)
        prices += [*(roots @ roots.conj().swapaxes(1, 2)).ravel() / panel.size]
    elements = sum(panel.elements for panel in panels if panel not in connected)
    is_charging = (rows.on_probes >= 0).all((1, 2)) & (np.arange(len(y)) > CONSUMED)
    return {
        "budget": np.tile(1.0 * is_charging, (problem.streams, 1)),
        "axis": np.array([DESIGNED]),
        "point": np.zeros(1),
        "proof": np.zeros(1, dtype=int),
        "weights": W[None],
        "multipliers": y[None],
        "shares": np.append(1.0, np.full(elements, 1e-14))[None],
        "centres": centres[None] + 0j,
        "ranks": np.array([[panel.group_size] * 2 for panel in connected], int).reshape(-1, 2),
        "symmetrised": np.array([panel.symmetric for panel in connected], dtype=int),
        "bases": np.array(bases, dtype=complex),
        "group_prices": np.array([prices], dtype=complex),
        "prices": np.zeros((1, len(getattr(design, "limits", ())))),
        "lifts": np.zeros((1, problem.users)),
    }


def arrays_of(problem, W, y, centres, rng, point=None):
    value = problem.value(point) if point else -np.inf
    arrays = certifying.problem_arrays(problem) | certifying.point_arrays(problem, point)
    arrays |= search_of(problem, W, y, centres, rng)
    arrays |= {"value": np.array(value), "bound": np.array(np.inf), "upper": np.zeros(0)}
    certificate = format8.read(arrays)
    return arrays | {"upper": Region(certificate.problem, arrays["budget"]).tops(np.zeros(0))[0]}


def made(hardware, demand, seed=0, uplink=2.0, singular=0.5, **sizes):
    """A certificate whose multipliers are those of its own point."""
    rng = np.random.default_rng(seed)
    problem = problem_of(hardware, demand, seed, **sizes)
    design = problem.design
    if isinstance(design, Network):  # it can then send any beams
        design = replace(design, chains=design.shape[-1])
    place, top = drawn_place(design, rng)
    choice, centres = choice_at(design, place, rng)
    y = drawn_multipliers(problem, rng, singular)
    problem = replace(problem, design=design)
    H = design.channels(choice)[problem.site]
    beams, W = dual_beams(problem, H, y, uplink * rng.uniform(0.5, 1, problem.users))
    point = Point(beams, choice)
    amplitudes = problem.amplitudes(point)
    sinr = problem.sinr(amplitudes)
    heard, switches = amplitudes[problem.users :], design.switches(choice)
    usage, _ = problem.rows.usage(problem.sent(point), heard, switches)
    problem.rows.limit[2:] = usage[2:]
    if not problem.rewards:
        problem = replace(problem, floor=sinr)
    elif len(problem.rewards) == 1:
        problem = replace(problem, scale=sinr[0] / sinr)
    targets = problem.targets(sinr)
    if problem.is_ratio:
        problem.rows.limit[CONSUMED] = -1.0
        worth = y[CONSUMED] * (1 + usage[CONSUMED])
        weight = worth / problem.worth(targets).sum()
        rewards = tuple(reward._replace(weight=weight) for reward in problem.rewards)
        problem = replace(problem, rewards=rewards)
    arrays = arrays_of(problem, W, y, centres, rng, point)
    top = np.append(arrays["upper"][: len(targets)], top)
    return Made(arrays, np.append(targets, place), top, problem.value(point))


def bounds_of(arrays, lower, upper, claim=-np.inf):
    """The checker's bounds on some boxes [box, axis], each of which cites the first proof."""
    certificate = format8.read(arrays)
    leaves = Leaves(np.zeros(len(lower), dtype=int), lower, upper)
    with np.errstate(all="raise", under="ignore"):
        return LeafBounds(certificate.problem, certificate.search, claim)(leaves)


def searched(problem, nodes):
    """The certificate of the solver's own search, with no model around it."""
    with Clock(), np.errstate(all="ignore"):
        result = solve_designed(problem, Settings(node_limit=nodes, record=True), None)
    arrays = certifying.problem_arrays(problem) | certifying.point_arrays(problem, result.point)
    claim = {"value": np.array(result.value), "bound": np.array(result.bound)}
    return arrays | search_arrays(problem, result.record) | claim
