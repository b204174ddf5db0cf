"""Numbers and arrays that are affine in the coefficients of surfaces or of phase shifters."""

import zlib
from collections.abc import Iterable
from functools import cached_property
from numbers import Number
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias
from weakref import WeakValueDictionary

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.linear import LinearArray, LinearOperations
from pyomo_miso.modeling.refusal import PRODUCT_OF_PHASES, channel_numbers, refuse_variables
from pyomo_miso.modeling.symbolic import Symbolic, SymbolicArray, operand_shape
from pyomo_miso.modeling.values import ValuedBlock

if TYPE_CHECKING:
    from pyomo_miso.modeling.phases import Tunable

Held: TypeAlias = dict["Tunable", bool]
"""The components in a channel, in the order of its parts, and whether each is conjugated."""
_MOST_WRITTEN_OUT = 2**24
"""A diagonal matrix of phases is written out only if that takes at most so many coefficients."""
_IN_USE: WeakValueDictionary[object, Array] = WeakValueDictionary()


def shared_copy(paths: Array) -> Array:
    """Return a read-only copy. Equal arrays get the same one, so each channel is held once."""
    copy = np.add(paths, 0j, order="C")  # this also makes -0 and 0 the same bytes
    copy.flags.writeable = False
    key = copy.shape, zlib.crc32(copy.data)
    while not np.array_equal(known := _IN_USE.setdefault(key, copy), copy, equal_nan=True):
        key = key[0], key[1] + 1
    return known


def pieces(parts: Array, blocks: Iterable["Tunable"]) -> dict["Tunable", Array]:
    """Return each component's own part of an array [1 + coefficient, ...]."""
    sizes = {block: block._panel.size for block in blocks}
    return dict(zip(sizes, np.split(parts[1:], np.cumsum([*sizes.values()])[:-1]), strict=True))


