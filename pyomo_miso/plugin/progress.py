"""The course of a search, and the user's callback."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo_miso.base.clock import Clock, Stopwatch
from pyomo_miso.base.endings import Stop

if TYPE_CHECKING:
    from pyomo_miso.search.tree import Tree

_THINNING = 1.02
"""Without a better value, the course gets a new entry once the nodes have grown by this factor."""


class Progress(NamedTuple):
    """The state of a search. The option `callback` receives one after each batch of nodes.

    Attributes:
        seconds: The time since the solve began.
        nodes: The nodes that have been bounded.
        open_nodes: Those that are waiting.
        value: That of the best point so far, or infinite without one. Only the last value has been
            confirmed on the model itself.
        bound: No feasible point can beat this.
    """

    seconds: float
    nodes: int
    open_nodes: int
    value: float
    bound: float

    @property
    def gap(self) -> float:
        """The distance between the value and the bound."""
        return 0.0 if self.value == self.bound else abs(self.bound - self.value)


class Course:
    """It follows all the searches of one solve. Its numbers are in the model's own sense."""

    def __init__(
        self, sense: int, stopwatch: Stopwatch, callback: Callable[[Progress], Any] | None
    ) -> None:
        self._sense = sense
        self._stopwatch = stopwatch
        self._callback = callback
        self._entries: list[Progress] = []
        self._tree: Tree | None = None
        self._earlier_nodes = 0  # those of the searches before this tree's
        self._bound = math.inf
        self._stopped = False

    def watch(self, tree: "Tree") -> Stop | None:
        """Note a tree's state. This is the stop rule that asks the user's callback."""
        if self._tree is not None and tree is not self._tree:
            self._earlier_nodes += self._tree.nodes
        self._tree = tree
        self._bound = min(self._bound, tree.bound)
        nodes = self._earlier_nodes + tree.nodes
        now = self._progress(nodes, tree.open.count, min(tree.value, self._bound), self._bound)
        last = self._entries[-1] if self._entries else None
        if last is None or now.value != last.value or now.nodes >= _THINNING * last.nodes:
            self._entries.append(now)
        self._stopped = self._stopped or bool(self._tell(now))
        return Stop.CALLBACK if self._stopped else None

    def finish(self, nodes: int, open_nodes: int, value: float, bound: float) -> list[Progress]:
        """Report the judged result, which is maximised, and return the whole course.

        No entry claims more than that result: a relaxation may have overrated a point.
        """
        end = self._progress(nodes, open_nodes, value, bound)
        self._tell(end)
        modest, loose = (min, max) if self._sense > 0 else (max, min)
        return [
            entry._replace(
                value=modest(entry.value, end.value), bound=loose(entry.bound, end.bound)
            )
            for entry in (*self._entries, end)
        ]

    def _tell(self, progress: Progress) -> Any:
        """Call the callback. A score or a baseline in it must not hear this solve's time limit."""
        with Clock():
            return self._callback(progress) if self._callback else None

    def _progress(self, nodes: int, open_nodes: int, value: float, bound: float) -> Progress:
        seconds = self._stopwatch.seconds
        value, bound = float(self._sense * value), float(self._sense * bound)
        return Progress(seconds, int(nodes), int(open_nodes), value, bound)
