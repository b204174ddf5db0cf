"""Beams to climb from, made in the dual uplink.

There each user sends along its *combiners* [user, stream, receive], and a stream whose combiner is
zero is off. A site's noise is the price of its power. Its MMSE filters are regularised zero forcing
in the downlink, and they avoid the streams of any other sites too. At a local optimum both links
have the same rates and costs. The uplink foretells better what switching a stream is worth, since
there the side with many antennas adapts.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.mimo.engine.points.iterate import Iterate
from pyomo_miso.forms.mimo.engine.points.space import TINY, Space

_ALIGNMENTS = 120
"""The turns of `aligned`, times the users. With many users, no single alignment matters much."""
_SWAPPED = 8
"""So many of the best streams to switch off are tried together with one to switch on."""


class _Switch(NamedTuple):
    gain: float  # of the weighted rates less the powers
    combiners: Array


class Uplink:
    """It has a noise [site, direction, direction], and each user's rate has a worth."""

    def __init__(self, space: Space, noise: Array, worth: Array) -> None:
        self._space, self._noise, self._worth = space, noise, worth
        channels = space.problem.channels
        self._whitened = channels @ np.linalg.inv(noise)[:, None]
        self._sites = np.repeat(space.problem.site, space.is_column.shape[1])  # [any stream]
        self._stream_worth = np.repeat(worth, space.is_column.shape[1])  # [any stream]

    def _filters(self, combiners: Array) -> tuple[Array, Array, Array]:
        """Return [site, any stream, ...] the channels, the MMSE filters and the error matrices."""
        shape = len(self._noise), len(self._sites), -1
        heard = (combiners @ self._space.problem.channels).reshape(shape)
        whitened = (combiners @ self._whitened).reshape(shape)
        errors = np.linalg.inv(np.eye(shape[1]) + whitened @ adjoint(heard))
        return heard, errors @ whitened, errors

    def beams(self, combiners: Array) -> Array:
        """Return the filters as beams, each of which costs the power of its combiner."""
        filters = self._filters(combiners)[1][self._sites, np.arange(len(self._sites))]
        filters = filters.reshape(*combiners.shape[:2], -1) * combiners.any(2, keepdims=True)
        costs = ((filters @ self._noise[self._space.problem.site]) * filters.conj()).real.sum(2)
        return filters.conj() * np.sqrt(_powers(combiners) / costs.clip(TINY))[..., None]

    def neighbours(self, combiners: Array) -> list[Array]:
        """Return the combiners with a stream switched off, on or both, the most promising first."""
        offs = sorted(self._offs(combiners), key=lambda off: -off.gain)
        ons = self._ons(combiners, combiners)
        swaps = [
            _Switch(off.gain + on.gain, on.combiners)
            for off in offs[:_SWAPPED]
            for on in self._ons(off.combiners, combiners)
        ]
        return [own.combiners for own in sorted(offs + ons + swaps, key=lambda own: -own.gain)]

    def _offs(self, combiners: Array) -> list[_Switch]:
        """Switch off the last stream of each user in turn, unless a floor needs it."""
        gains, counts = self._off_gains(combiners), _counts(combiners)
        return [
            _Switch(gains[k, counts[k] - 1], _with(combiners, k, counts[k] - 1, 0.0))
            for k in np.flatnonzero(counts > self._space.is_needed)
        ]

    def _ons(self, combiners: Array, original: Array) -> list[_Switch]:
        """Switch on a stream of each user in turn, unless it has just lost one of the original."""
        counts, had = _counts(combiners), _counts(original)
        power = _powers(original).sum() / (self._worth @ had + TINY)
        gains, new = self._on_gains(combiners, power)
        most = np.minimum(self._space.is_column.sum(1), self._space.problem.receive)
        return [
            _Switch(gains[k], _with(combiners, k, counts[k], new[k]))
            for k in np.flatnonzero((counts == had) & (counts < most))
        ]

    def _off_gains(self, combiners: Array) -> Array:
        """Return [user, stream] what the weighted rates gain without a stream, plus its power.

        A stream's rate is -ln(error). Without one stream, the others' errors are Schur complements,
        and its own error is 1, which takes off its rate.
        """
        _, _, errors = self._filters(combiners)
        each = np.arange(len(self._sites))
        error = errors[self._sites, each, each].real.clip(TINY)
        diagonals = np.einsum("sii->si", errors).real
        coupling = abs(errors[self._sites, each]) ** 2 / diagonals[self._sites]
        without = np.where(each[:, None] == each, 1.0, error[:, None] - coupling)
        gains = self._stream_worth @ np.log(error[:, None] / without.clip(TINY))
        return gains.reshape(combiners.shape[:2]) + _powers(combiners)

    def _on_gains(self, combiners: Array, power: float) -> tuple[Array, Array]:
        """Return [user] the rate of a new stream less its power and its harm, and its combiner.

        It takes the user's best mode under the present interference, with this power per worth.
        """
        channels, site = self._space.problem.channels, self._space.problem.site
        heard, filters, errors = self._filters(combiners)
        each, users = np.arange(len(self._sites)), np.arange(len(site))
        error = errors[self._sites, each, each].real.clip(TINY)
        left = self._whitened - (self._whitened @ adjoint(heard)[:, None]) @ filters[:, None]
        grams = left @ adjoint(channels)  # [site, user, receive, receive] the SINRs of unit powers
        new = adjoint(np.linalg.eigh(grams[site, users])[1])[:, -1:]
        new *= np.sqrt(power * self._worth)[:, None, None]
        sinrs = (new @ grams @ adjoint(new)).real[..., 0, 0].clip(0)  # [site, user]
        leaks = abs(filters @ adjoint((new @ channels)[:, :, 0])) ** 2 / (1 + sinrs[:, None])
        harm = self._stream_worth @ np.log1p(leaks[self._sites, each] / error[:, None])
        return self._worth * (np.log1p(sinrs[site, users]) - power) - harm, new[:, 0]


