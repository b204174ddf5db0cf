"""The symbols that a model's expressions are affine in. Each kind of symbol is a class.

Symbols never change, and are compared by identity. `Algebra` makes the functions among them, and
gives the same symbol for the same function.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_miso.base.arrays import Array, Factored, entries_of, from_entries
from pyomo_miso.functions import atoms
from pyomo_miso.modeling.components import CovarianceData
from pyomo_miso.modeling.nodes import phased_channel
from pyomo_miso.modeling.phases import Tunable
from pyomo_miso.modeling.uplink import Uplink
from pyomo_miso.reading import spectra
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.scenarios.panels import Panel

if TYPE_CHECKING:
    from pyomo_miso.reading.algebra import Algebra

Range = tuple[float, float]
_SERIALS = itertools.count()


@dataclass(frozen=True, eq=False)
class Matrix:
    """A PSD matrix: one of the model's covariances, or one that a rewriting has added."""

    name: str
    size: int
    block: CovarianceData | None = None  # the model's component, if it is one
    power: "Scalar | None" = None  # the model's scalar, if it is a 1 x 1 matrix for that

    @property
    def streams(self) -> int | None:
        """The highest rank that it may have, or None for any."""
        return None if self.block is None else self.block._streams

    @property
    def is_beamformer(self) -> bool:
        """Whether it must have rank one, as the covariance of a `Beamformer` must."""
        return self.streams == 1

    @cached_property
    def entries(self) -> list["MatrixEntry"]:
        """Its real entries, in the order of `arrays.entries_of`."""
        return [MatrixEntry(self, index) for index in range(self.size**2)]

    def entry(self, index: int = 0) -> Affine:
        """Return one of the `entries` as an expression."""
        return Affine(linear={self.entries[index]: 1.0})


@dataclass(slots=True, eq=False)
class MatrixEntry:
    """One real entry of a matrix."""

    matrix: Matrix
    index: int

    @property
    def trace(self) -> float:
        """Its value at the identity. A diagonal entry starts a column of the lower triangle."""
        remaining = self.matrix.size**2 - self.index
        return float(math.isqrt(remaining) ** 2 == remaining)


Entry = MatrixEntry  # its name in the pickled results of version 0.1.0


@dataclass(slots=True, eq=False)
class Gain:
    """trace(A Q) as one symbol and not entry by entry, as for a `Beamformer` or a large Q."""

    matrix: Matrix
    factored: Factored | None  # A; None for the identity
    index: ClassVar[int] = -1

    @property
    def is_power(self) -> bool:
        """Whether A is PSD."""
        return self.factored is None or bool((self.factored.signs > 0).all())

    @property
    def trace(self) -> float:
        """The trace of A, or 1 for the identity."""
        if self.factored is None:
            return 1.0
        return float(self.factored.signs @ (abs(self.factored.rows) ** 2).sum(1))


class FreePart(NamedTuple):
    """The elements or groups of one component that are not fixed."""

    block: Tunable
    panel: Panel  # over the free coefficients only
    is_free: Array  # [coefficient of the whole component]
    variables: tuple["Scalar", ...]  # the free ones, kind by kind

    def coefficients(self, scalars: Mapping["Scalar", float]) -> Array:
        """Return its free coefficients at these values of its variables."""
        numbers = np.array([scalars[variable] for variable in self.variables], dtype=float)
        return self.block._coefficients_of(numbers.reshape(-1, self.panel.size))


@dataclass(frozen=True, eq=False)
class Hardware:
    """The surfaces and phase shifters that have free coefficients in a model's channels."""

    parts: tuple[FreePart, ...]

    @property
    def name(self) -> str:
        """Their names, for messages."""
        return ", ".join(block.name for block in self.blocks)

    @property
    def blocks(self) -> tuple[Tunable, ...]:
        return tuple(part.block for part in self.parts)

    @property
    def panels(self) -> tuple[Panel, ...]:
        """One for each block, over its free coefficients only."""
        return tuple(part.panel for part in self.parts)

    @cached_property
    def variables(self) -> tuple["Scalar", ...]:
        """The scalars behind the free coefficients."""
        return tuple(variable for part in self.parts for variable in part.variables)

    def coefficients(self, scalars: Mapping["Scalar", float]) -> Array:
        """Return the coefficients of all panels, in one vector, at these values of `variables`."""
        return np.concatenate([part.coefficients(scalars) for part in self.parts])

    def scalars(self, coefficients: Array) -> dict["Scalar", float]:
        """Return the values of `variables` that give these coefficients."""
        ends = np.cumsum([panel.size for panel in self.panels])
        pairs = zip(self.blocks, np.split(coefficients, ends[:-1]), strict=True)
        numbers = np.concatenate([block._numbers_of(own).ravel() for block, own in pairs])
        return dict(zip(self.variables, numbers.tolist(), strict=True))


