"""Functions for models: complex expressions, matrix inequalities, norms and log2."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.expression import IndexedExpression
from pyomo.core.base.param import IndexedParam
from pyomo.core.base.var import IndexedVar
from pyomo.core.expr.numeric_expr import NumericExpression, NumericValue
from pyomo.core.expr.relational_expr import InequalityExpression

from pyomo_miso.base.arrays import EPS, Array, adjoint
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.linear import LinearOperations
from pyomo_miso.modeling.nodes import CovarianceEigenvalue, TraceInverse
from pyomo_miso.modeling.probe import Probe
from pyomo_miso.modeling.refusal import VARYING_CHANNEL
from pyomo_miso.modeling.symbolic import (
    RATE_SPELLINGS,
    Symbolic,
    SymbolicNumber,
    by_entries,
    squares,
)

Real: TypeAlias = NumericValue | float


@dataclass(frozen=True, eq=False)
class Complex(SymbolicNumber):
    """A complex expression, as the two real ones `real` and `imag`, since Pyomo has none.

    It can be added to others, multiplied or divided by numbers, and held in NumPy arrays.
    """

    real: Real
    imag: Real = 0.0

    @classmethod
    def of(cls, value: "Complex | Real | complex") -> "Complex":
        """Return a number or an expression as a complex expression."""
        if type(value) is Complex:
            return value
        if isinstance(value, Number | np.bool_):
            return cls(complex(value).real, complex(value).imag)  # type: ignore[arg-type]
        if isinstance(value, Symbolic) and not isinstance(value, Complex):
            value._refuse("part of a complex expression")
        return value if isinstance(value, Complex) else cls(value)

    def conj(self) -> "Complex":
        """Return the complex conjugate."""
        return Complex(self.real, -self.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: Any) -> Any:
        if other is _ZERO:
            return self
        if isinstance(other, _ARRAYS):
            return by_entries("add", np.add, self, other)
        a, b = self, Complex.of(other)
        return Complex(_plus(a.real, b.real), _plus(a.imag, b.imag))

    def __mul__(self, other: Any) -> Any:
        if type(other) in (float, complex) and not other:
            return _ZERO
        if isinstance(other, _ARRAYS):
            return by_entries("multiply", np.multiply, self, other)
        if isinstance(other, LinearOperations):
            return other * self  # which says why it refuses
        a, b = self, Complex.of(other)
        real = _plus(_times(a.real, b.real), _times(a.imag, -b.imag))
        return Complex(real, _plus(_times(a.real, b.imag), _times(a.imag, b.real)))

    __radd__, __rmul__ = __add__, __mul__

    def __rtruediv__(self, other: Any) -> Any:
        return self.conj() / self._squared_norm() * other

    def __pow__(self, exponent: Any) -> Any:
        if not isinstance(exponent, Integral) or exponent < 0:
            self._refuse("raised to any power but 0, 1, 2 and so on")
        return math.prod([self] * int(exponent), start=Complex(1.0))

    def exp(self) -> NoReturn:
        """Refuse numpy.exp, which is how a channel would depend on a position."""
        raise InputError(f"A complex expression cannot be an exponent. {VARYING_CHANNEL}")

    def __abs__(self) -> Real:
        return norm(self)

    def __bool__(self) -> bool:
        """Return whether it can be other than zero, which numpy.any and numpy.nonzero ask."""
        probe = Probe(0)
        return bool(probe.value(self.real) or probe.value(self.imag))

    def _equal(self, other: Any) -> Any:
        return other is self or super()._equal(other)  # NumPy looks for NaN by x != x

    def _squared_norm(self) -> Real:
        return self.real**2 + self.imag**2

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(f"A complex expression cannot be {what}. Use its parts real and imag.")


_ARRAYS = np.ndarray, list, tuple, IndexedVar, IndexedParam, IndexedExpression
_ZERO = Complex(0.0)
# Pyomo keeps a term 0 * x. In a product of matrices with many zeros, nearly all would be such.


def _times(a: Real, b: Real) -> Real:
    for number, other in ((a, b), (b, a)):
        if type(number) is float and number in (0.0, 1.0):
            return other if number else 0.0
    return a * b


def _plus(a: Real, b: Real) -> Real:
    for number, other in ((a, b), (b, a)):
        if type(number) is float and not number:
            return other
    return a + b


def log2(x: Real) -> Real:
    """The logarithm to base 2, for rates in bits."""
    return pyo.log(x) / math.log(2)


def norm(values: Any) -> Real:
    """Return the Euclidean norm.

    Args:
        values: Linear expressions, real or complex, whose norm is convex. Or a beamformer or its
            amplitudes, whose squared norm is a power. Any collection of them will do.
    """
    return pyo.sqrt(squares(values))


def quad_over_lin(values: Complex | Real | Iterable[Complex | Real], below: Real) -> Real:
    """The squared norm of linear expressions over a nonnegative linear one. It is convex."""
    return squares(values) / below


def _values(table: Array, probe: Probe) -> Array:
    numbers = [complex(probe.value(entry.real), probe.value(entry.imag)) for entry in table.flat]
    return np.reshape(numbers, table.shape)


def _is_conjugate(table: Array, probes: list[Probe], slack: float) -> Array:
    """Return [row, column] whether an entry mirrors its partner, up to `slack` of the diagonal."""
    values = np.array([_values(table, probe) for probe in probes])
    root = np.sqrt(abs(values).max(0).diagonal())
    rounding = 1e-9 * abs(values + adjoint(values)).max(0) + slack * np.outer(root, root)
    return np.less_equal(abs(values - adjoint(values)).max(0), rounding)


def hermitian_entries(matrix: Any, function: str, in_rate: bool = False) -> list[Real]:
    """Return the real entries of a function's argument, as in arrays.entries_of."""
    table = np.array(matrix, dtype=object)
    if table.ndim != 2 or table.shape[0] != table.shape[1] or not table.size:
        raise InputError(f"{function} needs a square matrix, not one of shape {table.shape}.")
    table = np.frompyfunc(Complex.of, 1, 1)(table)
    if in_rate:  # in some units the noise hides the powers, and in others they hide the noise
        noise, powers = (_is_conjugate(table, [Probe(0, size)], 1e-9) for size in (0.0, 1e30))
        is_conjugate = noise & powers
        # The rounding of a computed noise can exceed its least eigenvalue, so both sides count.
        constant = _values(table, Probe(0, 0.0))
        for a, b in np.argwhere(np.tril(constant != adjoint(constant), -1)):
            table[a, b] = (table[a, b] + table[b, a].conj()) * 0.5
    else:
        is_conjugate = _is_conjugate(table, [Probe(0), Probe(1)], 8 * EPS)
    entries: list[Real] = []
    for b, a in zip(*np.triu_indices(len(table)), strict=True):
        if not is_conjugate[a, b]:
            wanted = "real" if a == b else f"the conjugate of entry [{b}, {a}]"
            fault = f"{function} needs a Hermitian matrix, but entry [{a}, {b}] is not {wanted}."
            raise InputError(f"{fault} {RATE_SPELLINGS}" if in_rate else fault)
        entries += [table[a, b].real, table[a, b].imag][: 1 + (a > b)]
    return entries


def smallest_eigenvalue(matrix: ArrayLike) -> NumericExpression:
    """The smallest eigenvalue of a Hermitian matrix of linear expressions. It is concave."""
    return CovarianceEigenvalue(hermitian_entries(matrix, "smallest_eigenvalue"))


def semidefinite(matrix: ArrayLike) -> InequalityExpression:
    """The linear matrix inequality matrix >= 0, as the expression of a Constraint."""
    return CovarianceEigenvalue(hermitian_entries(matrix, "semidefinite")) >= 0


def trace_inverse(matrix: ArrayLike) -> NumericExpression:
    """The trace of the inverse of a positive definite matrix of linear expressions (convex)."""
    return TraceInverse(hermitian_entries(matrix, "trace_inverse"))
