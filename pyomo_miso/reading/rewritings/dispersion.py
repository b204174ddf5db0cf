"""Recognise the channel dispersion 1 - (1 + g)^-2 of an SINR g, however the fraction is written."""

import math

import numpy as np
from numpy.polynomial import Polynomial

from pyomo_miso.functions import NegativeMse, Scaled, Sinr
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewritings.links import Recognised, Recognition
from pyomo_miso.reading.sinr import Dispersion, Link, Ratio, Receiver, receiver_for
from pyomo_miso.reading.symbols import Power, Product, Quotient, Symbol, expanded, symbols_under

Fraction = tuple[Polynomial, Polynomial]
"""A numerator and a denominator, as polynomials in an SINR."""
_ONE = Polynomial([1.0])
_HIGHEST_POWER = 4


class Dispersions(Recognition):
    """The square root of a rational function of one SINR, if that is a multiple of a dispersion."""

    name = "channel dispersion"

    def recognise(self, program: Program, symbol: Symbol) -> Recognised | None:
        if not (isinstance(symbol, Power) and symbol.exponent == 0.5):
            return None
        inside = symbols_under(symbol.args)
        if not any(isinstance(s, Power) and abs(s.exponent) == 2 for s in inside):
            return None
        fractions = _Fractions(program)
        try:
            above, below = fractions.of(symbol.args[0])
        except _NoFraction:
            return None
        if len(fractions.receivers) != 1 or above.degree() != below.degree() or not below.coef[0]:
            return None
        # It has to be limit ((1 + gain g)^2 - 1) / (1 + gain g)^2.
        limit = above.coef[-1] / below.coef[-1]
        gain = above.deriv()(0) / below(0) / (2 * limit)
        left = above * Polynomial([1, gain]) ** 2
        right = limit * Polynomial([0, 2 * gain, gain**2]) * below
        if not min(limit, gain) > 0 or left.degree() != right.degree():
            return None
        if not np.allclose(left.coef, right.coef, rtol=1e-13, atol=1e-15 * abs(limit * below(0))):
            return None
        (receiver,) = fractions.receivers
        term = Scaled(Dispersion, factor=limit**0.5, gain=gain)  # type: ignore[type-abstract]
        is_known = receiver in program.symbols
        return Recognised(
            Affine.of(receiver) if is_known else Ratio(receiver.signal, Affine(1.0)), term
        )


class _NoFraction(Exception):
    pass


class _Fractions:
    """Turns expressions into ratios of polynomials, and notes whose SINRs it has met."""

    def __init__(self, program: Program) -> None:
        self.receivers: set[Receiver] = set()
        self._algebra = program.algebra()

    def of(self, affine: Affine) -> Fraction:
        """Return an expression as a fraction. Raises _NoFraction."""
        affine = expanded(affine)
        above = affine.constant * _ONE
        below = _ONE
        if affine.linear:  # a signal with no interference
            ratio = Ratio(Affine(linear=affine.linear), Affine(1.0))
            above = above + self._sinr(receiver_for(self._algebra, ratio))
        for symbol, coefficient in affine.terms.items():
            numerator, denominator = self._of_symbol(symbol)
            above = above * denominator + coefficient * numerator * below
            below = below * denominator
        return above, below

    def _sinr(self, multiple: Affine) -> Polynomial:
        ((receiver, gain),) = multiple.terms.items()
        assert isinstance(receiver, Receiver)
        self.receivers.add(receiver)
        return Polynomial([0.0, gain])

    def _of_symbol(self, symbol: Symbol) -> Fraction:
        if isinstance(symbol, Link) and symbol.top == math.inf:
            if symbol.f is Sinr:
                return self._sinr(symbol.args[0]), _ONE
            if symbol.f is NegativeMse:
                return -_ONE, 1 + self._sinr(symbol.args[0])
        if isinstance(symbol, Product | Quotient):
            first, second = map(self.of, symbol.args)
            second = second[::-1] if isinstance(symbol, Quotient) else second
            return first[0] * second[0], first[1] * second[1]
        if isinstance(symbol, Power) and symbol.exponent % 1 == 0:
            degree = int(abs(symbol.exponent))
            if degree <= _HIGHEST_POWER:
                above, below = (part**degree for part in self.of(symbol.args[0]))
                return (above, below) if symbol.exponent > 0 else (below, above)
        raise _NoFraction
