"""Recognise the functions of an SINR that the link form has in closed form."""

import math
from typing import NamedTuple

from pyomo_miso.functions import FUNCTIONS, NegativeMse, Rate, Scaled, Sinr, Utility
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.linear import is_received_power, traces
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import DOWN, pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Ratio, link_for, receiver_for, single_link
from pyomo_miso.reading.symbols import (
    Log,
    MseOf,
    Power,
    Quotient,
    RateOf,
    Symbol,
    expanded,
    is_linear,
)
from pyomo_miso.reading.tables.variable import variable_of


class Recognised(NamedTuple):
    """A function of an SINR, which is given as a ratio or as a multiple of a receiver."""

    sinr: Ratio | Affine
    term: Scaled
    top: float = math.inf


class Recognition(Rewriting[dict[Symbol, Recognised]]):
    """Replaces symbols by links that are equal to them, at any depth."""

    def recognise(self, program: Program, symbol: Symbol) -> Recognised | None:
        """Return the function of an SINR that a symbol is, or None."""
        raise NotImplementedError

    def find(self, program: Program) -> dict[Symbol, Recognised]:
        found = {symbol: self.recognise(program, symbol) for symbol in program.symbols}
        return {symbol: link for symbol, link in found.items() if link}

    def apply(self, program: Program, found: dict[Symbol, Recognised]) -> Step:
        editor = Editor(program)
        images = {}
        for symbol, (sinr, term, top) in found.items():
            algebra = editor.at(symbol.name)
            receiver = receiver_for(algebra, sinr) if isinstance(sinr, Ratio) else sinr
            images[symbol] = link_for(algebra, receiver, term, top)
        editor.substitute(images)
        return editor.step()


class SinrFunctions(Recognition):
    """A rate, an MSE, an SINR, and any log or power of a link that is again in `FUNCTIONS`."""

    name = "function of an SINR"

    def recognise(self, program: Program, symbol: Symbol) -> Recognised | None:
        if isinstance(symbol, Log | Power):
            return _composed(symbol)
        if not isinstance(symbol, RateOf | MseOf | Quotient):
            return None
        signal, base = symbol.args
        if expanded(signal).terms or expanded(base).terms or signal.constant or base.constant <= 0:
            return None
        if isinstance(symbol, RateOf):
            return Recognised(Ratio(signal, base), Scaled(Rate))
        if isinstance(symbol, MseOf):
            return Recognised(Ratio(signal, base), Scaled(NegativeMse, factor=-1.0))
        sign = 1.0 if max(traces(expanded(signal)).values(), default=1.0) > 0 else -1.0
        return Recognised(Ratio(signal * sign, base), Scaled(Sinr, factor=sign))


class Quotients(Recognition):
    """Any other quotient N / D is an SINR if D has a positive lower bound, as for an efficiency.

    If N has one, it is also the reciprocal of the SINR D / N. That is preferred where the quotient
    is pushed down, as the energy for a bit is.
    """

    name = "quotient as an SINR"

    def recognise(self, program: Program, symbol: Symbol) -> Recognised | None:
        if not isinstance(symbol, Quotient | RateOf | MseOf):
            return None
        above, below = symbol.args
        if not (is_linear(above) or is_linear(below)) and variable_of(symbol):
            return None  # a table bounds a function of one variable more tightly
        direct = _over_least(program, above, below)
        if isinstance(symbol, RateOf):
            return direct and Recognised(direct, Scaled(Rate))
        if isinstance(symbol, MseOf):
            return direct and Recognised(direct, Scaled(NegativeMse, factor=-1.0))
        extent = extent_of(program)
        sign = -1.0 if extent.of(above).upper <= 0 else 1.0
        inverse = _over_least(program, below, above * sign)
        if inverse and extent.of(below).lower >= 0:
            if not direct or pushes_of(program).on(symbol) == {DOWN * sign}:
                return Recognised(inverse, Scaled(Utility, 2.0, factor=-sign))
        return direct and Recognised(
            direct._replace(signal=above * sign), Scaled(Sinr, factor=sign)
        )


def _over_least(program: Program, signal: Affine, base: Affine) -> Ratio | None:
    """Return the ratio with the least value of its base as the noise, if that is positive."""
    least = extent_of(program).of(base).lower
    if not 0 < least < math.inf:
        return None
    return Ratio(signal, base, None if least >= base.constant > 0 else least * (1 - 1e-9))


def received_power(affine: Affine) -> Recognised | None:
    """Return a constant plus some received power as an SINR with no interference, or None."""
    affine = expanded(affine)
    if affine.constant < 0 or not is_received_power(affine.without_constant()):
        return None
    noise = affine.constant or 1.0
    ratio = Ratio(affine.without_constant(), Affine(noise))
    return Recognised(ratio, Scaled(Sinr, factor=noise, shift=affine.constant))


def _composed(symbol: Log | Power) -> Recognised | None:
    argument = symbol.args[0]
    inner = received_power(argument)
    term = single_link(argument)
    if term:
        link, factor = term
        scaled = Scaled(link.f, link.parameter, factor, argument.constant, link.gain)
        inner = Recognised(Affine.of(link.receiver), scaled, link.top)
    if not inner:
        return None
    exponent = symbol.exponent if isinstance(symbol, Power) else 0.0
    for function in FUNCTIONS:
        outer = function.recognise(symbol.kind, exponent, inner.term)
        if outer:
            return Recognised(inner.sinr, outer, inner.top / inner.term.gain * outer.gain)
    return None
