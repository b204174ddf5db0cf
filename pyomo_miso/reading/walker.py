"""Read a Pyomo model into a Form, once. Params and fixed variables count at present value."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_miso.modeling.components import CovarianceData, CovarianceEigenvalue, Interference
from pyomo_miso.reading.algebra import Affine, Symbol, total
from pyomo_miso.reading.form import Form, Matrix, Row, Scalar
from pyomo_miso.reading.refusal import ModelError

_KNOWN = {
    pyo.Block,
    pyo.Var,
    pyo.Param,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.Expression,
    pyo.Suffix,
    pyo.Constraint,
    pyo.Objective,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.ExternalFunction,
}
_ADVICE = (
    "Write it with sums, log, exp, sqrt, powers, abs and reciprocals; for a minimum or maximum "
    "use a new variable with one inequality for each term."
)


def read(model: BlockData) -> Form:
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo ConcreteModel, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract; solve model.create_instance().")
    constraints, objectives = [], []
    for block in _active_blocks(model):
        for component in block.component_objects(active=True, descend_into=False):
            if component.ctype is pyo.Constraint:
                constraints += [c for c in component.values() if c.active]
            elif component.ctype is pyo.Objective:
                objectives += [o for o in component.values() if o.active]
            elif component.ctype not in _KNOWN:
                raise ModelError(
                    f"'{component.name}' is a {component.ctype.__name__}, which is not supported "
                    "(A3: the feasible set must be convex). Deactivate or remove it."
                )
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ModelError(f"Several objectives are active ({names}); deactivate all but one.")
    walker = _Walker()
    for objective in objectives:
        walker.read_objective(objective)
    for constraint in constraints:
        walker.read_constraint(constraint)
    return walker.form


def _active_blocks(block: BlockData) -> Iterator[BlockData]:
    """A covariance that holds only its own three components has nothing to read."""
    yield block
    for child in block.component_objects(pyo.Block, active=True, descend_into=False):
        for data in child.values():
            if data.active and not (isinstance(data, CovarianceData) and len(data._decl) == 3):
                yield from _active_blocks(data)


class _Walker:
    def __init__(self) -> None:
        self.form = Form()
        self.algebra = self.form.algebra
        self._symbols: dict[int, int] = {}  # by id of the variable
        self._named: dict[int, Affine] = {}  # by id of the expression
        self._fixed_matrices: set[int] = set()
        self._handlers: dict[type, Callable[[Any], Affine]] = {}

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

    def read_objective(self, objective: Any) -> None:
        form = self.form
        form.objective_name, form.sense = objective.name, -int(objective.sense)
        with self._reading(form.objective_name):
            form.objective = self._complete(objective.expr).times(form.sense)

    def read_constraint(self, constraint: Any) -> None:
        with self._reading(constraint.name):
            lower, expression, upper = constraint.to_bounded_expression()
            if type(expression) is CovarianceEigenvalue and (lower, upper) == (0, None):
                return
            body, low, high = self._complete(expression), *self._range(lower, upper)
            for sign, limit in ((1, low), (-1, high)) if low != high else ():
                # A limit on one ratio, such as an SINR, is linear once multiplied out.
                if math.isfinite(limit) and math.isinf(high if sign == 1 else low):
                    margin = total([body, Affine(-limit)]).times(sign)
                    if margin.constant and (pair := self.algebra.fraction(margin)):
                        body, low, high = pair[0], 0.0, math.inf
                        break
            self.form.rows.append(Row(body, low, high, self.algebra.where))

    def _range(self, lower: Any, upper: Any) -> tuple[float, float]:
        low = -math.inf if lower is None else float(pyo.value(lower))
        high = math.inf if upper is None else float(pyo.value(upper))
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
        if not node.is_potentially_variable():
            return lambda n: _number(pyo.value(n))
        if node.is_variable_type():
            return self._variable
        table: dict[type, Callable[[Any], Affine]] = {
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

    def _exp(self, a: Affine) -> Affine:
        return self.algebra.atom("exp", a) if a.terms else Affine(math.exp(a.constant))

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
            return Affine(abs(a.constant))
        where, a = self.algebra.where, self.algebra.with_rates(a)
        helper = self._new_scalar(f"abs in {where}", Scalar(None, 0.0, math.inf))
        for sign in (1, -1):
            self.form.rows.append(Row(total([helper, a.times(sign)]), 0.0, math.inf, where))
        return self.algebra.atom("abs", helper, a)

    def _other(self, node: Any) -> Affine:
        if node.is_fixed():
            return _number(pyo.value(node))
        what = "a variable exponent" if isinstance(node, nodes.PowExpression) else node.getname()
        raise ModelError(
            f"'{self.algebra.where}' uses {what} of a variable or an interference, which cannot "
            f"be proved convex and monotone (A2). {_ADVICE}"
        )

    def _named_expression(self, node: Any) -> Affine:
        if id(node) not in self._named:
            marked = isinstance(node.parent_component(), Interference)
            self._named[id(node)] = self._level(node) if marked else self.walk(node.expr)
        return self._named[id(node)]

    def _level(self, node: Any) -> Affine:
        algebra, name = self.algebra, node.name
        with self._reading(name):
            body = algebra.expanded(self._complete(node.expr))
        if any(s >= 0 and algebra.kind(s) != "scalar" for s in body.terms):
            raise ModelError(
                f"The interference '{name}' is not affine (A1). Mark only a sum of gain() and "
                "trace() terms, and apply any function to the marked level."
            )
        if not body.terms:
            return body
        level = algebra.new(Symbol("level", (Affine(0.0, body.terms),), name, True))
        return Affine(body.constant, level.terms)

    def _variable(self, variable: Any) -> Affine:
        if id(variable) not in self._symbols:
            block = variable.parent_block()
            if isinstance(block, CovarianceData) and variable.parent_component().local_name in (
                "real",
                "imag",
            ):
                self._covariance(block)
            elif not variable.fixed:
                scalar = Scalar(variable, *self._bounds(variable))
                self._symbols[id(variable)] = next(
                    iter(self._new_scalar(variable.name, scalar).terms)
                )
        if id(variable) in self._symbols:
            return Affine(0.0, {self._symbols[id(variable)]: 1.0})
        if variable.value is None:
            raise ModelError(f"'{variable.name}' is fixed but has no value; give it one.")
        return _number(variable.value)

    def _bounds(self, variable: Any) -> tuple[float, float]:
        if not variable.is_continuous():
            raise ModelError(
                f"'{variable.name}' is an integer variable, so the feasible set is not convex "
                "(A3). Fix it and solve once for each value, or give it a continuous domain."
            )
        return self._range(*variable.bounds)

    def _new_scalar(self, name: str, scalar: Scalar) -> Affine:
        self.form.scalars[len(self.algebra.symbols)] = scalar
        return self.algebra.new(Symbol("scalar", (), name, False))

    def _covariance(self, block: CovarianceData) -> None:
        if id(block) in self._fixed_matrices:
            return
        name, entries, first = block.name, block._entries, self.form.entry_count
        if not block.semidefinite.active:
            raise ModelError(f"'{name}.semidefinite' is deactivated; a Covariance needs it (A3).")
        if all(entry.fixed for entry in entries):
            spectrum = np.linalg.eigvalsh(block.matrix())
            if not spectrum[0] >= -1e-9 * abs(spectrum[-1]):
                raise ModelError(f"'{name}' is fixed at a matrix that is not PSD; correct it.")
            self._fixed_matrices.add(id(block))
            return
        self.form.matrices.append(Matrix(name, block.antennas, first, entries))
        for position, entry in enumerate(entries):
            symbol = self._symbols[id(entry)] = -1 - first - position
            if (
                entry.fixed
                or entry._domain is not pyo.Reals
                or entry._lb is not None
                or entry._ub is not None
            ):
                limits = self._range(entry, entry) if entry.fixed else self._bounds(entry)
                self.form.rows.append(Row(Affine(0.0, {symbol: 1.0}), *limits, entry.name))


def _number(number: Any) -> Affine:
    if not math.isfinite(number):
        raise ValueError("a number is NaN or infinite")
    return Affine(float(number))
