"""A search that keeps its record, and ends in time for its certificate to be checked."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

from pyomo_miso.base import clock
from pyomo_miso.base.clock import GRACE, Stopwatch
from pyomo_miso.base.endings import Stop
from pyomo_miso.search.gaps import DEFAULT_GAP
from pyomo_miso.search.nodes import NodeSolver
from pyomo_miso.search.run import Result, Settings, search
from pyomo_miso.search.tree import Steps, Tree

P = TypeVar("P")

_REHEARSED_NODES = 2000
_REHEARSED_PART = 0.1
"""The check is timed on the first so many nodes, or on those of this part of the time."""
_TELLING_NODES = 50
"""If those are fewer than this, it is timed again on eight times as many."""
_CAUTION = 1.2
"""The whole check may take this much longer for each node than the timed part did."""
_SMALLEST_BOUND = 1e-90
"""The checker reads a much smaller number as zero."""


def recorded_search(
    solver: NodeSolver[P],
    record_of: Callable[[Steps], Any],
    settings: Settings,
    least_value: float = -math.inf,
    shortest_check: Callable[[], float] = lambda: 0.0,
) -> Result[P]:
    """Return the result of `search`, with the record that `record_of` makes of its steps.

    `shortest_check` estimates the seconds for a tree of one node. They are kept from the start,
    because the first node alone can take all the time.
    """
    kept = 0.0
    if settings.rehearse and clock.left() < math.inf:
        kept = _CAUTION * shortest_check()
        settings = settings.with_rule(_Timer(record_of, settings, kept))
    with clock.ending_in(clock.left() - kept) if kept > GRACE / 2 else nullcontext():
        tree, result = search(solver, settings, least_value)
    return replace(result, record=record_of(tree.steps or []))


class _Timer:
    """A stop rule that leaves time for the check, which can take longer than the search."""

    def __init__(
        self, record_of: Callable[[Steps], Any], settings: Settings, seconds: float
    ) -> None:
        self._record_of = record_of
        self._settings = settings
        self._due = clock.counted() + max(_REHEARSED_PART * clock.left(), GRACE / 2)
        self._fixed_seconds = seconds
        self._seconds_per_node = 0.0
        self._next_rehearsal: float = 0

    def __call__(self, tree: Tree) -> Stop | None:
        is_due = tree.nodes >= _REHEARSED_NODES or clock.counted() > self._due
        is_due &= (
            tree.nodes >= self._next_rehearsal and 2 * self._needed(tree) < clock.left() + GRACE
        )
        if is_due and tree.bound < math.inf:
            self._next_rehearsal = 8 * tree.nodes if tree.nodes < _TELLING_NODES else math.inf
            steps = tree.steps or []
            self._fixed_seconds = self._rehearsed(steps[:1], tree.bound)
            further = self._rehearsed(steps, tree.bound) - self._fixed_seconds
            self._seconds_per_node = _CAUTION * max(further, 0.0) / tree.nodes
        return Stop.TIME if self._needed(tree) > clock.left() + GRACE / 2 else None

    def _needed(self, tree: Tree) -> float:
        return self._fixed_seconds + self._seconds_per_node * tree.nodes

    def _rehearsed(self, steps: Steps, bound: float) -> float:
        assert self._settings.rehearse
        rehearsal = Stopwatch()
        self._settings.rehearse(self._record_of(steps), bound)
        return rehearsal.seconds


def with_room_for_the_checker(result: Result[P]) -> Result[P]:
    """Raise the bound a little, because the checker rounds in its own way."""
    if not math.isfinite(result.bound):
        return result
    gap = result.gap
    if result.stop is not Stop.OPTIMAL:  # a relative gap at a very poor point could dwarf the bound
        gap = min(gap, abs(result.bound) + DEFAULT_GAP)
    room = 1e-3 * gap + 1e-9 * abs(result.bound) + _SMALLEST_BOUND
    if result.stop is Stop.OPTIMAL:
        room = min(room, (result.gap - (result.bound - result.value)) / 2)
    return replace(result, bound=result.bound + room)
