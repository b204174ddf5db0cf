"""Phases, the elements of a reflecting surface, and the channels that are affine in them."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core import Var
from pyomo.core.base.block import ScalarBlock

from pyomo_miso.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.inputs import finite_array, whole_number
from pyomo_miso.modeling.ufuncs import OPERATORS, as_operator

MOST_ELEMENTS = 2048
"""With more, one Newton step of the bound would take many seconds."""
MOST_LEVELS = 2**16
PHASE_TOLERANCE = 1e-6
"""A given phase may lie this far from one that its element can take."""


class _PhaseOperations:
    """The part of NumPy's arithmetic that keeps an array affine in the phases."""

    __slots__ = ()

    def _array(self) -> "PhasedArray":
        raise NotImplementedError

    def conj(self) -> "PhasedArray":
        """Return the complex conjugate."""
        own = self._array()
        return PhasedArray(own._phases, own._parts.conj(), not own._conjugated)

    conjugate = conj

    @property
    def T(self) -> "PhasedArray":
        """The transpose, as in NumPy."""
        own = self._array()
        return own._with(np.moveaxis(own._parts.T, -1, 0))

    def __add__(self, other: Any) -> "PhasedArray":
        own = self._array()
        if isinstance(other, _PhaseOperations):
            added = other._array()
            if added._phases is not own._phases or added._conjugated != own._conjugated:
                raise InputError(
                    f"A channel can hold only {own._phases.name} or only its conjugate. For "
                    "several surfaces, declare one Phases over all their elements, and slice it."
                )
            parts = added._parts
        else:
            constant = own._numbers(other)
            parts = np.zeros((len(own._parts), *constant.shape), dtype=complex)
            parts[0] = constant
        return own._with(own._entrywise(np.add, np.moveaxis(parts, 0, -1)))

    def __mul__(self, factor: Any) -> "PhasedArray":
        own = self._array()
        return own._with(own._entrywise(np.multiply, own._numbers(factor)[..., None]))

    def __matmul__(self, other: Any) -> Any:
        if hasattr(other, "_amplitudes") or hasattr(other, "is_indexed") and other.is_indexed():
            return NotImplemented  # a beamformer takes over
        own = self._array()
        return own._with(own._product(own._numbers(other)))

    def __rmatmul__(self, other: Any) -> Any:
        return (self.T @ self._array()._numbers(other).T).T

    def __truediv__(self, divisor: Any) -> "PhasedArray":
        return self * (1 / self._array()._numbers(divisor))

    def __neg__(self) -> "PhasedArray":
        return self * -1

    def __sub__(self, other: Any) -> "PhasedArray":
        return self + (-other if isinstance(other, _PhaseOperations) else np.negative(other))

    def __rsub__(self, other: Any) -> "PhasedArray":
        return -self + other

    def __abs__(self) -> NoReturn:
        self._array()._refuse("has no magnitude by itself")

    def __pow__(self, _: Any) -> NoReturn:
        self._array()._refuse("cannot be raised to a power")

    __rmul__ = __mul__
    __radd__ = __add__

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        self._array()._refuse("is no array of numbers")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc is np.conjugate and method == "__call__" and not keywords:
            return self.conj()
        if ufunc not in OPERATORS or method != "__call__" or keywords:
            self._array()._refuse(f"cannot go into numpy.{ufunc.__name__} like this")
        return as_operator(self, ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        known: dict[Any, Callable[..., Any]] = {
            np.diag: lambda t: _Diagonal(t._array()),
            np.dot: operator.matmul,
            np.vdot: lambda a, b: np.conj(a) @ b,
            np.transpose: lambda t: t.T,
        }
        if function not in known:
            self._array()._refuse(f"cannot go into numpy.{function.__name__}")
        return known[function](*args, **keywords)


class PhasedArray(_PhaseOperations):
    """A number, a vector or a matrix that is affine in some `Phases`, or in their conjugates."""

    def __init__(self, phases: "Phases", parts: Array, conjugated: bool) -> None:
        self._phases = phases
        self._parts = parts  # [1 + element, ...] the constant, and then each element's factor
        self._conjugated = conjugated

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shape, as in NumPy."""
        return self._parts.shape[1:]

    def __len__(self) -> int:
        return len(self._parts[0])

    def __getitem__(self, index: Any) -> "PhasedArray":
        places = np.arange(self._parts[0].size).reshape(self.shape)[index]
        return self._with(self._parts.reshape(len(self._parts), -1)[:, places])

    def _array(self) -> "PhasedArray":
        return self

    def _with(self, parts: Array) -> "PhasedArray":
        if parts.ndim > 3:
            self._refuse("can have at most two axes")
        return PhasedArray(self._phases, parts, self._conjugated)

    def _numbers(self, given: Any) -> Array:
        if isinstance(given, _PhaseOperations | _Diagonal):
            self._refuse("cannot be multiplied by phases again, as for a double reflection")
        if hasattr(given, "_amplitudes"):
            self._refuse("meets a beamformer only as a whole, through @")
        try:  # a component's name is slow to compute, so only an error does that
            return finite_array(given, "")
        except InputError as error:
            raise InputError(f"A channel or factor beside {self._phases.name}{error}") from None

    def _entrywise(self, operation: np.ufunc, other: Array) -> Array:
        """Return the parts of an operation with `other`, whose last axis runs over the parts."""
        try:
            return np.moveaxis(operation(np.moveaxis(self._parts, 0, -1), other), -1, 0)
        except ValueError:
            self._refuse(f"has shape {self.shape}, which does not fit {other.shape[:-1]}")

    def _product(self, other: Array) -> Array:
        if not (self.shape and other.ndim in (1, 2) and len(other) == self.shape[-1]):
            self._refuse(
                f"has {self.shape[-1:]} entries on the axis that @ sums, unlike {other.shape}"
            )
        return np.asarray(self._parts @ other)

    def _refuse(self, fault: str) -> NoReturn:
        name = self._phases.name
        raise InputError(
            f"A channel that holds {name} {fault}. Write it as in h + {name} @ C, with C as "
            f"[element, antenna], and put it into Q.gain(...) or abs(... @ w)**2. {name}.vector() "
            "gives the phases' value."
        )


class _Diagonal:
    """numpy.diag(t), which is never written out, and so has only its products with arrays."""

    def __init__(self, vector: PhasedArray) -> None:
        if len(vector.shape) != 1:
            vector._refuse("must be a vector to go into numpy.diag")
        self._vector = vector

    def __rmatmul__(self, other: Any) -> PhasedArray:
        numbers = self._vector._numbers(other)
        if numbers.shape[-1:] != self._vector.shape:
            self._vector._refuse(f"has {len(self._vector)} elements, unlike {numbers.shape}")
        return self._vector * numbers

    def __matmul__(self, other: Any) -> PhasedArray:
        return (self._vector._numbers(other).T @ self).T

    def __mul__(self, factor: Any) -> "_Diagonal":
        if self._vector._numbers(factor).ndim:
            self._vector._refuse("can be multiplied by an array only through @, in numpy.diag")
        return _Diagonal(self._vector * factor)

    __rmul__ = __mul__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if ufunc not in (np.conjugate, np.matmul, np.multiply) or method != "__call__" or keywords:
            self._vector._refuse(f"cannot go into numpy.{ufunc.__name__} as a diagonal matrix")
        return self.conj() if ufunc is np.conjugate else as_operator(self, ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function is not np.dot or keywords:
            self._vector._refuse(f"cannot go into numpy.{function.__name__} as a diagonal matrix")
        return operator.matmul(*args)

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
            allowed = f"one of the {self.levels} levels" if self.levels else "of modulus 1"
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

    def __getitem__(self, index: Any) -> Any:
        if index is None:  # Pyomo asks a scalar component for this
            return self
        paths = np.arange(self.elements + 1)
        return PhasedArray(self, np.equal.outer(paths, paths[1:][index]) + 0j, conjugated=False)

    def __iter__(self) -> Iterator[PhasedArray]:
        return (self[n] for n in range(len(self)))

    def __len__(self) -> int:
        return vars(self).get("elements", 0) if self._constructed else 0


def check_surface(elements: Any, levels: Any) -> None:
    """Raise InputError unless a surface can have these numbers of elements and levels."""
    if whole_number(elements, "The number of elements") > MOST_ELEMENTS:
        raise InputError(
            f"The surface has {elements:,} elements, over the limit of {MOST_ELEMENTS:,}. Check "
            "the order of the axes, or add up the paths of neighbours that share a phase."
        )
    if levels is not None and whole_number(levels, "The number of phase levels") > MOST_LEVELS:
        raise InputError(f"The number of phase levels is at most {MOST_LEVELS}; give None for any.")


def nearest_phases(phases: Array, levels: int | None) -> Array:
    """Return the nearest values that elements with these levels can take."""
    turns = np.angle(phases) / (2 * np.pi)
    return np.exp(2j * np.pi * ((turns * levels).round() / levels if levels else turns))