class PhaseOperations(LinearOperations):
    """What NumPy does differently with phases than with amplitudes."""

    __slots__ = ()

    def _array(self) -> "PhasedArray":
        raise NotImplementedError

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        self._refuse("turned into an array of numbers; numpy.stack puts such channels together")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if "out" in keywords:
            self._refuse("put into an existing array; h = h + ... makes a new one")
        return super().__array_ufunc__(ufunc, method, *inputs, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function is np.diag and len(args) == 1 and not keywords and len(self._shape()) == 1:
            return _Diagonal(+self)
        return super().__array_function__(function, types, args, keywords)


class PhasedArray(PhaseOperations, LinearArray):
    """A number or an array that is affine in some components, or in their conjugates."""

    _copy: Array | None = None  # of its parts, which the gains that are made of it share
    _is_viewed = False  # whether it shares its parts with another array

    def __init__(self, held: Held, parts: Array) -> None:
        self._held = held
        self._parts = parts  # [1 + coefficient, ...] the constant, and each coefficient's factor

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_phases" in state:  # an earlier release, in which it held one component
            self._held = {vars(self).pop("_phases"): vars(self).pop("_conjugated")}

    def _array(self) -> "PhasedArray":
        return self

    def _table(self) -> Array:
        return self._parts.transpose(*range(1, self._parts.ndim), 0)

    def _with(self, table: Array) -> "PhasedArray":
        return PhasedArray(self._held, table.transpose(-1, *range(table.ndim - 1)))

    def _paths(self) -> Array:
        """Return a copy [1 + coefficient, entry] of its parts.

        A later += then does not change a gain that was already built.
        """
        paths = self._parts.reshape(len(self._parts), -1)
        if self._copy is None or not np.array_equal(self._copy, paths):
            self._copy = shared_copy(paths)
        return self._copy

    def _over(self, held: Held) -> "PhasedArray":
        """Return it with parts for these components, among which its own are."""
        if list(held) == list(self._held):
            return self
        own, shape = pieces(self._parts, self._held), self._shape()
        parts = [own[b] if b in own else np.zeros((b._panel.size, *shape)) for b in held]
        return PhasedArray(held, np.concatenate([self._parts[:1], *parts]))

    def _from_objects(self, entries: Array) -> Any:
        phased = [entry for entry in entries.flat if not isinstance(entry, Number)]
        is_phased = all(isinstance(entry, PhasedArray) for entry in phased)
        if not is_phased or (held := _joined(phased or [self])) is None:
            return entries.view(SymbolicArray)
        table = np.zeros((*entries.shape, _count(held)), dtype=complex)
        for place, entry in np.ndenumerate(entries):
            if isinstance(entry, Number):
                table[place][0] = self._numbers(entry)
            else:
                table[place] = entry._over(held)._parts
        table.flags.writeable = entries.flags.writeable
        return PhasedArray(held, np.moveaxis(table, -1, 0))

    def conj(self) -> "PhasedArray":
        """Return the complex conjugate."""
        return PhasedArray(_conjugates(self._held), self._parts.conj())

    def _transposed(self) -> "PhasedArray":
        """Return the transpose of an array that is not used again."""
        return PhasedArray(self._held, np.moveaxis(self._parts.T, -1, 0))

    @property
    def T(self) -> "PhasedArray":
        """The transpose, as in NumPy."""
        return self if len(self._shape()) < 2 else self._viewed(self._transposed())

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return self._viewed(part) if np.may_share_memory(part._parts, self._parts) else part

    def _viewed(self, view: "PhasedArray") -> "PhasedArray":
        self._is_viewed = view._is_viewed = True
        return view

    def _take(self, result: Any) -> None:
        if list(result._held) == list(self._held):
            super()._take(result)
        elif self._is_viewed:
            self._refuse("given a further component in place; a = a + b makes a new array")
        else:
            self._held, self._parts = result._held, result._parts

    def _numbers(self, given: Any) -> Array:
        def name() -> str:
            return f"A channel or factor beside {self._name()}"

        if isinstance(given, PhaseOperations):
            other = given._array()
            if other._held == _conjugates(self._held):
                self._refuse_power("multiplied by its conjugate")
            raise InputError(
                f"A channel that holds {self._name()} cannot be multiplied by one that holds "
                f"{other._name()}. {PRODUCT_OF_PHASES}"
            )
        if isinstance(given, Symbolic | ValuedBlock):
            refuse_variables(given, name)
            self._refuse_power("combined with a beamformer or a covariance, except as a whole")
        return channel_numbers(given, name)

    def _plus(self, other: Any) -> Any:
        if not isinstance(other, PhaseOperations):
            return super()._plus(other)
        added = other._array()
        if (held := _joined([self, added])) is None:
            raise InputError(
                f"A channel can hold only {self._name()} or only its conjugate. Write all its "
                "paths in one of the two ways."
            )
        return self._over(held)._entrywise(np.add, added._over(held)._table())

    def _summand(self, other: Any) -> Array:
        constant = self._numbers(other)
        parts = np.zeros((len(self._parts), *constant.shape), dtype=complex)
        parts[0] = constant
        return np.moveaxis(parts, 0, -1)

    def _matmul(self, other: Any) -> Any:
        if isinstance(other, Symbolic) and not isinstance(other, PhaseOperations):
            return other.__rmatmul__(self)  # a beamformer takes over
        return super()._matmul(other)

    def _magnitude(self) -> NoReturn:
        self._refuse_power("taken by its magnitude")

    _squared_norm = _magnitude

    def _equal(self, other: Any) -> NoReturn:
        self._refuse("compared")

    def _name(self) -> str:
        return " and ".join(block.name for block in self._held)

    def _refuse_power(self, what: str) -> NoReturn:
        raise InputError(
            f"A channel that holds {self._name()} cannot be {what}. Put one row h of it into "
            f"Q.gain(h) or abs(h @ w)**2. {next(iter(self._held))._advice_on_power()}"
        )

    def _refuse(self, what: str) -> NoReturn:
        first = next(iter(self._held))
        raise InputError(
            f"A channel that holds {self._name()} cannot be {what}. Write it as in "
            f"{first._usual_channel()}, and put it into Q.gain(...) or abs(... @ w)**2. "
            f"{first.name}.vector() gives the present value."
        )


def _count(held: Held) -> int:
    return 1 + sum(block._panel.size for block in held)


def _conjugates(held: Held) -> Held:
    return {block: not conjugated for block, conjugated in held.items()}


def _joined(arrays: list[PhasedArray]) -> Held | None:
    """Return all that some arrays hold, or None if that is a component and its conjugate."""
    pairs = dict.fromkeys(pair for array in arrays for pair in array._held.items())
    held = dict(pairs.keys())
    return held if len(held) == len(pairs) else None


class SparseArray(PhasedArray):
    """A component's entries, times numbers. Its parts would be as large as an identity matrix.

    So it holds each entry as a sum of few terms, until something other than a product needs them.
    """

    _base: "SparseArray | None" = None  # the array that it is the transposed view of

    def __init__(self, held: Held, places: Array, factors: Array) -> None:
        self._held = held
        self._places = places  # [term, ...] 1 + the coefficient, or 0 for none
        self._factors = factors  # [term, ...] the two are broadcast against each other

    @cached_property
    def _parts(self) -> Array:  # type: ignore[override]
        if self._base is not None:
            return PhasedArray._transposed(self._base)._parts
        places, index, factors = self._terms()
        return self._summed(places, index, factors, self._shape())

    def _is_sparse(self) -> bool:
        """Once its parts are written out, they can change in place, and so only they count."""
        return "_parts" not in vars(self) and (self._base is None or self._base._is_sparse())

    def _shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self._places.shape, self._factors.shape)[1:]

    def _terms(self) -> tuple[Array, tuple[Array, ...], Array]:
        """Return for each term its place, the index of its entry, and its factor."""
        places, factors = np.broadcast_arrays(self._places, self._factors)
        used = places.nonzero()
        return places[used], used[1:], factors[used]

    def _summed(
        self, places: Array, index: tuple[Array, ...], factors: Array, shape: tuple[int, ...]
    ) -> Array:
        parts = np.zeros((_count(self._held), *shape), dtype=complex)
        np.add.at(parts, (places, *index), factors)
        return parts

    def conj(self) -> PhasedArray:
        if not self._is_sparse():
            return super().conj()
        return SparseArray(_conjugates(self._held), self._places, self._factors.conj())

    def _transposed(self) -> PhasedArray:
        if not self._is_sparse():
            return super()._transposed()
        places, factors = (np.moveaxis(own.T, -1, 0) for own in (self._places, self._factors))
        return SparseArray(self._held, places, factors)

    def _viewed(self, view: PhasedArray) -> PhasedArray:
        if isinstance(view, SparseArray):
            view._base = self
        return super()._viewed(view)

    def _times(self, factor: Any) -> Any:
        numbers, shape = self._numbers(factor), self._shape()
        pairs = zip(shape[::-1], numbers.shape[::-1], strict=False)
        if not (self._is_sparse() and all(a == b or 1 in (a, b) for a, b in pairs)):
            return super()._times(numbers)
        new_axes = slice(None), *[None] * (numbers.ndim - len(shape))
        return SparseArray(self._held, self._places[new_axes], self._factors[new_axes] * numbers)

    def _matmul(self, other: Any) -> Any:
        if isinstance(other, Symbolic) or not self._takes(numbers := self._numbers(other)):
            return super()._matmul(other)
        shape, column = self._shape(), (..., *[None] * (numbers.ndim - 1))
        self._check_summed(shape[-1:], len(numbers))
        if len(shape) == 2 and self._places.shape == (1, *shape):  # a product may follow
            places, factors = self._places[0].T[column], self._factors[0].T[column]
            return SparseArray(self._held, places, factors * numbers[:, None])
        places, index, factors = self._terms()
        factors, shape = factors[column] * numbers[index[-1]], shape[:-1] + numbers.shape[1:]
        return PhasedArray(self._held, self._summed(places, index[:-1], factors, shape))

    def _rmatmul(self, other: Any) -> Any:
        if not self._takes(numbers := self._numbers(other)):
            return super()._rmatmul(other)
        self._check_summed(self._shape()[:1], numbers.shape[-1])
        return self._transposed()._matmul(numbers.T)._transposed()

    def _takes(self, numbers: Array) -> bool:
        return self._is_sparse() and {numbers.ndim, len(self._shape())} <= {1, 2}


