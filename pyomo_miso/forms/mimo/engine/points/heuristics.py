"""Find good points of a MIMO problem, and keep the best."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.points import starts
from pyomo_miso.forms.mimo.engine.points.climb import FINE, ROUGH, climb, restored
from pyomo_miso.forms.mimo.engine.points.slopes import Place
from pyomo_miso.forms.mimo.engine.points.space import Space
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.search.nodes import Incumbent

_FEW, _MANY = 5, 24
"""So many neighbours of a local optimum are tried, and later so many of the best one."""
_REDRAWN = 6
"""A fresh start has the streams of the best point, but for so many users."""


class _Found(NamedTuple):
    value: float
    place: Place
    prices: Array

    def beats(self, other: "_Found") -> bool:
        return self.value > other.value + 10 * ROUGH * self.place.scale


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
        """Make the first climbs, which are more for more users."""
        self.offer(self._space.point(self._space.silence))
        for _ in range(min(6 + 3 * self._problem.users * len(self._problem.channels), 45)):
            self.explore()
            if clock.is_over():
                break

    def explore(self) -> None:
        """Climb from one more start."""
        with _quiet():
            try:
                next(self._walk)
            except BaseException:  # that ends a generator
                self._walk = self._climbs()
                raise

    def _climbs(self) -> Iterator[None]:
        """Yield after each climb. Fresh starts take turns with the neighbours of the best."""
        space = self._space
        power, searched = starts.usual_power(space), None
        met: list[_Found] = []
        for turn in self._turns:
            found = self._climb(starts.zero_forcing(space, self._fresh(turn), power))
            yield
            if found and all(found.beats(old) or old.beats(found) for old in met):
                met = [found, (yield from self._switching(found, _FEW)), *met[:_MANY]]
            if turn > 3 and self._best and (not searched or self._best.beats(searched)):
                searched = yield from self._switching(self._best, _MANY)

    def _switching(self, found: _Found, tries: int) -> Generator[None, None, _Found]:
        """Move on to better neighbours, until so many in a row have failed."""
        while True:
            uplink, combiners = starts.uplink_at(found.place, found.prices)
            for neighbour in uplink.neighbours(combiners)[:tries]:
                new = self._climb(uplink.beams(neighbour), found.prices, found.value)
                yield
                if new and new.beats(found):
                    found = new
                    break
            else:
                return found

    def _fresh(self, turn: int) -> Array:
        """Return the combiners of a fresh start. The first has all modes."""
        space, users, receive = self._space, self._problem.users, self._problem.receive
        if not turn:
            return starts.modes(space)
        counts = self._random.binomial(space.is_column.sum(1), self._random.uniform(0.5, 1.0))
        if turn == 1:
            counts[:] = 1
        if self._best:
            is_kept = self._random.permutation(users) >= _REDRAWN
            counts[is_kept] = starts.uplink_at(*self._best[1:])[1].any(2).sum(1)[is_kept]
        is_on = np.arange(space.is_column.shape[1]) < np.maximum(counts, space.is_needed)[:, None]
        return starts.modes(space, self._noise(users, receive, receive)) * is_on[..., None]

    def _noise(self, *shape: int) -> Array:
        return self._random.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)

    def _climb(
        self, beams: Array, prices: Array | None = None, to_beat: float = -np.inf
    ) -> _Found | None:
        """Climb, and finish if that beats the best so far. Return the end if it is feasible."""
        space, place = self._space, Place(self._space, beams)
        nudges = self._noise(*beams.shape[:2], self._problem.receive) @ space.own.conj()
        if space.rewards_power:
            nudges = self._noise(*beams.shape)
        nudges *= (space.is_column & ~beams.any(2))[..., None]
        prices = place.first_prices() if prices is None else prices
        best = self._best.value if self._best else -np.inf
        with _quiet():
            place, prices = climb(place, prices, nudges, to_beat, best)
            found = _Found(place.value + prices @ place.slack, place, prices)
            if not (found.value > to_beat and (place.violation < 1e-2 or clock.is_over())):
                return None
            if found.value > best + 10 * FINE * place.scale:
                if self._finish(found) == -np.inf:
                    return None
                self._best = found
            return found
        return None

    def _finish(self, found: _Found) -> float:
        """Offer a feasible point nearby, and return its value. Idle streams go if nothing is lost."""
        space = self._space
        beams, sinrs = space.apart(found.place.beams)
        powers = (abs(beams) ** 2).sum(2)
        is_used = sinrs > 1e-5 * min(sinrs.max(), 1.0)
        is_used |= space.rewards_power & (powers > 1e-6 * powers.sum())
        values = []
        for is_kept in is_used & space.is_column, space.is_column:
            kept = Place(space, beams * is_kept[..., None])
            point = space.point(restored(kept, found.prices).beams)
            values.append(self._problem.value(point))
            self.incumbent.offer(values[-1], point)
            if values[-1] > found.value - 10 * FINE * found.place.scale:
                break
        return max(values)


@contextmanager
def _quiet() -> Iterator[None]:
    """A climb whose numbers break down just finds nothing."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        yield
