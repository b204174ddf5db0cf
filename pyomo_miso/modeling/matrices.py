"""Matrices such as H @ V @ V.conj().T @ H.conj().T, and the functions that make rates of them.

Such a matrix is kept as a sum of products, and is multiplied out only when its entries are needed.
An entry is then one or two gains, so nothing ever has the size of a whole covariance.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from numbers import Integral, Number
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pyomo.core import is_constant, log, value
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_miso.base.arrays import Array, Factored, adjoint, entries_of
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.functions import Complex, Real, hermitian_entries
from pyomo_miso.modeling.nodes import CovarianceGain, LogDet, RealPart
from pyomo_miso.modeling.refusal import VARYING_CHANNEL
from pyomo_miso.modeling.symbolic import (
    RATE_SPELLINGS,
    Symbolic,
    SymbolicArray,
    by_entries,
    refuse_numpy_matrix,
    squares,
)
from pyomo_miso.modeling.values import ValuedBlock

_ROUNDING = 1e-14
"""Matrices that differ by this part of their size are equal."""
_INVERTIBLE = 100.0
"""A factor whose root has a worse condition joins the channel, and is no inverse noise."""
_ONE = Complex(1.0)


class Root(NamedTuple):
    """The factor V of a covariance V V^H, or its conjugate or transpose."""

    block: Any
    conjugated: bool = False
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.block.antennas, self.block._streams or self.block.antennas
        return shape[::-1] if self.transposed else shape

    @property
    def T(self) -> "Root":
        return self._replace(transposed=not self.transposed)

    def conj(self) -> "Root":
        return self._replace(conjugated=not self.conjugated)


class _Inverse(NamedTuple):
    """The inverse of a Hermitian matrix with these entries."""

    entries: list[Real]
    shape: tuple[int, ...]

    @property
    def T(self) -> NoReturn:
        _refuse_inverse()

    def conj(self) -> NoReturn:
        _refuse_inverse()


class _Product(NamedTuple):
    """A scalar times a product of arrays, roots and inverses."""

    scale: Complex
    factors: tuple[Any, ...]

    def conj(self) -> "_Product":
        return _Product(self.scale.conj(), tuple(factor.conj() for factor in self.factors))

    def transposed(self) -> "_Product":
        return _Product(self.scale, tuple(factor.T for factor in reversed(self.factors)))

    def places(self, kind: type) -> list[int]:
        return [place for place, factor in enumerate(self.factors) if isinstance(factor, kind)]

    def rotated(self, start: int) -> "_Product":
        return _Product(self.scale, self.factors[start:] + self.factors[:start])

    def entries(self) -> Array:
        """Return its entries, each as a `Complex`."""
        if self.places(_Inverse):
            _refuse_inverse()
        if not self.places(Root):
            table = reduce(np.matmul, self.factors)
        else:
            block, left, right = self._around_covariance()
            table = np.empty((len(left), len(right)), dtype=object)
            for a, b in np.ndindex(table.shape):
                table[a, b] = correlation(block, left[a : a + 1], right[b : b + 1])
            table = table.T if self._is_conjugate() else table
        return np.frompyfunc(lambda entry: self.scale * entry, 1, 1)(np.asarray(table))

    def trace(self) -> Complex:
        """Return its trace, which stays the same if the factors are rotated."""
        roots = self.places(Root)
        if not roots or self.places(_Inverse):
            return reduce(Complex.__add__, self.entries().diagonal())
        if self.factors[roots[0]].transposed:  # as in V^H A V
            rotated = self.rotated(roots[-1])
            if not rotated.factors[0].transposed:
                return rotated.trace()
        block, left, right = self._around_covariance()
        if len(self.factors) == 2:
            return self.scale * _gain(block, None)
        if _are_equal(*_balanced(left, right)):
            return self.scale * correlation(block, left, right)
        A = adjoint(right) @ left
        is_real = _are_equal(A, adjoint(A))
        return self.scale * (_gain(block, Factored.of(A)) if is_real else block.complex_trace(A))

    def _is_conjugate(self) -> bool:
        return bool(self.factors[self.places(Root)[0]].conjugated)

    def _around_covariance(self) -> tuple[Any, Array, Array]:
        """Return Q, L and R, for which it is L Q R^H or, if it is conjugate, the transpose."""
        factors = (self.transposed() if self._is_conjugate() else self).factors
        first, *others = (p for p, factor in enumerate(factors) if isinstance(factor, Root))
        block = factors[first].block
        is_paired = others == [first + 1] and factors[first + 1] == Root(block, True, True)
        if not (is_paired and factors[first] == Root(block)):
            raise InputError(
                f"This product of {block.name} is not linear in its covariance. A precoder V can "
                "stand only in H @ V @ V.conj().T @ H.conj().T or miso.norm(H @ V)**2, and a "
                f"covariance Q only in H @ Q @ H.conj().T. {RATE_SPELLINGS}"
            )
        sides = factors[:first], factors[first + 2 :]
        left, right = (reduce(np.matmul, side or [np.eye(block.antennas) + 0j]) for side in sides)
        if object in (left.dtype, right.dtype):
            raise InputError(
                f"The channels beside {block.name} must be plain numbers. Multiply the whole "
                "product by a Param, as in gain * (H @ Q @ H.conj().T). " + VARYING_CHANNEL
            )
        return block, left, adjoint(right)


def _are_equal(one: Array, other: Array) -> bool:
    return bool(abs(one - other).max() <= _ROUNDING * abs(one).max())


def _balanced(left: Array, right: Array) -> tuple[Array, Array]:
    """Return multiples of both that have the same size, and the same product."""
    sizes = abs(left).max(), abs(right).max()
    if not all(sizes):
        return 0 * left, 0 * right
    factor = np.sqrt(sizes[1] / sizes[0])
    return left * factor, right / factor


def correlation(block: Any, left: Array, right: Array) -> Complex:
    """Return trace(L Q R^H). Each of its parts is the difference of two gains."""
    u, w = _balanced(left, right)
    for sign in (1.0, -1.0):
        if _are_equal(u, sign * w):
            return Complex(_gain(block, Factored(u, np.full(len(u), sign))))
    signs = np.repeat([1.0, -1.0], len(u))
    parts = (Factored(np.concatenate([u + own, u - own]) / 2, signs) for own in (w, 1j * w))
    return Complex(*(_gain(block, part) for part in parts))


def _gain(block: Any, factored: Factored | None) -> CovarianceGain:
    return CovarianceGain(block._variables()[:1], factored)


def real_if_plain(number: Complex) -> Any:
    """Return a complex expression without an imaginary part as a real one."""
    return RealPart([number.real]) if isinstance(number.imag, float) and not number.imag else number


def _refuse_inverse() -> NoReturn:
    raise InputError(
        f"miso.inverse can stand only in a rate, inside miso.log_det. {RATE_SPELLINGS} For a "
        "beamformer w, which has the rate log(1 + SINR), S is w.received(H)."
    )


class MatrixExpression(Symbolic):
    """A matrix that holds covariances, precoders or an inverse. A vector is kept as one row."""

    _multiplies_arrays = True

    def __init__(self, products: Sequence[_Product], is_vector: bool = False) -> None:
        self._products = tuple(products)
        self._is_vector = is_vector

    @classmethod
    def of_factors(cls, *factors: Any) -> "MatrixExpression":
        """Return the product of some arrays and roots."""
        return cls([_Product(_ONE, factors)])

    @classmethod
    def of(cls, given: Any) -> "MatrixExpression":
        """Return any matrix or vector of numbers or expressions as one of this class."""
        if isinstance(given, MatrixExpression):
            return given
        if isinstance(given, ValuedBlock) and not isinstance(given, Symbolic):
            return given._as_matrix()  # type: ignore[no-any-return]
        table = np.asarray(given)
        if table.ndim not in (1, 2) or not table.size:
            raise InputError(f"A matrix is needed here, not an array of shape {table.shape}.")
        if table.dtype == object:
            rows = np.frompyfunc(Complex.of, 1, 1)(np.atleast_2d(table)).view(SymbolicArray)
        else:
            rows = np.atleast_2d(finite_array(table, "A matrix beside a covariance or precoder"))
        return cls([_Product(_ONE, (rows,))], table.ndim == 1)

    def _size(self) -> tuple[int, int]:
        factors = self._products[0].factors
        return factors[0].shape[0], factors[-1].shape[1]

    def _shape(self) -> tuple[int, ...]:
        return self._size()[self._is_vector :]

    def _each(self, change: Callable[[_Product], _Product], is_vector: bool) -> "MatrixExpression":
        return MatrixExpression([change(product) for product in self._products], is_vector)

    def _as_objects(self) -> Array:
        table = reduce(np.add, (product.entries() for product in self._products))
        return table.reshape(self._shape())

    def __array__(self, *_: Any, **__: Any) -> Array:
        return self._as_objects().view(SymbolicArray)

    def is_numeric_type(self) -> bool:
        """Pyomo asks this before `pyo.value` calls it."""
        return False

    def __call__(self, exception: bool = True) -> Array:
        """Return its present value, as a complex array."""
        table = self._as_objects()
        values = [complex(value(entry.real), value(entry.imag)) for entry in table.flat]
        return np.reshape(values, table.shape)

    def __len__(self) -> int:
        return self._shape()[0]

    def __getitem__(self, index: Any) -> Any:
        """Rows and columns are chosen by a product, so that the other entries are never made."""
        parts = index if isinstance(index, tuple) else (index,)
        is_plain = all(isinstance(part, Integral | slice) for part in parts)
        if self._is_vector or not (is_plain and 0 < len(parts) <= 2):
            return self.__array__()[index]
        rows, columns = (*parts, slice(None))[:2]
        chosen = np.eye(self._size()[0])[rows] @ self
        return chosen if columns == slice(None) else chosen @ np.eye(self._size()[1])[:, columns]

    def conj(self) -> "MatrixExpression":
        """Return the complex conjugate."""
        return self._each(_Product.conj, self._is_vector)

    @property
    def T(self) -> "MatrixExpression":
        """The transpose, as in NumPy."""
        return self if self._is_vector else self._each(_Product.transposed, False)

    @property
    def H(self) -> "MatrixExpression":
        """The conjugate transpose."""
        return self.conj().T

    def trace(self) -> Any:
        """Return the trace. It is a real expression if each summand is Hermitian."""
        if self._is_vector or len(set(self._size())) > 1:
            raise InputError(f"A trace needs a square matrix, not one of shape {self._shape()}.")
        return real_if_plain(reduce(Complex.__add__, (own.trace() for own in self._products)))

    def diagonal(self) -> Array:
        """Return the diagonal, such as the antennas' powers."""
        entries = (self[n, n] for n in range(min(self._size())))
        return np.fromiter(entries, dtype=object).view(SymbolicArray)

    def __getattr__(self, name: str) -> Any:
        is_part = name in ("real", "imag")
        return getattr(self.__array__(), name) if is_part else super().__getattr__(name)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Number | NumericValue | Complex):
            if isinstance(other, Number) and other == 0:  # as at the start of a sum
                return self
            other = np.array([other] * self.size).reshape(self._shape())
        added = MatrixExpression.of(other)
        if added._shape() != self._shape():
            raise InputError(f"Matrices of shapes {self._shape()} and {added._shape()} are added.")
        return MatrixExpression(self._products + added._products, self._is_vector)

    def __mul__(self, factor: Any) -> Any:
        refuse_numpy_matrix(factor)
        if not isinstance(factor, Number | NumericValue | Complex):
            return by_entries("multiply", np.multiply, self, factor)
        return self._each(lambda own: own._replace(scale=own.scale * factor), self._is_vector)

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: Any) -> Any:
        given = MatrixExpression.of(other)
        right = given._each(_Product.transposed, False) if given._is_vector else given
        if self._size()[1] != right._size()[0]:
            raise InputError(
                f"Matrices of shapes {self._shape()} and {given._shape()} are multiplied. A "
                "channel is [receive, antenna], and a precoder is [antenna, stream]."
            )
        pairs = ((a, b) for a in self._products for b in right._products)
        products = [_Product(a.scale * b.scale, a.factors + b.factors) for a, b in pairs]
        if not given._is_vector:
            return MatrixExpression(products, self._is_vector)
        column = MatrixExpression(products)
        return column.trace() if self._is_vector else column._each(_Product.transposed, True)

    def __rmatmul__(self, other: Any) -> Any:
        return MatrixExpression.of(other) @ self

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        own = {np.trace: "trace", np.diag: "diagonal", np.diagonal: "diagonal"}
        if len(args) == 1 and not (keywords or self._is_vector):
            if function in own:
                return getattr(self, own[function])()
            if function is np.transpose:
                return self.T
        return super().__array_function__(function, types, args, keywords)

    def _squared_norm(self) -> Any:
        first = self._products[0]
        roots = [first.factors[place] for place in first.places(Root)]
        if len(roots) != 1:
            return squares(self._as_objects())
        matrix = MatrixExpression(self._products)
        matrix = _collected(matrix.T if roots[0].transposed else matrix)
        return (matrix @ matrix.H).trace().real

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"A matrix of covariances or precoders cannot be {what}. Take its trace, miso.norm or "
            "miso.log_det, or state a matrix inequality with miso.semidefinite."
        )


