"""Complex amplitudes such as h @ w, which are linear in one beamformer w."""

from numbers import Number
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr.numeric_expr import NumericExpression

from pyomo_miso.base.arrays import Array, Factored, adjoint
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.channels import PhasedArray
from pyomo_miso.modeling.linear import LinearArray, LinearOperations
from pyomo_miso.modeling.matrices import correlation, real_if_plain
from pyomo_miso.modeling.nodes import CovarianceGain
from pyomo_miso.modeling.refusal import PRODUCT_OF_PHASES, VARYING_CHANNEL, channel_numbers
from pyomo_miso.modeling.symbolic import Symbolic, SymbolicArray, SymbolicNumber, by_entries

if TYPE_CHECKING:
    from pyomo_miso.modeling.beamformer import BeamformerData

AmplitudeArray = SymbolicArray  # its name in pickles


class Amplitudes(LinearArray):
    """One complex amplitude, or an array of them. `abs` and `miso.norm` make expressions of it."""

    def __init__(self, beam: "BeamformerData", rows: Array | None, conjugated: bool) -> None:
        self._beam = beam
        self._rows = rows  # [..., antenna]; None for the beamformer itself
        self._conjugated = conjugated  # whether it is the conjugate of rows @ w

    def _table(self) -> Array:
        return np.eye(self._beam.antennas, dtype=complex) if self._rows is None else self._rows

    def _with(self, table: Array) -> "Amplitudes":
        return Amplitudes(self._beam, table, self._conjugated)

    def _shape(self) -> tuple[int, ...]:
        return (self._beam.antennas,) if self._rows is None else self._rows.shape[:-1]

    def _from_objects(self, entries: Array) -> Any:
        return entries.view(SymbolicArray)

    def __array__(self, *_: Any, **__: Any) -> Array:
        return self._as_objects().view(SymbolicArray)

    def __getitem__(self, index: Any) -> Any:
        if self._rows is not None:
            return super().__getitem__(index)
        antennas = np.arange(len(self))
        return self._with(np.equal.outer(antennas[index], antennas) + 0j)

    def conj(self) -> "Amplitudes":
        """Return the complex conjugate."""
        rows = None if self._rows is None else self._rows.copy()
        return Amplitudes(self._beam, rows, not self._conjugated)

    def _overwritten(self, result: Any) -> Any:
        self._rows = self._table()
        return super()._overwritten(result)

    def _numbers(self, given: Any) -> Array:
        numbers = channel_numbers(given, lambda: f"The channel or factor of {self._beam.name}")
        return numbers.conj() if self._conjugated else numbers

    def _summand(self, other: Any) -> Array | None:
        if isinstance(other, LinearOperations) and isinstance(added := other._array(), Amplitudes):
            if added._beam is not self._beam or added._conjugated != self._conjugated:
                raise InputError(
                    f"An amplitude of {self._beam.name} can be added only to another of the same "
                    "beamformer. If several transmitters send one stream, declare one Beamformer "
                    "over all their antennas, and limit each one's power by "
                    "miso.norm(w[first:last])**2."
                )
            return added._table()
        if isinstance(other, PhasedAmplitude):
            other._refuse("added to an amplitude without phases")
        if not isinstance(other, Symbolic):
            constant = np.asarray(other)
            if constant.dtype == object and constant.ndim:
                return None
            if constant.dtype != object and not constant.any():  # as at the start of a sum
                return np.zeros((*constant.shape, 1))
        self._refuse("added to a number", "the MSE 1 / (1 + sinr) of the best receiver")

    def _times(self, factor: Any) -> Any:
        if isinstance(factor, LinearOperations):
            other = factor._array()
            if not isinstance(other, Amplitudes):
                return other * self  # which refuses it
            if self._shape() or other._shape():
                return by_entries("multiply", np.multiply, self, other)
            return self._inner_product(other)
        if isinstance(factor, SymbolicArray):
            return by_entries("multiply", np.multiply, self, factor)
        if isinstance(factor, Symbolic) or np.asarray(factor).dtype == object:
            what = "multiplied by a variable or a mutable Param"
            self._refuse(what, "x**2 * abs(h @ w)**2", f" {VARYING_CHANNEL}")
        return super()._times(factor)

    def _matmul(self, other: Any) -> Any:
        if isinstance(other, LinearOperations) and len(self._shape()) == 1:
            other = other._array()
            if isinstance(other, PhasedArray) and len(other._shape()) <= 2:
                return self._rmatmul(other.T)
            if isinstance(other, Amplitudes) and other._shape() == self._shape():
                return self._inner_product(other)
        if isinstance(other, Symbolic | SymbolicArray):
            return by_entries("matmul", np.matmul, self, other)
        if self._rows is None and np.ndim(other) in (1, 2):
            return self._rmatmul(np.transpose(other))
        return super()._matmul(other)

    def _rmatmul(self, channels: Any) -> Any:
        if isinstance(channels, LinearOperations) and len(self._shape()) == 1:
            if isinstance(own := channels._array(), PhasedArray):
                through = (own.conj() if self._conjugated else own) @ self._table()
                return PhasedAmplitude.of(self._beam, through, self._conjugated)
        if isinstance(channels, Symbolic | SymbolicArray):
            return by_entries("matmul", np.matmul, channels, self)
        if self._rows is not None:
            return super()._rmatmul(channels)
        numbers = self._numbers(channels)
        if numbers.shape[-1:] != self._shape():
            raise InputError(
                f"In h @ {self._beam.name}, h has shape {numbers.shape}, so it is no array of rows "
                f"with {len(self)} entries each. Give it one entry for each antenna."
            )
        return self._with(numbers)

    def _equal(self, other: Any) -> Any:
        """Return the constraint of a null, for `h @ w == 0`."""
        if not (isinstance(other, Number) and other == 0):
            self._refuse("set equal to anything but zero", "abs(h @ w)**2 == 1")
        return self._squared_norm() <= 0

    def __ne__(self, other: object) -> NoReturn:
        self._refuse("compared")

    def _magnitude(self) -> Any:
        return by_entries("abs", np.abs, self) if self._shape() else pyo.sqrt(self._squared_norm())

    def _squared_norm(self) -> NumericExpression:
        if self._rows is None:
            return self._beam.trace()
        rows = self._rows.reshape(-1, self._beam.antennas).copy()
        return CovarianceGain(self._beam._variables(), Factored(rows, np.ones(len(rows))))

    def _inner_product(self, other: "Amplitudes") -> Any:
        """Return the sum of the products of these amplitudes with others, as in w^H R w."""
        if other._beam is not self._beam or other._conjugated == self._conjugated:
            self._refuse("multiplied by another, except by a conjugate one of its own")
        if self._rows is other._rows or np.array_equal(self._table(), other._table()):
            return self._squared_norm()
        left, right = (self, other) if self._conjugated else (other, self)
        if not self._shape():  # as in an entry of H w w^H H^H
            return real_if_plain(correlation(self._beam, right._table()[None], left._table()[None]))
        return self._beam.trace(adjoint(left._table()) @ right._table())

    def _refuse(self, what: str, example: str = "abs(h @ w)**2", note: str = "") -> NoReturn:
        raise InputError(
            f"An amplitude of {self._beam.name} cannot be {what}. misobb works with powers, which "
            f"do not depend on its phase, so write one such as {example}.{note}"
        )


