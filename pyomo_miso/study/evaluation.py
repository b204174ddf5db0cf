"""What a given precoder achieves in a model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.repn import generate_standard_repn

from pyomo_miso.arrays import Array, entries_of, matrix_power
from pyomo_miso.inputs import nats_in
from pyomo_miso.modeling.components import CovarianceEigenvalue
from pyomo_miso.plugin.misobb import LegacyMisoBB
from pyomo_miso.reading.algebra import Affine
from pyomo_miso.reading.form import Form
from pyomo_miso.reading.rates import RateModel
from pyomo_miso.reading.report import classify
from pyomo_miso.reading.walker import read
from pyomo_miso.study.precoders import covariances_of


@dataclass(frozen=True)
class Evaluation:
    feasible: bool
    violations: dict[str, float]  # by how much each broken constraint is broken
    value: float  # of the objective; NaN where it has none
    sinr: Array  # shaped like the covariances' index, less trailing axes of length one
    rates: Array  # [user] log(1 + sinr), summed over the other indices
    unit: str  # of `rates`


def evaluate_in_place(model: Any, tolerance: float, unit: str | None) -> Evaluation:
    """Judge the covariances' present values, and set the other variables to their best."""
    form, (targets, shape) = read(model), covariances_of(model)
    problem, terms = classify(form, "auto"), _ratios(form)
    if isinstance(problem, RateModel):
        ratios = [terms[symbol][1] for symbol in problem.terms]
        for symbol, number in problem.scalars(np.log1p(np.maximum(ratios, 0.0))).items():
            form.scalars[symbol].variable.set_value(number, skip_validation=True)
    broken = _violations(model, form, targets, tolerance, isinstance(problem, RateModel))
    free = [s.variable for s in form.scalars.values() if s.variable is not None]
    if unset := bool(free) and not isinstance(problem, RateModel):
        indefinite = any(q.semidefinite.name in broken for q in targets)
        if (unset := indefinite or not _complete(model, targets)) and not indefinite:
            broken[f"the constraints on {', '.join(v.name for v in free[:3])}"] = math.inf
    sinr, own_rates = _sinr(model, terms, targets).reshape(shape), model.component("rate")
    nats = np.log1p(np.maximum(sinr, 0.0)).reshape(len(sinr), -1).sum(1)
    if unit is None:  # that of the model's own `rate` expressions, if it has them
        named = own_rates is not None and own_rates.ctype is pyo.Expression
        in_nats = named and math.isclose(sum(map(_value, own_rates.values())), nats.sum())
        unit = "nat" if in_nats and nats.any() else "bit"
    goals = list(model.component_data_objects(pyo.Objective, active=True))
    value = math.nan if unset else _value(goals[0]) if goals else 0.0
    if math.isnan(value) and isinstance(problem, RateModel) and not broken:
        value = -form.sense * math.inf  # a fair utility of a zero rate
    return Evaluation(not broken, broken, value, sinr, nats / nats_in(unit), unit)


def _value(expression: Any) -> float:
    try:
        number = expression() if callable(expression) else expression
        return float(number) if not isinstance(number, complex) else math.nan
    except (ValueError, ArithmeticError, TypeError):
        return math.nan


def _complete(model: Any, targets: list[Any]) -> bool:
    """Optimise the scalar variables alone; whether they have feasible values."""
    for q in targets:  # the solver is stricter about rounding than a score is
        q.set_matrix(matrix_power(q.matrix(), 1.0))
    held = [v for q in targets for v in q.component_data_objects(pyo.Var) if not v.fixed]
    for variable in held:
        variable.fix()
    rows = model.component_data_objects(pyo.Constraint, active=True)
    settled = [r for r in rows if pyo.is_fixed(r.body) and type(r.body) is not CovarianceEigenvalue]
    for row in settled:
        row.deactivate()
    results = LegacyMisoBB().solve(model, abs_gap=1e-7, rel_gap=1e-7)
    for row in settled:
        row.activate()
    for variable in held:
        variable.unfix()
    return math.isfinite(results.problem.upper_bound - results.problem.lower_bound)