def _numbers(products: Sequence[_Product]) -> Array | None:
    """Return the sum of some products, or None unless they hold nothing but numbers."""
    summands = []
    for scale, factors in products:
        if not (all(map(_is_numeric, factors)) and all(map(is_constant, (scale.real, scale.imag)))):
            return None
        summands.append(complex(value(scale.real), value(scale.imag)) * reduce(np.matmul, factors))
    return reduce(np.add, summands)


def _is_numeric(factor: Any) -> bool:
    return isinstance(factor, np.ndarray) and factor.dtype != object


def _collected(matrix: MatrixExpression) -> MatrixExpression:
    """Return H V + G V as (H + G) V, whose squared norm the reader knows to be a power."""
    products = matrix._products
    root, *others = (own.factors[-1] for own in products)
    if not (others and all(isinstance(own, Root) and own == root for own in (root, *others))):
        return matrix
    identity = np.eye(root.shape[0])
    channel = _numbers([_Product(scale, (*factors[:-1], identity)) for scale, factors in products])
    return matrix if channel is None else MatrixExpression.of_factors(channel, root)


def inverse(matrix: Any) -> MatrixExpression:
    """The inverse of a receiver's noise plus interference, for use in `log_det` alone."""
    table = np.asarray(MatrixExpression.of(matrix))
    entries = hermitian_entries(table, "inverse", in_rate=True)
    return MatrixExpression.of_factors(_Inverse(entries, table.shape))


