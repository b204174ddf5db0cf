"""What a given precoder achieves in a model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import UnaryFunctionExpression

from pyomo_miso.arrays import Array
from pyomo_miso.inputs import nats_in
from pyomo_miso.modeling.components import BuilderCovariance
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.judge import Values, judge
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.pushes import DOWN, UP, pushes_of
from pyomo_miso.reading.reader import Model
from pyomo_miso.reading.symbols import Log, MseOf, Quotient, RateOf, Symbol
from pyomo_miso.study.completion import complete
from pyomo_miso.study.precoders import Precoder, Target

MOST_LISTED_CARRIERS = 6
OFF = 1e-6
"""A stream whose SINR is under this is shown as off."""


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
    program = problem.program
    broken = precoder.broken_phases(tolerance)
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
    sinr = sinrs_of(model, program, solution, precoder.targets).reshape(precoder.shape)
    rates, unit = rates_of(model, sinr, unit)
    return Evaluation(
        feasible=not broken,
        violations=broken,
        value=program.sense * value,
        sinr=sinr,
        rates=rates,
        unit=unit,
    )


def rates_of(model: BlockData, sinr: Array, unit: str | None) -> tuple[Array, str]:
    """Return the rates [user] for `sinr` [user, ...], and their unit.

    The default unit is that of the model's own `rate` expressions, and without those it is the bit.
    """
    nats = np.log1p(np.maximum(sinr, 0.0)).reshape(len(sinr), -1).sum(1)
    own_rates = model.component("rate")
    if unit is None and own_rates is not None and own_rates.ctype is pyo.Expression:
        total = sum(map(_value, own_rates.values())) - sum(common_rates(model))
        unit = "nat" if nats.any() and math.isclose(total, nats.sum(), rel_tol=1e-6) else "bit"
    unit = unit or "bit"
    return nats / nats_in(unit), unit


def common_rates(model: BlockData) -> list[float]:
    """Return each user's part of the common rate, for a builder's model with rate splitting."""
    parts = [model.component(name) for name in ("Q", "Qc", "common", "decoded")]
    if not isinstance(parts[0], BuilderCovariance) or any(part is None for part in parts):
        return []
    return [pyo.value(sum(model.common[k, :])) for k in model.K]


def sinr_text(sinr: Array) -> str:
    """Return one user's SINRs [carrier] in dB, or a summary of them if they are many."""
    sinr = np.ravel(sinr)
    if np.isnan(sinr).all():
        return "-"
    on = sinr > OFF
    decibels = 10 * np.log10(np.where(on, sinr, 1.0))
    if len(sinr) <= MOST_LISTED_CARRIERS:
        return " ".join(
            f"{x:6.2f}" if is_on else "   off" for x, is_on in zip(decibels, on, strict=True)
        )
    if not on.any():
        return f"off on all {len(sinr)} carriers"
    low, middle, high = np.quantile(decibels[on], [0, 0.5, 1])
    return f"{low:.2f} to {high:.2f}, median {middle:.2f}, on {on.sum()} of {len(sinr)} carriers"


def worth_of(feasible: bool, value: float, sense: int) -> float:
    """Return a value as one that is maximised; it is -inf for a point that does not count."""
    return sense * value if feasible and not math.isnan(value) else -math.inf


def _value(expression: pyo.Expression) -> float:
    try:
        number = expression()
        return float(number) if not isinstance(number, complex) else math.nan
    except (ValueError, ArithmeticError, TypeError):
        return math.nan


def sinrs_of(
    model: BlockData, program: Program, solution: Solution, targets: list[Target]
) -> Array:
    """Return each target's SINR: the model's own `sinr`, or the least among its receivers."""
    named = model.component("sinr")
    if named is not None and named.ctype is pyo.Expression:
        indices = [target.index() for target in targets]
        fits = len(named) == len(indices) and set(named) == set(indices)
        if fits and not _has_function(named[indices[0]].expr):
            return np.array([_value(named[index]) for index in indices])
    ratios: list[tuple[str, Affine, Affine]] = []
    kinds: dict[str, type[Symbol]] = {}  # of the first function that each signal was found in
    for kind in (RateOf, MseOf, Log, Quotient):
        # A logarithm as it was written may be half of a rate. A ratio may have left the program.
        symbols = program.written if kind is Quotient else program.symbols
        for symbol in (s for s in symbols if isinstance(s, kind)):
            signal, base = _signal_and_base(symbol)
            holders = {s.matrix.name for s in signal.linear} | {s.name for s in signal.terms}
            if base.constant > 0 and len(holders) == 1 and not _is_unwanted(program, symbol):
                name = holders.pop()
                if kinds.setdefault(name, kind) is kind:
                    ratios.append((name, signal, base))
    values = Values(program, solution, [affine for _, *pair in ratios for affine in pair])
    found: dict[str, float] = {}
    for name, signal, base in ratios:
        found[name] = min(found.get(name, math.inf), values.of(signal)[0] / values.of(base)[0])
    return np.array([found.get(target.name, math.nan) for target in targets])


def _has_function(expression: Any) -> bool:
    """Return whether an expression holds a function such as the logarithm of an SINR in dB."""
    is_expression = getattr(expression, "is_expression_type", bool)()
    if not (is_expression and expression.is_potentially_variable()):
        return False
    is_function = isinstance(expression, UnaryFunctionExpression)
    return is_function or any(map(_has_function, expression.args))


def _is_unwanted(program: Program, symbol: Symbol) -> bool:
    """Return whether the model only gains from less of this signal, as at an eavesdropper."""
    return pushes_of(program).on(symbol) == {UP if isinstance(symbol, MseOf) else DOWN}


def _signal_and_base(symbol: Symbol) -> tuple[Affine, Affine]:
    if isinstance(symbol, Log):
        return symbol.args[0].without_constant(), Affine(symbol.args[0].constant)
    return symbol.args[0], symbol.args[1]
