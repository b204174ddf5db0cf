"""Prove positive the denominators that the reading has multiplied out.

A row that was rewritten says what the model says only where its denominators are positive. So it
may help to prove others only after its own are proved, and never helps to prove its own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Linear
from pyomo_miso.forms.general.engine.problem import Problem
from pyomo_miso.forms.general.engine.ranges import root_ranges, span
from pyomo_miso.modeling.refusal import ModelError


class Assumptions(NamedTuple):
    """The denominators that have been multiplied out, and what rests on each."""

    positive: list[tuple[Linear, str]]  # each denominator, and the component that it stands in
    by_row: list[tuple[int, ...]]  # [row] the places in `positive` that the row rests on
    by_objective: tuple[int, ...]


def not_positive(name: str) -> ModelError:
    """Return the error for the component of this name."""
    return ModelError(
        f"In '{name}' a denominator or the argument of a logarithm can be zero or negative (A2). "
        "Check that the noise power is there, and that the variables in it have their bounds."
    )


def prove_positive(problem: Problem, assumptions: Assumptions) -> None:
    """Raise a ModelError, unless all are positive or the sound rows alone are infeasible."""
    unproved = set(range(len(assumptions.positive)))
    while unproved:
        sound = [r for r, own in enumerate(assumptions.by_row) if unproved.isdisjoint(own)]
        slots = np.flatnonzero(problem.rows[sound].any(0)).tolist()
        if unproved.isdisjoint(assumptions.by_objective):
            slots += problem.objective
        part = replace(
            problem,
            rows=problem.rows[sound],
            row_lower=problem.row_lower[sound],
            row_upper=problem.row_upper[sound],
        )
        ranges = root_ranges(part, problem.atoms_under(slots))
        if ranges.empty:
            return
        ends = ranges.lower.tolist(), ranges.upper.tolist()
        proved = {k for k in unproved if span(assumptions.positive[k][0], *ends)[0] > 0}
        if not proved:
            raise not_positive(assumptions.positive[min(unproved)][1])
        unproved -= proved
