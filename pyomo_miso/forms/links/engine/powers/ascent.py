"""Good powers for single-antenna links, by a local search that switches links off and on."""

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.powers.control import PowerControl

_RANDOM_STARTS = 64
_SEARCHES = 4
"""So many of the best starts are searched from."""
_SHORT_ASCENT = 25
_LONG_ASCENT = 300
_OFF = 1e-12
"""A link that is switched off keeps this part of its largest power, so that it can grow again."""
_SILENT_SINR = 1e-12
"""A link with a lower SINR at a local optimum is switched off altogether."""
_ACTIVE_SINR = 0.1
"""The local search tries a link with a higher SINR off, and any other at its full power."""
_MISSED_FLOOR = 30.0
"""In ranking points, each unit by which a log SINR misses its floor costs so many weights."""


def good_powers(control: PowerControl) -> list[Array]:
    """Return some powers [link] that are worth offering. They may miss floors."""
    links = len(control.weight)
    chosen = np.random.default_rng(0).random((_RANDOM_STARTS, links)) < 0.5
    chosen[0] = True
    starts = _fixed_point_steps(control, control.most * np.where(chosen, 1.0, _OFF), _SHORT_ASCENT)
    order = np.argsort(-_merits(control, starts))[:_SEARCHES]
    ends = np.array([_switched(control, start) for start in starts[order]])
    best = local_optimum(control, ends[_merits(control, ends).argmax()])
    return [best, *_powers_for_floors(control)]


def local_optimum(control: PowerControl, powers: Array) -> Array:
    """Return powers [link] near a local optimum, in which links that are all but off are off."""
    powers = _fixed_point_steps(control, powers, _LONG_ASCENT)
    is_off = (control.gains.sinr(powers) < _SILENT_SINR) & (control.floor == 0)
    return np.where(is_off, control.least, powers)


def _switched(control: PowerControl, powers: Array) -> Array:
    """Switch over whichever link gains most after a short ascent, until none gains."""
    each = np.eye(len(powers), dtype=bool)
    while not clock.is_over():
        is_on = control.gains.sinr(powers) > _ACTIVE_SINR
        other_state = control.most * np.where(is_on, _OFF, 1.0)
        trials = np.vstack([powers, np.where(each, other_state, powers)])
        trials = _fixed_point_steps(control, trials, _SHORT_ASCENT)
        merits = _merits(control, trials)
        powers = trials[merits.argmax()]
        if not merits.max() > merits[0] + 1e-3 * control.weight.max():
            break
    return powers


def _fixed_point_steps(control: PowerControl, powers: Array, steps: int) -> Array:
    """Move each of the `powers` [..., link] to where its gain by the tangents equals its harm."""
    gains = control.gains
    for _ in range(steps):
        noise = 1 + powers @ gains.leak.T
        signal = gains.own * powers
        helps = control.weight * signal / (signal + noise)  # the slope by its log SINR
        powers = helps / ((helps / noise) @ gains.leak + control.price + 1e-100)
        powers = np.maximum(powers, control.floor * noise / gains.own)
        powers = control.within_limits(powers.clip(_OFF**3 * control.most, control.most))
    return powers


def _merits(control: PowerControl, powers: Array) -> Array:
    missed = np.log(np.maximum(control.floor / (control.gains.sinr(powers) + 1e-300), 1.0)).sum(-1)
    return np.nan_to_num(control.values(powers) - _MISSED_FLOOR * control.weight.max() * missed)


def _powers_for_floors(control: PowerControl) -> list[Array]:
    """Return the powers that just meet the floors, scaled up to the limits, if there are any."""
    needed = control.floor / control.gains.own
    try:
        coupling = np.eye(len(needed)) - needed[:, None] * control.gains.leak
        powers = np.linalg.solve(coupling, needed) * (needed > 0)
    except np.linalg.LinAlgError:
        return []
    return [powers / control.load(powers)] if powers.any() and (powers >= 0).all() else []
