"""Ordinary, editable models of the standard scenarios."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import nats_in, per_user
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.components import BuilderCovariance, Covariance, Interference
from pyomo_miso.modeling.phases import PhasedArray, Phases
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.scenarios.network import SURFACE, Network, surface_paths

KEYWORDS: dict[str, Any] = {
    "noise": 1,
    "weights": None,
    "alpha": 0,
    "min_rate": 0,
    "unit": "bit",
    "serving": None,
    "antenna_power": None,
    "circuit_power": None,
    "amplifier_efficiency": 1,
    "rate_splitting": False,
    "phase_levels": None,
}
"""The builders' keywords, with their defaults."""
_MOST_ENTRY_TERMS, _MOST_STREAMS = 300_000, 256
"""A model with more terms in its gains, or with more streams, holds each gain as one node."""


def broadcast_channel(
    H: ArrayLike,
    power: ArrayLike,
    *,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    alpha: float = 0,
    min_rate: ArrayLike = 0,
    unit: str = "bit",
    antenna_power: ArrayLike | None = None,
    circuit_power: float | None = None,
    amplifier_efficiency: float = 1,
    rate_splitting: bool = False,
    cascade: ArrayLike | None = None,
    phase_levels: int | None = None,
) -> pyo.ConcreteModel:
    """A model of one transmitter that serves all users.

    Args:
        H: The channel, as [user, (carrier,) antenna]. User k receives `abs(H[k] @ v)**2`.
        power: The limit on the total transmit power, in linear units.
        noise: The noise power: one number, one for each user, or [user, carrier].
        weights: The users' weights in the objective.
        alpha: The fairness: 0 gives the sum rate, 1 proportional fairness and `inf` max-min.
        min_rate: A floor on every user's rate, or one for each user.
        unit: That of the rates, "bit" or "nat".
        antenna_power: A limit on each antenna's power: one number, or one for each antenna.
        circuit_power: With this, the objective is the energy efficiency: the weighted sum rate
            over `circuit_power` plus the transmit power divided by `amplifier_efficiency`.
        amplifier_efficiency: The part of the consumed power that is transmitted.
        rate_splitting: Adds a common stream, which all users decode first and share.
        cascade: The paths [user, element, antenna] through a reflecting surface. The model then
            has `phases` t, and user k's channel is `H[k] + t @ cascade[k]`.
        phase_levels: The number of equally spaced phases that an element can take. By default it
            can take any.
    """
    network = Network.of(H, "bc")
    m = pyo.ConcreteModel("broadcast channel")
    channel = network.channel
    if cascade is not None:
        _refuse_beside_surface(
            antenna_power=antenna_power is not None,
            circuit_power=circuit_power is not None,
            rate_splitting=bool(rate_splitting),
        )
        channel = _add_phases(m, surface_paths(H, cascade), phase_levels)
    elif phase_levels is not None:
        raise InputError("phase_levels is for a reflecting surface; give its cascade too.")
    _add_rates(m, network, channel, noise, unit, rate_splitting)
    m.budget = pyo.Param(initialize=float(network.budgets(power)[0]), mutable=True)
    m.power = pyo.Constraint(expr=sum(q.trace() for _, q in _streams(m)) <= m.budget)
    _antenna_limits(m, network, antenna_power)
    return _with_objective(m, weights, alpha, min_rate, circuit_power, amplifier_efficiency)


def interference_channel(
    H: ArrayLike,
    power: ArrayLike,
    *,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    alpha: float = 0,
    min_rate: ArrayLike = 0,
    unit: str = "bit",
    antenna_power: ArrayLike | None = None,
    circuit_power: float | None = None,
    amplifier_efficiency: float = 1,
) -> pyo.ConcreteModel:
    """A model of pairs, in which transmitter k serves receiver k.

    `H` is [transmitter, receiver, (carrier,) antenna], and `power` is one number or one for each
    transmitter. `antenna_power` may also be [transmitter, antenna]. The other keywords are those
    of `broadcast_channel`.
    """
    network = Network.of(H, "ic")
    m = pyo.ConcreteModel("interference channel")
    _add_rates(m, network, network.channel, noise, unit)
    _transmitter_limits(m, network, power)
    _antenna_limits(m, network, antenna_power)
    return _with_objective(m, weights, alpha, min_rate, circuit_power, amplifier_efficiency)


