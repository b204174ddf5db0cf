"""Phases, the elements of a reflecting surface, and the channels that are affine in them."""

from collections.abc import Iterator
from numbers import Number
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Var
from pyomo.core.base.block import ScalarBlock

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.linear import LinearArray, LinearOperations
from pyomo_miso.modeling.symbolic import Symbolic, SymbolicArray, asked_by_pyomo, operand_shape
from pyomo_miso.modeling.values import part_of
from pyomo_miso.scenarios.surface import check_surface, nearest_phases

PHASE_TOLERANCE = 1e-6
"""A given phase may lie this far from one that its element can take."""
_MOST_WRITTEN_OUT = 2**24
"""A diagonal matrix of phases is written out only if that takes at most so many coefficients."""


class _PhaseOperations(LinearOperations):
    """What NumPy does differently with phases than with amplitudes."""

    __slots__ = ()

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


class PhasedArray(_PhaseOperations, LinearArray):
    """A number or an array that is affine in some `Phases`, or in their conjugates."""

    _copy: Array | None = None  # of its parts, which the gains that are made of it share

    def __init__(self, phases: "Phases", parts: Array, conjugated: bool) -> None:
        self._phases = phases
        self._parts = parts  # [1 + element, ...] the constant, and then each element's factor
        self._conjugated = conjugated

    def _table(self) -> Array:
        return self._parts.transpose(*range(1, self._parts.ndim), 0)

    def _with(self, table: Array) -> "PhasedArray":
        parts = table.transpose(-1, *range(table.ndim - 1))
        return PhasedArray(self._phases, parts, self._conjugated)

    def _paths(self) -> Array:
        """Return a copy [1 + element, entry] of its parts.

        A later += then does not change a gain that was already built.
        """
        paths = self._parts.reshape(len(self._parts), -1)
        if self._copy is None or not np.array_equal(self._copy, paths):
            self._copy = paths.copy()
        return self._copy

    def _is_like(self, other: Any) -> bool:
        return (
            isinstance(other, PhasedArray)
            and other._phases is self._phases
            and other._conjugated == self._conjugated
        )

    def _from_objects(self, entries: Array) -> Any:
        table = np.zeros((*entries.shape, len(self._parts)), dtype=complex)
        first = next((entry for entry in entries.flat if isinstance(entry, PhasedArray)), self)
        for place, entry in np.ndenumerate(entries):
            if isinstance(entry, Number):
                table[place][0] = self._numbers(entry)
            elif self._phases is first._phases and first._is_like(entry):
                table[place] = entry._parts
            else:
                return entries.view(SymbolicArray)
        table.flags.writeable = entries.flags.writeable
        return first._with(table)

    def conj(self) -> "PhasedArray":
        """Return the complex conjugate."""
        return PhasedArray(self._phases, self._parts.conj(), not self._conjugated)

    def _numbers(self, given: Any) -> Array:
        if isinstance(given, _PhaseOperations):
            self._refuse("multiplied by phases again, as for a double reflection")
        if isinstance(given, Symbolic):
            self._refuse("combined with a beamformer or a covariance, except as a whole")
        try:  # a component's name is slow to compute, so only an error does that
            return finite_array(given, "")
        except InputError as error:
            raise InputError(f"A channel or factor beside {self._phases.name}{error}") from None

    def _summand(self, other: Any) -> Array:
        if isinstance(other, _PhaseOperations):
            if not self._is_like(added := other._array()):
                raise InputError(
                    f"A channel can hold only {self._phases.name} or only its conjugate. For "
                    "several surfaces, declare one Phases over all their elements, and slice it."
                )
            return added._table()
        constant = self._numbers(other)
        parts = np.zeros((len(self._parts), *constant.shape), dtype=complex)
        parts[0] = constant
        return np.moveaxis(parts, 0, -1)

    def _matmul(self, other: Any) -> Any:
        if isinstance(other, Symbolic) and not isinstance(other, _PhaseOperations):
            return other.__rmatmul__(self)  # a beamformer takes over
        return super()._matmul(other)

    def _magnitude(self) -> NoReturn:
        self._refuse("taken by its magnitude")

    _squared_norm = _magnitude

    def _equal(self, other: Any) -> NoReturn:
        self._refuse("compared")

    def _refuse(self, what: str) -> NoReturn:
        name = self._phases.name
        raise InputError(
            f"A channel that holds {name} cannot be {what}. Write it as in h + {name} @ C, with C "
            f"as [element, antenna], and put it into Q.gain(...) or abs(... @ w)**2. "
            f"{name}.vector() gives the phases' value."
        )


