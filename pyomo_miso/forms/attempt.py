"""One search of one reading, what may be wrong with its result, and how two are joined."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.base import Reading
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.matrix_sizes import fits_slack_matrices
from pyomo_miso.reading.program import Solution
from pyomo_miso.search.run import Result

_TIE = 0.01
"""Bounds that differ by less than this part of the gap count as equal."""
_ROUNDING = 1e-6
"""So do those that differ by this part of their size, however small the gap is."""


@dataclass(frozen=True)
class Attempt:
    """What the search of one reading has given."""

    reading: Reading[Any]
    result: Result[Any]
    solution: Solution | None  # the result's point as one of the model
    message: str = ""  # if there is more to say than why it stopped
    needs_several_beams: bool = False  # whether the gap is open for that reason alone
    any_rank: bool = True  # whether a `Beamformer` still counts as a covariance of any rank

    @classmethod
    def of(cls, reading: Reading[Any], result: Result[Any]) -> "Attempt":
        """Return the attempt that has this result."""
        solution = None if result.point is None else reading.solution(result.point)
        message = ""
        if result.stop is Stop.STALLED and reading.cause_of_stalling:
            message = f"the gap stays open, because {reading.cause_of_stalling}"
        elif result.stop is Stop.LOOSE and reading.cause_of_stalling:
            message = f"{result.stop.value}; {reading.cause_of_stalling}"
        return cls(reading, result, solution, message)

    def with_result(self, **changes: Any) -> "Attempt":
        """Return it with some fields of its result changed. The point must stay."""
        return replace(self, result=replace(self.result, **changes))

    @cached_property
    def worth(self) -> float:
        """The model's own value of the point, or -inf if that is not feasible."""
        if self.solution is None:
            return -math.inf
        value, violations, _ = judge(self.reading.program, self.solution, any_rank=self.any_rank)
        return -math.inf if violations or math.isnan(value) else value

    def has_infeasible_point(self) -> bool:
        """Whether it has a point that the model itself does not accept."""
        return self.solution is not None and self.worth == -math.inf

    # The reasons for a retry

    def has_stalled(self) -> bool:
        """Whether the search has ended by itself with an open gap."""
        return self.result.stop is Stop.STALLED

    def is_too_loose(self) -> bool:
        """Whether a relaxation that a careful reading avoids keeps the model's own gap open."""
        if not self.reading.is_refinable:
            return False
        if self.has_stalled():
            return bool(self.reading.cause_of_stalling)
        return self._is_closed_only_in_its_form()

    def lacks_single_beams(self) -> bool:
        """Whether the best covariances are out of reach for single beams."""
        return self.needs_several_beams

    def is_hurt_by_shrinking(self) -> bool:
        """Whether a shrunk model that could also be solved whole has ended with an open gap.

        A `Beamformer` cannot spread its spare power, for one thing.
        """
        if not (self.reading.is_shrunk and fits_slack_matrices(self.reading.program)):
            return False
        return self.has_stalled() or self._is_closed_only_in_its_form()

    def _is_closed_only_in_its_form(self) -> bool:
        result = self.result
        return result.stop is Stop.OPTIMAL and not result.bound - self.worth <= result.gap


def joined(first: Attempt, second: Attempt) -> Attempt:
    """Return the best of two attempts at one model, with the nodes of both.

    A second attempt that has closed stands by itself. Otherwise the lower bound comes with its
    reading and its record, and the point is the better one on the model. The second attempt tells
    why the search has ended.
    """
    nodes = first.result.nodes + second.result.nodes
    if second.result.stop in (Stop.OPTIMAL, Stop.INFEASIBLE):
        return second.with_result(nodes=nodes)
    gap = min(first.result.gap, second.result.gap)
    tie = max(_TIE * gap, _ROUNDING * abs(first.result.bound))
    tighter = second if second.result.bound <= first.result.bound + tie else first
    if second.result.stop is Stop.UNBOUNDED and tighter is first:  # the first bound refutes that
        return first.with_result(nodes=nodes)
    better = first if first.worth > second.worth else second
    result = replace(
        tighter.result, stop=second.result.stop, too_costly=second.result.too_costly, nodes=nodes
    )
    if better is not tighter:
        point = better.solution and tighter.reading.point(better.solution)
        result = replace(result, point=point, value=min(better.result.value, result.bound))
    return replace(second, reading=tighter.reading, result=result, solution=better.solution)
