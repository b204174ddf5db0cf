"""The streams of users with several antennas: their precoders, combiners and SINRs."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from pyomo_miso.analysis.expressions import value_or_nan
from pyomo_miso.analysis.precoders import Target, value_of, widened
from pyomo_miso.analysis.printing import OFF
from pyomo_miso.analysis.sinrs import sinrs_of
from pyomo_miso.base import mmse
from pyomo_miso.base.arrays import Array, entries_of
from pyomo_miso.base.rank import strongest
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.components import DROPPED_POWER, BuilderCovariance
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import UP, pushes_of
from pyomo_miso.reading.receivers import MimoReceiver, receivers_of
from pyomo_miso.reading.stating import stated_program
from pyomo_miso.reading.symbols import Gain, expanded


class Streams(NamedTuple):
    """The streams of one covariance, with the strongest first."""

    precoder: Array  # [antenna, stream]
    combiner: Array  # [receive, stream]
    sinr: Array  # [stream]


class _Link(NamedTuple):
    """A covariance's own receiver, at the model's present values."""

    channel: Array  # [receive, antenna]
    disturbance: Array  # [receive, receive] the noise plus the interference


def streams_of(
    model: BlockData, program: Program, targets: list[Target], named: Mapping[int, Any]
) -> list[Streams]:
    """Return the streams [target] that a model holds, filled up with zeros to the same number.

    `named` has the user's own SINRs, by the place of their target.
    """
    links = _links(model, program, targets)
    receive = max((len(link.channel) for link in links if link), default=1)
    single = sinrs_of(model, targets, named) if named or not all(links) else np.empty(0)
    found = []
    for place, (target, link) in enumerate(zip(targets, links, strict=True)):
        factor = strongest(value_of(target).columns())
        own = _decoupled(factor, link) if link else _without_link(factor, single[place], receive)
        if place in named and len(own.combiner) == 1:
            own = own._replace(sinr=np.array([single[place]]))
        elif named.get(place) is not None:
            raise InputError(
                f"sinr names {target.name}, but a receiver with several antennas has its SINRs "
                "from its rate. Put None for it."
            )
        found.append(own)
    usual = [
        target._streams or min(link.channel.shape if link else [1])  # type: ignore[union-attr]
        for target, link in zip(targets, links, strict=True)
    ]
    width = max(*usual, _in_use(found))
    return [Streams(*(widened(part[..., :width], width) for part in own)) for own in found]


def _decoupled(factor: Array, link: _Link) -> Streams:
    """Return the streams of the `mmse.decoupled` precoder that has this factor's covariance."""
    whitened = np.linalg.solve(np.linalg.cholesky(link.disturbance), link.channel @ factor)
    precoder, sinr = mmse.decoupled(factor, link.channel, whitened)
    combiner = mmse.combiners(link.channel @ precoder, link.disturbance)
    return Streams(precoder, combiner, widened(sinr, factor.shape[1]))


def _without_link(factor: Array, sinr: float, receive: int) -> Streams:
    """Return the streams as they are. Only a receiver with one antenna has a known `sinr`."""
    count = factor.shape[1]
    if np.isnan(sinr):
        return Streams(factor, np.full((receive, count), np.nan), np.full(count, np.nan))
    return Streams(factor, np.full((1, count), np.nan), np.array([sinr]))


def _in_use(found: list[Streams]) -> int:
    """Return the number of columns after which all are a solver's noise."""
    powers = [(abs(own.precoder) ** 2).sum(0) for own in found]
    least = DROPPED_POWER * max(own.sum() for own in powers)
    used = [*(own > least for own in powers), *(own.sinr > OFF for own in found)]
    return max(len(np.trim_zeros(own, "b")) for own in used)


def _links(model: BlockData, program: Program, targets: list[Target]) -> list[_Link | None]:
    """Return each target's link, or None where the model does not say which it is."""
    found, rates = _links_in(program), model.component("rate")
    if set(map(id, targets)) - found.keys() and getattr(rates, "ctype", None) is pyo.Expression:
        found = _links_of_rates(rates, targets) | found
    return [found.get(id(target)) for target in targets]


def _links_of_rates(rates: Any, targets: list[Target]) -> dict[int, _Link]:
    """A model's `rate` also has those that it does not use, as at a weight of zero."""
    stand_in, found = pyo.ConcreteModel(), {}
    stand_in.rate = pyo.Objective(expr=sum(rates.values()), sense=pyo.maximize)
    with suppress(ModelError):
        found = _links_in(stated_program(stand_in))
    receive = max((len(link.channel) for link in found.values()), default=1)
    for q in (own for own in targets if isinstance(own.parent_component(), BuilderCovariance)):
        if value_or_nan(rates[q.index()[0]]) == 0:  # a channel of zeros leaves no rate to read
            found.setdefault(id(q), _Link(np.zeros((receive, q.antennas)), np.eye(receive)))
    return found


def _links_in(program: Program) -> dict[int, _Link]:
    """Return those of the covariances, by id, of which a program wants just one rate large."""
    if program.surface:  # its channels are no numbers
        return {}
    receivers, pushes, point = receivers_of(program), pushes_of(program), program.present()
    wanted = [own for own in receivers if UP in pushes.on(own.rate) and own.noise[0, 0].real > 0]
    counts = Counter(own.matrix for own in wanted)
    return {
        id(own.matrix.block): _as_written(own, own.disturbance(point))
        for own in wanted
        if counts[own.matrix] == 1
    }


def _as_written(receiver: MimoReceiver, disturbance: Array) -> _Link:
    """Return the link with the phase of the user's own channel, which its gains still hold.

    A rate does not depend on that phase, but a combiner does. The reader has also divided the
    powers at a single antenna by their noise, which is undone.
    """
    channel = receiver.channel
    diagonal = compress(receiver.rate.args, entries_of(np.eye(len(channel))))
    for row, power in zip(channel, diagonal, strict=True):
        match list(expanded(power).linear):
            case [Gain(factored=written)] if written and len(written.rows) == 1:
                factor = np.vdot(row, written.rows[0]) / np.vdot(row, row)
                factor /= abs(factor) if len(channel) > 1 else 1.0
                return _Link(factor * channel, abs(factor) ** 2 * disturbance)
    return _Link(channel, disturbance)