def log_det(matrix: Any) -> Real:
    """The natural logarithm of a determinant, for the rate of a receiver with several antennas.

    For the received covariances S of the signal and R of the interference, and the covariance N of
    the noise, the rate is `log_det(N + R + S) - log_det(N + R)` or
    `log_det(I + S @ inverse(N + R))`. The factors of that product may be rotated, as in
    `log_det(I + V.conj().T @ H.conj().T @ inverse(N + R) @ H @ V)`. Without interference, the
    inverse may be an array of numbers, or be left out.
    """
    whole = MatrixExpression.of(matrix)
    if whole._shape() != (len(whole),) * 2:
        raise InputError(f"log_det needs a square matrix, not one of shape {whole._shape()}.")
    if any(product.places(_Inverse) for product in whole._products):
        products, others = _those_with(_Inverse, whole)
        signal, base = _over_inverse(products)
        if not (_is_identity(others) if others else whole._shape() == base.shape):
            _refuse_inverse()
        return _log_ratio(signal, base.entries, adds_base=bool(others))
    try:
        if len(whole) > 2:  # a corner is enough to turn down a large product such as H^H H Q
            hermitian_entries(whole[:2, :2], "log_det", in_rate=True)
        entries = hermitian_entries(whole, "log_det", in_rate=True)
    except InputError:
        products, others = _those_with(Root, whole)
        if products and others and _is_identity(others) and (rate := _over_noise(products)):
            return _log_ratio(*rate, adds_base=True)
        raise
    return log(entries[0]) if len(entries) == 1 else LogDet(entries)