def _counts(combiners: Array) -> Array:
    """Return [user] how many of its streams are on."""
    return combiners.any(2).sum(1)


def _powers(combiners: Array) -> Array:
    return (abs(combiners) ** 2).sum(2)


def _with(combiners: Array, user: np.integer, stream: int, combiner: Array | float) -> Array:
    changed = combiners.copy()
    changed[user, stream] = combiner
    return changed


def uplink_at(iterate: Iterate, prices: Array) -> tuple[Uplink, Array]:
    """Return the uplink of a local optimum, and its combiners."""
    space = iterate.space
    worth = abs(iterate.multipliers(prices) @ space.problem.rates)
    beams, sinrs = space.apart(iterate.beams)
    filters = adjoint(iterate.inverses[1] @ space.own @ beams.swapaxes(1, 2))
    is_on = sinrs > 1e-2 * min(sinrs.max(), 1.0)
    is_on[:, 0] |= space.is_needed
    combiners = filters * np.sqrt(is_on * worth[:, None] / (1 + sinrs))[..., None]
    return Uplink(space, iterate.price_of_power(prices), worth), combiners


def modes(space: Space, blur: Array | float = 0.0) -> Array:
    """Return the combiners of each user's strongest modes, after a blur of its antennas."""
    width = space.is_column.shape[1]
    vectors = adjoint(np.linalg.svd((np.eye(space.problem.receive) + blur) @ space.own)[0])
    return np.pad(vectors, [(0, 0), (0, width), (0, 0)])[:, :width] * space.is_column[..., None]


def zero_forcing(space: Space, combiners: Array, power: float) -> Array:
    """Return beams that share a site's limits equally, and have less than this power."""
    problem = space.problem
    streams = np.bincount(problem.site, _counts(combiners), len(problem.channels)).clip(1)
    limits = (problem.budget > 0) & ((problem.traces != 0) | problem.weights.any(2))
    cost = space.limits / limits.sum(1).clip(1)[:, None, None] + np.eye(problem.antennas) / power
    return Uplink(space, streams[:, None, None] * cost, problem.rates[0]).beams(combiners)


def aligned(space: Space, combiners: Array, power: float) -> Array:
    """Return zero forcing to which the receivers have adapted, if they outnumber the antennas.

    The equal powers keep streams on that pay only once their interference is aligned.
    """
    problem, beams = space.problem, zero_forcing(space, combiners, power)
    if problem.users * problem.receive <= problem.antennas:
        return beams
    for _ in range(_ALIGNMENTS // max(problem.users, 3)):
        filters = adjoint(Iterate(space, beams).inverses[0] @ space.own @ beams.swapaxes(1, 2))
        beams = zero_forcing(
            space, filters / np.sqrt(_powers(filters).clip(TINY))[..., None], power
        )
    return beams


def usual_power(space: Space) -> float:
    """Return the power at which zero forcing is the most feasible, and then the best."""
    combiners, most = modes(space), space.problem.most_power.max()
    gain = (abs(space.own) ** 2).sum() or 1.0
    top = 1e3 * most if 0 < most < np.inf else 1e9 / gain
    best, best_power = (-np.inf, -np.inf), top
    for power in top * 0.1 ** np.arange(24):
        iterate = Iterate(space, zero_forcing(space, combiners, power))
        lack = np.maximum(-iterate.slack / iterate.sizes, 0.0)[~space.is_limit].sum()
        if (rank := (-round(lack, 2), iterate.value)) > best:
            best, best_power = rank, power
        if power < min(top / 1e4, best_power) or power * gain < 0.1:  # past the best, or unheard
            break
    return best_power
