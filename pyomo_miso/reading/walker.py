"""Walk a Pyomo model's expressions into a Program. Params and fixed variables count as they are."""

import math
import operator
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes

from pyomo_miso.base.arrays import EPS, FEASIBILITY, Factored
from pyomo_miso.base.clock import check_time
from pyomo_miso.modeling.components import CovarianceData, Interference
from pyomo_miso.modeling.nodes import (
    CovarianceEigenvalue,
    CovarianceGain,
    LogDet,
    PhasedGain,
    TraceInverse,
)
from pyomo_miso.modeling.refusal import POSITIONS, ModelError
from pyomo_miso.modeling.uplink import MmseSinr, Uplink
from pyomo_miso.modeling.values import COORDINATES, ENTRIES, part_of
from pyomo_miso.reading.affine import Affine, Rounding, folded, total
from pyomo_miso.reading.algebra import Algebra, Positive
from pyomo_miso.reading.components import active_parts, check_covariance, entry_limits, states_psd
from pyomo_miso.reading.linear import is_semidefinite
from pyomo_miso.reading.phases import PhaseReader, check_variables
from pyomo_miso.reading.program import Bounds, OrderedSet, Program, Row
from pyomo_miso.reading.symbols import (
    Abs,
    Eigenvalue,
    Gain,
    InverseTrace,
    Matrix,
    MatrixEntry,
    MatrixRate,
    MmseOf,
    OfMatrix,
    Scalar,
    Symbol,
    expanded,
    is_linear,
    symbols_under,
)

_ADVICE = (
    "Write it with sums, log, exp, tanh, sqrt, powers, abs and reciprocals; for a minimum or "
    "maximum use a new variable with one inequality for each term."
)
_NO_UNKNOWNS = ("handle", *COORDINATES.names)
"""These variables of a covariance or a beamformer only stand for it, or show its value."""
_FIXED_SLACK = 2 * FEASIBILITY
"""Fixed variables may come from a solve, so they may miss a row by as much as its points do."""
_TYPED_DIGITS = 7
"""A fixed value of at most this many digits was typed and not computed, so it is exact."""
_EXACT_OPERATIONS = (nodes.SumExpression, nodes.NegationExpression, nodes.ProductExpression)
"""These are read term by term even if they hold only Params, so that M - M * on cancels exactly."""
_DEEPEST = 150
"""Functions and marks may be nested this deep, because the later steps recurse through them."""

_Steps = Generator[Any, Affine, Affine]
"""The reading of a node with arguments. It yields each argument, and is sent that as an Affine."""
_Handler = Callable[[Any], Affine | _Steps]


def walk(model: BlockData, algebra: Algebra | None = None) -> Program:
    """Return the program that a model states. The model is not changed.

    Another `algebra` than the usual one may spell its functions.

    Raises:
        ModelError: It has a component or a function that is not understood, or a bad number.
    """
    parts = active_parts(model)
    walker = _Walker(algebra or Algebra())
    head = Program() if parts.objective is None else walker.read_objective(parts.objective)
    for constraint in parts.constraints:
        walker.read_constraint(constraint)
    ordered_sets = tuple(map(walker.read_ordered_set, parts.ordered_sets))
    for covariance in parts.covariances:
        walker.read_unused(covariance)
    program = replace(
        head,
        matrices=tuple(filter(None, walker.matrices.values())),
        bounds=walker.bounds,
        rows=tuple(walker.rows),
        positive=tuple(walker.algebra.positive),
        ordered_sets=ordered_sets,
        constraints=tuple(walker.constraints),
        written=tuple(walker.algebra.made),
        surface=walker.phases.finish(),
        notes=tuple(parts.notes),
    )
    check_variables(program)
    return program


class _Named(NamedTuple):
    """A named expression that has been read, and what each further use of it inherits."""

    affine: Affine
    positive: list[Positive]