class PhasedAmplitude(SymbolicNumber):
    """One amplitude h @ w whose channel holds phases. It has sums, multiples and a magnitude."""

    _conjugated = False  # earlier pickles lack it

    def __init__(self, beam: "BeamformerData", channel: PhasedArray, conjugated: bool) -> None:
        self._beam = beam
        self._channel = channel
        self._conjugated = conjugated  # whether it is the conjugate of channel @ w

    @classmethod
    def of(cls, beam: "BeamformerData", channels: PhasedArray, conjugated: bool) -> Any:
        """Return the amplitude of one channel, or an array of them for channels [..., antenna]."""
        amplitudes = np.empty(channels._shape()[:-1], dtype=object)
        for place in np.ndindex(amplitudes.shape):
            amplitudes[place] = cls(beam, channels[place], conjugated)
        return amplitudes.view(SymbolicArray)[()]

    def __mul__(self, factor: Any) -> Any:
        if isinstance(factor, Symbolic):
            self._refuse("multiplied by anything but numbers")
        numbers = self._channel._numbers(factor)[..., None]
        channels = self._channel * (numbers.conj() if self._conjugated else numbers)
        return self.of(self._beam, channels, self._conjugated)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Number) and other == 0:  # as at the start of a sum
            return self
        is_like = isinstance(other, PhasedAmplitude) and other._beam is self._beam
        if not (is_like and other._conjugated == self._conjugated):
            self._refuse("added to anything but another such one of the same beamformer")
        return PhasedAmplitude(self._beam, self._channel + other._channel, self._conjugated)

    __radd__, __rmul__ = __add__, __mul__

    def _squared_norm(self) -> NumericExpression:
        return self._beam.gain(self._channel)

    def __abs__(self) -> Any:
        return pyo.sqrt(self._squared_norm())

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"An amplitude of {self._beam.name} through {self._channel._name()} cannot be {what}. "
            f"Build the whole channel first, as in abs((h + t @ C) @ w)**2. {PRODUCT_OF_PHASES}"
        )
