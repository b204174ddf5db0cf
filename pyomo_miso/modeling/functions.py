"""Functions for models: complex expressions, matrix inequalities, norms and log2."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Number
from typing import Any, TypeAlias

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from pyomo.core.expr.numeric_expr import NumericExpression, NumericValue
from pyomo.core.expr.relational_expr import InequalityExpression
from pyomo.repn import generate_standard_repn

from pyomo_miso.errors import InputError
from pyomo_miso.modeling.amplitudes import PhasedAmplitude, VectorOperations
from pyomo_miso.modeling.nodes import CovarianceEigenvalue, TraceInverse

Real: TypeAlias = NumericValue | float


@dataclass(frozen=True, eq=False)
class Complex:
    """A complex expression, as the two real ones `real` and `imag`, since Pyomo has none.

    It can be added to others, multiplied or divided by numbers, and held in NumPy arrays.
    """

    real: Real
    imag: Real = 0.0

    @classmethod
    def of(cls, value: "Complex | Real | complex") -> "Complex":
        if isinstance(value, Number):
            return cls(complex(value).real, complex(value).imag)  # type: ignore[call-overload]
        return value if isinstance(value, Complex) else cls(value)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, np.ndarray):
            return NotImplemented
        if other is _ZERO:
            return self
        a, b = self, Complex.of(other)
        return Complex(_plus(a.real, b.real), _plus(a.imag, b.imag))

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __rsub__(self, other: Any) -> "Complex":
        return -self + other

    def __mul__(self, other: Any) -> "Complex":
        if isinstance(other, np.ndarray):
            return NotImplemented
        if type(other) in (float, complex) and not other:
            return _ZERO
        a, b = self, Complex.of(other)
        real = _plus(_times(a.real, b.real), _times(a.imag, -b.imag))
        return Complex(real, _plus(_times(a.real, b.imag), _times(a.imag, b.real)))

    def __truediv__(self, other: Any) -> "Complex":
        return self * (1 / other)

    __radd__, __rmul__ = __add__, __mul__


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


def _squares(values: Any) -> Real:
    """Return the summed squared magnitudes of one expression, or of any collection of them."""
    if isinstance(values, VectorOperations):
        return values._amplitudes()._power()
    if isinstance(values, PhasedAmplitude):
        return values._power()
    if isinstance(values, Complex | Number) or getattr(values, "is_numeric_type", bool)():
        entry = Complex.of(values)
        return entry.real**2 + entry.imag**2
    return sum(map(_squares, values.values() if hasattr(values, "is_indexed") else values))


def norm(values: Any) -> Real:
    """Return the Euclidean norm.

    Args:
        values: Linear expressions, real or complex, whose norm is convex. Or a beamformer or its
            amplitudes, whose squared norm is a power. Any collection of them will do.
    """
    return pyo.sqrt(_squares(values))


def quad_over_lin(values: Complex | Real | Iterable[Complex | Real], below: Real) -> Real:
    """The squared norm of linear expressions over a nonnegative linear one. It is convex."""
    return _squares(values) / below


def _coefficients(entry: Complex) -> dict[int | None, complex]:
    """Return a linear expression's coefficients by variable, and its constant under None."""
    found: dict[int | None, complex] = defaultdict(complex)
    for unit, part in ((1, entry.real), (1j, entry.imag)):
        terms = generate_standard_repn(part, quadratic=False)
        found[None] += unit * terms.constant
        for variable, coefficient in zip(terms.linear_vars, terms.linear_coefs, strict=True):
            found[id(variable)] += unit * coefficient
    return found


def _are_conjugate(one: Complex, other: Complex) -> bool:
    """Whether two linear expressions are each other's conjugates, up to rounding."""
    first = _coefficients(one)
    second = first if one is other else _coefficients(other)
    pairs = [(first[key], second[key].conjugate()) for key in first.keys() | second.keys()]
    return max(abs(a - b) for a, b in pairs) <= 1e-9 * max(abs(a + b) for a, b in pairs)


def _entries(matrix: ArrayLike, function: str) -> list[Real]:
    """As in arrays.entries_of."""
    table = np.array(matrix, dtype=object)
    if table.ndim != 2 or table.shape[0] != table.shape[1] or not table.size:
        raise InputError(f"{function} needs a square matrix, not one of shape {table.shape}.")
    entries: list[Real] = []
    for b, a in zip(*np.triu_indices(len(table)), strict=True):
        under, over = Complex.of(table[a, b]), Complex.of(table[b, a])
        if not _are_conjugate(under, under if a == b else over):
            raise InputError(
                f"{function} needs a Hermitian matrix, but entry [{a}, {b}] is not the conjugate "
                f"of entry [{b}, {a}]."
            )
        entries += [under.real, under.imag][: 1 + (a > b)]
    return entries


def smallest_eigenvalue(matrix: ArrayLike) -> NumericExpression:
    """The smallest eigenvalue of a Hermitian matrix of linear expressions. It is concave."""
    return CovarianceEigenvalue(_entries(matrix, "smallest_eigenvalue"))


def semidefinite(matrix: ArrayLike) -> InequalityExpression:
    """The linear matrix inequality matrix >= 0, as the expression of a Constraint."""
    return CovarianceEigenvalue(_entries(matrix, "semidefinite")) >= 0


def trace_inverse(matrix: ArrayLike) -> NumericExpression:
    """The trace of the inverse of a positive definite matrix of linear expressions (convex)."""
    return TraceInverse(_entries(matrix, "trace_inverse"))
