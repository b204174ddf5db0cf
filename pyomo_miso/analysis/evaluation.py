"""What a given precoder achieves in a model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.analysis.completion import complete
from pyomo_miso.analysis.precoders import Precoder
from pyomo_miso.analysis.settings import broken_by
from pyomo_miso.forms.base import Reading
from pyomo_miso.reading.judge import judge


@dataclass(frozen=True)
class Evaluation:
    feasible: bool
    violations: dict[str, float]  # by how much each broken constraint is broken
    value: float  # of the objective; NaN where it has none


def evaluate_in_place(reading: Reading[Any], precoder: Precoder, tolerance: float) -> Evaluation:
    """Load a precoder into the model, set the other variables to their best, and judge that."""
    program = reading.program
    broken = broken_by(precoder.settings, tolerance)
    for target, matrix in zip(precoder.targets, precoder.matrices, strict=True):
        values = matrix.signs * np.linalg.norm(matrix.rows, axis=1) ** 2
        if values.min(initial=0.0) < -tolerance * abs(values).max(initial=0.0):
            broken[target.name + ".semidefinite" * (isinstance(target, BlockData))] = -float(
                values.min()
            )
    solution, unset = complete(reading, *precoder.solution(program), tolerance)
    program.load(solution)
    value, violations, _ = judge(program, solution, tolerance)
    if violations and precoder.has_streams:  # streams that are too many count like the others
        value, further, _ = judge(program, solution, tolerance, any_rank=True)
        violations |= further
    if unset:  # the rows that hold them have been judged at arbitrary values
        names = [scalar.variable.name for scalar in unset if scalar.variable is not None]
        held = program.rows_holding(unset) | {s.name for s in unset if s.variable is not None}
        violations = {name: by for name, by in violations.items() if name not in held}
        violations[f"the constraints on {', '.join(names[:3])}"], value = math.inf, math.nan
    for block in precoder.settings:  # `broken` says more exactly what is wrong with them
        violations.pop(block._violation_name(), None)
    broken |= violations
    return Evaluation(feasible=not broken, violations=broken, value=program.sense * value)


def worth_of(feasible: bool, value: float, sense: int) -> float:
    """Return a value as one that is maximised; it is -inf for a point that does not count."""
    return sense * value if feasible and not math.isnan(value) else -math.inf