class _Walker:
    """Pyomo's components cannot be keys, so the dictionaries here hold their ids."""

    def __init__(self, algebra: Algebra) -> None:
        self.algebra = algebra
        self.matrices: dict[int, Matrix | None] = {}  # None for a fixed covariance
        self.bounds: dict[Scalar, Bounds] = {}
        self.rows: list[Row] = []
        self.constraints: list[ConstraintData] = []
        self.phases = PhaseReader(self._variable)
        self._entries: dict[int, MatrixEntry] = {}
        self._scalars: dict[int, Scalar] = {}
        self._named: dict[int, _Named] = {}
        self._fixed: set[int] = set()  # the fixed variables met so far
        self._gains: dict[tuple[Matrix, bytes], Gain] = {}
        self._uplinks: dict[object, Uplink] = {}  # by their channels, so that equal ones are one
        self._powers: dict[Uplink, tuple[Any, tuple[Affine, ...]]] = {}  # as given, and as read
        self._handlers: dict[type, _Handler] = {}
        self._first_assumption = 0  # of the component being read

    # Components.

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        check_time()
        outer = self.algebra.where
        self.algebra.where = name
        try:
            yield
        except ModelError:
            raise
        except RecursionError:
            raise _too_deep(name) from None
        except (ValueError, ArithmeticError, TypeError) as error:
            raise ModelError(
                f"'{name}' cannot be evaluated ({error}). Look for a missing or NaN value, zero "
                "noise, or a logarithm or negative power of a rate that is always zero."
            ) from error
        finally:
            self.algebra.where = outer

    def _assumed(self) -> tuple[int, ...]:
        return tuple(range(self._first_assumption, len(self.algebra.positive)))

    def read_objective(self, objective: ObjectiveData) -> Program:
        """Return a program that has nothing but this objective."""
        sense = -int(objective.sense)
        with self._reading(objective.name):
            return Program(
                objective=self._complete(objective.expr) * sense,
                objective_name=self.algebra.where,
                objective_assumes=self._assumed(),
                sense=sense,
                has_objective=True,
            )

    def read_constraint(self, constraint: ConstraintData) -> None:
        """Add a constraint's row."""
        if states_psd(constraint):
            return
        self._first_assumption = len(self.algebra.positive)
        with self._reading(constraint.name):
            lower, expression, upper = constraint.to_bounded_expression()
            body = self._complete(expression)
            limits = self._range(lower, upper)
            has_lower, has_upper = map(math.isfinite, limits)
            if has_lower or has_upper:
                self.constraints.append(constraint)
            elif any(isinstance(symbol, MatrixRate) for symbol in symbols_under([body])):
                return  # it limits nothing, so it must not decide the model's form
            if has_lower != has_upper:
                limit = self.walk(lower if has_lower else upper)
                margin = body - limit if has_lower else limit - body
                fraction = self.algebra.fraction(margin) if margin.constant else None
                if fraction:  # a limit on one ratio, such as an SINR, is linear once multiplied out
                    body = fraction[0]
                    limits = Bounds(lower=0.0)
                elif limit.rounding.summands:  # as one number, the limit would lose its small parts
                    body = margin
                    limits = Bounds(lower=0.0)
            self._add_row(body, limits, self.algebra.where)

    def read_ordered_set(self, constraint: SOSConstraintData) -> OrderedSet:
        """Return a special ordered set, with its members in the order of their weights."""
        with self._reading(constraint.name):
            items = sorted(constraint.get_items(), key=lambda item: pyo.value(item[1]))
            members = tuple(self.walk(variable) for variable, _ in items)
            return OrderedSet(self.algebra.where, members, int(constraint.level))

    def read_unused(self, covariance: CovarianceData) -> None:
        """The bounds on a covariance's entries hold even if no expression has it."""
        if id(covariance) not in self.matrices and entry_limits(covariance):
            with self._reading(covariance.name):
                self._covariance(covariance)

    def _add_row(self, body: Affine, limits: Bounds, name: str) -> None:
        if body.rounding.mass:
            body = _forgiven(body, limits)
        self.rows.append(Row(body, name, *limits, assumes=self._assumed()))

    def _range(self, lower: object, upper: object) -> Bounds:
        found = Bounds(self._limit(lower, -math.inf), self._limit(upper, math.inf))
        if not (found.lower < math.inf and found.upper > -math.inf):
            raise ValueError("a limit is NaN or infinite")
        return found

    def _limit(self, limit: object, absent: float) -> float:
        """A finite limit is read term by term, in case it holds M - M * on for a Param."""
        number = absent if limit is None else float(pyo.value(limit))
        return self.walk(limit).constant if math.isfinite(number) else number

    def _complete(self, expression: Any) -> Affine:
        """Walk a whole expression, and check all the numbers in it."""
        first = len(self.algebra.made)
        found = self.algebra.with_rates(self.walk(expression))
        if any(new.depth > _DEEPEST for new in self.algebra.made[first:]):
            raise _too_deep(self.algebra.where)
        for affine in (found, *(arg for new in self.algebra.made[first:] for arg in new.args)):
            numbers = affine.constant + sum(affine.terms.values()) + sum(affine.linear.values())
            if not math.isfinite(numbers):
                raise ValueError("a coefficient is NaN or infinite")
        return found

    # Expressions.

    def walk(self, node: Any) -> Affine:
        """Return a Pyomo expression or a number as an Affine.

        This does not recurse, as a running total can be nested deeper than Python allows.
        """
        unfinished: list[_Steps] = []
        found = self._begin(node)
        while unfinished or not isinstance(found, Affine):
            try:
                if isinstance(found, Affine):
                    argument = unfinished[-1].send(found)
                else:
                    unfinished.append(found)
                    argument = next(found)
            except StopIteration as finished:
                unfinished.pop()
                found = finished.value
            else:
                found = self._begin(argument)
        return found

    def _begin(self, node: Any) -> Affine | _Steps:
        kind = type(node)
        if kind not in self._handlers:
            self._handlers[kind] = self._handler(node)
        return self._handlers[kind](node)

    def _handler(self, node: Any) -> _Handler:
        if type(node) in native_types or not hasattr(node, "is_potentially_variable"):
            return _number
        if node.is_named_expression_type():
            return self._named_expression
        if not (node.is_potentially_variable() or isinstance(node, _EXACT_OPERATIONS)):
            return lambda n: _number(pyo.value(n))
        if node.is_variable_type():
            return self._variable
        table: dict[type, _Handler] = {
            CovarianceGain: self._gain,
            PhasedGain: self._phased_gain,
            MmseSinr: self._mmse_sinr,
            CovarianceEigenvalue: lambda n: self._of_matrix(Eigenvalue, n),
            TraceInverse: lambda n: self._of_matrix(InverseTrace, n),
            LogDet: self._log_det,
            nodes.SumExpression: self._sum,
            nodes.NegationExpression: lambda n: _applied(operator.neg, n),
            nodes.ProductExpression: lambda n: _applied(self.algebra.multiply, n),
            nodes.DivisionExpression: lambda n: _applied(self.algebra.divide, n),
            nodes.PowExpression: self._power,
            nodes.UnaryFunctionExpression: self._function,
        }
        return next((h for base, h in table.items() if isinstance(node, base)), self._other)

    def _sum(self, node: Any) -> _Steps:
        check_time()
        terms: dict[Symbol, float] = {}
        linear: dict[MatrixEntry | Gain, float] = {}
        others = []
        entries = self._entries
        for arg in node.args:
            # Nearly all of a model's terms are a number times a known variable, so this is short.
            if type(arg) is nodes.MonomialTermExpression:
                coefficient, variable = arg.args
                if type(coefficient) is float and coefficient:
                    entry = entries.get(id(variable))
                    if entry and entry not in linear:
                        linear[entry] = coefficient
                        continue
                    scalar = self._scalars.get(id(variable))
                    if scalar and scalar not in terms:
                        terms[scalar] = coefficient
                        continue
            others.append((yield arg))
        direct = Affine(0.0, terms, linear)
        return total([direct, *self.algebra.paired(others)]) if others else direct

    def _power(self, node: Any) -> _Steps:
        base = yield node.args[0]
        exponent = yield node.args[1]
        if not exponent.count:
            return self.algebra.power(base, exponent.constant)
        if base.count:
            return self._other(node)
        return self.algebra.exp(exponent * math.log(base.constant))

    def _of_matrix(self, kind: type[OfMatrix], node: nodes.NumericExpression) -> Affine:
        entries = tuple(map(self.walk, node.args))
        if any(entry.count for entry in entries):
            return self.algebra.atom(kind, entries)
        numbers = [entry.constant for entry in entries]
        found = _from_fixed(node._apply_operation(numbers))
        return (
            Affine.inexact(found.constant, max(map(abs, numbers))) if kind is Eigenvalue else found
        )

    def _log_det(self, node: LogDet) -> Affine:
        entries = [expanded(self.walk(entry)) for entry in node.args]
        noise = [entry.constant for entry in entries]
        try:
            of_noise = node._apply_operation(noise)
        except ValueError:
            raise ModelError(
                f"'{self.algebra.where}' has a log_det whose constant part is not positive "
                "definite. Add the noise's covariance, such as noise * numpy.eye(receive)."
            ) from None
        if not any(entry.count for entry in entries):
            is_inexact = any(entry.rounding.mass for entry in entries)
            return _from_fixed(of_noise) if is_inexact else _number(of_noise)
        received = (entry.without_constant() for entry in entries)
        return self.algebra.atom(MatrixRate, (*received, *map(Affine, noise))) + of_noise

    def _mmse_sinr(self, node: MmseSinr) -> Affine:
        given, powers = self._powers.get(node.uplink, (None, ()))
        if given is not node.args:  # the users of one call share their arguments
            powers = tuple(map(self._user_power, node.args))
            self._powers[node.uplink] = node.args, powers
        channels = node.uplink.channels
        uplink = self._uplinks.setdefault((channels.shape, channels.tobytes()), node.uplink)
        own = powers[node.user]
        if not ((own.count or own.constant) and uplink.strength(node.user)):
            return Affine()
        if not any(power.count for power in powers):
            return _from_fixed(uplink.sinr(node.user, [power.constant for power in powers]))
        return self.algebra.atom(MmseOf, powers, uplink, node.user)

    def _user_power(self, node: Any) -> Affine:
        power = expanded(self.walk(node))
        if not is_linear(power) or (power.constant < 0 and not power.count):
            raise ModelError(
                f"'{self.algebra.where}' gives mmse_sinr the power {node}, which is negative or "
                "not linear. Give each user a variable, or a number that is not negative."
            )
        return power

    def _function(self, node: Any) -> Affine | _Steps:
        algebra = self.algebra
        known: dict[str, Callable[[Affine], Affine]] = {
            "log": algebra.log,
            "log10": lambda a: algebra.log(a) / math.log(10),
            "sqrt": lambda a: algebra.power(a, 0.5),
            "exp": algebra.exp,
            "tanh": lambda a: 1 - 2 * algebra.power(algebra.exp(2 * a) + 1, -1),
            "abs": self._abs,
        }
        function = known.get(node.getname())
        return _applied(function, node) if function else self._other(node)

    def _abs(self, a: Affine) -> Affine:
        """|a| gets a helper variable e >= +-a, which can stand for it where it is pushed down."""
        if not a.count:
            return Affine.inexact(abs(a.constant), a.rounding.mass)
        where = self.algebra.where
        a = self.algebra.with_rates(a)
        helper = Scalar(f"abs in {where}")
        self.bounds[helper] = Bounds(lower=0.0)
        for signed in (a, -a):
            self._add_row(Affine.of(helper) + signed, Bounds(lower=0.0), where)
        return self.algebra.atom(Abs, (Affine.of(helper), a))

    def _other(self, node: Any) -> Affine:
        if node.is_fixed():
            return _from_fixed(pyo.value(node))
        what = "a variable exponent" if isinstance(node, nodes.PowExpression) else node.getname()
        advice = f"{_ADVICE} {POSITIONS}" if what in ("cos", "sin") else _ADVICE
        raise ModelError(
            f"'{self.algebra.where}' uses {what} of a variable or an interference, which cannot "
            f"be proved convex and monotone (A2). {advice}"
        )

    def _named_expression(self, node: Any) -> _Steps:
        positive = self.algebra.positive
        if id(node) in self._named:
            known = self._named[id(node)]
            positive += known.positive
            return known.affine
        if node.expr is None:
            raise ModelError(f"'{node.name}' has no expression; give it one.")
        first = len(positive)
        marked = isinstance(node.parent_component(), Interference)
        affine = self._level(node) if marked else (yield node.expr)
        self._named[id(node)] = _Named(affine, positive[first:])
        return affine

    def _level(self, node: Any) -> Affine:
        name = node.name
        with self._reading(name):
            body = self._complete(node.expr)
        if not is_linear(body):
            raise ModelError(
                f"The interference '{name}' is not affine (A1). Mark only a sum of gain() and "
                "trace() terms, and apply any function to the marked level."
            )
        return self.algebra.mark(expanded(body), name)

    # Variables.

    def _variable(self, variable: VarData) -> Affine:
        key = id(variable)
        block = variable.parent_block()
        if key not in self._entries and isinstance(block, CovarianceData):
            if any(variable.parent_component() is part_of(block, n) for n in ENTRIES.names):
                self._covariance(block)
            elif any(variable.parent_component() is part_of(block, n) for n in _NO_UNKNOWNS):
                raise ModelError(
                    f"'{variable.name}' is no number that a model can use; write a power such as "
                    f"{block.name}.gain(h) or {block.name}.trace()."
                )
        if key in self._entries:
            return Affine(linear={self._entries[key]: 1.0})
        if variable.fixed:
            return self._fixed_value(variable)
        if key not in self._scalars:
            self._scalars[key] = self._new_scalar(variable)
        return Affine.of(self._scalars[key])

    def _new_scalar(self, variable: VarData) -> Scalar:
        lower, upper = variable.bounds
        binary = variable.is_integer() and None not in (lower, upper) and lower >= 0 and upper <= 1
        scalar = Scalar(variable.name, variable=variable, binary=binary)
        if binary:
            self.bounds[scalar] = Bounds(math.ceil(lower), math.floor(upper))
        else:
            self.bounds[scalar] = self._continuous_bounds(variable)
        return scalar

    def _continuous_bounds(self, variable: VarData) -> Bounds:
        if not variable.is_continuous():
            raise ModelError(
                f"'{variable.name}' is an integer variable, and only binary scalars are branched "
                "on (A3). Write it as a sum of binary ones, or fix it and solve for each value."
            )
        return self._range(*variable.bounds)

    def _fixed_value(self, variable: VarData) -> Affine:
        if variable.value is None:
            raise ModelError(f"'{variable.name}' is fixed but has no value; give it one.")
        value = _number(variable.value).constant
        typed = float(f"{value:.{_TYPED_DIGITS}g}") == value
        found = (
            Affine(value) if typed else Affine(value, rounding=Rounding((), (value,), abs(value)))
        )
        if id(variable) not in self._fixed:  # its bounds and its domain still hold
            self._fixed.add(id(variable))
            bounds = self._range(*variable.bounds)
            if bounds.clip(value) != value or bounds.lower > bounds.upper:
                self._add_row(found, bounds, variable.name)
            elif not variable.is_continuous() and variable.value not in variable.domain:
                raise ModelError(
                    f"'{variable.name}' is fixed at {variable.value}, which is not in its domain. "
                    "Correct the value or the domain."
                )
        return found

    def _gain(self, node: CovarianceGain) -> Affine:
        matrix = self._covariance(node.args[0].parent_block())
        if matrix is None:
            return _from_fixed(pyo.value(node))
        return self._gain_on(matrix, node.factored)

    def _gain_on(self, matrix: Matrix, factored: Factored | None) -> Affine:
        if factored and not factored.rows.any():
            return Affine()
        key = matrix, b"".join(part.tobytes() for part in factored or ())
        if key not in self._gains:
            self._gains[key] = Gain(matrix, factored)
        return Affine(linear={self._gains[key]: 1.0})

    def _phased_gain(self, node: PhasedGain) -> Affine:
        block = node.args[0].parent_block()
        matrix = self._covariance(block)
        channel = self.phases.channel(node)
        is_constant = not channel.held
        if matrix is None and (is_constant or not block._factored().rows.any()):
            return _from_fixed(pyo.value(node))
        if matrix is None:
            raise ModelError(
                f"'{block.name}' is fixed, but the bound for a surface needs free beams. Free it, "
                "or fix the phases too."
            )
        if is_constant:
            return self._gain_on(matrix, Factored(channel.paths, np.ones(1)))
        return Affine(linear={self.phases.gain(channel, matrix): 1.0})

    def _covariance(self, block: CovarianceData) -> Matrix | None:
        """Return its matrix, or None if it is fixed. The first call adds its entries' bounds."""
        if id(block) in self.matrices:
            return self.matrices[id(block)]
        check_covariance(block)
        matrix = None if block._all_fixed() else Matrix(block.name, block.antennas, block)
        self.matrices[id(block)] = matrix
        if matrix and block._has_entries():
            self._entries.update(zip(map(id, block._entries), matrix.entries, strict=True))
        for entry in entry_limits(block):
            if entry.fixed:
                number = self._fixed_value(entry).constant
            if matrix:
                limits = Bounds(number, number) if entry.fixed else self._continuous_bounds(entry)
                body = Affine(linear={self._entries[id(entry)]: 1.0})
                self.rows.append(Row(body, entry.name, *limits))
        return matrix


