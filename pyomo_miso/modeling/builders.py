"""Ordinary, editable models of the standard scenarios."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.modeling.components import BuilderCovariance, Covariance, Interference
from pyomo_miso.modeling.matrices import inverse, log_det
from pyomo_miso.modeling.phases import Phases, Scattering, Shifters
from pyomo_miso.modeling.refusal import ModelError, refuse_variables
from pyomo_miso.modeling.uplink import mmse_sinr
from pyomo_miso.scenarios.hardware import ConnectedArray, Hardware, Subarrays
from pyomo_miso.scenarios.keywords import Demands
from pyomo_miso.scenarios.panels import Connected, Elements
from pyomo_miso.scenarios.scenario import (
    Kind,
    MimoScenario,
    NotCovered,
    Scenario,
    UplinkScenario,
    arguments_of,
)

_MOST_ENTRY_TERMS, _MOST_STREAMS = 300_000, 256
"""A model with more terms in its gains, or with more streams, holds each gain as one node."""


def broadcast_channel(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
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
    hops: tuple[ArrayLike, ArrayLike] | None = None,
    phase_levels: int | None = None,
    sides: ArrayLike | None = None,
    absorbing: bool = False,
    fully_connected: bool = False,
    group_size: int | None = None,
    symmetric: bool = False,
    chains: int | None = None,
    streams: ArrayLike | None = None,
) -> pyo.ConcreteModel:
    """A model of one transmitter that serves all users.

    Args:
        H: The channel, as [user, (carrier,) antenna]. User k receives `abs(H[k] @ v)**2`.
        power: The limit on the total transmit power, in linear units.
        axes: The names of the axes of `H` if they are others, as in "antenna,user". They are those
            of `read_channels`, without sample. All other arrays keep the order that is given here.
            Users with several antennas need the axis receive, as in "user,receive,antenna".
        noise: The noise power: one number, one for each user, [user, carrier] or [user, receive].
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
        hops: In place of `cascade`, the pair of to_users [user, element] and to_surface [element,
            antenna]. The channel is then `H + to_users @ numpy.diag(t) @ to_surface`.
        phase_levels: The number of equally spaced phases that an element or a phase shifter can
            take. By default it can take any.
        sides: Each user's side of a STAR surface, as in [0, 1, 0, 1]. The phases are then [side,
            element], each element splits its energy among the sides, and user k's channel holds
            `t[sides[k]]`. There are at least two sides.
        absorbing: Lets an element pass on less energy than it gets.
        fully_connected: With `hops`, the phases are any unitary matrix T [element, element], and
            the channel is `H + to_users @ T @ to_surface`. With `chains`, each chain feeds every
            antenna: the phases are F [antenna, chain], each of modulus 1, and the antennas send
            `F @ v`.
        group_size: With `hops`, T has unitary blocks of this size on its diagonal.
        symmetric: Makes T equal to its transpose, as in a reciprocal circuit.
        chains: The number of radio chains of a hybrid array, whose beams v are [user, chain]. Each
            chain feeds one block of antennas, as `numpy.array_split` makes them. The phases t are
            [antenna], and antenna n sends `t[n] * v[chain] / sqrt(antennas of the block)`.
        streams: With a receive axis, the most streams of a user: one number, or one for each user.
            By default a covariance may have any rank.
    """
    arguments = arguments_of(broadcast_channel, locals())
    return _built(Kind.BROADCAST, arguments)


def interference_channel(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    alpha: float = 0,
    min_rate: ArrayLike = 0,
    unit: str = "bit",
    antenna_power: ArrayLike | None = None,
    circuit_power: float | None = None,
    amplifier_efficiency: float = 1,
    cascade: ArrayLike | None = None,
    hops: tuple[ArrayLike, ArrayLike] | None = None,
    phase_levels: int | None = None,
    sides: ArrayLike | None = None,
    absorbing: bool = False,
    fully_connected: bool = False,
    group_size: int | None = None,
    symmetric: bool = False,
    streams: ArrayLike | None = None,
) -> pyo.ConcreteModel:
    """A model of pairs, in which transmitter k serves receiver k.

    `H` is [transmitter, receiver, (carrier,) antenna], unless `axes` names others, as in
    "receiver,transmitter,antenna" or "transmitter,user,receive,antenna". `power` is one number or
    one for each transmitter. `antenna_power` may also be [transmitter, antenna]. A `cascade` is
    [transmitter, receiver, element, antenna], and the second of the `hops` is [transmitter,
    element, antenna]. The other keywords are those of `broadcast_channel`.
    """
    arguments = arguments_of(interference_channel, locals())
    return _built(Kind.INTERFERENCE, arguments)


def cellular_network(
    H: ArrayLike,
    power: ArrayLike,
    serving: Sequence[int] | str,
    *,
    axes: str | Sequence[str] | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    alpha: float = 0,
    min_rate: ArrayLike = 0,
    unit: str = "bit",
    antenna_power: ArrayLike | None = None,
    circuit_power: float | None = None,
    amplifier_efficiency: float = 1,
    cascade: ArrayLike | None = None,
    hops: tuple[ArrayLike, ArrayLike] | None = None,
    phase_levels: int | None = None,
    sides: ArrayLike | None = None,
    absorbing: bool = False,
    fully_connected: bool = False,
    group_size: int | None = None,
    symmetric: bool = False,
    streams: ArrayLike | None = None,
) -> pyo.ConcreteModel:
    """A model of several transmitters that each serve some users, or all of them together.

    `H` is [transmitter, user, (carrier,) antenna], unless `axes` names others, as in
    "user,transmitter,antenna". `serving` lists each user's transmitter. With `serving="all"` the
    network is cell-free: each beam spans the antennas of all transmitters, one transmitter after
    the other. The rest is as for `interference_channel`.
    """
    arguments = arguments_of(cellular_network, locals())
    return _built(Kind.CELLS, arguments)


def uplink_channel(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    alpha: float = 0,
    min_rate: ArrayLike = 0,
    unit: str = "bit",
    circuit_power: float | None = None,
    amplifier_efficiency: float = 1,
) -> pyo.ConcreteModel:
    """A model of users with one antenna each, who send to an array with MMSE receivers.

    `H` is [user, antenna], unless `axes` names others, as in "antenna,user". `power` limits each
    user's power `p[k]`, and is one number or one for each user. `noise` is one number, the power on
    each antenna of the array. The other keywords are those of `broadcast_channel`.
    """
    arguments = arguments_of(uplink_channel, locals())
    return model_of(Scenario.of(Kind.UPLINK, **arguments))


def _built(kind: Kind, arguments: dict[str, Any]) -> pyo.ConcreteModel:
    """Return a builder's model. If an axis without a name became the carriers, the log says so."""
    refuse_variables([arguments[name] for name in ("H", "cascade", "hops")], lambda: "The channel")
    try:
        scenario = Scenario.of(kind, **arguments)
    except NotCovered as error:
        raise ModelError(str(error)) from None
    m = model_of(scenario)
    if arguments["axes"] is None and scenario.has_carriers:
        first = "" if kind is Kind.BROADCAST else "transmitter,"
        m.Q._other_axes = f"{first}user,receive,antenna"
    return m


