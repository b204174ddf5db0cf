"""Find which way a program pushes each symbol, also inside other symbols.

A symbol is pushed UP if raising it, with all else fixed, keeps a feasible point feasible and makes
it worth no less. A rewriting may then let a variable stand in for it that can lie under it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

from pyomo_miso.functions import FairRate, Rate, ShortPacket, Sinr, Utility
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.sinr import (
    Level,
    Link,
    Receiver,
    SharedRate,
    ShortPacketRate,
    UtilityOf,
)
from pyomo_miso.reading.symbols import (
    Abs,
    Exp,
    Log,
    Mark,
    MseOf,
    Power,
    Product,
    Quotient,
    RateOf,
    Symbol,
)

_ROUNDING = 1e-12
"""A short-packet rate at its own zero can be this far under zero, in nats."""
_PUSHES: "WeakKeyDictionary[Program, Pushes]" = WeakKeyDictionary()


UP = 1
DOWN = -1
BOTH = 0
"""The ways in which a program can push a term. An equation pushes its terms both ways."""


class Occurrence(NamedTuple):
    """A symbol that is a term of the objective, of its denominator or of a row."""

    symbol: Symbol
    push: int


def push_of(row: Row) -> int:
    """Return the way in which a row pushes its body."""
    return math.isfinite(row.lower) - math.isfinite(row.upper)


def pushed_expressions(program: Program) -> Iterator[tuple[Affine, int]]:
    """Yield the objective, any denominator and the rows' bodies, each with its push."""
    yield program.objective, UP
    if program.denominator is not None:
        yield program.denominator, DOWN
    for row in program.rows:
        yield row.body, push_of(row)


def occurrences(program: Program) -> list[Occurrence]:
    """Return the distinct terms of the program's own expressions, without nested symbols."""
    found = {
        Occurrence(symbol, push if coefficient > 0 else -push): None
        for affine, push in pushed_expressions(program)
        for symbol, coefficient in affine.terms.items()
    }
    return list(found)


def pushes_of(program: Program) -> "Pushes":
    """Return a program's pushes, which remember what they have worked out."""
    if program not in _PUSHES:
        _PUSHES[program] = Pushes(program)
    return _PUSHES[program]


class Pushes:
    """The pushes in one program. Each is a set of UP and DOWN."""

    def __init__(self, program: Program) -> None:
        self._extent = extent_of(program)
        self._direct: dict[Symbol, set[int]] = defaultdict(set)
        self._holders: dict[Symbol, list[tuple[Symbol, int, float]]] = defaultdict(list)
        """For each symbol, the functions that hold it, with the argument and its coefficient."""
        self._nested: dict[Symbol, set[int]] = {}
        for symbol, push in occurrences(program):
            self._direct[symbol] |= {UP, DOWN} if push == BOTH else {push}
        for symbol in program.symbols:
            for place, arg in enumerate(symbol.args):
                for inner, coefficient in arg.terms.items():
                    self._holders[inner].append((symbol, place, coefficient))

    def on(self, symbol: Symbol) -> set[int]:
        """Return all pushes on a symbol."""
        return self._direct[symbol] | self.nested(symbol)

    def nested(self, symbol: Symbol) -> set[int]:
        """Return the pushes on a symbol through the functions that have it in an argument."""
        if symbol not in self._nested:
            self._nested[symbol] = {
                push if coefficient > 0 else -push
                for holder, place, coefficient in self._holders[symbol]
                for push in self._on_argument(holder, place)
            }
        return self._nested[symbol]

    def _on_argument(self, symbol: Symbol, place: int) -> set[int]:
        slope = self._slope(symbol, place)
        found = {slope * push for push in self.on(symbol)} if slope else {UP, DOWN}
        has_domain = isinstance(symbol, Log) or (isinstance(symbol, Power) and symbol.exponent % 1)
        if has_domain and UP not in found and self._sign(symbol, 0) <= 0:
            found.add(UP)  # the argument must not fall under zero
        return found

    def _slope(self, symbol: Symbol, place: int) -> int:
        """Return 1 if the symbol rises with this argument, -1 if it falls, and else 0."""
        if isinstance(symbol, Mark | Log | Exp | Level | UtilityOf):
            return 1
        if isinstance(symbol, Power):
            monotone = symbol.exponent % 1 or self._sign(symbol, 0) > 0
            return (1 if symbol.exponent > 0 else -1) if monotone else 0
        if isinstance(symbol, Product):
            return self._sign(symbol, 1 - place)
        if isinstance(symbol, Quotient) and self._sign(symbol, 1) > 0:
            return 1 if place == 0 else -self._sign(symbol, 0)
        if isinstance(symbol, RateOf | MseOf) and min(self._sign(symbol, k) for k in (0, 1)) > 0:
            return 1 if (place == 0) == isinstance(symbol, RateOf) else -1
        if isinstance(symbol, SharedRate):
            return 1 if place < 2 else -1
        if isinstance(symbol, Abs):
            return int(place == 0)
        if isinstance(symbol, Receiver):
            return 1 if place == 0 else -1 if symbol.linear else -self._sign(symbol, 0)
        if isinstance(symbol, Link) and symbol.f is not ShortPacketRate:
            # The layout proves that a linear receiver's SINR is not negative.
            rises = symbol.receiver.linear or rises_on_whole_domain(symbol)
            return int(rises or self._sign(symbol, 0) > 0)
        return 0

    def _sign(self, symbol: Symbol, place: int) -> int:
        """Return 1 if this argument is never negative, -1 if it is never positive, and else 0."""
        lower, upper = self._extent.of(symbol.args[place])
        if lower >= (-_ROUNDING if _has_short_packet(symbol) else 0.0):
            return 1
        return -1 if upper <= 0 else 0


def rises_on_whole_domain(link: Link) -> bool:
    """Return whether a link's function rises even where its SINR is negative, if it has a value."""
    if link.f in (Utility, FairRate):
        return bool(link.a == 1 or link.a % 1)
    return link.f in (Sinr, Rate, ShortPacket)


def _has_short_packet(symbol: Symbol) -> bool:
    if isinstance(symbol, Link) and symbol.f is ShortPacketRate:
        return True
    return any(_has_short_packet(inner) for arg in symbol.args for inner in arg.terms)
