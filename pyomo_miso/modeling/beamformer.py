"""Beamformer, the complex vector that papers use."""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.var import IndexedVar

from pyomo_miso.base.arrays import Array, Factored
from pyomo_miso.base.inputs import hermitian
from pyomo_miso.base.rank import ONE_BEAM, strongest, strongest_beam
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.amplitudes import Amplitudes
from pyomo_miso.modeling.components import Covariance, CovarianceData, ScalarCovariance, is_scalar
from pyomo_miso.modeling.linear import LinearOperations
from pyomo_miso.modeling.symbolic import Symbolic, SymbolicArray, asked_by_pyomo
from pyomo_miso.modeling.values import COORDINATES, ENTRIES, Representation


class _Triangle(IndexedVar):
    """A beamformer's `real` or `imag`. They belong to w w^H, and must not pass for parts of w."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        beam = self.parent_block().name
        raise InputError(
            f"{self.name} holds entries [a, b] of the matrix w w^H. {beam} has no real and "
            f"imaginary parts that a model can use; write a power such as abs(h @ {beam})**2."
        )

    __array__ = __array_ufunc__ = __pow__ = __abs__ = __neg__ = _refuse
    __add__ = __radd__ = __mul__ = __rmul__ = __matmul__ = __rmatmul__ = _refuse

    def __getitem__(self, index: Any) -> Any:
        return self._refuse() if isinstance(index, int | np.integer) else super().__getitem__(index)


class BeamformerData(LinearOperations, CovarianceData):
    """One complex vector w. It stands in a model by its covariance Q = w w^H, of rank one.

    `abs(h @ w)**2` is `gain(h)`, and `miso.norm(w)**2` is `trace()`. `w[n]` and `w[first:last]`
    are the amplitudes on some antennas.
    """

    _streams = 1
    _triangle = _Triangle

    def _representations(self) -> tuple[Representation, ...]:
        return COORDINATES, ENTRIES

    def _array(self) -> Amplitudes:
        return Amplitudes(self, None, conjugated=False)

    def _shape(self) -> tuple[int, ...]:
        return (self.antennas,)

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "imag"):  # these are its covariance's
            return CovarianceData.__getattr__(self, name)
        return self.conj() if name == "H" else super().__getattr__(name)

    def __getitem__(self, index: Any) -> Any:
        return self if index is None and asked_by_pyomo() else self._array()[index]

    def __iter__(self) -> Iterator[Any]:
        is_single = self.parent_component() is self
        return iter(self.keys() if is_single and asked_by_pyomo() else self._array())

    def __len__(self) -> int:
        return vars(self).get("antennas", 0)  # it has none before it is constructed

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"{self.name} is no array of numbers. Write h @ w, or take its vector().")

    def vector(self) -> Array:
        """Return the present value of w, as an array [antenna]. A solve leaves its phase open."""
        return strongest_beam(self._factored().columns())

    def set_vector(self, w: ArrayLike) -> None:
        """Give the beamformer the value `w` [antenna], for a warm start or before fixing it."""
        self._set_factored(Factored.from_columns(self._row(w, "set_vector").T))

    def set_matrix(self, Q: ArrayLike) -> None:
        """Give w w^H the value `Q` [antenna, antenna], which must have rank one."""
        factored = Factored.of(
            hermitian(Q, f"The matrix in {self.name}.set_matrix(Q)", self.antennas)
        )
        if np.any(factored.signs < 0) or strongest(factored.columns(), ONE_BEAM).shape[1] > 1:
            raise InputError(f"{self.name} is one beam, but Q is no w w^H. Use set_vector(w).")
        self._set_factored(factored)


class Beamformer(Covariance):
    """Complex beamforming vectors: `Beamformer(*index_sets, antennas=...)`.

    `antennas` is a number, a mapping from the index, or a rule `(model, *index)`. A member `w`
    enters a model as `abs(h @ w)**2` or `miso.norm(w)**2`, and `w.vector()` gives its value. Unlike
    that of a `Covariance`, the value from a solve always has rank one.
    """

    _ComponentDataClass = BeamformerData
    _compact = True

    def __new__(cls, *indexes: Any, **kwds: Any) -> Any:
        if cls is Beamformer:
            cls = ScalarBeamformer if is_scalar(indexes) else IndexedBeamformer
        return super().__new__(cls)


class IndexedBeamformer(Symbolic, Beamformer, IndexedBlock):
    """On the right of `@`, it is the matrix [antenna, index] whose columns are the beamformers.

    It is no array anywhere else, because `w[k]` is a column of that matrix and not a row.
    """

    def __rmatmul__(self, channels: Any) -> Array:
        """Return the amplitudes [index] for one channel, or [..., index] for several."""
        columns = [beam.__rmatmul__(channels) for beam in self.values()]
        return np.asanyarray(np.stack(columns, axis=-1)).view(SymbolicArray)

    def _squared_norm(self) -> Any:
        return sum(beam._squared_norm() for beam in self.values())

    def _as_objects(self) -> NoReturn:
        self._refuse("used like one")

    def _refuse(self, what: str) -> NoReturn:
        raise InputError(
            f"{self.name} is no array, and cannot be {what}. Use its members, or write "
            f"numpy.eye(antennas) @ {self.name} for the matrix whose columns they are."
        )


class ScalarBeamformer(BeamformerData, Beamformer, ScalarCovariance):
    pass
