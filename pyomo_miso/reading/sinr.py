"""The symbols of the link form: receivers, links, and utilities of scalars.

A link's signal and interference may at first be any expressions. The rewritings make them linear
in the covariances, but for a `Residual`, and the layout refuses a link whose SINR could be
negative.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.functions import Function, Scaled, ShortPacket, Sinr, Utility
from pyomo_miso.functions.base import Number, Parameter
from pyomo_miso.reading.affine import Affine, close, multiple_of, same
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.symbols import Mark, OfUplink, Range, Symbol, expanded

_HIGHEST_SINR = 1e150


class Dispersion(Function):
    """f(g) = sqrt(1 - (1 + g)^-2), the root of the channel dispersion.

    Only the reader has it, until it is joined with its rate or becomes a limit on its SINR.
    """

    name = "dispersion"

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.sqrt(-np.expm1(-2 * np.log1p(g)))

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return np.expm1(-np.log1p(-(value**2)) / 2)


class ShortPacketRate(Function):
    """f(g) = log(1 + g) - a sqrt(1 - (1 + g)^-2), without the clipping of `ShortPacket`.

    Only the reader has it. It is zero at g = 0, dips under zero, and then rises for good.
    """

    name = "short-packet rate"

    @staticmethod
    def concave(a: float) -> bool:
        return False

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.log1p(g) - a * Dispersion.value(g, a)

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return ShortPacket.inverse(value, a)

    @staticmethod
    def bottom(a: float) -> float:
        """Return the g of the dip's lowest point, where u^2 (u^2 - 1) = a^2 for u = 1 + g."""
        return math.expm1(math.log1p(2 * a * a / (1 + math.sqrt(1 + 4 * a * a))) / 2)


@dataclass(frozen=True, eq=False)
class Level(Symbol):
    """An interference over its noise. Receivers that have the same one share this symbol."""

    marks: tuple[Mark, ...] = ()  # the marked levels that it is a positive sum of, if any

    kind = "interference"

    def value(self, *arguments: float) -> float:
        return arguments[0]

    def range(self, *ranges: Range) -> Range:
        return ranges[0]

    def rebuilt(self, algebra: Algebra, *args: Affine) -> Affine:
        return _interference(algebra, args[0], ())


class Residual(OfUplink):
    """The interference that the user's MMSE receiver leaves, over the noise.

    Each argument is zero, or a positive multiple of a 1 x 1 matrix that no other argument has.
    """

    kind = "residual interference"

    def value(self, *arguments: float) -> float:
        return self.uplink.residual(self.user, arguments)

    def range(self, *ranges: Range) -> Range:
        return 0.0, math.inf  # without a finite range, it gets no auxiliary power


@dataclass(frozen=True, eq=False)
class Knots:
    """The parameter of a `Table`, wrapped so that it is compared by identity."""

    table: Array  # [row, knot]


class Receiver(Symbol):
    """The SINR signal / (1 + interference). Its second argument is zero, or one `Level`."""

    kind = "SINR"

    @property
    def signal(self) -> Affine:
        """The signal over the noise."""
        return self.args[0]

    @cached_property
    def level(self) -> Level | None:
        """The symbol of its interference, if it has any."""
        return cast(Level | None, next(iter(self.args[1].terms), None))

    @cached_property
    def interference(self) -> Affine:
        """The interference over the noise."""
        return self.level.args[0] if self.level else Affine()

    @cached_property
    def has_linear_signal(self) -> bool:
        """Whether its signal is linear in the covariances, or is a positive constant."""
        signal = self.signal
        return not signal.terms and (
            signal.constant == 0 if signal.linear else signal.constant >= 0
        )

    @cached_property
    def linear(self) -> bool:
        """Whether it has such a signal, and an interference that is linear in the covariances."""
        interference = self.interference
        return self.has_linear_signal and not (interference.terms or interference.constant)

    @cached_property
    def residual(self) -> Residual | None:
        """Its interference, if it is an MMSE receiver. Such a one is not `linear`."""
        symbol, factor = self.interference.single() or (None, 0.0)
        if not isinstance(symbol, Residual) or factor != 1 or self.interference.constant:
            return None
        is_own = self.has_linear_signal and self.signal.key() == symbol.args[symbol.user].key()
        return symbol if is_own else None

    @property
    def fits(self) -> bool:
        """Whether the link form can hold it as it is."""
        return self.linear or self.residual is not None

    def value(self, *arguments: float) -> float:
        signal, interference = arguments
        return signal / (1 + interference) if interference != -1 else math.nan

    def range(self, *ranges: Range) -> Range:
        (least_signal, most_signal), (least, most) = ranges
        if least <= -1:
            return -math.inf, math.inf
        lower = least_signal / (1 + (most if least_signal > 0 else least))
        return lower, most_signal / (1 + (least if most_signal > 0 else most))

    def rebuilt(self, algebra: Algebra, *args: Affine) -> Affine:
        return _receiver(algebra, *args)


