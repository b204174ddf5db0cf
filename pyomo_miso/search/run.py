"""The settings of a solve, its result, and one search under those settings."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from pyomo_miso.base.endings import Stop
from pyomo_miso.search.gaps import Gap, Magnitude
from pyomo_miso.search.nodes import NodeSolver
from pyomo_miso.search.tree import Limits, StopRule, Tree

P = TypeVar("P")


@dataclass(frozen=True)
class Settings:
    """All that a caller can choose about a solve, but for its time: see `base.clock`."""

    gap: Gap = Gap()
    node_limit: float = math.inf
    memory_limit: float = math.inf  # in bytes
    backend: str = "scs"
    backend_options: Mapping[str, Any] = field(default_factory=dict)
    threads: int = 1
    bound: str = "auto"  # the solver's option, which can force a kind of bound
    record: bool = False  # keep what a certificate needs
    rehearse: Callable[[Any, float], None] | None = None
    """It does the work of a certificate for a record and its bound, so that this can be timed."""
    measure: Callable[[Any], Magnitude] = lambda point: Magnitude()
    """It measures the objective at a point, as the user wrote it.

    A rewritten objective can have far larger terms, and they must not widen the default gap.
    """
    rules: tuple[StopRule, ...] = ()  # as in Tree; the user's callback is the first
    say: Callable[[str], None] = lambda message: None  # in the log
    warn: Callable[[str], None] = lambda message: None

    def with_rule(self, rule: StopRule) -> "Settings":
        """Return the settings with one more stop rule, which is asked last."""
        return replace(self, rules=(*self.rules, rule))


@dataclass(frozen=True)
class Result(Generic[P]):
    """How a solve ended. The problem is maximised, so value <= optimum <= bound."""

    stop: Stop
    value: float
    bound: float
    point: P | None
    gap: float  # the one that the search ended under, in the objective's unit
    nodes: int
    open_nodes: int = 0
    notes: tuple[str, ...] = ()
    too_costly: bool = False  # no point has a cost under the highest that was assumed
    record: Any = None  # what a certificate needs, if the settings ask for that

    def with_point(self, value: float, point: P) -> "Result[P]":
        """Take a point of lower rank, unless the little that it loses would open the gap."""
        if self.stop is Stop.OPTIMAL and self.bound - value > self.gap:
            return self
        return replace(self, value=value, point=point, bound=max(self.bound, value))


def search(
    solver: NodeSolver[P], settings: Settings, least_value: float = -math.inf
) -> tuple[Tree, Result[P]]:
    """Run one tree to its end, and return it with its result.

    Args:
        solver: It bounds the nodes and holds the incumbent.
        settings: The gap and the limits.
        least_value: Points that are worth no more than this are not looked for.
    """
    limits = Limits(
        gap=settings.gap,
        nodes=settings.node_limit,
        memory=settings.memory_limit,
        least_value=least_value,
        measure=settings.measure,
    )
    tree = Tree(solver, limits, settings.rules, [] if settings.record else None)
    stop = tree.run()
    only_tolerated = stop is Stop.OPTIMAL and tree.bound - tree.value > tree.gap
    return tree, Result(
        stop=stop,
        value=tree.value,
        bound=tree.bound,
        point=solver.incumbent.point,
        gap=tree.tolerated_gap if only_tolerated else tree.gap,
        nodes=tree.nodes,
        open_nodes=tree.open.count,
    )