def cellular_network(
    H: ArrayLike,
    power: ArrayLike,
    serving: Sequence[int] | str,
    *,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    alpha: float = 0,
    min_rate: ArrayLike = 0,
    unit: str = "bit",
    antenna_power: ArrayLike | None = None,
    circuit_power: float | None = None,
    amplifier_efficiency: float = 1,
) -> pyo.ConcreteModel:
    """A model of several transmitters that each serve some users, or all of them together.

    `H` is [transmitter, user, (carrier,) antenna], and `serving` lists each user's transmitter.
    With `serving="all"` the network is cell-free: each beam spans the antennas of all transmitters,
    one transmitter after the other. The rest is as for `interference_channel`.
    """
    network = Network.of(H, "ic", serving)
    m = pyo.ConcreteModel("cellular network")
    _add_rates(m, network, network.channel, noise, unit)
    _transmitter_limits(m, network, power)
    _antenna_limits(m, network, antenna_power)
    return _with_objective(m, weights, alpha, min_rate, circuit_power, amplifier_efficiency)


def build(H: ArrayLike, power: ArrayLike, kind: str, **keywords: Any) -> pyo.ConcreteModel:
    """With the builder for this kind of channel, or that for cells if `serving` is given."""
    serving, splitting = keywords.pop("serving", None), keywords.pop("rate_splitting", False)
    levels = keywords.pop("phase_levels", None)
    if kind == SURFACE and serving is None:
        paths = np.asarray(H)
        keywords |= {"cascade": paths[:, 1:], "phase_levels": levels, "rate_splitting": splitting}
        return broadcast_channel(paths[:, 0], power, **keywords)
    if kind == SURFACE or levels is not None:
        raise InputError("A cascade cannot stand beside `serving`, and phase_levels needs one.")
    if splitting and (serving is not None or kind != "bc"):
        raise InputError("rate_splitting is for a broadcast channel, with one transmitter.")
    if serving is not None:
        return cellular_network([H] if kind == "bc" else H, power, serving, **keywords)  # type: ignore[arg-type]
    if kind == "bc":
        return broadcast_channel(H, power, rate_splitting=splitting, **keywords)
    return interference_channel(H, power, **keywords)


def objective_name(keywords: dict[str, Any]) -> str:
    """For a table or an axis."""
    alpha, unit = float(keywords["alpha"]), keywords["unit"]
    if keywords.get("circuit_power") is not None:
        return f"Energy efficiency ({unit}/s/Hz per unit of power)"
    if alpha == 0:
        return f"{'Sum' if keywords['weights'] is None else 'Weighted sum'} rate ({unit}/s/Hz)"
    if alpha == math.inf:
        return f"Smallest rate ({unit}/s/Hz)"
    return f"{alpha:g}-fair utility of rates in {unit}/s/Hz"


def _streams(m: pyo.ConcreteModel) -> list[tuple[int, Covariance]]:
    """Each covariance with its user; a common one counts as the first user's."""
    common = m.component("Qc") or {}
    return [(k, q) for (k, _), q in m.Q.items()] + [(0, q) for q in common.values()]


def _refuse_beside_surface(**given: bool) -> None:
    for keyword in filter(given.get, given):
        raise ModelError(
            f"{keyword} cannot stand beside a cascade: the bound for a surface covers only a "
            "function of the users' own SINRs under one total power limit. Leave it out, or "
            "choose the phases t yourself and pass H + t @ cascade as the channel."
        )


def _add_phases(m: pyo.ConcreteModel, paths: Array, levels: int | None) -> Array:
    """Give the model its phases, and return its channels [stream, receiver, carrier]."""
    m.phases = Phases(paths.shape[1] - 1, levels)
    channels = np.empty((len(paths), len(paths), 1), dtype=object)
    for k, own in enumerate(paths):
        channels[:, k].fill(PhasedArray(m.phases, own, conjugated=False))
    return channels


