"""Find the one variable that a symbol depends on, and enclose it as a function of that.

A *variable* here is an expression without a constant: one SINR, a received power, a scalar, or
any sum that a function has as its whole argument.
"""

import math

from pyomo_miso.functions import FairRate, NegativeMse, Rate, ShortPacket, Sinr, Utility
from pyomo_miso.reading.affine import Affine, multiple_of
from pyomo_miso.reading.sinr import Dispersion, Link, ShortPacketRate
from pyomo_miso.reading.symbols import Exp, Log, Power, Product, Quotient, Scalar, Symbol, expanded
from pyomo_miso.reading.tables.intervals import Enclosure


class NoEnclosure(Exception):
    """The function holds a link for which no interval arithmetic has been written."""


def variable_of(symbol: Symbol) -> Affine | None:
    """Return the variable that a function depends on, or None if it has several."""
    if isinstance(symbol, Link):
        receiver = symbol.receiver
        is_power = receiver.linear and receiver.signal.linear and not receiver.level
        return receiver.signal if is_power else Affine.of(receiver)
    if isinstance(symbol, Log | Exp | Power | Product | Quotient):
        return _shared([_variable_in(arg) for arg in symbol.args])
    return None


def _variable_in(affine: Affine) -> Affine:
    plain, functions = _parts(affine)
    variables = [variable_of(symbol) for symbol in functions]
    shared = _shared([plain, *variables] if plain.count else variables)
    return shared or expanded(affine).without_constant()


def _parts(affine: Affine) -> tuple[Affine, dict[Symbol, float]]:
    """Return an expression's terms in scalars and covariances, and those in functions."""
    affine = expanded(affine)
    functions = {s: c for s, c in affine.terms.items() if not isinstance(s, Scalar)}
    return affine.without(functions).without_constant(), functions


def _shared(variables: list[Affine | None]) -> Affine | None:
    first = variables[0]
    if first and all(other and multiple_of(first, other) for other in variables):
        return first
    return None


def enclose(affine: Affine, variable: Affine, x: Enclosure) -> Enclosure:
    """Return the enclosure of an expression in one variable, from that of the variable, `x`.

    Raises:
        NoEnclosure: It holds a link of an unknown function.
    """
    affine = expanded(affine)
    multiple = multiple_of(variable, affine)
    if multiple:
        return x * multiple + affine.constant
    plain, functions = _parts(affine)
    parts = [_of_symbol(symbol, variable, x) * c for symbol, c in functions.items()]
    if plain.count:
        parts.append(enclose(plain, variable, x))
    return sum(parts[1:], parts[0]) + affine.constant


def _of_symbol(symbol: Symbol, variable: Affine, x: Enclosure) -> Enclosure:
    if isinstance(symbol, Link):
        own = variable_of(symbol)
        assert own
        g = enclose(own, variable, x) * symbol.gain
        return _of_link(symbol, g if symbol.top == math.inf else g.at_most(symbol.top))
    first, *others = (enclose(arg, variable, x) for arg in symbol.args)
    if isinstance(symbol, Power):
        return first.power(symbol.exponent)
    if isinstance(symbol, Product | Quotient):
        return first * (others[0] if isinstance(symbol, Product) else others[0].power(-1))
    return first.log() if isinstance(symbol, Log) else first.exp()


def _of_link(link: Link, g: Enclosure) -> Enclosure:
    a = link.a
    if link.f is Sinr:
        return g
    if link.f is Rate:
        return g.log(plus_one=True)
    if link.f is NegativeMse:
        return (g + 1.0).power(-1) * -1.0
    if link.f in (Utility, FairRate):
        inner = g if link.f is Utility else g.log(plus_one=True)
        return inner.log() if a == 1 else inner.power(1 - a) * (1 / (1 - a))
    if link.f not in (Dispersion, ShortPacketRate, ShortPacket):
        raise NoEnclosure
    dispersion = (g * (g + 2.0)).power(0.5) * (g + 1.0).power(-1)
    if link.f is Dispersion:
        return dispersion
    rate = g.log(plus_one=True) + dispersion * -a
    return rate if link.f is ShortPacketRate else (rate * -1.0).at_most(0.0) * -1.0