def _violations(
    model: Any, form: Form, targets: list[Any], tolerance: float, with_scalars: bool
) -> dict[str, float]:
    """What is broken by more than the tolerance, relative to the size of the two sides."""
    found, scalars = {}, [s.variable for s in form.scalars.values() if s.variable is not None]
    matrices = [q.matrix() for q in targets]
    power = sum(abs(matrix.trace()) for matrix in matrices)
    for q, matrix in zip(targets, matrices, strict=True):
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -tolerance * abs(matrix).max():
            found[q.semidefinite.name] = -float(lowest)
    checks = [(v.name, v.lb, v, v.ub) for v in scalars if with_scalars]
    for row in model.component_data_objects(pyo.Constraint, active=True):
        lower, body, upper = row.to_bounded_expression(True)
        if type(body) is not CovarianceEigenvalue:
            checks.append((row.name, lower, body, upper))
    for name, lower, body, upper in checks:
        level = _value(body)
        limits = [-math.inf if lower is None else lower, math.inf if upper is None else upper]
        excess = max(limits[0] - level, level - limits[1])
        if not excess <= 0:
            size, scalar = _size(body, power)
            if not (excess <= tolerance * size or (scalar and not with_scalars)):
                found[name] = excess
    return found


def _size(body: Any, power: float) -> tuple[float, bool]:
    """The magnitude of an expression's terms, and whether it holds a scalar variable."""
    if isinstance(body, int | float):
        return abs(body), False
    scalar = any(not hasattr(v.parent_block(), "antennas") for v in identify_variables(body, False))
    parts = generate_standard_repn(body, quadratic=False)
    size = abs(parts.constant)
    if not parts.is_linear():  # log(1 + x) rounds by 1e-16, however small x is
        size += abs(_value(parts.nonlinear_expr)) + 1e-8
    linear = [
        c * (v.value or 0.0) for c, v in zip(parts.linear_coefs, parts.linear_vars, strict=True)
    ]
    reach = 0.0 if scalar else power * max(map(abs, parts.linear_coefs), default=0.0)
    return size + (sum(map(abs, linear)) if scalar else abs(sum(linear))) + 1e-6 * reach, scalar


def _ratios(form: Form) -> dict[int, tuple[str, float]]:
    """For each rate, MSE or ratio with one covariance as signal: that one's name, and the SINR."""
    algebra, found = form.algebra, {}
    entries = np.concatenate([entries_of(matrix) for matrix in form.present().matrices])
    owner = [matrix.name for matrix in form.matrices for _ in matrix.entries]

    def level(a: Affine) -> Any:
        return a.constant + sum(c * entries[-1 - s] for s, c in a.terms.items())

    for kind in ("rate", "mse", "log", "product"):
        for symbol, term in ((s, t) for s, t in enumerate(algebra.symbols) if t.kind == kind):
            signal, base = term.args[0], term.args[-1]
            if kind == "log":
                signal, base = Affine(0.0, signal.terms), Affine(signal.constant)
            elif kind == "product":
                signal = signal.times(next(iter(base.terms.values()), 0.0))
                base = algebra.denominator(base) or Affine()
            base = algebra.expanded(base)
            if base.constant > 0 and max([*signal.terms, *base.terms], default=0) < 0:
                if len(holders := {owner[-1 - s] for s in signal.terms}) == 1:
                    found[symbol] = holders.pop(), float(level(signal) / level(base))
    return found


def _sinr(model: Any, terms: dict[int, tuple[str, float]], targets: list[Any]) -> Array:
    """From the model's `sinr` expressions, or else from each covariance's first term."""
    named = model.component("sinr")
    if named is not None and named.ctype is pyo.Expression:
        if list(named) == [q.index() for q in targets]:
            return np.array([_value(expression) for expression in named.values()])
    first = dict(reversed(terms.values()))
    return np.array([first.get(q.name, math.nan) for q in targets])
