"""Recognise the channel dispersion 1 - (1 + g)^-2 of an SINR g, however the fraction is written."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from pyomo_miso.links.functions import Function, Term
from pyomo_miso.links.functions.base import Number
from pyomo_miso.reading.algebra import Affine, Algebra

Fraction = tuple[Polynomial, Polynomial]
Receivers = Callable[[Affine, Affine], tuple[int, float]]
"""From a signal and a base to a receiver, and the multiple of its SINR that they are."""
_ONE, _HIGHEST_POWER = Polynomial([1.0]), 4


class Dispersion(Function):
    """The square root of the dispersion.

    It stands only until it is joined with its rate, or becomes a floor or a ceiling on its SINR.
    """

    @staticmethod
    def value(g: Number, a: float) -> Number:
        return np.sqrt(-np.expm1(-2 * np.log1p(g)))

    @staticmethod
    def inverse(value: float, a: float) -> float:
        return np.expm1(-np.log1p(-(value**2)) / 2)


class _NoFraction(Exception):
    pass


def dispersion(algebra: Algebra, argument: Affine, receivers: Receivers) -> tuple[int, Term] | None:
    """The receiver and the term that the square root of this argument is."""
    if not any(algebra.symbols[s].exponent in (2, -2) for s in algebra.under([argument])):
        return None
    met: set[int] = set()

    def sinr(signal: Affine, base: Affine) -> Polynomial:
        index, multiple = receivers(signal, base)
        met.add(index)
        return Polynomial([0.0, multiple])

    try:
        above, below = _fraction(algebra, argument, sinr)
    except _NoFraction:
        return None
    if len(met) != 1 or above.degree() != below.degree() or not below.coef[0]:
        return None
    limit = above.coef[-1] / below.coef[-1]
    gain = above.deriv()(0) / below(0) / (2 * limit)
    sides = above * Polynomial([1, gain]) ** 2, limit * Polynomial([0, 2 * gain, gain**2]) * below
    if min(limit, gain) > 0 and np.allclose(
        sides[0].coef, sides[1].coef, rtol=1e-13, atol=1e-15 * abs(limit * below(0))
    ):
        return met.pop(), Term(Dispersion, factor=limit**0.5, gain=gain)  # type: ignore[type-abstract]
    return None


def _fraction(
    algebra: Algebra, affine: Affine, sinr: Callable[[Affine, Affine], Polynomial]
) -> Fraction:
    """An expression as a ratio of polynomials in one SINR."""
    linear = {s: c for s, c in affine.terms.items() if algebra.kind(s) in ("entry", "scalar")}
    above, below = affine.constant * _ONE, _ONE
    if linear:  # a signal with no interference
        above = above + sinr(Affine(0.0, linear), Affine(1.0))
    for s, c in affine.terms.items():
        if s in linear:
            continue
        symbol = algebra.symbols[s]
        base = algebra.denominator(symbol.args[-1]) if symbol.kind == "product" else None
        if base and algebra.parametric(base):
            part = sinr(symbol.args[0].times(next(iter(symbol.args[1].terms.values()))), base), _ONE
        elif symbol.kind == "product":
            (a, b), (x, y) = (_fraction(algebra, arg, sinr) for arg in symbol.args)
            part = a * x, b * y
        elif symbol.kind == "mse":
            part = _ONE, 1 + sinr(*symbol.args)
        elif (
            symbol.kind == "power"
            and symbol.exponent % 1 == 0
            and abs(symbol.exponent) <= _HIGHEST_POWER
        ):
            a, b = _fraction(algebra, symbol.args[0], sinr)[:: 1 if symbol.exponent > 0 else -1]
            part = a ** int(abs(symbol.exponent)), b ** int(abs(symbol.exponent))
        else:
            raise _NoFraction
        above, below = above * part[1] + c * part[0] * below, below * part[1]
    return above, below