@dataclass(frozen=True, eq=False)
class Link(Symbol):
    """f(min(g, top)), where the argument g is a positive multiple of one `Receiver`."""

    f: type[Function] = Sinr
    parameter: float | Knots = 0.0
    top: float = math.inf

    kind = "link"

    @property
    def parameters(self) -> tuple[object, ...]:
        return self.f, self.parameter, self.top

    @property
    def a(self) -> Parameter:
        """Its parameter, as its function takes it."""
        return self.parameter.table if isinstance(self.parameter, Knots) else self.parameter

    @cached_property
    def receiver(self) -> Receiver:
        """The receiver whose SINR it is a function of."""
        return cast(Receiver, next(iter(self.args[0].terms)))

    @cached_property
    def gain(self) -> float:
        """The multiple of that SINR."""
        return self.args[0].terms[self.receiver]

    def value(self, *arguments: float) -> float:
        with np.errstate(all="ignore"):
            return float(self.f.value(np.float64(min(arguments[0], self.top)), self.a))

    def range(self, *ranges: Range) -> Range:
        lower, upper = ranges[0]
        if self.f is Sinr:
            return self.value(lower), self.value(upper)
        if lower < 0:
            return -math.inf, math.inf
        most = self.value(min(upper, _HIGHEST_SINR))
        if upper > _HIGHEST_SINR and most != self.value(_HIGHEST_SINR / 2):
            most = math.inf
        if self.f is ShortPacketRate:
            bottom = max(lower, ShortPacketRate.bottom(self.a))
            return self.value(bottom), max(most, self.value(lower))
        return self.value(lower), most

    def least_sinr(self, worth: float) -> float:
        """Return the least SINR of its receiver at which it is worth this much, or else inf."""
        if worth <= self.value(0.0):
            return 0.0
        if worth > self.value(_HIGHEST_SINR):
            return math.inf
        with np.errstate(all="ignore"):
            return float(self.f.inverse(np.float64(worth), self.a)) / self.gain


@dataclass(frozen=True, eq=False)
class UtilityOf(Symbol):
    """x^(1 - alpha) / (1 - alpha), or log x at alpha = 1, for one nonnegative scalar x."""

    alpha: float = 1.0

    kind = "utility"

    @property
    def parameters(self) -> tuple[object, ...]:
        return (self.alpha,)

    def value(self, *arguments: float) -> float:
        with np.errstate(all="ignore"):
            return float(Utility.value(np.float64(arguments[0]), self.alpha))

    def range(self, *ranges: Range) -> Range:
        return self.value(ranges[0][0]), self.value(ranges[0][1])


class SharedRate(Symbol):
    """x log(1 + s / (x + i)), for a scalar time share x, a signal s and an interference i."""

    kind = "time share"

    def value(self, *arguments: float) -> float:
        share, signal, interference = arguments
        with np.errstate(all="ignore"):
            return float(share * np.log1p(np.float64(signal) / (share + interference)))

    def range(self, *ranges: Range) -> Range:
        share, signal, interference = ranges
        if min(signal[0], interference[0]) < 0:
            return -math.inf, math.inf
        return 0.0, self.value(share[1], signal[1], 0.0)


class Ratio(NamedTuple):
    """A signal over a base, which is at least a positive noise."""

    signal: Affine
    base: Affine
    noise: float | None = None  # by default, the constant of the base


def receiver_for(algebra: Algebra, ratio: Ratio) -> Affine:
    """Return the ratio as a positive multiple of one receiver, which is new only if it must be."""
    signal, base, noise = ratio
    noise = noise or base.constant
    marks = tuple(symbol for symbol in base.terms if isinstance(symbol, Mark))
    if len(marks) < base.count or noise != base.constant or any(c < 0 for c in base.terms.values()):
        marks = ()
    body = expanded(base).without_constant() + (base.constant - noise)
    interference = _interference(algebra, body / noise, marks)
    return _receiver(algebra, expanded(signal) / noise, interference)


def link_for(algebra: Algebra, sinr: Affine, term: Scaled, top: float = math.inf) -> Affine:
    """Return a term of an SINR as an expression in one link.

    Args:
        algebra: It makes the symbol.
        sinr: A positive multiple of one receiver.
        term: The function, and how it is scaled and shifted.
        top: The SINR counts only up to where its multiple in the term reaches this.
    """
    link = algebra.atom(Link, (sinr * float(term.gain),), term.function, term.parameter, top)
    return link * float(term.factor) + float(term.shift)


def links_in(affine: Affine) -> dict[Link, float]:
    """Return the links among an expression's terms, with their coefficients."""
    return {symbol: c for symbol, c in affine.terms.items() if isinstance(symbol, Link)}


def single_link(affine: Affine) -> tuple[Link, float] | None:
    """Return the link and its coefficient, if that is all an expression has beside a constant."""
    term = affine.single()
    return (term[0], term[1]) if term and isinstance(term[0], Link) else None


def _interference(algebra: Algebra, body: Affine, marks: tuple[Mark, ...]) -> Affine:
    if not (body.count or body.constant):
        return Affine()
    alike = algebra.alike(Level, (body,))
    for known in alike:
        if same(body, known.args[0]):
            return Affine.of(known)
    alike.append(Level(algebra.where, (body,), marks))
    return Affine.of(alike[-1])


def _receiver(algebra: Algebra, signal: Affine, interference: Affine) -> Affine:
    alike = algebra.alike(Receiver, (signal, interference))
    for known in alike:
        other = known.args[0]
        multiple = multiple_of(other, signal) if other.count else float(same(other, signal))
        if multiple and multiple > 0 and close(multiple * other.constant, signal.constant):
            return Affine.of(known) * multiple
    alike.append(Receiver(algebra.where, (signal, interference)))
    return Affine.of(alike[-1])
