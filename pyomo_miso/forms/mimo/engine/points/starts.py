"""Beams to climb from, made in the dual uplink.

There each user sends along its *combiners* [user, stream, receive], and a stream whose combiner is
zero is off. A site's noise is the price of its power. Its MMSE filters are regularised zero forcing
in the downlink, and in cells they avoid the streams of the other sites too. At a local optimum
both links have the same rates and costs. The uplink foretells better what switching a stream is
worth, since there the side with many antennas adapts.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.mimo.engine.points.slopes import Place
from pyomo_miso.forms.mimo.engine.points.space import TINY, Space

_ALIGNMENTS = 120
"""The turns of `aligned`, times the users. With many users, no single alignment matters much."""
_SWAPPED = 8
"""So many of the best streams to switch off are tried together with one to switch on."""


class _Switch(NamedTuple):
    gain: float
    combiners: Array


class Uplink:
    """It has a noise [site, direction, direction], and each user's rate has a worth."""

    def __init__(self, space: Space, noise: Array, worth: Array) -> None:
        self._space, self._noise, self._worth = space, noise, worth
        channels = space.problem.channels
        self._whitened = channels @ np.linalg.inv(noise)[:, None]
        self._sites = np.repeat(space.problem.site, space.is_column.shape[1])  # [any stream]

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
        offs, ons = self._switches(combiners, combiners)
        offs.sort(key=lambda off: -off.gain)
        swaps = [
            _Switch(off.gain + on.gain, on.combiners)
            for off in offs[:_SWAPPED]
            for on in self._switches(off.combiners, combiners)[1]
        ]
        return [own.combiners for own in sorted(offs + ons + swaps, key=lambda own: -own.gain)]

    def _switches(self, combiners: Array, first: Array) -> tuple[list[_Switch], list[_Switch]]:
        """Return for each user the loss of its last stream, and a stream that `first` has not."""
        space, site = self._space, self._space.problem.site
        users, width, _ = combiners.shape
        each, everyone = np.arange(len(self._sites)), np.arange(users)
        heard, filters, errors = self._filters(combiners)
        error = errors[self._sites, each, each].real.clip(TINY)
        worth = np.repeat(self._worth, width)

        # Without a stream, the others' errors are Schur complements.
        diagonals = np.einsum("sii->si", errors).real
        coupling = abs(errors[self._sites, each]) ** 2 / diagonals[self._sites]
        kept = np.where(each[:, None] == each, 1.0, error[:, None] - coupling)
        off_gains = worth @ np.log(error[:, None] / kept.clip(TINY))
        off_gains = off_gains.reshape(users, width) + _powers(combiners)

        # A new stream takes the mode that is left best, at the mean power for its worth.
        channels = space.problem.channels
        left = self._whitened - (self._whitened @ adjoint(heard)[:, None]) @ filters[:, None]
        gains = left @ adjoint(channels)  # [site, user, receive, receive]
        new = adjoint(np.linalg.eigh(gains[site, everyone])[1])[:, -1:]
        share = _powers(first).sum() / (self._worth @ first.any(2).sum(1) + TINY)
        new *= np.sqrt(share * self._worth)[:, None, None]
        sinrs = (new @ gains @ adjoint(new)).real[..., 0, 0].clip(0)  # [site, user]
        leaks = abs(filters @ adjoint((new @ channels)[:, :, 0])) ** 2 / (1 + sinrs[:, None])
        harm = worth @ np.log1p(leaks[self._sites, each] / error[:, None])
        on_gains = self._worth * (np.log1p(sinrs[site, everyone]) - share) - harm

        counts, had = combiners.any(2).sum(1), first.any(2).sum(1)
        offs = [
            _Switch(off_gains[k, counts[k] - 1], _with(combiners, k, counts[k] - 1, 0.0))
            for k in np.flatnonzero(counts > space.is_needed)
        ]
        most = np.minimum(space.is_column.sum(1), space.problem.receive)
        ons = [
            _Switch(on_gains[k], _with(combiners, k, counts[k], new[k, 0]))
            for k in np.flatnonzero((counts == had) & (counts < most))
        ]
        return offs, ons


def _powers(combiners: Array) -> Array:
    return (abs(combiners) ** 2).sum(2)


def _with(combiners: Array, user: np.integer, stream: int, combiner: Array | float) -> Array:
    changed = combiners.copy()
    changed[user, stream] = combiner
    return changed


def uplink_at(place: Place, prices: Array) -> tuple[Uplink, Array]:
    """Return the uplink of a local optimum, and its combiners."""
    space = place.space
    worth = abs(place.multipliers(prices) @ space.problem.rates)
    beams, sinrs = space.apart(place.beams)
    filters = adjoint(place.inverses[1] @ space.own @ beams.swapaxes(1, 2))
    is_on = sinrs > 1e-2 * min(sinrs.max(), 1.0)
    is_on[:, 0] |= space.is_needed
    combiners = filters * np.sqrt(is_on * worth[:, None] / (1 + sinrs))[..., None]
    return Uplink(space, place.price_of_power(prices), worth), combiners


def modes(space: Space, blur: Array | float = 0.0) -> Array:
    """Return the combiners of each user's strongest modes, after a blur of its antennas."""
    width = space.is_column.shape[1]
    vectors = adjoint(np.linalg.svd((np.eye(space.problem.receive) + blur) @ space.own)[0])
    return np.pad(vectors, [(0, 0), (0, width), (0, 0)])[:, :width] * space.is_column[..., None]


def zero_forcing(space: Space, combiners: Array, power: float) -> Array:
    """Return beams that share a site's limits equally, and have less than this power."""
    problem = space.problem
    streams = np.bincount(problem.site, combiners.any(2).sum(1), len(problem.channels)).clip(1)
    limits = (problem.budget > 0) & ((problem.traces != 0) | problem.weights.any(2))
    cost = space.limits / limits.sum(1).clip(1)[:, None, None] + np.eye(problem.antennas) / power
    return Uplink(space, streams[:, None, None] * cost, problem.rates[0]).beams(combiners)


def aligned(space: Space, combiners: Array, power: float) -> Array:
    """Return zero forcing to which the receivers have adapted, if they outnumber the antennas.

    The equal powers keep streams on that pay only once their interference is aligned.
    """
    problem, beams = space.problem, zero_forcing(space, combiners, power)
    is_crowded = problem.users * problem.receive > problem.antennas
    for _ in range(is_crowded * _ALIGNMENTS // max(problem.users, 3)):
        filters = adjoint(Place(space, beams).inverses[0] @ space.own @ beams.swapaxes(1, 2))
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
        place = Place(space, zero_forcing(space, combiners, power))
        lack = np.maximum(-place.slack / place.sizes, 0.0)[~space.is_limit].sum()
        if (rank := (-round(lack, 2), place.value)) > best:
            best, best_power = rank, power
        if power < min(top / 1e4, best_power) or power * gain < 0.1:  # past the best, or unheard
            break
    return best_power