def model_of(scenario: Scenario) -> pyo.ConcreteModel:
    """Write the Pyomo model of a scenario."""
    m = pyo.ConcreteModel(scenario.kind.value)
    if isinstance(scenario, UplinkScenario):
        _add_uplink_rates(m, scenario)
    elif isinstance(scenario, MimoScenario):
        _add_mimo_rates(m, scenario)
    elif scenario.hardware is None:
        _add_rates(m, scenario, scenario.channel)
    else:
        _add_rates(m, scenario, _add_phases(m, scenario, scenario.hardware))
    if scenario.kind is Kind.BROADCAST:
        _add_total_limit(m, scenario)
    else:
        _add_transmitter_limits(m, scenario)
    _add_antenna_limits(m, scenario)
    _add_floors(m, scenario.demands)
    _add_objective(m, scenario)
    return m


def _streams(m: pyo.ConcreteModel) -> list[tuple[int, Covariance]]:
    """Each covariance with its user; a common one counts as the first user's."""
    common = m.component("Qc") or {}
    return [(k, q) for (k, _), q in m.Q.items()] + [(0, q) for q in common.values()]


def _sent(m: pyo.ConcreteModel, scenario: Scenario) -> list[tuple[int, Any]]:
    """Each stream's transmit power with its user."""
    if m.component("p") is not None:
        return list(m.p.items())
    if isinstance(scenario.hardware, ConnectedArray):  # its chains' powers do not add up
        rows = _antenna_rows(m, scenario)
        return [(k, sum(map(q.gain, rows))) for k, q in _streams(m)]
    return [(k, q.trace()) for k, q in _streams(m)]


