"""Warn once of what many solves of a batch have in common."""

from collections import Counter, defaultdict

from pyomo_miso.analysis.orientation import warning_of
from pyomo_miso.solving.log import LOGGER
from pyomo_miso.sweeps.tasks import Finding, Key

_MOST_WARNINGS = 10


class Notices:
    """It passes the solves' own warnings on at once, and sums up the rest at the end."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        self._faults: dict[tuple[str, str], tuple[int, str]] = {}  # a count and an example
        self._orientations: dict[str, Counter[str]] = defaultdict(Counter)  # by method

    def add(self, key: Key, finding: Finding) -> None:
        for warning in finding.warnings:
            if warning not in self._given and len(self._given) < _MOST_WARNINGS:
                self._given.add(warning)
                LOGGER.warning(warning)
        if finding.better_orientation is not None:
            self._orientations[key.method][finding.better_orientation] += 1

    def count(self, key: Key, fault: str, message: str) -> None:
        """Note a solve of which `fault` is true, as in "3 solves of 'zf' failed"."""
        example = f"on sample {key.sample}: {message}"
        count, example = self._faults.get((key.method, fault), (0, example))
        self._faults[key.method, fault] = count + 1, example

    def sum_up(self) -> None:
        for (method, fault), (count, example) in self._faults.items():
            solves = "1 solve" if count == 1 else f"{count} solves"
            LOGGER.warning(f"{solves} of {method!r} {fault}, for example {example}")
        for method, orientations in self._orientations.items():
            orientation, count = orientations.most_common(1)[0]
            if orientation and 2 * count > orientations.total():
                LOGGER.warning(warning_of(orientation, repr(method)))
