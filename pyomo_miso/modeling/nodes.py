"""The expression nodes of a Covariance. No other solver knows them, so each refuses the model."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import NumericExpression, SumExpression

from pyomo_miso.base.arrays import Array, Factored, from_entries
from pyomo_miso.modeling.values import ValuedBlock


class _Node(NumericExpression):
    __slots__ = () if hasattr(NumericExpression, "_args_") else ("_args_",)  # by Pyomo version
    PRECEDENCE = None

    def __init__(self, args: Sequence[VarData]) -> None:
        self._args_ = tuple(args)

    @property
    def args(self) -> tuple[VarData, ...]:
        return self._args_

    def nargs(self) -> int:
        return len(self._args_)

    def _to_string(self, values: Sequence[str], verbose: bool, smap: object) -> str:
        return f"{self.getname()}({values[0]}{', ...' * (len(values) > 1)})"


class RealPart(SumExpression):
    """A real expression that can pass for a complex one, as in numpy.trace(R @ Q).real."""

    __slots__ = ()
    imag = 0.0

    def conj(self) -> "RealPart":
        return self

    conjugate = conj
    real = property(conj)


def _spectrum(entries: Sequence[float]) -> Array:
    return np.linalg.eigvalsh(from_entries(np.array(entries, dtype=float)))


def _trace_inverse(entries: Sequence[float]) -> float:
    spectrum = _spectrum(entries)
    return float((1 / spectrum).sum()) if spectrum[0] > 0 else np.inf


class NonlinearNode(_Node):
    """A function that is no polynomial of its arguments."""

    __slots__ = ()

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> int | None:
        return 0 if all(degree == 0 for degree in result) else None


class TraceInverse(NonlinearNode):
    """The trace of the inverse of the positive definite matrix whose entries are the arguments."""

    __slots__ = ()

    def getname(self, *args: object, **kwds: object) -> str:
        return "trace_inverse"

    def _apply_operation(self, result: Sequence[float]) -> float:
        return _trace_inverse(result)


class LogDet(NonlinearNode):
    """The logarithm of the determinant of the positive definite matrix with these entries."""

    __slots__ = ()

    def getname(self, *args: object, **kwds: object) -> str:
        return "log_det"

    def _apply_operation(self, result: Sequence[float]) -> float:
        try:
            root = np.linalg.cholesky(from_entries(np.array(result, dtype=float)))
        except np.linalg.LinAlgError:
            raise ValueError("the matrix in log_det is not positive definite") from None
        return float(2 * np.log(root.diagonal().real).sum())


class CovarianceEigenvalue(NonlinearNode):
    """The smallest eigenvalue of a matrix. The arguments are its entries, or its handle."""

    __slots__ = ()

    def getname(self, *args: object, **kwds: object) -> str:
        return "smallest_eigenvalue"

    def _apply_operation(self, result: Sequence[float]) -> float:
        block = self.args[0].parent_block() if isinstance(self.args[0], VarData) else None
        if isinstance(block, ValuedBlock) and block._handle() is self.args[0]:
            return float(np.linalg.eigvalsh(block.matrix())[0])
        return float(_spectrum(result)[0])


class CovarianceGain(_Node):
    """trace(A Q) for the Covariance that the argument belongs to. None is the identity."""

    __slots__ = ("factored",)

    def __init__(self, args: Sequence[VarData], factored: Factored | None) -> None:
        super().__init__(args)
        self.factored = factored

    def create_node_with_local_data(
        self, args: Sequence[VarData], classtype: type | None = None
    ) -> "CovarianceGain":
        return CovarianceGain(args, self.factored)

    def getname(self, *args: object, **kwds: object) -> str:
        return "trace" if self.factored is None or len(self.factored.signs) != 1 else "gain"

    def _is_fixed(self, values: Sequence[bool]) -> bool:
        return bool(self.args[0].parent_block()._all_fixed())

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> int:
        return int(not self._is_fixed(()))

    def _apply_operation(self, result: Sequence[float]) -> float:
        return gain_of(self.factored, self.args[0].parent_block()._factored())


class PhasedGain(_Node):
    """h Q h^H for a channel h that is affine in some surfaces or phase shifters.

    The arguments are one variable of the Covariance, and one of each of those components.
    """

    __slots__ = ("paths", "conjugated")

    def __init__(self, args: Sequence[VarData], paths: Array, conjugated: tuple[bool, ...]) -> None:
        super().__init__(args)
        self.paths = paths  # [1 + coefficient, antenna] the direct one first
        self.conjugated = conjugated  # for each component; in earlier pickles it is one bool

    def held(self) -> dict[Any, bool]:
        """Return the components in h, and for each whether h holds its conjugate."""
        blocks = (variable.parent_block() for variable in self.args[1:])
        return dict(zip(blocks, np.ravel(self.conjugated).tolist(), strict=True))

    def channel(self, coefficients: Callable[[Any], Array]) -> Factored:
        """Return h^H h, for a function that gives each component's coefficients."""
        return phased_channel(
            self.paths, list(map(coefficients, self.held())), self.held().values()
        )

    def create_node_with_local_data(
        self, args: Sequence[VarData], classtype: type | None = None
    ) -> "PhasedGain":
        return PhasedGain(args, self.paths, self.conjugated)

    def getname(self, *args: object, **kwds: object) -> str:
        return "gain"

    def _is_fixed(self, values: Sequence[bool]) -> bool:
        variables = (variable for block in self.held() for variable in block._variables())
        return bool(self.args[0].parent_block()._all_fixed()) and all(v.fixed for v in variables)

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> int | None:
        return 0 if self._is_fixed(()) else None

    def _apply_operation(self, result: Sequence[float]) -> float:
        channel = self.channel(lambda block: block._coefficients())
        return gain_of(channel, self.args[0].parent_block()._factored())


def phased_channel(
    paths: Array, coefficients: Sequence[Array], conjugated: Iterable[bool | None]
) -> Factored:
    """Return h^H h for the channel that `paths` give at these coefficients of some components."""
    pairs = zip(coefficients, conjugated, strict=True)
    factors = np.concatenate([own.conj() if is_conjugated else own for own, is_conjugated in pairs])
    return Factored((paths[0] + factors @ paths[1:])[None], np.ones(1))


def gain_of(matrix: Factored | None, covariance: Factored) -> float:
    """trace(A Q)."""
    if matrix is None:
        return float(covariance.signs @ (abs(covariance.rows) ** 2).sum(1))
    powers: Array = abs(matrix.rows @ covariance.rows.conj().T) ** 2
    return float(matrix.signs @ powers @ covariance.signs)