def _antenna_rows(m: pyo.ConcreteModel, scenario: Scenario) -> list[Any]:
    """For each antenna of a beam, the row whose gain is the power that it sends."""
    hardware = scenario.hardware
    if isinstance(hardware, ConnectedArray):
        return [m.phases._channel(hardware.paths_of(row)) for row in np.eye(scenario.antennas)]
    return list(
        hardware.feeds if isinstance(hardware, Subarrays) else np.eye(scenario.channel.shape[3])
    )


def _component(hardware: Hardware) -> Any:
    """Return the component whose `vector()` is the hardware's phases."""
    if isinstance(hardware, ConnectedArray):
        return Shifters(hardware.shape[0], hardware.chains, hardware.panel.levels)
    panel = hardware.panel
    if isinstance(panel, Connected):
        return Scattering(hardware.shape[0], panel.group_size, panel.symmetric)
    assert isinstance(panel, Elements)
    return Phases(panel.elements, panel.levels, sides=panel.sides, absorbing=panel.absorbing)


def _add_phases(m: pyo.ConcreteModel, scenario: Scenario, hardware: Hardware) -> Array:
    """Give the model its phases, and return its channels [stream, receiver, carrier]."""
    m.phases = _component(hardware)
    if isinstance(hardware, Subarrays):
        m.phases._feeds = hardware.feeds  # with these, `solution` shows the beams on the antennas
    users = len(scenario.channel)
    channels = np.empty((users, users, 1), dtype=object)
    for transmitters, streams in scenario.senders:
        for k in range(users):
            channel = m.phases._channel(hardware.paths(transmitters, k))
            for j in streams:
                channels[j, k].fill(channel)
    return channels


def _add_rates(m: pyo.ConcreteModel, scenario: Scenario, channel: Array) -> None:
    """`channel` [stream, receiver, carrier] is the scenario's own, or one that holds phases."""
    demands = scenario.demands
    users, _, carriers, antennas = scenario.channel.shape
    noises = demands.noise.tolist()
    nats = demands.nats
    m.K, m.C = pyo.RangeSet(0, users - 1), pyo.RangeSet(0, carriers - 1)
    terms = scenario.channel.size * antennas
    large = terms > _MOST_ENTRY_TERMS or users * carriers > _MOST_STREAMS
    compact = antennas > 1 and large
    m.Q = BuilderCovariance(m.K, m.C, antennas=antennas, compact=compact)
    m.Q._unit = demands.unit  # with `sinr`, this is what `solution` and `score` show
    m.Q._axes = scenario.axes_read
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
    if demands.rate_splitting:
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


def _add_mimo_rates(m: pyo.ConcreteModel, scenario: MimoScenario) -> None:
    demands = scenario.demands
    users, _, receive, antennas = scenario.channel.shape
    m.K, m.C = pyo.RangeSet(0, users - 1), pyo.RangeSet(0, 0)
    streams = None if demands.streams is None else {(k, 0): demands.streams[k] for k in m.K}
    m.Q = BuilderCovariance(m.K, m.C, antennas=antennas, streams=streams, compact=True)
    m.Q._unit, m.Q._axes = demands.unit, scenario.axes_read
    rates = {}
    for k in m.K:
        heard = [m.Q[j].received(scenario.channel[j, k]) for j in m.K]
        signal = heard.pop(k)
        disturbance = sum(heard, np.diag(demands.noise[k]))
        rates[k] = log_det(np.eye(receive) + signal @ inverse(disturbance)) / demands.nats
    m.rate = pyo.Expression(m.K, rule=rates)


