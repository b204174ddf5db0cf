"""Write the usages of a program as the rows of a designed problem."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.rows import COST, LIMITS, Rows
from pyomo_miso.forms.designed.reading.channels import ChannelGain, Channels, Powers
from pyomo_miso.forms.designed.reading.sites import Site
from pyomo_miso.forms.designed.reading.usages import Usage
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Matrix, Scalar

_SILENT = "the antennas that a beam leaves silent"


class Table(NamedTuple):
    """The rows of a problem, and the listeners that they need."""

    rows: Rows
    names: list[str]  # [row]
    listeners: list[list[ChannelGain]]  # for each site; it reaches no further ones


def table_of(
    usages: list[Usage],
    channels: Channels,
    streams: list[Matrix],
    sites: list[Site],
    binaries: list[Scalar],
) -> Table:
    """Return the usages as rows, in which the largest weight of each limit is 1. Raises Unfit.

    A probe has the norm 1, and a listener's paths are as strong as the users' are on average.

    Args:
        usages: The cost, the denominator, and then the limits.
        channels: Those in the usages.
        streams: The matrix of each stream.
        sites: Those of the streams.
        binaries: The switches.
    """
    signals = [gain for site in sites for gain in site.signals.values()]
    strength = float(np.mean([channels.strengths[c] * weight for c, weight in signals]))
    usages = [
        _in_unit_channels(usage, channels, r >= LIMITS.start) for r, usage in enumerate(usages)
    ]
    usages = _with_silence(usages, channels, streams)
    probes: dict[int, int] = {}  # the place of each channel
    listeners: list[dict[int, int]] = [{} for _ in sites]
    heard_from = {m: own for site, own in zip(sites, listeners, strict=True) for m in site.matrices}
    on_antennas = np.zeros((len(usages), len(streams), channels.antennas))
    on_probes: dict[tuple[int, int, int], float] = {}
    on_listeners: dict[tuple[int, int, int], float] = {}
    for r, usage in enumerate(usages):
        if binaries and usage.is_equation and not usage.is_diagonal:
            raise Unfit(f"'{usage.name}' is an equation on a received power, beside switches")
        for j, matrix in enumerate(streams):
            if (own := usage.powers.get(matrix)) is None:
                continue
            on_antennas[r, j] = own.on_antennas
            for channel, weight in own.along.items():
                if channels.is_shaped(channel) or (binaries and weight > 0):
                    places = heard_from[matrix]
                    on_listeners[r, j, places.setdefault(channel, len(places))] = weight / strength
                else:
                    on_probes[r, j, probes.setdefault(channel, len(probes))] = weight
    vectors = [channels.paths[c][0] / np.sqrt(channels.strengths[c]) for c in probes]
    rows = Rows(
        on_antennas=on_antennas,
        probes=np.reshape(vectors, (len(probes), channels.antennas)) + 0j,
        on_probes=_dense(on_probes, (*on_antennas.shape[:2], len(probes))),
        on_listeners=_dense(on_listeners, (*on_antennas.shape[:2], max(map(len, listeners)))),
        on_switches=np.array([[usage.switches.get(b, 0.0) for b in binaries] for usage in usages]),
        limit=np.array([usage.limit for usage in usages]),
        is_equation=np.array([usage.is_equation for usage in usages]),
    )
    gains = [[ChannelGain(c, strength / channels.strengths[c]) for c in own] for own in listeners]
    return Table(rows, [usage.name for usage in usages], gains)


def _in_unit_channels(usage: Usage, channels: Channels, is_limit: bool) -> Usage:
    """Return a usage with its weights for channels of norm 1. A limit is also scaled."""
    along = {
        matrix: {channel: w * channels.strengths[channel] for channel, w in own.along.items()}
        for matrix, own in usage.powers.items()
    }
    powers = {m: Powers(own.on_antennas, along[m]) for m, own in usage.powers.items()}
    unit = max(abs(own.weights).max() for own in powers.values()) if is_limit else 1.0
    return Usage(
        usage.name,
        {
            matrix: Powers(own.on_antennas / unit, {c: w / unit for c, w in own.along.items()})
            for matrix, own in powers.items()
        },
        {switch: weight / unit for switch, weight in usage.switches.items()},
        usage.limit / unit,
        usage.is_equation,
    )


def _with_silence(usages: list[Usage], channels: Channels, streams: list[Matrix]) -> list[Usage]:
    """Nobody hears the silent antennas, but the bound needs a limit and a cost on them too."""
    is_silent = channels.is_silent
    silent = {m: Powers(1.0 * is_silent[m], {}) for m in streams if is_silent[m].any()}
    if not silent:
        return usages
    cost = usages[COST]
    for matrix in silent.keys() & cost.powers.keys():
        cost.powers[matrix].on_antennas[is_silent[matrix]] = abs(cost.weights).max()
    limit = min((usage.limit for usage in usages[LIMITS] if usage.limit > 0), default=1.0)
    return [*usages, Usage(_SILENT, silent, {}, limit)]


def _dense(entries: dict[tuple[int, int, int], float], shape: tuple[int, ...]) -> Array:
    array = np.zeros(shape)
    for place, weight in entries.items():
        array[place] = weight
    return array
