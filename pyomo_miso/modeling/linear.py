"""Arrays whose entries are linear in one complex vector: a beamformer, or a surface's phases."""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.modeling.symbolic import (
    Symbolic,
    by_entries,
    holding,
    operand_shape,
    refuse_numpy_matrix,
)


class LinearOperations(Symbolic):
    """The arithmetic of a `LinearArray`, and of a component that stands for one."""

    __slots__ = ()

    def _array(self) -> "LinearArray":
        raise NotImplementedError

    def _as_objects(self) -> Array:
        own = self._array()
        table = own._table()
        if table.ndim == 1:
            return holding(own)
        entries = map(own._with, table.reshape(-1, table.shape[-1]).copy())
        return np.fromiter(entries, dtype=object).reshape(table.shape[:-1])

    def _from_objects(self, entries: Array) -> Any:
        return self[:0]._from_objects(entries)  # type: ignore[index]

    def _refuse(self, what: str) -> NoReturn:
        self[:0]._refuse(what)  # type: ignore[index]
        raise AssertionError

    def _squared_norm(self) -> Any:
        return self._array()._squared_norm()

    def _equal(self, other: Any) -> Any:
        return self._array()._equal(other)

    def conj(self) -> Any:
        """Return the complex conjugate."""
        return self._array().conj()

    @property
    def T(self) -> Any:
        """The transpose, as in NumPy."""
        own = self._array()
        return own if len(own._shape()) < 2 else own._with(np.moveaxis(own._table().T, 0, -1))

    def __add__(self, other: Any) -> Any:
        return self._array()._plus(other)

    def __mul__(self, factor: Any) -> Any:
        if self._shape():
            refuse_numpy_matrix(factor)
        return self._array()._times(factor)

    def __matmul__(self, other: Any) -> Any:
        return self._array()._matmul(other)

    def __rmatmul__(self, other: Any) -> Any:
        return self._array()._rmatmul(other)

    def __abs__(self) -> Any:
        return self._array()._magnitude()

    __radd__ = __add__
    __rmul__ = __mul__

    def __setitem__(self, index: Any, value: Any) -> NoReturn:
        self._refuse("assigned to; numpy.stack and numpy.where put an array together")

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function is np.transpose and len(args) == 1 and not keywords:
            return self.T
        if function in (np.real, np.imag):  # a beamformer's attributes are its covariance's
            return self._array().real
        return super().__array_function__(function, types, args, keywords)


class LinearArray(LinearOperations):
    """It is a table [..., coefficient], whose last axis says how an entry depends on the vector."""

    _locked = False

    def _table(self) -> Array:
        raise NotImplementedError

    def _with(self, table: Array) -> Any:
        """Return the array of its kind that has this table."""
        raise NotImplementedError

    def _numbers(self, given: Any) -> Array:
        """Return factors of its entries as factors of its table."""
        raise NotImplementedError

    def _summand(self, other: Any) -> Array | None:
        """Return the table of what is added to it, or None if that has to go entry by entry."""
        raise NotImplementedError

    def _magnitude(self) -> Any:
        raise NotImplementedError

    def _array(self) -> "LinearArray":
        return self

    def _shape(self) -> tuple[int, ...]:
        return self._table().shape[:-1]

    def _lock(self) -> None:
        self._locked = True

    def __len__(self) -> int:
        if not self._shape():
            raise TypeError("A single number has no length.")
        return self._shape()[0]

    def __iter__(self) -> Iterator[Any]:
        return (self[n] for n in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        np.broadcast_to(0, self._shape())[index]  # NumPy's own error for a bad index
        table = self._table()[*(index if isinstance(index, tuple) else [index]), :]
        return self._with(table.copy() if table.ndim == 1 else table)

    def _plus(self, other: Any) -> Any:
        if (table := self._summand(other)) is None:
            return by_entries("add", np.add, self, other)
        return self._entrywise(np.add, table)

    def _times(self, factor: Any) -> Any:
        return self._entrywise(np.multiply, self._numbers(factor)[..., None])

    def _entrywise(self, operation: np.ufunc, other: Array) -> Any:
        try:
            return self._with(operation(self._table(), other))
        except ValueError:
            self._refuse(f"combined with shape {other.shape[:-1]}, as it has shape {self._shape()}")

    def _matmul(self, other: Any) -> Any:
        numbers = self._numbers(other)
        if numbers.ndim > 2 or not numbers.ndim:
            return by_entries("matmul", np.matmul, self, other)
        self._check_summed(self._shape()[-1:], numbers.shape[0])
        return self._with(np.moveaxis(np.moveaxis(self._table(), -1, 0) @ numbers, 0, -1))

    def _rmatmul(self, other: Any) -> Any:
        numbers = self._numbers(other)
        axes = len(self._shape())
        if axes > 2 or not numbers.ndim:
            return by_entries("matmul", np.matmul, other, self)
        self._check_summed(self._shape()[:1], numbers.shape[-1])
        return self._with(np.tensordot(numbers, self._table(), 1))

    def _check_summed(self, own: tuple[int, ...], other: int) -> None:
        if own != (other,):
            self._refuse(f"summed by @ over {other} entries, as it has shape {self._shape()}")

    # As in NumPy, these change the array itself and its views, but never a single number.

    def __iadd__(self, other: Any) -> Any:
        return self._overwritten(self + other)

    def __isub__(self, other: Any) -> Any:
        return self._overwritten(self - other)

    def __imul__(self, factor: Any) -> Any:
        return self._overwritten(self * factor)

    def __itruediv__(self, divisor: Any) -> Any:
        return self._overwritten(self / divisor)

    def __imatmul__(self, other: Any) -> Any:
        return self._overwritten(self @ other)

    def _overwritten(self, result: Any) -> Any:
        if (
            not self._shape()
            or not isinstance(result, LinearArray)
            or operand_shape(result) != self._shape()
        ):
            return result  # it does not fit in, so only the name changes its meaning
        if self._locked or not self._table().flags.writeable:
            self._refuse("changed in place after it was reshaped; a = a + b makes a new one")
        self._take(result)
        return self

    def _take(self, result: Any) -> None:
        self._table()[...] = result._table()
