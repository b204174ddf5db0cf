"""The solver log."""

import logging
from typing import TYPE_CHECKING, TextIO

from pyomo_miso.base.clock import Stopwatch

if TYPE_CHECKING:
    from pyomo_miso.search.tree import Tree

LOGGER = logging.getLogger("pyomo.contrib.miso")
_HEADER = f"{'time':>9} {'nodes':>10} {'open':>9} {'incumbent':>16} {'bound':>16} {'gap':>10}"


class SolverLog:
    """A row for each clear improvement (*) and otherwise at growing intervals."""

    def __init__(
        self, streams: list[TextIO], sense: int, stopwatch: Stopwatch, shown: bool
    ) -> None:
        self._shown = shown  # on the screen, where a warning need not be repeated
        self.lines: list[str] = []
        self.read_seconds = 0.0  # what reading the model took
        self._streams, self._sense, self.stopwatch = streams, sense, stopwatch
        self._rows, self._due, self._value = 0, 0.0, -float("inf")

    def say(self, line: str) -> None:
        self.lines.append(line)
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()

    def warn(self, line: str) -> None:
        self.say(line)
        if not self._shown:
            LOGGER.warning(line)

    def progress(self, tree: "Tree") -> None:
        elapsed = self.stopwatch.seconds
        better = tree.value > self._value and tree.value > self._value + 0.1 * tree.gap
        if better or elapsed >= self._due:
            self.row(tree.nodes, tree.open.count, tree.value, tree.bound, better)
            self._due = elapsed + min(max(elapsed / 4, 0.1), 10.0)

    def row(
        self, nodes: int, waiting: int, value: float, bound: float, better: bool = False
    ) -> None:
        if self._rows % 25 == 0:
            self.say(_HEADER)
        self.say(
            f"{'*' if better else ' '}{self.stopwatch.seconds:7.2f}s {nodes:10d} "
            f"{waiting:9d} {self._sense * value:16.9g} {self._sense * bound:16.9g} "
            f"{bound - value if bound > value else 0.0:10.3g}"
        )
        self._rows, self._value = self._rows + 1, value
