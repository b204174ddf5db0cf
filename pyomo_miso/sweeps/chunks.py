"""Hand tasks out in chunks, so that quick ones share the cost of a message and of a commit."""

import itertools
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from pyomo_miso.sweeps.tasks import Finding, Task

LONGEST_SECONDS = 0.5
"""No further task of a chunk is begun after this time."""
_USUAL_SECONDS = 0.25
_MOST_TASKS = 256

Pairs = list[tuple[Task, Finding]]


class Done(NamedTuple):
    """What became of a chunk."""

    findings: list[Finding]  # of its first tasks; there are none if it has crashed or hung
    seconds: float = 0.0


def lost(chunk: list[Task], status: str, message: str) -> Done:
    """Return the outcome of a chunk that has crashed or hung. Only a lone task takes the blame."""
    return Done([Finding(status, message=message)] if len(chunk) == 1 else [])


class Chunks:
    """The tasks that are still to be run. The size of a chunk follows the speed of the last one."""

    def __init__(self, tasks: Iterator[Task]) -> None:
        self._tasks = tasks
        self._left_over: deque[Task] = deque()
        self._suspects: deque[Task] = deque()  # each of these is run alone
        self._size = 1

    def take(self) -> list[Task]:
        """Return the next chunk. It is empty if no task is waiting."""
        if self._suspects:
            return [self._suspects.popleft()]
        chunk = [self._left_over.popleft() for _ in range(min(self._size, len(self._left_over)))]
        return chunk + list(itertools.islice(self._tasks, self._size - len(chunk)))

    def settle(self, chunk: list[Task], done: Done) -> Pairs:
        """Take back the tasks of a chunk that were not run, and return the others' findings."""
        count = len(done.findings)
        (self._left_over if count else self._suspects).extend(chunk[count:])
        affordable = count * _USUAL_SECONDS / done.seconds if done.seconds else 1
        self._size = int(max(min(affordable, 2 * count, _MOST_TASKS), 1))
        return list(zip(chunk, done.findings, strict=False))