def _add_rates(
    m: pyo.ConcreteModel,
    network: Network,
    channel: Array,
    noise: ArrayLike,
    unit: str,
    splitting: bool = False,
) -> None:
    """`channel` [stream, receiver, carrier] is the network's own, or one that holds phases."""
    users, _, carriers, antennas = network.channel.shape
    noises = per_user(noise, "noise", (users, carriers), positive=True).tolist()
    nats = nats_in(unit)
    m.K, m.C = pyo.RangeSet(0, users - 1), pyo.RangeSet(0, carriers - 1)
    large = network.channel.size * antennas > _MOST_ENTRY_TERMS or users * carriers > _MOST_STREAMS
    compact = antennas > 1 and large
    m.Q = BuilderCovariance(m.K, m.C, antennas=antennas, compact=compact)
    m.Q._unit = unit  # with `sinr`, this is what `solution` and `score` show
    streams = list(np.ndindex(users, carriers))
    own = {(k, c): m.Q[k, c].gain(channel[k, k, c]) for k, c in streams}
    leaks = {
        (k, c): sum(m.Q[j, c].gain(channel[j, k, c]) for j in m.K if j != k) for k, c in streams
    }
    m.i = Interference(m.K, m.C, rule=leaks)
    m.sinr = pyo.Expression(
        m.K, m.C, rule={(k, c): own[k, c] / (noises[k][c] + m.i[k, c]) for k, c in streams}
    )
    rates = {k: sum(pyo.log(1 + m.sinr[k, c]) for c in m.C) / nats for k in m.K}
    if splitting:
        m.Qc = Covariance(m.C, antennas=antennas)
        m.ic = Interference(m.K, m.C, rule={(k, c): m.i[k, c] + own[k, c] for k, c in streams})
        m.common = pyo.Var(m.K, m.C, bounds=(0, None), initialize=0.0)
        decodable = {
            (k, c): sum(m.common[:, c])
            <= pyo.log(1 + m.Qc[c].gain(channel[k, k, c]) / (noises[k][c] + m.ic[k, c])) / nats
            for k, c in streams
        }
        m.decoded = pyo.Constraint(m.K, m.C, rule=decodable)
        rates = {k: rate + sum(m.common[k, :]) for k, rate in rates.items()}
    m.rate = pyo.Expression(m.K, rule=rates)


def _transmitter_limits(m: pyo.ConcreteModel, network: Network, power: ArrayLike) -> None:
    each, spent = network.budgets(power), dict[int, list[Any]]()
    for k, q in _streams(m):
        if network.serving is not None:
            spent.setdefault(int(network.serving[k]), []).append(q.trace())
        for t, mask in enumerate(network.masks if network.serving is None else ()):
            spent.setdefault(t, []).append(q.trace(np.diag(mask)))
    m.budget = pyo.Param(range(len(each)), initialize=dict(enumerate(each.tolist())), mutable=True)
    m.power = pyo.Constraint(
        sorted(spent), rule={t: sum(own) <= m.budget[t] for t, own in spent.items()}
    )


def _antenna_limits(
    m: pyo.ConcreteModel, network: Network, antenna_power: ArrayLike | None
) -> None:
    if antenna_power is None:
        return
    limits, spent = network.antenna_budgets(antenna_power), dict[tuple[int, int], list[Any]]()
    for k, q in _streams(m):
        first = 0 if network.serving is None else int(network.serving[k])
        for n, row in enumerate(np.eye(q.antennas)):
            spent.setdefault((first + n // network.antennas, n % network.antennas), []).append(
                q.gain(row)
            )
    m.antenna_power = pyo.Constraint(
        sorted(spent), rule={at: sum(own) <= float(limits[at]) for at, own in spent.items()}
    )


def _with_objective(
    m: pyo.ConcreteModel,
    weights: ArrayLike | None,
    alpha: float,
    min_rate: ArrayLike,
    circuit_power: float | None,
    amplifier_efficiency: float,
) -> pyo.ConcreteModel:
    worth = per_user(1 if weights is None else weights, "weights", (len(m.K),)).tolist()
    floors = per_user(min_rate, "min_rate", (len(m.K),)).tolist()
    if alpha not in (math.inf, "inf"):
        per_user(alpha, "alpha", (1,))
    alpha, counted = float(alpha), [k for k in m.K if worth[k]]
    if floored := {k: m.rate[k] >= floors[k] for k in m.K if floors[k]}:
        m.min_rate = pyo.Constraint(list(floored), rule=floored)
    if alpha == math.inf and counted:
        m.smallest = pyo.Var(bounds=(0, None), initialize=0.0)
        m.max_min = pyo.Constraint(counted, rule={k: m.smallest <= m.rate[k] for k in counted})
        utility = m.smallest
    elif alpha == 1:
        utility = sum(worth[k] * pyo.log(m.rate[k]) for k in counted)
    else:
        utility = sum(worth[k] / (1 - alpha) * m.rate[k] ** (1 - alpha) for k in counted)
    efficiency = float(
        per_user(amplifier_efficiency, "amplifier_efficiency", (1,), positive=True)[0]
    )
    if efficiency > 1 or (circuit_power is None and efficiency != 1):
        raise InputError("amplifier_efficiency is at most 1, and needs a circuit_power beside it.")
    if circuit_power is not None:
        if alpha:
            raise InputError(
                "circuit_power gives the efficiency of the sum rate; leave alpha at 0."
            )
        static = float(per_user(circuit_power, "circuit_power", (1,), positive=True)[0])
        m.consumed = pyo.Expression(
            expr=static + sum(q.trace() for _, q in _streams(m)) / efficiency
        )
        utility = utility / m.consumed
    m.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
    return m