@dataclass(slots=True, eq=False)
class SurfaceGain(Gain):
    """h Q h^H for a channel h that is affine in some hardware. Only the designed form has it.

    Its `factored` is at least h^H h at all settings, so a range that is computed from that is true.
    The walker sets the other fields at its end. Gains with the same channel share their `paths`.
    """

    surface: Hardware = field(init=False)
    paths: Array = field(init=False)  # [1 + coefficient, antenna] the direct one first
    conjugated: tuple[bool | None, ...] = field(init=False)  # [panel] None if h does not hold it

    def at(self, scalars: Mapping["Scalar", float]) -> Factored:
        """Return h^H h at these values of the hardware's variables."""
        coefficients = [part.coefficients(scalars) for part in self.surface.parts]
        return phased_channel(self.paths, coefficients, self.conjugated)


@dataclass(frozen=True, eq=False)
class Symbol:
    """A scalar variable, or a function of some affine arguments."""

    name: str  # that of the variable or the mark, or of the component that it was first met in
    args: tuple[Affine, ...] = ()
    serial: int = field(default_factory=_SERIALS.__next__, init=False)
    """It is larger than those of all symbols in the arguments, and it fixes the order of sets."""

    kind: ClassVar[str]
    """Its name in messages, and in the general form's table of functions."""

    @cached_property
    def only_of_marks(self) -> bool:
        """Whether it depends on the variables only through marked interference levels."""
        return all(map(has_only_marks, self.args))

    @cached_property
    def depth(self) -> int:
        """How many symbols are nested in it at the most, itself included."""
        return 1 + max((inner.depth for arg in self.args for inner in arg.terms), default=0)

    @property
    def parameters(self) -> tuple[object, ...]:
        """The fields of its subclass that, with the arguments, tell it from others."""
        return ()

    def function(self) -> atoms.AtomFunction:
        """Return its function in the general form."""
        return atoms.FUNCTIONS[self.kind](0.0)

    def value(self, *arguments: float) -> float:
        """Return its value at these values of the arguments, or NaN outside its domain."""
        return self.function().value(*arguments)

    def range(self, *ranges: Range) -> Range:
        """Return a range that holds its value, if its arguments lie in these ranges."""
        return self.function().range(*ranges)

    def rebuilt(self, algebra: "Algebra", *args: Affine) -> Affine:
        """Return the same function of other arguments, in the algebra's usual spelling."""
        if not any(arg.count for arg in args):
            return Affine(self.value(*(arg.constant for arg in args)))
        return algebra.atom(type(self), args, *self.parameters)


@dataclass(frozen=True, eq=False)
class Scalar(Symbol):
    """A real variable. Its bounds belong to the program."""

    variable: VarData | None = None  # None for one that the reader has added
    binary: bool = False
    stretch: float = 0.0
    """If it is positive, the scalar is stretch * (1 - variable)."""

    kind = "scalar"
    only_of_marks = False

    def from_variable(self, number: float) -> float:
        """Return the scalar's value for this value of the variable."""
        return self.stretch * (1 - number) if self.stretch else number

    def to_variable(self, number: float) -> float:
        """Return the variable's value. Near 1 it is rounded down, as a big M would magnify that."""
        if not self.stretch:
            return number
        value = 1 - number / self.stretch
        return value if self.from_variable(value) >= number else math.nextafter(value, -math.inf)


class Mark(Symbol):
    """A marked interference. Its argument has no constant."""

    kind = "level"
    only_of_marks = True

    def rebuilt(self, algebra: "Algebra", *args: Affine) -> Affine:
        return algebra.mark(args[0], self.name)


class Log(Symbol):
    """log(x)."""

    kind = "log"

    def rebuilt(self, algebra: "Algebra", *args: Affine) -> Affine:
        return algebra.log(*args)


class Exp(Symbol):
    """exp(x)."""

    kind = "exp"


@dataclass(frozen=True, eq=False)
class Power(Symbol):
    """x to a constant power other than 0 and 1."""

    exponent: float = 0.0

    kind = "power"

    @property
    def parameters(self) -> tuple[object, ...]:
        return (self.exponent,)

    def function(self) -> atoms.AtomFunction:
        return atoms.FUNCTIONS[self.kind](self.exponent)

    def rebuilt(self, algebra: "Algebra", *args: Affine) -> Affine:
        return algebra.power(args[0], self.exponent)


class Product(Symbol):
    """x y. If one factor has only marks, it is y."""

    kind = "product"

    def rebuilt(self, algebra: "Algebra", *args: Affine) -> Affine:
        return algebra.multiply(*args)


class Quotient(Symbol):
    """x / y, where neither is a constant."""

    kind = "product"  # the general form has it as x times the reciprocal of y

    def value(self, *arguments: float) -> float:
        return arguments[0] * atoms.Power(-1).value(arguments[1])

    def range(self, *ranges: Range) -> Range:
        return self.function().range(ranges[0], atoms.Power(-1).range(ranges[1]))

    def rebuilt(self, algebra: "Algebra", *args: Affine) -> Affine:
        return algebra.divide(*args)


