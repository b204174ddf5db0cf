"""Random designed problems as the engine takes them, with each kind of hardware and of row."""

import numpy as np

from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Problem, Reward
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST, Rows
from pyomo_miso.functions import Rate
from pyomo_miso.scenarios.panels import Connected, Elements

HARDWARE = (
    *("phases", "binary", "four levels", "absorbing", "star", "binary star", "two panels"),
    *("connected", "groups", "symmetric", "hybrid", "network", "selection"),
)
DEMANDS = (
    *("total", "antennas", "exact antennas", "cells", "efficiency", "price", "ceiling"),
    *("sensing", "radar", "least power", "most sensing", "max-min"),
)


def rayleigh(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def design_of(hardware, rng, shape, elements, direct):
    """`shape` is [site, receiver, antenna]. At a random choice, an entry has a power near 1."""
    sites, receivers, antennas = shape
    if hardware == "network":
        return Network(rayleigh(rng, *shape), min(receivers, antennas), None)
    if hardware == "selection":
        switch = np.arange(sites * antennas).reshape(sites, antennas)
        limits = np.array([switch.size // 2 + 1.0])
        return Selection(rayleigh(rng, *shape), switch, np.ones((1, switch.size)), limits)
    first, second = rayleigh(rng, sites, elements, antennas), rayleigh(rng, receivers, elements)
    paths = np.einsum("km,smn->mskn", second, first) / np.sqrt(elements)
    levels = {"binary": 2, "binary star": 2, "four levels": 4}.get(hardware)
    panels = [Elements(elements, levels, absorbing=hardware == "absorbing")]
    if hardware == "hybrid":
        chain = np.arange(elements) * antennas // elements
        on_chain = (chain[:, None] == np.arange(antennas))[:, None, None]
        paths = rayleigh(rng, elements, sites, receivers, 1) * on_chain
        paths, direct = paths * np.sqrt(antennas / elements), 0.0
    elif "star" in hardware:
        panels = [Elements(elements, levels, sides=2)]
        sides = np.arange(receivers)[:, None] % 2
        paths = np.concatenate([paths * (sides == 0), paths * (sides == 1)])
    elif hardware == "two panels":
        panels = [Elements(elements // 2, 2), Elements(elements - elements // 2)]
    elif hardware in ("connected", "groups", "symmetric"):
        size = 2 if hardware == "groups" else elements
        panels = [Connected(elements // size, size, symmetric=hardware == "symmetric")]
        hops = second.reshape(receivers, -1, size), first.reshape(sites, -1, size, antennas)
        paths = np.einsum("kga,sgbn->gabskn", *hops).reshape(-1, *shape) / np.sqrt(elements)
    return Surfaces(np.concatenate([direct * rayleigh(rng, 1, *shape), paths]), tuple(panels))


def problem_of(hardware, demand, seed=0, users=2, antennas=3, elements=4, power=10.0, direct=1.0):
    """Return a problem with one of the `HARDWARE` and one of the `DEMANDS`."""
    rng = np.random.default_rng(seed)
    sites = 2 if demand == "cells" and hardware != "network" else 1
    streams, listeners = users + (demand == "radar"), int(demand == "ceiling")
    design = design_of(hardware, rng, (sites, users + listeners, antennas), elements, direct)
    site = np.arange(streams) * sites // streams
    is_sensing = demand in ("sensing", "radar", "most sensing")
    probes = np.exp(2j * np.pi * rng.random((int(is_sensing), antennas)))

    limited = [np.outer(site == own, np.ones(antennas)) for own in range(sites)]
    limit = [power] * sites
    if "antennas" in demand:
        limited = [np.outer(np.ones(streams), unit) for unit in np.eye(antennas)]
        limit = [power / antennas] * antennas
    if demand in ("sensing", "radar", "ceiling"):
        limited.append(np.zeros((streams, antennas)))
        limit.append(0.5 if listeners else -0.6 * antennas * power)
    count = 2 + len(limited)
    rows = Rows(
        on_antennas=np.array([0 * limited[0], 0 * limited[0], *limited]),
        probes=probes,
        on_probes=np.zeros((count, streams, len(probes))),
        on_listeners=np.zeros((count, streams, listeners)),
        on_switches=np.zeros((count, design.count if hardware == "selection" else 0)),
        limit=np.array([0.0, -1.0, *limit]),
        is_equation=(np.arange(count) > CONSUMED) & (demand == "exact antennas"),
    )
    rows.on_listeners[-1] = 1.0
    rows.on_probes[COST if demand == "most sensing" else -1] = -1.0
    rows.on_antennas[COST] = {"price": 0.5, "least power": 1.0}.get(demand, 0.0)
    if demand == "efficiency":
        rows.on_antennas[CONSUMED], rows.on_switches[CONSUMED] = 1.0, 0.2

    has_floors = demand in ("least power", "most sensing")
    reward = np.zeros(users, dtype=int) if demand == "max-min" else np.arange(users)
    reward = np.full(users, -1) if has_floors else reward
    rewards = (Reward(Rate, 0.0, 1.0),) * (reward.max() + 1)
    ones = np.ones(users)
    return Problem(
        design, site, np.arange(users), has_floors * ones, reward, ones, ones, rewards, rows
    )


def value_of(problem, beams, choice):
    """The objective for the beams that are sent, or -inf; and the amplitudes. In plain NumPy."""
    design, rows, users = problem.design, problem.rows, problem.users
    switches = choice if isinstance(design, Selection) else np.zeros(0)
    if isinstance(design, Surfaces):
        channels = design.paths[0] + np.tensordot(choice, design.paths[1:], 1)
    else:
        channels = design.channel
    amplitudes = np.einsum("jkn,nj->kj", channels[problem.site], beams)
    heard = abs(amplitudes) ** 2
    is_own = problem.stream[:, None] == np.arange(problem.streams)
    sinr = heard[:users][is_own] / (1 + (heard[:users] * ~is_own).sum(1))
    usage = np.einsum("rjn,nj->r", rows.on_antennas, abs(beams) ** 2)
    usage += np.einsum("rjp,pj->r", rows.on_probes, abs(rows.probes @ beams) ** 2)
    usage += np.einsum("rjl,lj->r", rows.on_listeners, heard[users:]) + rows.on_switches @ switches
    excess = np.where(rows.is_equation, abs(usage - rows.limit), usage - rows.limit)
    is_feasible = (excess <= 1e-8 * abs(rows.limit))[2:].all()
    is_feasible &= (sinr >= problem.floor * (1 - 1e-8)).all()
    if isinstance(design, Selection):
        is_feasible &= (design.rows @ switches <= design.limits).all()
        is_feasible &= not beams.T[np.append(switches, 1)[design.switch[problem.site]] == 0].any()
    reached = (1 + problem.scale * sinr) ** (1 / problem.exponent) - 1
    worth = problem.constant - usage[COST]
    for j, (function, parameter, weight, top) in enumerate(problem.rewards):
        worth += weight * function.value(reached[problem.reward == j].min(initial=top), parameter)
    return float(worth / excess[CONSUMED]) if is_feasible else -np.inf, amplitudes
