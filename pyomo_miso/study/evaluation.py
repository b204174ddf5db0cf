"""What a given precoder achieves in a model."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from pyomo_miso.arrays import Array
from pyomo_miso.inputs import nats_in
from pyomo_miso.reading.algebra import Affine
from pyomo_miso.reading.form import Form, Solution
from pyomo_miso.reading.judge import Values, judge
from pyomo_miso.reading.report import Model
from pyomo_miso.study.completion import complete
from pyomo_miso.study.precoders import Precoder


@dataclass(frozen=True)
class Evaluation:
    feasible: bool
    violations: dict[str, float]  # by how much each broken constraint is broken
    value: float  # of the objective; NaN where it has none
    sinr: Array  # shaped like the covariances' index, less trailing axes of length one
    rates: Array  # [user] log(1 + sinr), summed over the other indices
    unit: str  # of `rates`


def evaluate_in_place(
    model: BlockData, problem: Model, precoder: Precoder, tolerance: float, unit: str | None
) -> Evaluation:
    """Load a precoder into the model, set the other variables to their best, and judge that."""
    form, broken = problem.form, dict[str, float]()
    for target, matrix in zip(precoder.targets, precoder.matrices, strict=True):
        values = matrix.signs * np.linalg.norm(matrix.rows, axis=1) ** 2
        if values.min(initial=0.0) < -tolerance * abs(values).max(initial=0.0):
            broken[target.name + ".semidefinite" * (isinstance(target, BlockData))] = -float(
                values.min()
            )
    solution, unset = complete(problem, *precoder.solution(form), tolerance)
    form.load(solution)
    value, violations, _ = judge(form, solution, tolerance)
    if unset:  # the rows that hold them have been judged at arbitrary values
        variables = {s: own for s in unset if (own := form.scalars[s].variable) is not None}
        names = [variable.name for variable in variables.values()]
        held = form.rows_holding(unset) | {form.algebra.symbols[s].name for s in variables}
        violations = {name: by for name, by in violations.items() if name not in held}
        violations[f"the constraints on {', '.join(names[:3])}"], value = math.inf, math.nan
    broken |= violations
    sinr, own_rates = (
        _sinr(model, form, solution, precoder).reshape(precoder.shape),
        model.component("rate"),
    )
    nats = np.log1p(np.maximum(sinr, 0.0)).reshape(len(sinr), -1).sum(1)
    if unit is None:  # that of the model's own `rate` expressions, if it has them
        named = own_rates is not None and own_rates.ctype is pyo.Expression
        in_nats = named and math.isclose(sum(map(_value, own_rates.values())), nats.sum())
        unit = "nat" if in_nats and nats.any() else "bit"
    return Evaluation(
        feasible=not broken,
        violations=broken,
        value=form.sense * value,
        sinr=sinr,
        rates=nats / nats_in(unit),
        unit=unit,
    )


def _value(expression: pyo.Expression) -> float:
    try:
        number = expression()
        return float(number) if not isinstance(number, complex) else math.nan
    except (ValueError, ArithmeticError, TypeError):
        return math.nan


def _sinr(model: BlockData, form: Form, solution: Solution, precoder: Precoder) -> Array:
    """From the model's `sinr` expressions, or else the least among the receivers of each signal."""
    named = model.component("sinr")
    if named is not None and named.ctype is pyo.Expression:
        if list(named) == [q.index() for q in precoder.targets]:
            return np.array([_value(expression) for expression in named.values()])
    algebra, ratios = form.algebra, list[tuple[str, Affine, Affine]]()
    kinds: dict[str, str] = {}
    for kind in ("rate", "mse", "log", "product"):
        for term in (t for t in algebra.symbols if t.kind == kind):
            signal, base = term.args[0], term.args[-1]
            if kind == "log":
                signal, base = Affine(0.0, signal.terms), Affine(signal.constant)
            elif kind == "product":
                signal = signal.times(next(iter(base.terms.values()), 0.0))
                base = algebra.denominator(base) or Affine()
            holders = {
                form.matrices[form.owner(s)[0]].name if s < 0 else algebra.symbols[s].name
                for s in signal.terms
            }
            if base.constant > 0 and len(holders) == 1:
                name = holders.pop()
                if kinds.setdefault(name, kind) == kind:
                    ratios.append((name, signal, base))
    values, found = (
        Values(form, solution, [a for _, *pair in ratios for a in pair]),
        dict[str, float](),
    )
    for name, signal, base in ratios:
        found[name] = min(found.get(name, math.inf), values.of(signal)[0] / values.of(base)[0])
    return np.array([found.get(target.name, math.nan) for target in precoder.targets])
