"""Read a Pyomo model into a Form. Params and fixed variables count at present value."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_miso.arrays import EPS, FEASIBILITY, semidefinite
from pyomo_miso.modeling.components import CovarianceData, Interference
from pyomo_miso.modeling.nodes import CovarianceEigenvalue, CovarianceGain, TraceInverse
from pyomo_miso.reading.algebra import Affine, Symbol, folded, function_of, total
from pyomo_miso.reading.complements import to_complement
from pyomo_miso.reading.components import active_parts, check_covariance, entry_limits, states_psd
from pyomo_miso.reading.form import GAINS, Form, Gain, Matrix, Row, Scalar
from pyomo_miso.reading.refusal import ModelError

_ADVICE = (
    "Write it with sums, log, exp, sqrt, powers, abs and reciprocals; for a minimum or maximum "
    "use a new variable with one inequality for each term."
)


_FIXED_SLACK = 2 * FEASIBILITY
"""Fixed variables may come from a solve, so they may miss a row by as much as its points do."""
_TYPED_DIGITS = 7
"""A fixed value of at most this many digits was typed and not computed, so it is exact."""
_EXACT_OPERATIONS = (nodes.SumExpression, nodes.NegationExpression, nodes.ProductExpression)
"""These are read term by term even if they hold only Params, so that M - M * on cancels exactly."""


def read(model: BlockData) -> Form:
    form = _read(model, stretches={})
    if stretches := to_complement(form):
        notes = form.notes
        form = _read(model, {id(form.scalars[s].variable): own for s, own in stretches.items()})
        form.notes = notes
    return form


def _read(model: BlockData, stretches: dict[int, float]) -> Form:
    """`stretches` has, by their ids, the variables that complements.py has chosen."""
    parts, walker = active_parts(model), _Walker(stretches)
    walker.form.notes += parts.notes
    if parts.objective is not None:
        walker.read_objective(parts.objective)
    for constraint in parts.constraints:
        walker.read_constraint(constraint)
    for covariance in parts.covariances:
        walker.read_unused(covariance)
    return walker.form


class _Named(NamedTuple):
    """A named expression that has been read, and what each further use of it inherits."""

    affine: Affine
    positive: list[tuple[Affine, str]]


class _Walker:
    def __init__(self, stretches: dict[int, float]) -> None:
        self.form = Form()
        self._stretches = stretches
        self._complements: dict[int, Affine] = {}  # by id of the variable
        self.algebra = self.form.algebra
        self._symbols: dict[int, int] = {}  # by id of the variable
        self._named: dict[int, _Named] = {}  # by id of the expression
        self._matrices: dict[int, int | None] = {}  # by id of the covariance; None if it is fixed
        self._gains: dict[tuple[int, bytes], int] = {}  # by matrix and data
        self._handlers: dict[type, Callable[[Any], Affine]] = {}
        self._fixed: set[int] = set()  # ids of the fixed variables met
        self._first_assumption = 0  # of the component being read

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        outer, self.algebra.where = self.algebra.where, name
        try:
            yield
        except ModelError:
            raise
        except (ValueError, ArithmeticError, TypeError) as error:
            raise ModelError(
                f"'{name}' cannot be evaluated ({error}). Look for a missing or NaN value, zero "
                "noise, or a logarithm or negative power of a rate that is always zero."
            ) from error
        finally:
            self.algebra.where = outer

    def _assumed(self) -> range:
        return range(self._first_assumption, len(self.algebra.positive))

    def read_objective(self, objective: ObjectiveData) -> None:
        form = self.form
        form.objective_name, form.sense = objective.name, -int(objective.sense)
        with self._reading(form.objective_name):
            form.objective = self._complete(objective.expr).times(form.sense)
        form.has_objective, form.objective_assumes = True, self._assumed()

    def read_constraint(self, constraint: ConstraintData) -> None:
        if states_psd(constraint):
            return
        self._first_assumption = len(self.algebra.positive)
        with self._reading(constraint.name):
            lower, expression, upper = constraint.to_bounded_expression()
            body = self._complete(expression)
            low, high = self._range(lower, upper)
            if math.isfinite(low) or math.isfinite(high):
                self.form.constraints.append(constraint)
            if math.isfinite(low) != math.isfinite(high):
                sign, limit = (1, lower) if math.isfinite(low) else (-1, upper)
                bound = self.walk(limit)
                margin = total([body, bound.times(-1)]).times(sign)
                # A limit on one ratio, such as an SINR, is linear once multiplied out.
                if margin.constant and (pair := self.algebra.fraction(margin)):
                    body, low, high = pair[0], 0.0, math.inf
                elif bound.summands:  # as one number, the limit would lose its small parts
                    body, low, high = margin, 0.0, math.inf
            self._add_row(body, low, high, self.algebra.where)

    def _add_row(self, body: Affine, low: float, high: float, name: str) -> None:
        """A row that inexact fixed values alone miss by a tiny part of their size is taken as met.

        The same goes for a limit on covariances that fixed ones have used up.
        """
        if body.mass:
            over = folded([*body.constants(), -high])
            under = -folded([*body.constants(), -low])
            limit, missed = (high, over) if over > 0 else (low, under)
            # Beside a power that is exactly the budget, another may be under its rounding.
            allowed = body.mass if body.mass <= EPS * abs(limit) else _FIXED_SLACK * body.mass
            costs = body.times(1 if over > 0 else -1)
            if 0 < missed <= allowed and (not body.terms or low < high and self._is_usage(costs)):
                body = Affine(limit, body.terms, body.mass)
        self.form.rows.append(Row(body, low, high, name, self._assumed()))

    def _is_usage(self, affine: Affine) -> bool:
        """Whether its terms are all in covariances, and cannot be negative."""
        affine = self.algebra.expanded(affine)
        if max(affine.terms, default=-1) >= 0:
            return False
        return all(semidefinite(own).all() for _, own in self.form.coefficients([affine]))

    def read_unused(self, covariance: CovarianceData) -> None:
        """The bounds on a covariance's entries hold even if no expression has it."""
        if id(covariance) not in self._matrices and entry_limits(covariance):
            with self._reading(covariance.name):
                self._covariance(covariance)

    def _limit(self, limit: object, absent: float) -> float:
        """A finite limit is read term by term, in case it holds M - M * on for a Param."""
        number = absent if limit is None else float(pyo.value(limit))
        return self.walk(limit).constant if math.isfinite(number) else number

    def _range(self, lower: object, upper: object) -> tuple[float, float]:
        low = self._limit(lower, -math.inf)
        high = self._limit(upper, math.inf)
        if not (low < math.inf and high > -math.inf):
            raise ValueError("a limit is NaN or infinite")
        return low, high

    def _complete(self, expression: Any) -> Affine:
        first = len(self.algebra.symbols)
        found = self.algebra.with_rates(self.walk(expression))
        for affine in (found, *(a for s in self.algebra.symbols[first:] for a in s.args)):
            if not math.isfinite(affine.constant + sum(affine.terms.values())):
                raise ValueError("a coefficient is NaN or infinite")
        return found

    def walk(self, node: Any) -> Affine:
        kind = type(node)
        if kind not in self._handlers:
            self._handlers[kind] = self._handler(node)
        return self._handlers[kind](node)

    def _handler(self, node: Any) -> Callable[[Any], Affine]:
        algebra, walk = self.algebra, self.walk
        if type(node) in native_types or not hasattr(node, "is_potentially_variable"):
            return _number
        if node.is_named_expression_type():
            return self._named_expression
        if not (node.is_potentially_variable() or isinstance(node, _EXACT_OPERATIONS)):
            return lambda n: _number(pyo.value(n))
        if node.is_variable_type():
            return self._variable
        table: dict[type, Callable[[Any], Affine]] = {
            CovarianceGain: self._gain,
            CovarianceEigenvalue: lambda n: self._of_matrix("eigenvalue", n),
            TraceInverse: lambda n: self._of_matrix("trace_inverse", n),
            nodes.SumExpression: self._sum,
            nodes.NegationExpression: lambda n: walk(n.args[0]).times(-1),
            nodes.ProductExpression: lambda n: algebra.multiply(*map(walk, n.args)),
            nodes.DivisionExpression: lambda n: algebra.divide(*map(walk, n.args)),
            nodes.PowExpression: self._power,
            nodes.UnaryFunctionExpression: self._function,
        }
        return next((h for base, h in table.items() if isinstance(node, base)), self._other)

    def _sum(self, node: Any) -> Affine:
        terms: dict[int, float] = {}
        parts, symbols, monomial = [], self._symbols, nodes.MonomialTermExpression
        for arg in node.args:
            if type(arg) is monomial:  # nearly all of a model's terms: keep this short
                coefficient, variable = arg.args
                symbol = symbols.get(id(variable))
                if symbol and type(coefficient) is float and coefficient and symbol not in terms:
                    terms[symbol] = coefficient
                    continue
            parts.append(self.walk(arg))
        return total([Affine(0.0, terms), *parts])

    def _power(self, node: Any) -> Affine:
        base, exponent = map(self.walk, node.args)
        if not exponent.terms:
            return self.algebra.power(base, exponent.constant)
        if base.terms:
            return self._other(node)
        return self._exp(exponent.times(math.log(base.constant)))

    def _of_matrix(self, kind: str, node: nodes.NumericExpression) -> Affine:
        entries = [self.walk(entry) for entry in node.args]
        if any(entry.terms for entry in entries):
            return self.algebra.atom(kind, *entries)
        found = _inexact(node._apply_operation([entry.constant for entry in entries]))
        if kind == "eigenvalue":
            return Affine(found.constant, mass=max(abs(entry.constant) for entry in entries))
        return found

    def _exp(self, a: Affine) -> Affine:
        return self.algebra.atom("exp", a) if a.terms else function_of(a, math.exp(a.constant))

    def _function(self, node: Any) -> Affine:
        algebra = self.algebra
        known: dict[str, Callable[[Affine], Affine]] = {
            "log": algebra.log,
            "log10": lambda a: algebra.log(a).times(1 / math.log(10)),
            "sqrt": lambda a: algebra.power(a, 0.5),
            "exp": self._exp,
            "abs": self._abs,
        }
        function = known.get(node.getname())
        return function(self.walk(node.args[0])) if function else self._other(node)

    def _abs(self, a: Affine) -> Affine:
        """|a| is a helper variable e >= +-a; the checks see that the model pushes e down."""
        if not a.terms:
            return Affine(abs(a.constant), mass=a.mass)
        where, a = self.algebra.where, self.algebra.with_rates(a)
        helper = self._new_scalar(f"abs in {where}", Scalar(None, 0.0, math.inf))
        for sign in (1, -1):
            self._add_row(total([helper, a.times(sign)]), 0.0, math.inf, where)
        return self.algebra.atom("abs", helper, a)

    def _other(self, node: Any) -> Affine:
        if node.is_fixed():
            return _inexact(pyo.value(node))
        what = "a variable exponent" if isinstance(node, nodes.PowExpression) else node.getname()
        raise ModelError(
            f"'{self.algebra.where}' uses {what} of a variable or an interference, which cannot "
            f"be proved convex and monotone (A2). {_ADVICE}"
        )

    def _named_expression(self, node: Any) -> Affine:
        positive = self.algebra.positive
        if known := self._named.get(id(node)):
            positive += known.positive
            return known.affine
        first = len(positive)
        if node.expr is None:
            raise ModelError(f"'{node.name}' has no expression; give it one.")
        marked = isinstance(node.parent_component(), Interference)
        affine = self._level(node) if marked else self.walk(node.expr)
        self._named[id(node)] = _Named(affine, positive[first:])
        return affine

    def _level(self, node: Any) -> Affine:
        algebra, name = self.algebra, node.name
        with self._reading(name):
            body = algebra.expanded(self._complete(node.expr))
        if any(s >= 0 and algebra.kind(s) != "scalar" for s in body.terms):
            raise ModelError(
                f"The interference '{name}' is not affine (A1). Mark only a sum of gain() and "
                "trace() terms, and apply any function to the marked level."
            )
        # A big M stays beside the level, like the constant that it was split from.
        scalars = self.form.scalars
        big = {s: c for s, c in body.terms.items() if s in scalars and scalars[s].stretch}
        inside = {s: c for s, c in body.terms.items() if s not in big}
        if not inside:
            return body
        level = algebra.new(Symbol("level", (Affine(0.0, inside),), name, True))
        return body.with_terms(level.terms | big)

    def _variable(self, variable: VarData) -> Affine:
        key, block = id(variable), variable.parent_block()
        if key in self._stretches:
            return self._complements.get(key) or self._complement(variable, self._stretches[key])
        if key not in self._symbols and isinstance(block, CovarianceData):
            if variable is vars(block).get("handle"):
                raise ModelError(f"'{block.name}.handle' is no number; use {block.name}.trace().")
            if variable.parent_component().local_name in ("real", "imag"):
                self._covariance(block)
        if key not in self._symbols and not variable.fixed:
            binary = (
                variable.is_integer()
                and None not in variable.bounds
                and variable.lb >= 0
                and variable.ub <= 1
            )
            limits = (
                (math.ceil(variable.lb), math.floor(variable.ub))
                if binary
                else self._bounds(variable)
            )
            scalar = self._new_scalar(variable.name, Scalar(variable, limits[0], limits[1], binary))
            self._symbols[key] = next(iter(scalar.terms))
        if key in self._symbols:
            return Affine(0.0, {self._symbols[key]: 1.0})
        return self._fixed_value(variable)

    def _complement(self, variable: VarData, stretch: float) -> Affine:
        """Read a variable z as 1 - w / stretch, for a new scalar w."""
        lower, upper = self._bounds(variable)
        scalar = Scalar(variable, stretch * (1 - upper), stretch * (1 - lower), stretch=stretch)
        new = self._new_scalar(f"{stretch:.17g} (1 - {variable.name})", scalar)
        self._complements[id(variable)] = total([Affine(1.0), new.times(-1 / stretch)])
        return self._complements[id(variable)]

    def _fixed_value(self, variable: VarData) -> Affine:
        if variable.value is None:
            raise ModelError(f"'{variable.name}' is fixed but has no value; give it one.")
        typed = float(f"{variable.value:.{_TYPED_DIGITS}g}") == variable.value
        number = _number(variable.value)
        if not typed:
            number = Affine(number.constant, mass=abs(number.constant), inexact=(number.constant,))
        if id(variable) not in self._fixed:  # its bounds and its domain still hold
            self._fixed.add(id(variable))
            low, high = self._range(*variable.bounds)
            if not low <= number.constant <= high:
                self._add_row(number, low, high, variable.name)
            elif not variable.is_continuous() and variable.value not in variable.domain:
                raise ModelError(
                    f"'{variable.name}' is fixed at {variable.value}, which is not in its domain. "
                    "Correct the value or the domain."
                )
        return number

    def _bounds(self, variable: VarData) -> tuple[float, float]:
        if not variable.is_continuous():
            raise ModelError(
                f"'{variable.name}' is an integer variable, and only binary scalars are branched "
                "on (A3). Write it as a sum of binary ones, or fix it and solve for each value."
            )
        return self._range(*variable.bounds)

    def _new_scalar(self, name: str, scalar: Scalar) -> Affine:
        self.form.scalars[len(self.algebra.symbols)] = scalar
        return self.algebra.new(Symbol("scalar", (), name, False))

    def _gain(self, node: CovarianceGain) -> Affine:
        index = self._covariance(node.args[0].parent_block())
        if index is None:
            return _inexact(pyo.value(node))
        if node.factored and not node.factored.rows.any():
            return Affine()
        data = b"".join(part.tobytes() for part in node.factored or ())
        symbol = self._gains.setdefault((index, data), GAINS - len(self.form.gains))
        if symbol == GAINS - len(self.form.gains):
            self.form.gains.append(Gain(index, node.factored))
        return Affine(0.0, {symbol: 1.0})

    def _covariance(self, block: CovarianceData) -> int | None:
        """Its index in the form; None if it is fixed."""
        if id(block) in self._matrices:
            return self._matrices[id(block)]
        check_covariance(block)
        form, fixed = self.form, block._all_fixed()
        self._matrices[id(block)] = None if fixed else len(form.matrices)
        if not fixed:
            entries, first = block._entries if block._has_entries() else [], form.entry_count
            form.matrices.append(Matrix(block.name, block.antennas, first, entries, block))
            self._symbols.update(
                zip(map(id, entries), range(-1 - first, -1 - first - len(entries), -1), strict=True)
            )
        for entry in entry_limits(block):
            if entry.fixed:
                number = self._fixed_value(entry).constant
            if not fixed:
                limits = (number, number) if entry.fixed else self._bounds(entry)
                body = Affine(0.0, {self._symbols[id(entry)]: 1.0})
                form.rows.append(Row(body, *limits, entry.name))
        return self._matrices[id(block)]


def _inexact(number: float) -> Affine:
    """Return a constant that rests on fixed variables, which may come from a solve."""
    return Affine(_number(number).constant, mass=abs(number))


def _number(number: float) -> Affine:
    if not math.isfinite(number):
        raise ValueError("a number is NaN or infinite")
    return Affine(float(number))