def _those_with(kind: type, whole: MatrixExpression) -> tuple[list[_Product], list[_Product]]:
    """Return the products that have such a factor, and the others."""
    products = whole._products
    return [p for p in products if p.places(kind)], [p for p in products if not p.places(kind)]


def _is_identity(products: list[_Product]) -> bool:
    numbers = _numbers(products)
    return numbers is not None and np.array_equal(numbers, np.eye(len(numbers)))


def _log_ratio(signal: MatrixExpression, base: list[Real], adds_base: bool) -> Real:
    """Return log det(S) - log det(B), or that with B + S in place of S."""
    entries = hermitian_entries(signal, "log_det", in_rate=True)
    if len(entries) == 1:
        return log(int(adds_base) + entries[0] / base[0])
    if adds_base:
        entries = [below + above for below, above in zip(base, entries, strict=True)]
    return LogDet(entries) - LogDet(base)


def _over_inverse(products: list[_Product]) -> tuple[MatrixExpression, _Inverse]:
    """Return S and the inverse B, for which det(I + the sum of the products) is det(I + S B)."""
    base = products[0].factors[products[0].places(_Inverse)[0]]
    if len(products) > 1 and not any(_share(products, end, base) for end in (0, -1)):
        _refuse_inverse()
    rotated = (own.rotated(own.places(_Inverse)[0]) for own in products)
    rests = [_Product(scale, factors[1:] or (np.eye(base.shape[0]),)) for scale, factors in rotated]
    return MatrixExpression(rests), base


