"""Find good points of a MIMO problem, and keep the best."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.points import starts
from pyomo_miso.forms.mimo.engine.points.climb import FINE, NOTICEABLE, ROUGH, climb, restored
from pyomo_miso.forms.mimo.engine.points.iterate import Iterate
from pyomo_miso.forms.mimo.engine.points.space import TINY, Space
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.search.nodes import Incumbent

_NEIGHBOURS = 5
"""So many neighbours of each new local optimum are tried."""
_NEIGHBOURS_OF_BEST = 24
"""So many neighbours of the best one are tried, later on."""
_EARLY_STARTS = 5
"""So many fresh starts come before that."""
_REMEMBERED = 26
"""So many local optima are remembered, so that their neighbours are not tried again."""
_FRUITLESS = 6
"""`start` gives up after so many climbs without a feasible point."""
_REDRAWN = 6
"""A fresh start draws new numbers of streams for so many users. The others keep the best ones."""
_NEARLY_FEASIBLE = 1e-2
"""A climb that ends with a higher violation has failed."""
_IDLE = 1e-3, 1e-6, -np.inf
"""A finished point drops the streams that are weaker than the first part of the strongest.

If that lowers its value, the next part is tried. The last one drops nothing.
"""


class _Found(NamedTuple):
    value: float
    iterate: Iterate
    prices: Array

    def beats(self, other: "_Found") -> bool:
        return self.value > other.value + NOTICEABLE * ROUGH * self.iterate.scale


class Heuristics:
    """The local searches. They return soon after the time is over."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._space = Space(problem)
        self._random = np.random.default_rng(0)
        self._best: _Found | None = None
        self._turns = count()  # of the fresh starts
        self._walk = self._climbs()
        self.incumbent = Incumbent[Array]()

    def offer(self, point: Array) -> None:
        """Take a point as it is if it is feasible, and climb from its best streams."""
        with _quiet():
            to_beat = self.incumbent.value
            self.incumbent.offer(self._problem.value(point), point.copy())
            if np.isfinite(point).all() and point.any():
                self._climb(self._space.beams(point), to_beat=to_beat)

    def start(self) -> None:
        """Make the first climbs."""
        self.offer(self._space.point(self._space.silence))
        for done in range(1, _first_climbs(self._problem) + 1):
            self.explore()
            if clock.is_over() or (done >= _FRUITLESS and not self._best):
                break

    def explore(self) -> None:
        """Climb from one more start."""
        with _quiet():
            try:
                next(self._walk)
            except (
                BaseException
            ):  # any exception ends the generator, so the next call needs a new one
                self._walk = self._climbs()
                raise

    def _climbs(self) -> Iterator[None]:
        """Yield after each climb. Fresh starts take turns with the neighbours of the best."""
        power = starts.usual_power(self._space)
        met: deque[_Found] = deque(maxlen=_REMEMBERED)
        searched: _Found | None = None  # the end of the last search around the best
        for turn in self._turns:
            found = self._climb(self._fresh(turn, power))
            yield
            if found and all(found.beats(old) or old.beats(found) for old in met):
                improved = yield from self._switching(found, _NEIGHBOURS)
                met.extend([improved, found])
            is_early = turn + 1 < _EARLY_STARTS
            if not is_early and self._best and (not searched or self._best.beats(searched)):
                searched = yield from self._switching(self._best, _NEIGHBOURS_OF_BEST)

    def _switching(self, found: _Found, tries: int) -> Generator[None, None, _Found]:
        """Move on to better neighbours, until so many in a row have failed."""
        while True:
            uplink, combiners = starts.uplink_at(found.iterate, found.prices)
            for neighbour in uplink.neighbours(combiners)[:tries]:
                new = self._climb(uplink.beams(neighbour), found.prices, found.value)
                yield
                if new and new.beats(found):
                    found = new
                    break
            else:
                return found

    def _fresh(self, turn: int, power: float) -> Array:
        """Return a fresh start: first on all modes, then on one for each user, then at random."""
        space, users, receive = self._space, self._problem.users, self._problem.receive
        if not turn:
            return starts.zero_forcing(space, starts.modes(space), power)
        counts = self._random.binomial(space.is_column.sum(1), self._random.uniform(0.5, 1.0))
        if turn == 1:
            counts[:] = 1
        if self._best:
            _, combiners = starts.uplink_at(self._best.iterate, self._best.prices)
            is_kept = self._random.permutation(users) >= _REDRAWN
            counts[is_kept] = np.count_nonzero(combiners[is_kept].any(2), axis=1)
        is_on = np.arange(space.is_column.shape[1]) < np.maximum(counts, space.is_needed)[:, None]
        combiners = starts.modes(space, self._noise(users, receive, receive)) * is_on[..., None]
        beams = starts.aligned(space, combiners, power)
        if beams.any():
            return beams
        amplitude = np.sqrt(min(power, space.problem.most_power.min()) / beams.size)
        return amplitude * self._noise(*beams.shape) * space.is_column[..., None]

    def _noise(self, *shape: int) -> Array:
        return self._random.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def _climb(
        self, beams: Array, prices: Array | None = None, to_beat: float = -np.inf
    ) -> _Found | None:
        """Climb, and finish if that beats the best so far. Return the end if it is feasible."""
        space, iterate = self._space, Iterate(self._space, beams)
        nudges = self._noise(*beams.shape[:2], self._problem.receive) @ space.own.conj()
        if space.rewards_power:
            nudges = self._noise(*beams.shape)
        nudges *= (space.is_column & ~beams.any(2))[..., None]
        prices = iterate.first_prices() if prices is None else prices
        best = self._best.value if self._best else -np.inf
        with _quiet():
            iterate, prices = climb(iterate, prices, nudges, to_beat, best)
            found = _Found(iterate.value + prices @ iterate.slack, iterate, prices)
            is_usable = iterate.violation < _NEARLY_FEASIBLE or clock.is_over()
            if not (found.value > to_beat and is_usable):
                return None
            if found.value > best + NOTICEABLE * FINE * iterate.scale:
                found = found._replace(value=self._finish(found))
                if found.value > best:
                    self._best = found
            return found if found.value > to_beat else None
        return None

    def _finish(self, found: _Found) -> float:
        """Offer a feasible point nearby, and return its value."""
        space = self._space
        beams, sinrs = space.apart(found.iterate.beams)
        powers = (abs(beams) ** 2).sum(2)
        strengths = np.maximum(  # by SINR, or by power where that is rewarded
            sinrs / np.clip(sinrs.max(), TINY, 1.0),
            space.rewards_power * powers / (powers.max() + TINY),
        )
        values = []
        for idle in _IDLE:
            kept = Iterate(space, beams * (space.is_column & (strengths >= idle))[..., None])
            point = space.point(restored(kept, found.prices).beams)
            values.append(self._problem.value(point))
            self.incumbent.offer(values[-1], point)
            if values[-1] > found.value - NOTICEABLE * FINE * found.iterate.scale:
                break
        return max(values)


def _first_climbs(problem: Problem) -> int:
    """Return their number: more for more users and sites, and fewer if many rows slow them."""
    sites = min(len(problem.channels), 3)
    climbs = min(3 + 3 * problem.users * sites**2, 20 + 20 * sites)
    slowness = max(1, len(problem.constant) / 10)
    return 1 + int(climbs / slowness)


@contextmanager
def _quiet() -> Iterator[None]:
    """A climb whose numbers break down just finds nothing."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        yield
