"""The solver log."""

import logging
import time
from typing import TextIO

from pyomo_miso.search.tree import Tree

_HEADER = f"{'time':>9} {'nodes':>10} {'open':>9} {'incumbent':>16} {'bound':>16} {'gap':>10}"


class Log:
    """A row for each clear improvement (*) and otherwise at growing intervals."""

    def __init__(self, streams: list[TextIO], sense: int, started: float) -> None:
        self.lines: list[str] = []
        self._streams, self._sense, self.started = streams, sense, started
        self._rows, self._due, self._value = 0, 0.0, -float("inf")

    def say(self, line: str) -> None:
        self.lines.append(line)
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()

    def warn(self, line: str) -> None:
        self.say(line)
        if not self._streams:
            logging.getLogger("pyomo.contrib.miso").warning(line)

    def progress(self, tree: Tree, last: bool = False) -> None:
        elapsed = time.perf_counter() - self.started
        better = tree.value > self._value + 0.1 * tree.limits.gap(tree.value)
        if better or last or elapsed >= self._due:
            if self._rows % 25 == 0:
                self.say(_HEADER)
            value, bound = tree.value, tree.bound
            self.say(
                f"{'*' if better else ' '}{elapsed:7.2f}s {tree.nodes:10d} {tree.open.count:9d} "
                f"{self._sense * value:16.9g} {self._sense * bound:16.9g} "
                f"{bound - value if bound > value else 0.0:10.3g}"
            )
            self._rows, self._value = self._rows + 1, value
            self._due = elapsed + min(max(elapsed / 4, 0.1), 10.0)
