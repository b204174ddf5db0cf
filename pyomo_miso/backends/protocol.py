"""What a conic backend is given and what it answers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Protocol

from pyomo_miso.base.arrays import Array

if TYPE_CHECKING:  # importing SciPy would make Pyomo import much more of it
    from scipy.sparse import csc_matrix


@dataclass(frozen=True)
class Cones:
    """A product of cones, in the order of the rows."""

    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    """Lengths of (t, x) with |x| <= t."""
    hermitian: tuple[int, ...] = ()
    """Sizes n of PSD matrices, n*n rows each: the lower triangle column by column, a diagonal
    entry as it is, any other as sqrt(2) times its real and then its imaginary part."""
    exponential: int = 0
    """The number of triples (x, y, z) with y exp(x / y) <= z."""
    power: tuple[float, ...] = ()
    """Exponents a of triples (x, y, z) with x^a y^(1-a) >= |z|."""


@dataclass(frozen=True)
class ConicSolution:
    """Nothing here is trusted: y suggests multipliers and x suggests a point."""

    status: Literal["solved", "infeasible", "unbounded", "unfinished"]
    x: Array
    """The primal solution, or the improving ray when unbounded."""
    y: Array
    """In the dual cone with A^T y + c = 0; when infeasible, with A^T y = 0 and b . y < 0."""


@dataclass(frozen=True)
class ConicProgram:
    """Minimise c . x subject to b - A x in `cones`."""

    c: Array
    A: "csc_matrix"
    b: Array
    cones: Cones
    tolerance: float = 1e-6
    """The accuracy that is needed."""
    time_limit: float | None = None
    """Seconds."""
    start: ConicSolution | None = None
    """The solution of a similar program of the same shape."""
    scaled: bool = False
    """The data and the solution are already of order 1."""


class Backend(Protocol):
    """A conic solver. With `threads` above 1, `solve` is called from several threads at once."""

    def solve(self, program: ConicProgram) -> ConicSolution: ...
