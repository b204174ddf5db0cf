"""Complex amplitudes such as h @ w, which are linear in one beamformer w."""

import operator
from collections.abc import Callable
from numbers import Number
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_miso.arrays import Array, Factored, adjoint
from pyomo_miso.errors import InputError
from pyomo_miso.inputs import finite_array
from pyomo_miso.modeling.nodes import CovarianceGain
from pyomo_miso.modeling.phases import PhasedArray, Phases
from pyomo_miso.modeling.ufuncs import OPERATORS, as_operator

if TYPE_CHECKING:
    from pyomo_miso.modeling.beamformer import BeamformerData


class VectorOperations:
    """The part of NumPy's arithmetic that is linear in one beamformer, or gives a power."""

    __slots__ = ()

    def _amplitudes(self) -> "Amplitudes":
        raise NotImplementedError

    def conj(self) -> "Amplitudes":
        """Return the complex conjugate."""
        own = self._amplitudes()
        return Amplitudes(own._beam, own._rows, not own._conjugated)

    conjugate = conj  # NumPy calls this on the entries of an array

    @property
    def T(self) -> "Amplitudes":
        """The vector itself, as in NumPy."""
        return self._amplitudes()

    def __rmatmul__(self, channels: Any) -> Any:
        return self._amplitudes()._received(channels)

    def __matmul__(self, channels: Any) -> Any:
        if isinstance(channels, VectorOperations):
            return self._amplitudes()._inner_product(channels._amplitudes())
        return self._amplitudes()._received(np.transpose(channels))

    def __mul__(self, factor: Any) -> Any:
        own = self._amplitudes()
        if isinstance(factor, VectorOperations):
            other = factor._amplitudes()
            if not (own._is_single and other._is_single):
                own._refuse("multiplied entry by entry with another", "abs(w)**2")
            return own._inner_product(other)
        if np.asarray(factor).dtype == object:
            own._refuse("multiplied by a variable or a mutable Param", "x**2 * abs(h @ w)**2")
        return own._with_rows(own._numbers(factor)[..., None] * own._matrix())

    def __truediv__(self, divisor: Any) -> Any:
        return self * (1 / divisor)

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: Any) -> "Amplitudes":
        own = self._amplitudes()
        if isinstance(other, Number) and other == 0:  # the start of a sum
            return own
        if not isinstance(other, VectorOperations):
            if isinstance(other, PhasedAmplitude):
                return other + self
            own._refuse("added to a number", "the MSE 1 / (1 + sinr) of the best receiver")
        added = other._amplitudes()
        if added._beam is not own._beam or added._conjugated != own._conjugated:
            raise InputError(
                f"An amplitude of {own._beam.name} can be added only to another of the same "
                "beamformer. If several transmitters send one stream, declare one Beamformer over "
                "all their antennas, and limit each one's power by miso.norm(w[first:last])**2."
            )
        return own._with_rows(own._matrix() + added._matrix())

    def __sub__(self, other: Any) -> "Amplitudes":
        return self + -other

    def __abs__(self) -> Any:
        own = self._amplitudes()
        if own._is_single:
            return pyo.sqrt(own._power())
        return np.array([abs(own[n]) for n in range(len(own))], dtype=object)

    def __pow__(self, exponent: Any) -> NoReturn:
        self._amplitudes()._refuse("raised to a power", "abs(h @ w)**2")

    __rmul__ = __mul__
    __radd__ = __add__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        if method != "__call__" or keywords:
            return NotImplemented
        if ufunc in (np.absolute, np.conjugate):
            return abs(self) if ufunc is np.absolute else self.conj()
        if ufunc not in OPERATORS:
            return NotImplemented
        return as_operator(self, ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        known: dict[Any, Callable[..., Any]] = {
            np.dot: operator.matmul,
            np.vdot: lambda a, b: np.conj(a) @ b,
            np.linalg.norm: _norm,
            np.real: lambda w: w._amplitudes().real,
            np.imag: lambda w: w._amplitudes().imag,
        }
        return known[function](*args, **keywords) if function in known else NotImplemented


def _norm(vector: VectorOperations, ord: Any = None) -> Any:
    if ord not in (None, 2):
        vector._amplitudes()._refuse("measured in another norm than the Euclidean", "abs(w[n])**2")
    return pyo.sqrt(vector._amplitudes()._power())


class Amplitudes(VectorOperations):
    """One complex amplitude, or a vector of them. `abs` and `miso.norm` make expressions of it."""

    def __init__(self, beam: "BeamformerData", rows: Array | None, conjugated: bool) -> None:
        self._beam = beam
        self._rows = rows  # [antenna] or [amplitude, antenna]; None for the beamformer itself
        self._conjugated = conjugated  # whether it is the conjugate of rows @ w

    def _amplitudes(self) -> "Amplitudes":
        return self

    @property
    def _is_single(self) -> bool:
        return self._rows is not None and self._rows.ndim == 1

    def __eq__(self, other: object) -> Any:
        """Return the constraint of a null, for `h @ w == 0`."""
        if not (isinstance(other, Number) and other == 0):
            self._refuse("set equal to anything but zero", "abs(h @ w)**2 == 1")
        return self._power() <= 0

    def __le__(self, other: object) -> NoReturn:
        self._refuse("compared", "abs(h @ w)**2 >= 1")

    __ge__ = __lt__ = __gt__ = __le__

    def __len__(self) -> int:
        if self._is_single:
            raise TypeError("A single amplitude has no length.")
        return int(self._beam.antennas if self._rows is None else len(self._rows))

    def __getitem__(self, index: Any) -> "Amplitudes":
        chosen = np.arange(len(self))[index]
        if self._rows is not None:
            return self._with_rows(self._rows[chosen])
        return self._with_rows((chosen[..., None] == np.arange(len(self))) + 0j)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("real", "imag"):
            self._refuse("split into its real and imaginary parts", "abs(h @ w)**2")
        raise AttributeError(name)

    def _power(self) -> NumericExpression:
        """Return the summed squares of the magnitudes."""
        if self._rows is None:
            return self._beam.trace()
        rows = np.atleast_2d(self._rows)
        return CovarianceGain([self._beam.handle], Factored(rows, np.ones(len(rows))))

    def _inner_product(self, other: "Amplitudes") -> NumericExpression:
        """Return the sum of the products of these amplitudes with others, as in w^H R w."""
        if other._beam is not self._beam or other._conjugated == self._conjugated:
            self._refuse(
                "multiplied by another, except by a conjugate one of its own", "abs(h @ w)**2"
            )
        if self._rows is other._rows or np.array_equal(self._matrix(), other._matrix()):
            return self._power()
        left, right = (self, other) if self._conjugated else (other, self)
        return self._beam.trace(
            adjoint(np.atleast_2d(left._matrix())) @ np.atleast_2d(right._matrix())
        )

    def _matrix(self) -> Array:
        return np.eye(len(self), dtype=complex) if self._rows is None else self._rows

    def _with_rows(self, rows: Array) -> "Amplitudes":
        return Amplitudes(self._beam, rows, self._conjugated)

    def _numbers(self, given: Any) -> Array:
        """Return factors of these amplitudes as factors of their rows."""
        try:  # a component's name is slow to compute, so only an error does that
            numbers = finite_array(given, "")
        except InputError as error:
            raise InputError(f"The channel or factor of {self._beam.name}{error}") from None
        return numbers.conj() if self._conjugated else numbers

    def _received(self, channels: Any) -> Any:
        if isinstance(channels, PhasedArray | Phases):
            own = (channels.conj() if self._conjugated else channels) @ self._matrix()
            if len(own.shape) == 1:
                return PhasedAmplitude(self._beam, own)
            return np.array([PhasedAmplitude(self._beam, row) for row in own], dtype=object)
        numbers = self._numbers(channels)
        if numbers.ndim not in (1, 2) or numbers.shape[-1] != len(self):
            raise InputError(
                f"In h @ {self._beam.name}, h has shape {numbers.shape}, but must be one row, or a "
                f"matrix of rows, with {len(self)} entries each."
            )
        return self._with_rows(numbers if self._rows is None else numbers @ self._rows)

    def _refuse(self, what: str, example: str) -> NoReturn:
        raise InputError(
            f"An amplitude of {self._beam.name} cannot be {what}, because misobb works with "
            f"powers, which do not depend on its phase. Write a power such as {example}."
        )


class PhasedAmplitude:
    """One amplitude h @ w whose channel holds phases. Only `abs` and `miso.norm` take it."""

    def __init__(self, beam: "BeamformerData", channel: PhasedArray) -> None:
        self._beam = beam
        self._channel = channel

    def _power(self) -> NumericExpression:
        return self._beam.gain(self._channel)

    def __abs__(self) -> Any:
        return pyo.sqrt(self._power())

    def __add__(self, other: Any) -> NoReturn:
        raise InputError(
            f"An amplitude of {self._beam.name} through a surface has only a magnitude. Build the "
            "whole channel first, as in abs((h + t @ C) @ w)**2."
        )

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __pow__ = __add__


class AmplitudeArray(np.ndarray):
    """An array of single amplitudes, such as H @ W.

    NumPy would take a plain array of objects to be real, and give zeros as its imaginary part.
    """

    def __getattribute__(self, name: str) -> Any:
        if name in ("real", "imag") and self.size:
            return getattr(self.flat[0], name)  # which refuses it
        return super().__getattribute__(name)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        def plain(given: Any) -> Any:
            return np.asarray(given) if isinstance(given, AmplitudeArray) else given

        if "out" in keywords:
            keywords["out"] = tuple(map(plain, keywords["out"]))
        return _guarded(getattr(ufunc, method)(*map(plain, inputs), **keywords))

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return _guarded(super().__array_function__(function, types, args, keywords))


def _guarded(result: Any) -> Any:
    """Return a result of NumPy, as an `AmplitudeArray` if it holds amplitudes."""
    if isinstance(result, np.ndarray) and any(isinstance(a, Amplitudes) for a in result.flat):
        return result.view(AmplitudeArray)
    return result
