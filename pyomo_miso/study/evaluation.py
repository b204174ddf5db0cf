"""What a given precoder achieves in a model."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData

from pyomo_miso.arrays import Array
from pyomo_miso.inputs import nats_in
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.judge import Values, judge
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.reader import Model
from pyomo_miso.reading.symbols import Log, MseOf, Quotient, RateOf, Symbol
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
    program, broken = problem.program, dict[str, float]()
    for target, matrix in zip(precoder.targets, precoder.matrices, strict=True):
        values = matrix.signs * np.linalg.norm(matrix.rows, axis=1) ** 2
        if values.min(initial=0.0) < -tolerance * abs(values).max(initial=0.0):
            broken[target.name + ".semidefinite" * (isinstance(target, BlockData))] = -float(
                values.min()
            )
    solution, unset = complete(problem, *precoder.solution(program), tolerance)
    program.load(solution)
    value, violations, _ = judge(program, solution, tolerance)
    if unset:  # the rows that hold them have been judged at arbitrary values
        names = [scalar.variable.name for scalar in unset if scalar.variable is not None]
        held = program.rows_holding(unset) | {s.name for s in unset if s.variable is not None}
        violations = {name: by for name, by in violations.items() if name not in held}
        violations[f"the constraints on {', '.join(names[:3])}"], value = math.inf, math.nan
    broken |= violations
    sinr, own_rates = (
        _sinr(model, program, solution, precoder).reshape(precoder.shape),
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
        value=program.sense * value,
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


def _sinr(model: BlockData, program: Program, solution: Solution, precoder: Precoder) -> Array:
    """From the model's `sinr` expressions, or else the least among the receivers of each signal."""
    named = model.component("sinr")
    if named is not None and named.ctype is pyo.Expression:
        if list(named) == [q.index() for q in precoder.targets]:
            return np.array([_value(expression) for expression in named.values()])
    ratios: list[tuple[str, Affine, Affine]] = []
    kinds: dict[str, type[Symbol]] = {}  # of the first function that each signal was found in
    for kind in (RateOf, MseOf, Log, Quotient):
        for symbol in (s for s in program.written if isinstance(s, kind)):
            signal, base = _signal_and_base(symbol)
            holders = {s.matrix.name for s in signal.linear} | {s.name for s in signal.terms}
            if base.constant > 0 and len(holders) == 1:
                name = holders.pop()
                if kinds.setdefault(name, kind) is kind:
                    ratios.append((name, signal, base))
    values = Values(program, solution, [affine for _, *pair in ratios for affine in pair])
    found: dict[str, float] = {}
    for name, signal, base in ratios:
        found[name] = min(found.get(name, math.inf), values.of(signal)[0] / values.of(base)[0])
    return np.array([found.get(target.name, math.nan) for target in precoder.targets])


def _signal_and_base(symbol: Symbol) -> tuple[Affine, Affine]:
    if isinstance(symbol, Log):
        return symbol.args[0].without_constant(), Affine(symbol.args[0].constant)
    return symbol.args[0], symbol.args[1]