class _Diagonal(_PhaseOperations):
    """numpy.diag(t). Its multiples and its products with matrices never write it out."""

    def __init__(self, vector: PhasedArray) -> None:
        self._vector = vector

    def _shape(self) -> tuple[int, ...]:
        return self._vector._shape() * 2

    def _array(self) -> PhasedArray:
        size = len(self._vector)
        if self._vector._parts.size * size > _MOST_WRITTEN_OUT:
            self._refuse("written out as so large a diagonal matrix, which takes only @")
        return self._vector * np.eye(size)  # type: ignore[no-any-return]

    def _from_objects(self, entries: Array) -> Any:
        return self._vector._from_objects(entries)

    def _refuse(self, what: str) -> NoReturn:
        self._vector._refuse(what)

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
        return self.__rmatmul__(self._vector._numbers(other).T).T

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


class Phases(_PhaseOperations, ScalarBlock):
    """The reflection coefficients t [element] of a surface, each of modulus 1.

    A channel that is affine in them, such as `h + t @ C` or `h + r @ numpy.diag(t) @ G`, goes into
    `gain` or `abs(... @ w)**2` like any other. The variable `angle` holds their angles in radians,
    and can be fixed.

    Args:
        elements: Their number.
        levels: If it is given, each angle is a multiple of 2 pi / levels. Otherwise it is free.
    """

    def __init__(self, elements: int, levels: int | None = None, **kwds: Any) -> None:
        check_surface(elements, levels)
        super().__init__(**kwds)
        self.elements = int(elements)
        self.levels = None if levels is None else int(levels)
        self.angle = Var(range(self.elements), initialize=0.0)

    def vector(self) -> Array:
        """Return their present value, as a complex array [element]."""
        angles = np.array([angle.value or 0.0 for angle in self.angle.values()], dtype=float)
        found = np.exp(1j * angles)
        return np.where(abs(found - found.round()) < 1e-15, found.round(), found)

    def set_vector(self, t: ArrayLike) -> None:
        """Give them the complex values `t` [element], for a warm start or before fixing them."""
        phases = self._shaped(t)
        nearest = nearest_phases(phases, self.levels)
        if (wrong := np.flatnonzero(abs(phases - nearest) > PHASE_TOLERANCE)).size:
            allowed = f"one of the {self.levels} phase levels" if self.levels else "of modulus 1"
            raise InputError(
                f"{self.name}.set_vector(t): t[{wrong[0]}] is {phases[wrong[0]]:.6g}, which is not "
                f"{allowed}. For angles, pass numpy.exp(1j * angles)."
            )
        for variable, angle in zip(self.angle.values(), np.angle(nearest).tolist(), strict=True):
            variable.set_value(angle % (2 * np.pi), skip_validation=True)

    def _shaped(self, t: ArrayLike) -> Array:
        phases = finite_array(t, f"The value for {self.name}")
        if phases.size != self.elements or max(phases.shape, default=1) != phases.size:
            raise InputError(
                f"The value for {self.name} has shape {phases.shape}, but must be one vector with "
                f"an entry for each of the {self.elements} elements."
            )
        return phases.ravel()

    def _array(self) -> PhasedArray:
        return self[:]  # type: ignore[no-any-return]

    def _shape(self) -> tuple[int, ...]:
        return (self.elements,)

    def __getattr__(self, name: str) -> Any:
        scaled = part_of(self, name)
        return super().__getattr__(name) if scaled is None else scaled

    def __getitem__(self, index: Any) -> Any:
        if index is None and asked_by_pyomo():
            return self
        paths = np.arange(self.elements + 1)
        return PhasedArray(self, np.equal.outer(paths, paths[1:][index]) + 0j, conjugated=False)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys()) if asked_by_pyomo() else (self[n] for n in range(len(self)))

    def __len__(self) -> int:
        return vars(self).get("elements", 0) if self._constructed else 0
