"""Beamformer, the complex vector that papers use."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.block import IndexedBlock

from pyomo_miso.arrays import Array, Factored
from pyomo_miso.errors import InputError
from pyomo_miso.inputs import hermitian
from pyomo_miso.modeling.amplitudes import AmplitudeArray, Amplitudes, VectorOperations
from pyomo_miso.modeling.components import Covariance, CovarianceData, ScalarCovariance, is_scalar
from pyomo_miso.modeling.phases import PhasedArray
from pyomo_miso.rank import ONE_BEAM, strongest, strongest_beam


class BeamformerData(VectorOperations, CovarianceData):
    """One complex vector w. It stands in a model by its covariance Q = w w^H, of rank one.

    `abs(h @ w)**2` is `gain(h)`, and `miso.norm(w)**2` is `trace()`. `w[n]` and `w[first:last]`
    are the amplitudes on some antennas.
    """

    _is_beamformer = True

    def _amplitudes(self) -> Amplitudes:
        return Amplitudes(self, None, conjugated=False)

    def __getitem__(self, index: Any) -> Any:
        return self if index is None else self._amplitudes()[index]  # Pyomo asks a scalar for None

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


class IndexedBeamformer(Beamformer, IndexedBlock):
    """On the right of `@`, it is the matrix [antenna, index] whose columns are the beamformers."""

    __array_ufunc__ = None  # NumPy then leaves `H @ W` to the method below

    def __rmatmul__(self, channels: ArrayLike) -> Array:
        """Return the amplitudes [index] for one channel, or [channel, index] for several."""
        rows = channels if isinstance(channels, PhasedArray) else np.asarray(channels)
        amplitudes = np.empty((*rows.shape[:-1], len(self)), dtype=object)
        for place in np.ndindex(rows.shape[:-1]):
            for j, beam in enumerate(self.values()):
                amplitudes[*place, j] = rows[place] @ beam
        return amplitudes.view(AmplitudeArray)


class ScalarBeamformer(BeamformerData, Beamformer, ScalarCovariance):
    pass
