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
from pyomo_miso.forms.mimo.engine.points.space import TINY, Space
from pyomo_miso.forms.mimo.engine.problem import Problem
from pyomo_miso.search.nodes import Incumbent

_FEW, _MANY = 5, 24
"""So many neighbours of a local optimum are tried, and later so many of the best one."""
_REDRAWN = 6
"""A fresh start has the streams of the best point, but for so many users."""
_IDLE = 1e-3, 1e-6, -np.inf
"""A point goes without the streams under the first of these shares at which it loses nothing."""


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
        """Make the first climbs: more for more users and cells, fewer if many rows slow them."""
        problem = self._problem
        self.offer(self._space.point(self._space.silence))
        cells = min(len(problem.channels), 3)
        climbs = min(3 + 3 * problem.users * cells**2, 20 + 20 * cells)
        for done in range(1 + int(climbs / max(1, len(problem.constant) / 10))):
            self.explore()
            if clock.is_over() or (done >= _FEW and not self._best):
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
        power, searched = starts.usual_power(self._space), None
        met: list[_Found] = []  # the latest whose neighbours have been tried
        for turn in self._turns:
            found = self._climb(self._fresh(turn, power))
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

    def _fresh(self, turn: int, power: float) -> Array:
        """Return a fresh start: first on all modes, then on one for each user, then at random."""
        space, users, receive = self._space, self._problem.users, self._problem.receive
        if not turn:
            return starts.zero_forcing(space, starts.modes(space), power)
        counts = self._random.binomial(space.is_column.sum(1), self._random.uniform(0.5, 1.0))
        if turn == 1:
            counts[:] = 1
        if self._best:
            _, combiners = starts.uplink_at(self._best.place, self._best.prices)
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
                found = found._replace(value=self._finish(found))
                if found.value > best:
                    self._best = found
            return found if found.value > to_beat else None
        return None

    def _finish(self, found: _Found) -> float:
        """Offer a feasible point nearby, and return its value."""
        space = self._space
        beams, sinrs = space.apart(found.place.beams)
        powers = (abs(beams) ** 2).sum(2)
        shares = np.maximum(
            sinrs / np.clip(sinrs.max(), TINY, 1.0),
            space.rewards_power * powers / (powers.max() + TINY),
        )
        values = []
        for idle in _IDLE:
            kept = Place(space, beams * (space.is_column & (shares >= idle))[..., None])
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
