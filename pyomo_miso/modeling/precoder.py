"""Precoder, the complex matrix that papers use for a user with several streams."""

from typing import Any, NoReturn

from pyomo.core.base.block import IndexedBlock

from pyomo_miso.errors import InputError
from pyomo_miso.modeling.components import Covariance, CovarianceData, ScalarCovariance, is_scalar
from pyomo_miso.modeling.matrices import MatrixExpression, Root
from pyomo_miso.modeling.values import ENTRIES, Representation, beams_of


class PrecoderData(CovarianceData):
    """One complex matrix V [antenna, stream]. It stands in a model by its covariance Q = V V^H.

    `H @ V @ V.conj().T @ H.conj().T` is `received(H)`, `miso.norm(h @ V)**2` is `gain(h)`, and
    `miso.norm(V)**2` is `trace()`. `V[n]` and `V[first:last]` are the rows of some antennas.
    """

    def _representations(self) -> tuple[Representation, ...]:
        return beams_of(self.streams), ENTRIES

    def _as_matrix(self) -> MatrixExpression:
        return MatrixExpression.of_factors(Root(self))

    def _squared_norm(self) -> Any:
        return self.trace()

    @property
    def streams(self) -> int:
        """The number of its columns."""
        return self._streams or 0  # it has none before it is constructed

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"{self.name} is no array of numbers. Write H @ V, or take its precoder()."
        )


class Precoder(Covariance):
    """Complex precoding matrices: `Precoder(*index_sets, antennas=..., streams=...)`.

    Each count is a number, a mapping from the index, or a rule `(model, *index)`. A member `V`
    enters a model as `H @ V @ V.conj().T @ H.conj().T` or `miso.norm(V)**2`, and `V.precoder()`
    gives its value [antenna, stream].
    """

    _ComponentDataClass = PrecoderData
    _compact = True
    _takes_streams = True

    def __new__(cls, *indexes: Any, **kwds: Any) -> Any:
        if cls is Precoder:
            if kwds.get("streams") is None:
                raise InputError("A Precoder needs `streams`. For any number, use a Covariance.")
            cls = ScalarPrecoder if is_scalar(indexes) else IndexedPrecoder
        return super().__new__(cls)


class IndexedPrecoder(Precoder, IndexedBlock):
    pass


class ScalarPrecoder(PrecoderData, Precoder, ScalarCovariance):
    pass
