"""Covariance and Interference."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.common.modeling import NOTSET
from pyomo.core import Block, Constraint, Expression, Var, value
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.expression import IndexedExpression, ScalarExpression
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, NumericExpression

from pyomo_miso.arrays import Array, entries_of, from_entries, outer, trace_coefficients
from pyomo_miso.errors import InputError
from pyomo_miso.inputs import finite_array, hermitian


class CovarianceEigenvalue(NumericExpression):
    """The smallest eigenvalue of a Covariance.

    No other solver knows this node, so each refuses the model instead of solving it without
    the semidefinite constraint.
    """

    __slots__ = () if hasattr(NumericExpression, "_args_") else ("_args_",)  # by Pyomo version
    PRECEDENCE = None

    def __init__(self, args: Sequence[Any]) -> None:
        self._args_ = tuple(args)

    @property
    def args(self) -> tuple[Any, ...]:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    def getname(self, *args: Any, **kwds: Any) -> str:
        return "smallest_eigenvalue"

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> int | None:
        return 0 if all(degree == 0 for degree in result) else None

    def _apply_operation(self, result: Sequence[float]) -> float:
        return float(np.linalg.eigvalsh(from_entries(np.array(result, dtype=float)))[0])

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        return f"{self.getname()}({values[0]}{', ...' * (len(values) > 1)})"


class CovarianceData(BlockData):
    """One Hermitian PSD matrix Q. `real[a, b]` and `imag[a, b]` hold its lower triangle."""

    def _declare(self, antennas: Any) -> None:
        if (
            not isinstance(antennas, numbers.Real)
            or not float(antennas).is_integer()
            or antennas < 1
        ):
            raise InputError(f"{self.name}: antennas must be a positive integer, not {antennas!r}.")
        self.antennas = size = int(float(antennas))
        pairs = [(a, b) for b in range(size) for a in range(b, size)]
        self.real = Var(pairs, initialize=0.0)
        self.imag = Var([(a, b) for a, b in pairs if a > b], initialize=0.0)
        self._entries = [
            part[a, b] for a, b in pairs for part in (self.real, self.imag)[: 1 + (a > b)]
        ]
        self.semidefinite = Constraint(expr=CovarianceEigenvalue(tuple(self._entries)) >= 0)

    def _linear(self, matrix: Array) -> LinearExpression:
        pairs = zip(trace_coefficients(matrix).tolist(), self._entries, strict=True)
        terms = [pair for pair in pairs if pair[0]] or [(0.0, self._entries[0])]
        return LinearExpression([MonomialTermExpression(term) for term in terms])

    def _row(self, h: Any, method: str) -> Array:
        row = finite_array(h, f"The channel h in {self.name}.{method}(h)")
        if row.size != self.antennas or max(row.shape, default=1) != row.size:
            raise InputError(
                f"{self.name}.{method}(h): h has shape {row.shape}, but must be one row with an "
                f"entry for each of the {self.antennas} antennas."
            )
        return row.ravel()

    def gain(self, h: Any) -> LinearExpression:
        """h Q h^H, the power received through the row h."""
        return self._linear(outer(self._row(h, "gain").conj()))

    def trace(self, A: Any = None) -> LinearExpression:
        """trace(A Q) for a Hermitian A; the transmit power by default."""
        if A is None:
            return self._linear(np.eye(self.antennas))
        return self._linear(hermitian(A, f"The matrix A in {self.name}.trace(A)", self.antennas))

    def matrix(self) -> Array:
        """The present value of Q."""
        return from_entries(np.array([value(entry) for entry in self._entries], dtype=float))

    def set_matrix(self, Q: Any) -> None:
        """Give Q a value, for a warm start or before fixing it."""
        matrix = hermitian(Q, f"The matrix in {self.name}.set_matrix(Q)", self.antennas)
        for entry, number in zip(self._entries, entries_of(matrix).tolist(), strict=True):
            entry.set_value(number, skip_validation=True)

    def beamformer(self, h: Any = None) -> Array:
        """A vector v with v v^H <= Q; they are equal when Q has rank one.

        It is the principal component, or Q h^H / sqrt(h Q h^H), which keeps the gain at h.
        """
        matrix = self.matrix()
        if h is not None:
            row = self._row(h, "beamformer")
            gain = (row @ matrix @ row.conj()).real
            return matrix @ row.conj() / np.sqrt(gain) if gain > 0 else np.zeros_like(row)
        values, vectors = np.linalg.eigh(matrix)
        return vectors[:, -1] * np.sqrt(max(values[-1], 0.0))


class _Declare:
    """The rule of a Covariance."""

    def __init__(self, antennas: Any) -> None:
        if isinstance(antennas, list | tuple | np.ndarray):
            antennas = dict(enumerate(antennas))
        self._antennas = Initializer(antennas, arg_not_specified=NOTSET)

    def __call__(self, block: CovarianceData, *_: Any) -> None:
        try:
            count = self._antennas(block.parent_block(), block.index())
        except KeyError:
            raise InputError(f"{block.name}: `antennas` has no entry for this index.") from None
        block._declare(value(count) if hasattr(count, "is_expression_type") else count)


def _is_scalar(indexes: tuple[Any, ...]) -> bool:
    return not indexes or (indexes[0] is UnindexedComponent_set and len(indexes) == 1)


class Covariance(Block):
    """Transmit covariance matrices: `Covariance(*index_sets, antennas=...)`.

    `antennas` is a number, a mapping from the index, or a rule `(model, *index)`.
    """

    _ComponentDataClass = CovarianceData

    def __new__(cls, *indexes: Any, **kwds: Any) -> Any:
        if cls is Covariance:
            cls = ScalarCovariance if _is_scalar(indexes) else IndexedCovariance
        return super().__new__(cls)

    def __init__(self, *indexes: Any, antennas: Any, **kwds: Any) -> None:
        Block.__init__(self, *indexes, rule=_Declare(antennas), **kwds)
        self._by_rule = callable(antennas)

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        if self._by_rule:
            self._rule = None  # it has done its work, and a lambda would not pickle


class IndexedCovariance(Covariance, IndexedBlock):
    pass


class ScalarCovariance(CovarianceData, Covariance):
    def __init__(self, *indexes: Any, **kwds: Any) -> None:
        BlockData.__init__(self, component=self)
        Covariance.__init__(self, *indexes, **kwds)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class Interference(Expression):
    """Named expressions that misobb may branch on. Declared like an Expression; affine."""

    def __new__(cls, *indexes: Any, **kwds: Any) -> Any:
        if cls is Interference:
            cls = ScalarInterference if _is_scalar(indexes) else IndexedInterference
        return super().__new__(cls)

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        self._rule = None  # it has done its work, and a lambda would not pickle


class IndexedInterference(Interference, IndexedExpression):
    pass


class ScalarInterference(Interference, ScalarExpression):
    pass
