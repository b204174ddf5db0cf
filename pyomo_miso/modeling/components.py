"""Covariance and Interference."""

import numbers
import warnings
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from pyomo.common.modeling import NOTSET
from pyomo.core import Block, Constraint, Expression, Var, value
from pyomo.core.base.block import BlockData, IndexedBlock
from pyomo.core.base.expression import IndexedExpression, ScalarExpression
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.indexed_component import UnindexedComponent_set
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression, NumericExpression

from pyomo_miso.base.arrays import (
    Array,
    Factored,
    adjoint,
    entries_of,
    from_entries,
    trace_coefficients,
)
from pyomo_miso.base.inputs import finite_array, hermitian
from pyomo_miso.base.rank import ONE_BEAM, strongest
from pyomo_miso.errors import InputError, RankWarning
from pyomo_miso.modeling.channels import PhaseOperations
from pyomo_miso.modeling.functions import Complex
from pyomo_miso.modeling.matrices import MatrixExpression, Root
from pyomo_miso.modeling.nodes import CovarianceEigenvalue as CovarianceEigenvalue  # pickles
from pyomo_miso.modeling.nodes import CovarianceGain, PhasedGain
from pyomo_miso.modeling.refusal import channel_numbers
from pyomo_miso.modeling.symbolic import SymbolicArray
from pyomo_miso.modeling.values import ENTRIES, ValuedBlock

MOST_WITH_ENTRIES = 16
"""With more antennas, a Covariance makes the variables of its entries only when asked for them."""
DROPPED_POWER = 1e-6
"""The part of a covariance's power above which a beamformer must not drop it silently."""


def _as_matrix_does(method: str) -> Callable[..., Any]:
    return lambda self, *operands: getattr(self._as_matrix(), method)(*operands)