class _Diagonal(PhaseOperations):
    """numpy.diag(t). Its multiples and its products with matrices never write it out."""

    def __init__(self, vector: PhasedArray) -> None:
        self._vector = vector

    def _shape(self) -> tuple[int, ...]:
        return self._vector._shape() * 2

    def _array(self) -> PhasedArray:
        size = len(self._vector)
        if _count(self._vector._held) * size**2 > _MOST_WRITTEN_OUT:
            self._refuse("written out as so large a diagonal matrix, which takes only @")
        return self._vector * np.eye(size)  # type: ignore[no-any-return]

    def _from_objects(self, entries: Array) -> Any:
        return self._vector._from_objects(entries)

    def _refuse(self, what: str) -> NoReturn:
        self._vector._refuse(what)

    def _squared_norm(self) -> NoReturn:
        self._vector._squared_norm()

    def __len__(self) -> int:
        return len(self._vector)

    def __getitem__(self, index: Any) -> Any:
        return self._array()[index]

    def __rmatmul__(self, other: Any) -> Any:
        numbers = self._vector._numbers(other)
        self._vector._check_summed(numbers.shape[-1:], len(self))
        return self._vector * numbers

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Symbolic) or len(operand_shape(other)) > 2:
            return self._array() @ other
        return self.__rmatmul__(self._vector._numbers(other).T)._transposed()

    def __mul__(self, factor: Any) -> "_Diagonal":
        if self._vector._numbers(factor).ndim:
            self._refuse("multiplied by an array in numpy.diag, where that works only through @")
        return _Diagonal(self._vector * factor)

    __rmul__ = __mul__

    def __imul__(self, factor: Any) -> "_Diagonal":
        self._vector = (self * factor)._vector
        return self

    def __itruediv__(self, divisor: Any) -> "_Diagonal":
        return self.__imul__(1 / self._vector._numbers(divisor))

    def conj(self) -> "_Diagonal":
        return _Diagonal(self._vector.conj())

    @property
    def T(self) -> "_Diagonal":
        return self
