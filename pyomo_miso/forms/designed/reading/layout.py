"""Lay a rewritten program out as a designed problem."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.design import Design
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.forms.designed.engine.rows import COST
from pyomo_miso.forms.designed.reading.channels import ChannelGain, Channels
from pyomo_miso.forms.designed.reading.checks import (
    check_groups,
    check_power,
    check_ratio,
    check_size,
)
from pyomo_miso.forms.designed.reading.goals import Goals, MinimumRow, goals_of
from pyomo_miso.forms.designed.reading.sites import Site, beams_for, sites_of
from pyomo_miso.forms.designed.reading.switches import Switches, switch_in, switches_of
from pyomo_miso.forms.designed.reading.tables import Table, table_of
from pyomo_miso.forms.designed.reading.usages import (
    Usage,
    check_room,
    check_shaped,
    without_implied,
)
from pyomo_miso.forms.designed.reading.users import User, users_of
from pyomo_miso.reading.denominators import unproved_denominators
from pyomo_miso.reading.program import Bounds, Program, Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import Receiver
from pyomo_miso.reading.symbols import Hardware, Matrix, Scalar


class Layout(NamedTuple):
    """A designed problem, and the program's symbols behind its arrays."""

    problem: Problem
    names: list[str]  # [user] the component that it was first met in
    row_names: list[str]  # [row]
    streams: list[Matrix]  # a radar's matrix has several; one that has none stays silent
    is_silent: Array  # [antenna, stream] nothing in the problem gains from power there
    binaries: list[Scalar]  # [switch]
    is_conjugated: Array  # [coefficient] whether a choice holds the conjugate of the hardware's
    minima: dict[Scalar, list[MinimumRow]]


@np.errstate(all="ignore")
def lay_out(program: Program) -> Layout:
    """Return the problem of a program that has been through `chains.DESIGNED`. Raises Unfit."""
    channels = Channels(program)
    goals = goals_of(program, channels)
    _check_scalars(program, goals)
    _check_denominators(program, goals, channels)
    is_surface = bool(program.surface) and not channels.shifters
    if is_surface:
        _silence(channels, goals.limits)
    users, floors = users_of(program, channels, goals.demands)
    usages = _usages([goals.cost, goals.consumed], [*goals.limits, *floors], channels)
    name = program.objective_name
    if not users:
        raise Unfit(f"'{name}' holds no SINR, and no user has a floor")
    if not (goals.rewards or usages[COST].powers):
        raise Unfit("it has no objective that depends on the beams; minimise the power, for one")

    streams = [m for m in program.matrices for _ in range(beams_for(m, users, usages))]
    senders = list(dict.fromkeys(streams))
    sites = sites_of(senders, users)
    cost, consumed, *limits = (usage.within(senders) for usage in usages)
    limits = [limit for limit in limits if not limit.always_holds]
    on_beams = _on_beams(limits, may_switch=not program.surface)
    switches = switches_of(program, limits, sites, channels.antennas)
    table = table_of([cost, consumed, *on_beams], channels, streams, sites, switches.binaries)

    site = np.array([s for m in streams for s, own in enumerate(sites) if m in own.matrices])
    check_size(table.rows, len(users), not (is_surface or switches.binaries), is_surface)
    listeners = zip(sites, table.listeners, strict=True)
    gains = [[*map(own.gain, users), *heard] for own, heard in listeners]
    design = _design(program.surface, channels, gains, switches)
    problem = _problem(design, site, users, streams, sites, goals, table)
    if is_surface:
        check_groups(problem)
    check_ratio(problem, name)
    check_power(problem, streams, name)
    return Layout(
        problem=problem,
        names=[user.name for user in users],
        row_names=table.names,
        streams=streams,
        is_silent=np.transpose([channels.is_silent[matrix] for matrix in streams]),
        binaries=switches.binaries,
        is_conjugated=_is_conjugated(program.surface, channels),
        minima=goals.minima,
    )


def _check_scalars(program: Program, goals: Goals) -> None:
    """Nothing else may hold the hardware's variables, and nothing beside it may be switched."""
    for scalar, bounds in program.bounds.items():
        if scalar.binary and program.surface:
            raise Unfit(f"'{scalar.name}' is a binary variable; fix it")
        if bounds.lower > bounds.upper and not scalar.binary:
            raise Unfit(f"the bounds of '{scalar.name}' leave it no value")
    for variable in program.surface.variables if program.surface else ():
        if variable in goals.minima or program.bounds.get(variable) != Bounds():
            raise Unfit(f"'{variable.name}' has a bound or a constraint")