class RateOf(Symbol):
    """log(1 + s / d), for a signal s and a marked noise plus interference d."""

    kind = "rate"


class MseOf(Symbol):
    """d / (d + s), with the same arguments."""

    kind = "mse"


@dataclass(frozen=True, eq=False)
class OfUplink(Symbol):
    """A function of all users' powers, which belongs to one user of an uplink."""

    uplink: Uplink = Uplink(np.zeros((0, 0)))
    user: int = 0

    @property
    def parameters(self) -> tuple[object, ...]:
        return self.uplink, self.user


class MmseOf(OfUplink):
    """The user's SINR. No rewriting looks into it, until `MmseReceivers` gives it a receiver."""

    kind = "MMSE SINR"

    def value(self, *arguments: float) -> float:
        return self.uplink.sinr(self.user, arguments)

    def range(self, *ranges: Range) -> Range:
        return 0.0, max(ranges[self.user][1], 0.0) * self.uplink.strength(self.user)


class Abs(Symbol):
    """|x|. The first argument is a helper variable that rows hold over x and -x, the second x."""

    kind = "abs"

    def value(self, *arguments: float) -> float:
        return abs(arguments[1])

    def range(self, *ranges: Range) -> Range:
        return 0.0, max(map(abs, ranges[1]))


class OfMatrix(Symbol):
    """A function of a Hermitian matrix, whose arguments are as in `arrays.entries_of`."""

    of_matrix: ClassVar[Callable[[Array], float]]

    def value(self, *arguments: float) -> float:
        if not math.isfinite(sum(arguments)):
            return math.nan
        return type(self).of_matrix(from_entries(np.array(arguments, dtype=float)))

    def range(self, *ranges: Range) -> Range:
        return -math.inf, math.inf


class Eigenvalue(OfMatrix):
    """The smallest eigenvalue."""

    kind = "eigenvalue"
    of_matrix = spectra.smallest_eigenvalue

    @cached_property
    def on_diagonal(self) -> list[bool]:
        """For each argument, whether it is an entry of the diagonal."""
        return [bool(entry) for entry in entries_of(np.eye(math.isqrt(len(self.args))))]


class InverseTrace(OfMatrix):
    """The trace of the inverse."""

    kind = "trace_inverse"
    of_matrix = spectra.trace_inverse


class MatrixRate(OfMatrix):
    """log det(D + S) - log det(D). The arguments are the entries of S, and then those of D.

    S has no constant, and that of D is positive definite. A lone log_det has a constant D.
    """

    kind = "log_det"

    @property
    def signal(self) -> tuple[Affine, ...]:
        """The entries of S."""
        return self.args[: len(self.args) // 2]

    @property
    def base(self) -> tuple[Affine, ...]:
        """The entries of D."""
        return self.args[len(self.args) // 2 :]

    def value(self, *arguments: float) -> float:
        if not math.isfinite(sum(arguments)):
            return math.nan
        return spectra.rate(*from_entries(np.reshape(arguments, (2, -1))))


def has_only_marks(affine: Affine) -> bool:
    """Return whether an expression depends on the variables only through marked levels."""
    return not affine.linear and all(symbol.only_of_marks for symbol in affine.terms)


def is_linear(affine: Affine) -> bool:
    """Return whether an expression is affine in the covariances and the scalars."""
    return all(isinstance(symbol, Scalar | Mark) for symbol in affine.terms)


def symbols_under(affines: Iterable[Affine]) -> list[Symbol]:
    """Return the symbols in these expressions at any depth, with arguments before functions."""
    found: set[Symbol] = set()
    pending = list(affines)
    while pending:
        for symbol in pending.pop().terms:
            if symbol not in found:
                found.add(symbol)
                pending += symbol.args
    return sorted(found, key=lambda symbol: symbol.serial)


def expanded(affine: Affine) -> Affine:
    """Return an expression with each marked level among its terms written out."""
    levels = {s: c for s, c in affine.terms.items() if isinstance(s, Mark)}
    if not levels:
        return affine
    return total([affine.without(levels), *(level.args[0] * c for level, c in levels.items())])


def factor_pairs(symbol: Symbol) -> list[tuple[Affine, Affine]]:
    """Return the two factors of a product in both orders, or nothing for any other symbol."""
    if not isinstance(symbol, Product):
        return []
    x, y = symbol.args
    return [(x, y), (y, x)]


def reciprocal_of(affine: Affine) -> Affine | None:
    """Return D if the expression is a multiple of 1 / D, and else None."""
    term = affine.single()
    if term and not affine.constant and isinstance(term[0], Power) and term[0].exponent == -1:
        return term[0].args[0]
    return None


def is_switch(affine: Affine) -> bool:
    """Return whether all terms of an expression are binary variables."""
    return not affine.linear and all(isinstance(s, Scalar) and s.binary for s in affine.terms)