def _applied(function: Callable[..., Affine], node: Any) -> _Steps:
    """Read a node as a function of its arguments."""
    arguments = []
    for argument in node.args:
        arguments.append((yield argument))
    return function(*arguments)


def _too_deep(name: str) -> ModelError:
    return ModelError(
        f"'{name}' nests functions or marked interference more than {_DEEPEST} deep. Give some "
        "inner parts variables of their own, and mark only whole sums."
    )


def _forgiven(body: Affine, limits: Bounds) -> Affine:
    """A row that inexact fixed values alone miss by a tiny part of their size is taken as met.

    The same goes for a limit on covariances that fixed ones have used up.
    """
    mass = body.rounding.mass
    over = folded([*body.constants(), -limits.upper])
    under = -folded([*body.constants(), -limits.lower])
    limit = limits.upper if over > 0 else limits.lower
    missed = over if over > 0 else under
    # Beside a power that is exactly the budget, another may be under its rounding.
    allowed = mass if mass <= EPS * abs(limit) else _FIXED_SLACK * mass
    if not 0 < missed <= allowed:
        return body
    if body.count:
        usage = expanded(body if over > 0 else -body)
        if limits.lower == limits.upper or usage.terms or not is_semidefinite(usage):
            return body
    return Affine(limit, body.terms, body.linear, Rounding(mass=mass))


def _from_fixed(number: float) -> Affine:
    """Return a constant that rests on fixed variables, which may come from a solve."""
    return Affine.inexact(_number(number).constant, abs(number))


def _number(number: float) -> Affine:
    if not math.isfinite(number):
        raise ValueError("a number is NaN or infinite")
    return Affine(float(number))