def _check_denominators(program: Program, goals: Goals, channels: Channels) -> None:
    """Prove them positive. `users_of` does so for the receivers of which something is asked."""
    asked = {demand.receiver for demand in goals.demands}
    for receiver in (own for own in program.all_of(Receiver) if own not in asked):
        if not channels.is_nonnegative(receiver.interference, receiver.name):
            raise Unfit(f"'{receiver.name}' has an interference that may be negative")
    for denominator in unproved_denominators(program):
        if not channels.is_nonnegative(denominator, "a denominator"):
            raise Unfit("it has a denominator that may not be positive")


def _silence(channels: Channels, limits: list[Row]) -> None:
    """Silence the antennas whose limit is zero. A selection has a switch for those instead."""
    for usage in [Usage.of(row, channels) for row in limits if not row.body.constant]:
        for matrix, own in usage.powers.items() if usage.can_silence else ():
            channels.is_silent[matrix] |= own.on_antennas > 0


def _usages(of_objective: list[Row], limits: list[Row], channels: Channels) -> list[Usage]:
    """Return the usages of the objective's rows, and then those of the limits that can bind."""
    usages = [Usage.of(row, channels) for row in of_objective]
    usages += [own for row in limits if not (own := Usage.of(row, channels)).always_holds]
    for usage in usages:
        check_shaped(usage, channels)
    return usages


def _on_beams(limits: list[Usage], may_switch: bool) -> list[Usage]:
    """Return the limits that need a row. To switch an antenna off, the design needs none."""
    allowed = {}
    for limit in limits:
        switch = switch_in(limit) if may_switch else None
        if not switch:
            check_room(limit)
        least = limit.limit - sum(max(weight, 0.0) for weight in limit.switches.values())
        if limit.powers:
            allowed[limit] = switch[1] if switch else least
    return without_implied(allowed)


def _design(
    hardware: Hardware | None,
    channels: Channels,
    gains: list[list[ChannelGain | None]],
    switches: Switches,
) -> Design:
    """`gains` holds for each site its gain at each receiver."""
    coefficients = sum(p.size for p in hardware.panels) if hardware and not channels.shifters else 0
    shape = 1 + coefficients, len(gains), max(map(len, gains)), channels.antennas
    paths = np.zeros(shape, dtype=complex)
    for s, of_site in enumerate(gains):
        for k, gain in enumerate(of_site):
            if gain:
                own = channels.paths[gain.channel]
                paths[: len(own), s, k] = np.sqrt(gain.weight) * own
    if channels.shifters:
        if len(gains) > 1:
            raise Unfit(
                f"the beams behind '{channels.shifters.name}' do not all reach each user through "
                "the same channel; let every other beam interfere"
            )
        return Network(paths[0], channels.shifters.chains, channels.shifters.levels)
    return Surfaces(paths, hardware.panels) if hardware else Selection(paths[0], *switches[:3])


def _is_conjugated(hardware: Hardware | None, channels: Channels) -> Array:
    """Return [coefficient] whether the channels hold its conjugate."""
    found = [np.zeros(0, dtype=bool)]
    for p, part in enumerate(hardware.parts if hardware else ()):
        ways = {conjugated[p] for conjugated in channels.conjugated}
        if {True, False} <= ways:
            raise Unfit(f"some channels hold '{part.block.name}' and others its conjugate")
        found.append(np.full(part.panel.size, True in ways))
    return np.concatenate(found)


def _problem(
    design: Design,
    site: Array,
    users: list[User],
    streams: list[Matrix],
    sites: list[Site],
    goals: Goals,
    table: Table,
) -> Problem:
    stream = np.array([streams.index(user.stream) for user in users])
    heard = [sites[s].gain(user) for user, s in zip(users, site[stream], strict=True)]
    # The problem's SINR has the site's gain as its signal, and the user's own is a multiple.
    multiple = np.array(
        [u.signal.weight / g.weight for u, g in zip(users, heard, strict=True) if g]
    )
    return Problem(
        design=design,
        site=site,
        stream=stream,
        floor=np.array([user.floor for user in users]) / multiple,
        reward=np.array([user.reward for user in users]),
        scale=np.array([user.scale for user in users]) * multiple,
        exponent=np.array([user.exponent for user in users]),
        rewards=tuple(goals.rewards),
        rows=table.rows,
        constant=goals.constant,
    )
