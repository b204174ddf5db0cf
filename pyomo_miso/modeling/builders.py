"""Ordinary, editable models of the standard scenarios."""

import math
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_miso.arrays import Array
from pyomo_miso.inputs import budgets, links, nats_in, per_user
from pyomo_miso.modeling.components import Covariance, Interference


def broadcast_channel(
    H: Any,
    power: Any,
    *,
    noise: Any = 1,
    weights: Any = None,
    alpha: float = 0,
    min_rate: Any = 0,
    unit: str = "bit",
) -> Any:
    """One transmitter with total power `power`; H is [user, (carrier,) antenna].

    The model maximises the weighted alpha-fair utility of the users' rates, in `unit`.
    docs/modelling.md lists the keywords and the model's components.
    """
    channel = links(H, "bc")
    total = float(budgets(power, "bc", len(channel))[0])
    m = _network("broadcast channel", channel, noise, weights, alpha, min_rate, unit)
    m.budget = pyo.Param(initialize=total, mutable=True)
    m.power = pyo.Constraint(expr=sum(q.trace() for q in m.Q.values()) <= m.budget)
    return m


def interference_channel(
    H: Any,
    power: Any,
    *,
    noise: Any = 1,
    weights: Any = None,
    alpha: float = 0,
    min_rate: Any = 0,
    unit: str = "bit",
) -> Any:
    """Pairs with `power` each; H is [transmitter, receiver, (carrier,) antenna].

    `power` may be one number a transmitter. Otherwise as `broadcast_channel`.
    """
    channel = links(H, "ic")
    each = budgets(power, "ic", len(channel))
    m = _network("interference channel", channel, noise, weights, alpha, min_rate, unit)
    m.budget = pyo.Param(m.K, initialize=dict(enumerate(each.tolist())), mutable=True)
    m.power = pyo.Constraint(
        m.K, rule={k: sum(m.Q[k, c].trace() for c in m.C) <= m.budget[k] for k in m.K}
    )
    return m


BUILDERS = {"bc": broadcast_channel, "ic": interference_channel}


def objective_name(alpha: float, weights: Any, unit: str) -> str:
    """For a table or an axis."""
    if alpha == 0:
        return f"{'Sum' if weights is None else 'Weighted sum'} rate ({unit}/s/Hz)"
    if alpha == math.inf:
        return f"Smallest rate ({unit}/s/Hz)"
    return f"{alpha:g}-fair utility of rates in {unit}/s/Hz"


def _network(
    name: str, channel: Array, noise: Any, weights: Any, alpha: float, min_rate: Any, unit: str
) -> Any:
    """Everything but the power limits; `channel` is [stream, receiver, carrier, antenna]."""
    users, _, carriers, antennas = channel.shape
    noise = per_user(noise, "noise", (users, carriers), positive=True).tolist()
    weights = per_user(1 if weights is None else weights, "weights", (users,)).tolist()
    floors = per_user(min_rate, "min_rate", (users,)).tolist()
    if alpha not in (math.inf, "inf"):
        per_user(alpha, "alpha", (1,))
    alpha, nats = float(alpha), nats_in(unit)
    m = pyo.ConcreteModel(name)
    m.K, m.C = pyo.RangeSet(0, users - 1), pyo.RangeSet(0, carriers - 1)
    m.Q = Covariance(m.K, m.C, antennas=antennas)
    streams = list(np.ndindex(users, carriers))
    leaks = {
        (k, c): sum(m.Q[j, c].gain(channel[j, k, c]) for j in m.K if j != k) for k, c in streams
    }
    m.i = Interference(m.K, m.C, rule=leaks)
    sinr = {
        (k, c): m.Q[k, c].gain(channel[k, k, c]) / (noise[k][c] + m.i[k, c]) for k, c in streams
    }
    m.sinr = pyo.Expression(m.K, m.C, rule=sinr)
    rates = {k: sum(pyo.log(1 + m.sinr[k, c]) for c in m.C) / nats for k in m.K}
    m.rate = pyo.Expression(m.K, rule=rates)
    if floored := {k: m.rate[k] >= floors[k] for k in m.K if floors[k]}:
        m.min_rate = pyo.Constraint(list(floored), rule=floored)
    counted = [k for k in m.K if weights[k]]
    if alpha == math.inf and counted:
        m.smallest = pyo.Var(bounds=(0, None), initialize=0.0)
        m.max_min = pyo.Constraint(counted, rule={k: m.smallest <= m.rate[k] for k in counted})
        utility = m.smallest
    elif alpha == 1:
        utility = sum(weights[k] * pyo.log(m.rate[k]) for k in counted)
    else:
        utility = sum(weights[k] / (1 - alpha) * m.rate[k] ** (1 - alpha) for k in counted)
    m.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
    return m