def _share(products: list[_Product], place: int, factor: Any) -> bool:
    return all(own.factors[place] is factor for own in products)


def _over_noise(products: list[_Product]) -> tuple[MatrixExpression, list[Real]] | None:
    """Return S and a constant N for which det(I + their sum) is det(I + S N^-1), if there are."""
    if len(products) == 1:
        products = [_centred(products[0])]
    for end in (0, -1):
        weight = products[0].factors[end]
        if _share(products, end, weight) and (root := _root_of(weight)) is not None:
            rests = [_Product(own.scale, own.rotated(end).factors[1:]) for own in products]
            signal = MatrixExpression(rests)
            scaled = root / np.maximum(np.linalg.norm(root, axis=0), np.finfo(float).tiny)
            if len(root) < len(weight) or np.linalg.cond(scaled) > _INVERTIBLE:
                return root @ signal @ adjoint(root), entries_of(np.eye(len(root))).tolist()
            of_noise = np.linalg.inv(root)
            return signal, entries_of(of_noise @ adjoint(of_noise)).tolist()
    return None


def _centred(product: _Product) -> _Product:
    """Rotate a product into M H Q H^H, where M is all that does not stand on both sides of Q."""
    start = min(product.places(Root), key=lambda place: product.factors[place].transposed)
    rotated = product.rotated(start).factors
    inner, outer = rotated[:2], list(rotated[2:])
    if len(inner) < 2 or not all(map(_is_numeric, outer)):
        return product
    while len(outer) > 1 and np.array_equal(outer[-1], adjoint(outer[0])):
        inner = outer.pop(), *inner, outer.pop(0)
    return _Product(product.scale, (reduce(np.matmul, outer, np.eye(inner[-1].shape[1])), *inner))


def _root_of(factor: Any) -> Array | None:
    """Return F of full row rank with F^H F = the factor, if that is positive semidefinite."""
    if not _is_numeric(factor) or factor.shape != factor.T.shape:
        return None
    units = np.sqrt(abs(factor.diagonal()))
    units[units == 0] = 1.0
    scaled = factor / np.outer(units, units)
    rows, signs = Factored.of((scaled + adjoint(scaled)) / 2)
    is_root = set(signs) == {1} and abs(scaled - adjoint(scaled)).max() <= 1e-10
    return rows * units if is_root else None