class CovarianceData(ValuedBlock):
    """One Hermitian PSD matrix Q. `real[a, b]` and `imag[a, b]` hold its lower triangle.

    It is a member of a `Covariance`, and can stand in products such as `H @ Q @ H.conj().T`. The
    members of a `Beamformer` and of a `Precoder` have these methods too.
    """

    _streams: int | None = None  # its highest rank, if it has one

    def _declare(self, antennas: int, compact: bool) -> None:
        self.antennas = antennas
        if compact or self.antennas > MOST_WITH_ENTRIES:
            self._value = Factored.from_columns(np.zeros((self.antennas, 0), dtype=complex))
            self.handle = Var(initialize=0.0, doc="It stands for the matrix, and is no number.")
        else:
            self._show(ENTRIES)
        self.semidefinite = Constraint(expr=CovarianceEigenvalue(self._variables()) >= 0)

    def _as_matrix(self) -> MatrixExpression:
        """Return what it means in a product or a sum."""
        return MatrixExpression.of_factors(Root(self), Root(self).conj().T)

    __matmul__, __rmatmul__ = _as_matrix_does("__matmul__"), _as_matrix_does("__rmatmul__")
    __add__ = __radd__ = _as_matrix_does("__add__")
    __mul__ = __rmul__ = _as_matrix_does("__mul__")
    __sub__, __truediv__ = _as_matrix_does("__sub__"), _as_matrix_does("__truediv__")
    __neg__, __abs__ = _as_matrix_does("__neg__"), _as_matrix_does("__abs__")
    __rsub__, __rtruediv__ = _as_matrix_does("__rsub__"), _as_matrix_does("__rtruediv__")
    __pos__, __pow__ = _as_matrix_does("__pos__"), _as_matrix_does("__pow__")
    __le__ = __ge__ = _as_matrix_does("__ge__")

    def __getattr__(self, name: str) -> Any:
        if name in ("T", "H", "shape", "conj", "conjugate", "transpose", "diagonal", "dot"):
            return getattr(self._as_matrix(), name)
        return super().__getattr__(name)

    def __getitem__(self, index: Any) -> Any:
        return self if index is None else self._as_matrix()[index]  # Pyomo's key is None

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return getattr(ufunc, method)(*self._among(inputs), **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return function(*self._among(args), **keywords)

    def _among(self, operands: Sequence[Any]) -> list[Any]:
        """Return the operands of a function of NumPy, with its matrix in place of itself."""
        if not any(operand is self for operand in operands):
            raise InputError(f"{self.name} is no array. Use its gain(h), trace(A) or entries().")
        return [self._as_matrix() if operand is self else operand for operand in operands]

    def _linear(self, matrix: Array) -> LinearExpression:
        coefficients = trace_coefficients(matrix).tolist()
        terms = compress(zip(coefficients, self._entries, strict=True), coefficients)
        monomials = list(map(MonomialTermExpression, terms))
        return LinearExpression(monomials or [MonomialTermExpression((0.0, self._entries[0]))])

    def _row(self, h: ArrayLike, method: str) -> Array:
        row = channel_numbers(h, lambda: f"The channel h in {self.name}.{method}(h)")
        if row.size != self.antennas or max(row.shape, default=1) != row.size:
            raise InputError(
                f"{self.name}.{method}(h): h has shape {row.shape}, but must be one row with an "
                f"entry for each of the {self.antennas} antennas."
            )
        return row.reshape(1, -1)

    def gain(self, h: ArrayLike | PhaseOperations) -> NumericExpression:
        """Return h Q h^H, the power that a receiver with the channel `h` [antenna] gets.

        The channel may be affine in `Phases`, a `Scattering` or `Shifters`.
        """
        if isinstance(h, PhaseOperations):
            own = h._array()
            self._row(own._parts[0], "gain")
            anchors = [self._variables()[0], *(block._representative() for block in own._held)]
            return PhasedGain(anchors, own._paths(), tuple(own._held.values()))
        row = self._row(h, "gain")
        if (handle := self._handle()) is not None:
            return CovarianceGain([handle], Factored(row, np.ones(1)))
        return self._linear(adjoint(row) * row)

    def received(self, H: ArrayLike) -> MatrixExpression:
        """Return H Q H^H, which a receiver with the channel H [receive, antenna] gets."""
        rows = np.atleast_2d(
            channel_numbers(H, lambda: f"The channel H in {self.name}.received(H)")
        )
        if rows.shape[1:] != (self.antennas,) or not rows.size:
            raise InputError(
                f"{self.name}.received(H): H has shape {rows.shape}, but must be [receive, "
                f"antenna], with {self.antennas} antennas."
            )
        return MatrixExpression.of_factors(rows, Root(self), Root(self).conj().T, adjoint(rows))

    def trace(self, A: ArrayLike | None = None) -> NumericExpression:
        """Return the transmit power trace(Q), or trace(A Q) for a Hermitian matrix `A`."""
        matrix = None
        if A is not None:
            name = f"The matrix A in {self.name}.trace(A)"
            matrix = hermitian(channel_numbers(A, lambda: name), name, self.antennas)
        if (handle := self._handle()) is not None:
            return CovarianceGain([handle], None if matrix is None else Factored.of(matrix))
        return self._linear(np.eye(self.antennas) if matrix is None else matrix)

    def complex_trace(self, A: ArrayLike) -> Complex:
        """Return trace(A Q) as a complex expression, for any square matrix `A`."""
        matrix = channel_numbers(A, lambda: f"The matrix A in {self.name}.complex_trace(A)")
        if matrix.shape != (self.antennas,) * 2:
            raise InputError(
                f"{self.name}.complex_trace(A): A must be {self.antennas} x {self.antennas}, "
                f"not {matrix.shape}."
            )
        return Complex(
            self.trace((matrix + adjoint(matrix)) / 2), self.trace((matrix - adjoint(matrix)) / 2j)
        )

    def entries(self) -> Array:
        """Return Q as an array of expressions, to add, to scale or to put in `numpy.block`."""
        table = np.empty((self.antennas,) * 2, dtype=object)
        for (a, b), real in self.real.items():
            table[a, b] = Complex(real, self.imag[a, b] if a > b else 0.0)
            table[b, a] = table[a, b].conjugate()
        return table.view(SymbolicArray)

    def matrix(self) -> Array:
        """Return the present value of Q, as a complex array [antenna, antenna]."""
        if self._handle() is not None:
            return self._factored().matrix()
        return from_entries(np.array([value(entry) for entry in self._entries], dtype=float))

    def set_matrix(self, Q: ArrayLike) -> None:
        """Give Q a value, for a warm start or before fixing it."""
        matrix = hermitian(Q, f"The matrix in {self.name}.set_matrix(Q)", self.antennas)
        if self._streams is not None:
            self._check_rank(Factored.of(matrix), "Q in set_matrix(Q)")
        if self._handle() is not None:
            self._set_factored(Factored.of(matrix))
        if self._has_entries():  # these get the very numbers
            for entry, number in zip(self._entries, entries_of(matrix).tolist(), strict=True):
                entry.set_value(number, skip_validation=True)

    def precoder(self) -> Array:
        """Return a V [antenna, stream] with V V^H = Q, from the present value of Q.

        It has a column for each of its streams, if those are given, and the unused ones are zero.
        """
        columns = self._factored().columns()
        if self._handle() is None or columns.shape[1] > (self._streams or self.antennas):
            columns = strongest(columns, ONE_BEAM)
        return np.pad(columns, [(0, 0), (0, max((self._streams or 1) - columns.shape[1], 0))])

    def set_precoder(self, V: ArrayLike) -> None:
        """Give Q the value V V^H for a `V` [antenna, stream], as a warm start or to fix it."""
        columns = finite_array(V, f"The precoder in {self.name}.set_precoder(V)")
        if columns.ndim not in (1, 2) or len(columns) != self.antennas:
            raise InputError(
                f"{self.name}.set_precoder(V): V has shape {columns.shape}, but must be [antenna, "
                f"stream], with {self.antennas} antennas."
            )
        columns = columns if columns.ndim == 2 else columns[:, None]
        self._check_rank(Factored.from_columns(columns), "V V^H in set_precoder(V)")
        if columns.shape[1] > (self._streams or self.antennas):
            columns = strongest(columns, ONE_BEAM)
        self._set_factored(Factored.from_columns(columns))

    def _check_rank(self, factored: Factored, what: str) -> None:
        rank = strongest(factored.columns(), ONE_BEAM).shape[1]
        if rank > (self._streams or rank) or np.any(factored.signs < 0):
            raise InputError(
                f"{self.name} has streams={self._streams}, but {what} has a higher rank or is not "
                "positive semidefinite. Give set_precoder(V) one column for each stream."
            )

    def beamformer(self, h: ArrayLike | None = None) -> Array:
        """Return a beam v [antenna] with v v^H = Q, from the present value of Q.

        If Q has a higher rank than one, no such beam exists, and a `RankWarning` says so. The
        result is then the principal component of Q. With a channel `h`, it is Q h^H / sqrt(h Q h^H)
        instead, which keeps the power received through that channel.
        """
        columns = self._factored().columns()
        beam = np.zeros(self.antennas, dtype=complex)
        if h is not None:
            amplitudes = (self._row(h, "beamformer") @ columns)[0]
            if amplitudes.any():
                beam = columns @ amplitudes.conj() / np.linalg.norm(amplitudes)
        elif columns.size:
            left, values, _ = np.linalg.svd(columns, full_matrices=False)
            beam = left[:, 0] * values[0]
        power = np.linalg.norm(columns) ** 2
        if (dropped := power - np.linalg.norm(beam) ** 2) > DROPPED_POWER * power:
            warnings.warn(
                f"{self.name}.beamformer() drops {dropped / power:.3g} of the covariance's power, "
                "so it may not reach the model's objective. Use matrix(), or several beams.",
                RankWarning,
                stacklevel=2,
            )
        return beam


class _Declare:
    """The rule of a Covariance."""

    _streams = None

    def __init__(self, antennas: Any, streams: Any) -> None:
        self._antennas = _initializer(antennas)
        if streams is not None:
            self._streams = _initializer(streams)

    def __call__(self, block: CovarianceData, *_: Any) -> None:
        if self._streams is not None:
            block._streams = _count(block, self._streams, "streams")
        compact = getattr(block.parent_component(), "_compact", False)
        block._declare(_count(block, self._antennas, "antennas"), compact)


def _initializer(counts: Any) -> Any:
    if isinstance(counts, list | tuple | np.ndarray):
        counts = dict(enumerate(counts))
    return Initializer(counts, arg_not_specified=NOTSET)


def _count(block: CovarianceData, initializer: Any, name: str) -> int:
    try:
        count = initializer(block.parent_block(), block.index())
    except KeyError:
        raise InputError(f"{block.name}: `{name}` has no entry for this index.") from None
    count = value(count) if hasattr(count, "is_expression_type") else count
    if not isinstance(count, numbers.Real) or not float(count).is_integer() or count < 1:
        raise InputError(f"{block.name}: {name} must be a positive integer, not {count!r}.")
    return int(float(count))


def is_scalar(indexes: tuple[Any, ...]) -> bool:
    """Return whether a component with these index sets has just one member."""
    return not indexes or (indexes[0] is UnindexedComponent_set and len(indexes) == 1)


class Covariance(Block):
    """Transmit covariance matrices: `Covariance(*index_sets, antennas=...)`.

    `antennas` is a number, a mapping from the index, or a rule `(model, *index)`.
    """

    _ComponentDataClass = CovarianceData
    _takes_streams = False

    def __new__(cls, *indexes: Any, **kwds: Any) -> Any:
        if cls is Covariance:
            cls = ScalarCovariance if is_scalar(indexes) else IndexedCovariance
        return super().__new__(cls)

    def __init__(self, *indexes: Any, antennas: Any, **kwds: Any) -> None:
        streams = kwds.pop("streams", None) if self._takes_streams else None
        Block.__init__(self, *indexes, rule=_Declare(antennas, streams), **kwds)
        self._by_rule = callable(antennas) or callable(streams)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        """NumPy would take the indices for the entries."""
        raise InputError(f"{self.name} is no array. Use the gain(h) or entries() of a member.")

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        if self._by_rule:
            self._rule = None  # it has done its work, and a lambda would not pickle


class IndexedCovariance(Covariance, IndexedBlock):
    pass


class BuilderCovariance(IndexedCovariance):
    """Indexed by user and carrier; on a single carrier, by the user alone too."""

    _takes_streams = True

    def __init__(self, users: Any, carriers: Any, *, compact: bool, **counts: Any) -> None:
        self._compact = compact
        super().__init__(users, carriers, **counts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, numbers.Integral) and (index, 0) in self._data:
            if (index, 1) in self._data:
                raise KeyError(
                    f"{self.name} has several carriers; write {self.name}[{index}, carrier]."
                )
            index = index, 0
        return super().__getitem__(index)


class ScalarCovariance(CovarianceData, Covariance):
    def __init__(self, *indexes: Any, **kwds: Any) -> None:
        BlockData.__init__(self, component=self)
        Covariance.__init__(self, *indexes, **kwds)
        self._data[None] = self
        self._index = UnindexedComponent_index

    display = Block.display


class Interference(Expression):
    """Marks sums of received powers as the interference that misobb branches on.

    Declare it like a Pyomo `Expression`. Each member must be affine in the covariances.
    """

    def __new__(cls, *indexes: Any, **kwds: Any) -> Any:
        if cls is Interference:
            cls = ScalarInterference if is_scalar(indexes) else IndexedInterference
        return super().__new__(cls)

    def construct(self, data: Any = None) -> None:
        super().construct(data)
        self._rule = None  # it has done its work, and a lambda would not pickle


class IndexedInterference(Interference, IndexedExpression):
    pass


class ScalarInterference(Interference, ScalarExpression):
    pass