def _add_uplink_rates(m: pyo.ConcreteModel, uplink: UplinkScenario) -> None:
    m.K = pyo.RangeSet(0, len(uplink.rows) - 1)
    m.p = pyo.Var(m.K, bounds=(0, None), initialize=0.0)
    sinr = mmse_sinr(uplink.rows, m.p)
    m.sinr = pyo.Expression(m.K, rule={k: sinr[k] for k in m.K})
    nats = uplink.demands.nats
    m.rate = pyo.Expression(m.K, rule={k: pyo.log(1 + m.sinr[k]) / nats for k in m.K})


def _add_total_limit(m: pyo.ConcreteModel, scenario: Scenario) -> None:
    m.budget = pyo.Param(initialize=float(scenario.demands.power[0]), mutable=True)
    m.power = pyo.Constraint(expr=sum(power for _, power in _sent(m, scenario)) <= m.budget)


def _add_transmitter_limits(m: pyo.ConcreteModel, scenario: Scenario) -> None:
    spent: dict[int, list[Any]] = {}
    if scenario.serving is not None:
        for k, power in _sent(m, scenario):
            spent.setdefault(int(scenario.serving[k]), []).append(power)
    else:
        for _, q in _streams(m):
            for t, mask in enumerate(scenario.masks):
                spent.setdefault(t, []).append(q.trace(np.diag(mask)))
    each = scenario.demands.power
    m.budget = pyo.Param(range(len(each)), initialize=dict(enumerate(each.tolist())), mutable=True)
    m.power = pyo.Constraint(
        sorted(spent), rule={t: sum(own) <= m.budget[t] for t, own in spent.items()}
    )


def _add_antenna_limits(m: pyo.ConcreteModel, scenario: Scenario) -> None:
    limits = scenario.demands.antenna_power
    if limits is None:
        return
    spent: dict[tuple[int, int], list[Any]] = {}
    rows = _antenna_rows(m, scenario)
    for k, q in _streams(m):
        first = 0 if scenario.serving is None else int(scenario.serving[k])
        for n, row in enumerate(rows):
            t, antenna = divmod(n, scenario.antennas)
            spent.setdefault((first + t, antenna), []).append(q.gain(row))
    m.antenna_power = pyo.Constraint(
        sorted(spent), rule={at: sum(own) <= float(limits[at]) for at, own in spent.items()}
    )


def _add_floors(m: pyo.ConcreteModel, demands: Demands) -> None:
    floors = demands.min_rate.tolist()
    if floored := {k: m.rate[k] >= floors[k] for k in m.K if floors[k]}:
        m.min_rate = pyo.Constraint(list(floored), rule=floored)


def _add_objective(m: pyo.ConcreteModel, scenario: Scenario) -> None:
    demands = scenario.demands
    alpha = demands.alpha
    worth = demands.weights.tolist()
    counted = [k for k in m.K if worth[k]]
    if alpha == math.inf and counted:
        m.smallest = pyo.Var(bounds=(0, None), initialize=0.0)
        m.max_min = pyo.Constraint(counted, rule={k: m.smallest <= m.rate[k] for k in counted})
        utility = m.smallest
    elif alpha == 1:
        utility = sum(worth[k] * pyo.log(m.rate[k]) for k in counted)
    else:
        utility = sum(worth[k] / (1 - alpha) * m.rate[k] ** (1 - alpha) for k in counted)
    if demands.circuit_power is not None:
        sent = sum(power for _, power in _sent(m, scenario))
        m.consumed = pyo.Expression(
            expr=demands.circuit_power + sent / demands.amplifier_efficiency
        )
        utility = utility / m.consumed
    m.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
