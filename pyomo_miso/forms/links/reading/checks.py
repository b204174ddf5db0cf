"""Say why a rewritten program is not of the link form, if it is not."""

from pyomo_miso.functions import FUNCTIONS, Utility
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.pushes import BOTH, DOWN, UP, push_of, rises_on_whole_domain
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import Link, SharedRate, ShortPacketRate, UtilityOf
from pyomo_miso.reading.symbols import (
    Abs,
    Log,
    Mark,
    MseOf,
    Power,
    Quotient,
    RateOf,
    Scalar,
    Symbol,
    symbols_under,
)

_EQUATION_ADVICE = (
    "An equation can hold a rate or another nonlinear term only if it defines a variable, and no "
    "other variable is in it."
)
_RANGE_ADVICE = (
    "Such a term needs a finite range, on which it has a finite value. Check that the model has "
    "its noise, a power budget, and bounds on its variables."
)
_ZERO_ADVICE = (
    "Check that the model has its noise. If no optimum has that denominator near zero, say so by a "
    "constraint that gives it a positive floor."
)
_LOG_ADVICE = (
    "To minimise a power in dB, minimise the power itself, which has the same best point. "
    "Otherwise give the logarithm's argument a positive floor and a ceiling."
)
_LOG = Utility, 1.0


def check_terms(program: Program, rows: list[Row]) -> None:
    """Raise Unfit unless each term of the objective and these rows is one of the link form."""
    name = program.objective_name
    expressions = [(program.objective, UP, name), (program.denominator or Affine(), BOTH, name)]
    expressions += [(row.body, push_of(row), row.name) for row in rows]
    for place, (affine, push, name) in enumerate(expressions):
        for symbol, coefficient in affine.terms.items():
            if not isinstance(symbol, Scalar | Mark):
                own_push = push if coefficient > 0 else -push
                _check_term(program, symbol, own_push, name, is_row=place > 1)


def _check_term(program: Program, symbol: Symbol, push: int, name: str, is_row: bool) -> None:
    is_link = isinstance(symbol, Link) and symbol.f in FUNCTIONS and symbol.receiver.fits
    if push == UP and (is_link or isinstance(symbol, UtilityOf | SharedRate)):
        return
    if push == BOTH and is_row:
        of_rates = any(isinstance(s, Link | SharedRate) for s in symbols_under([Affine.of(symbol)]))
        reason = f"'{name}' is an equation on {_described(symbol)}"
        raise Unfit(reason, _EQUATION_ADVICE if of_rates else "")
    if _divides_by_short_packet(symbol):
        raise Unfit(
            f"'{name}' divides by a short-packet rate, which is negative at a low SINR",
            "Near its zero the quotient is unbounded both ways. If the rate is meant to be "
            "positive, the model needs a constraint that says so.",
        )
    if isinstance(symbol, RateOf | MseOf | Quotient):
        reason = f"'{name}' has a denominator with no noise, or one that can be negative"
        can_be_zero = extent_of(program).of(symbol.args[1]).lower == 0
        raise Unfit(reason, _ZERO_ADVICE if can_be_zero else "")
    if isinstance(symbol, Abs):
        raise Unfit(f"'{name}' gains from a larger absolute value")
    reason = f"'{name}' has {_described(symbol)} that cannot be bounded"
    is_log = isinstance(symbol, Log) or (isinstance(symbol, Link) and symbol.parameters[:2] == _LOG)
    if is_log and push == DOWN and not is_row and extent_of(program).of(symbol.args[0]).lower == 0:
        raise Unfit(f"'{name}' gains without limit from the logarithm of zero", _LOG_ADVICE)
    for scalar in symbols_under([Affine.of(symbol)]):
        if isinstance(scalar, Scalar) and scalar.variable is not None:
            if not extent_of(program).of(Affine.of(scalar)).finite:
                raise Unfit(
                    f"{reason}, because '{scalar.name}' has no finite range",
                    "Give it bounds that no optimum needs to exceed.",
                )
    raise Unfit(reason, _RANGE_ADVICE if isinstance(symbol, Link) else "")


def _divides_by_short_packet(symbol: Symbol) -> bool:
    is_reciprocal = isinstance(symbol, Power) and symbol.exponent < 0
    is_utility = isinstance(symbol, Link) and not rises_on_whole_domain(symbol)
    inner = symbols_under(symbol.args[-1:])
    has_dip = any(isinstance(s, Link) and s.f is ShortPacketRate for s in inner)
    return has_dip and (is_reciprocal or is_utility or isinstance(symbol, Quotient))


def _described(symbol: Symbol) -> str:
    if isinstance(symbol, Link | SharedRate):
        return "a rate or another function of an SINR"
    return f"a term ({f'power {symbol.exponent:g}' if isinstance(symbol, Power) else symbol.kind})"
