"""Say why a rewritten program is not of the link form, if it is not."""

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import BOTH, UP, push_of
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.refusal import NotLinks
from pyomo_miso.reading.sinr import Dispersion, Interference, Link, ShortPacketRate, UtilityOf
from pyomo_miso.reading.symbols import (
    Level,
    Log,
    MseOf,
    Power,
    Quotient,
    RateOf,
    Scalar,
    Symbol,
    expanded,
    is_linear,
    symbols_under,
)

_CEILING_ADVICE = (
    "Only the rate or the SINR of a single link can have a ceiling, and only a constant one. If a "
    "variable z >= leak is there to be subtracted from a rate, leave it out: bound a variable by "
    "rate - leak instead, with one constraint for each eavesdropper."
)


def check_terms(program: Program, rows: list[Row]) -> None:
    """Raise NotLinks unless each term of the objective and these rows is one of the link form."""
    name = program.objective_name
    expressions = [(program.objective, UP, name), (program.denominator or Affine(), BOTH, name)]
    expressions += [(row.body, push_of(row), row.name) for row in rows]
    for place, (affine, push, name) in enumerate(expressions):
        for symbol, coefficient in affine.terms.items():
            if not isinstance(symbol, Scalar | Level):
                _check_term(symbol, push if coefficient > 0 else -push, name, is_row=place > 1)


def _check_term(symbol: Symbol, push: int, name: str, is_row: bool) -> None:
    if isinstance(symbol, Link) and symbol.f is Dispersion:
        raise NotLinks(
            f"'{name}' has the dispersion of an SINR without a rate that it lowers",
            "It can stand only in a short-packet rate, ln(1 + g) - a sqrt(1 - (1 + g)**-2), and "
            "such a rate can have a floor but no ceiling.",
        )
    is_concave = isinstance(symbol, Log) or (isinstance(symbol, Power) and symbol.exponent < 1)
    if not (is_concave or isinstance(symbol, Link | UtilityOf)):
        raise NotLinks(f"'{name}' {_unknown(symbol)}")
    if isinstance(symbol, Power) and symbol.exponent < 0:
        push = -push
    if push != UP:
        raise _falling(symbol, push, name, is_row)
    if isinstance(symbol, Link | UtilityOf) and not _is_unresolved(symbol):
        return
    if any(isinstance(s, Link) and s.f is ShortPacketRate for s in symbols_under(symbol.args)):
        raise NotLinks(
            f"'{name}' divides by a short-packet rate, which is negative at a low SINR",
            "Near its zero the quotient is unbounded both ways. If the rate is meant to be "
            "positive, the model needs a constraint that says so.",
        )
    if isinstance(symbol, Power):
        raise NotLinks(f"'{name}' takes the power {symbol.exponent:g} of what can be negative")
    raise NotLinks(f"'{name}' has a ratio whose numerator may be negative")


def _is_unresolved(symbol: Link | UtilityOf) -> bool:
    return isinstance(symbol, Link) and (symbol.f is ShortPacketRate or not symbol.receiver.linear)


def _unknown(symbol: Symbol) -> str:
    parts = symbol.args if isinstance(symbol, RateOf | MseOf | Quotient) else ()
    if parts and all(map(is_linear, parts)):
        return "has an SINR with no noise or with a constant signal"
    if parts:
        return "has a signal or an interference that is not linear in the powers"
    what = f"power {symbol.exponent:g}" if isinstance(symbol, Power) else symbol.kind
    return f"has a term ({what}) that is no known function of an SINR"


def _falling(symbol: Symbol, push: int, name: str, is_row: bool) -> NotLinks:
    """Say why a term that loses by a higher SINR cannot be taken."""
    reason = f"'{name}' does not gain from each higher SINR"
    if not is_row:
        return NotLinks(reason)
    if isinstance(symbol, Link) and not symbol.receiver.linear and push != BOTH:
        return NotLinks(f"'{name}' puts a ceiling on an efficiency", _CEILING_ADVICE)
    cause = "an equation on" if push == BOTH else "a ceiling on"
    return NotLinks(f"{reason}: it is {cause} a rate or another function of one", _CEILING_ADVICE)


def unproved_denominators(program: Program) -> list[Affine]:
    """Return the denominators that are positive if their terms in the covariances are.

    These are the ones that the reader has multiplied out. One that is the interference of a
    receiver is left out, because that is proved anyway.

    Raises:
        NotLinks: One of them could be negative in another way.
    """
    proved = {s.marks[0] for s in program.all_of(Interference) if len(s.marks) == 1}
    found = []
    for denominator, name in dict(program.positive).items():
        term = denominator.single()
        if denominator.constant > 0 and term and term[0] in proved and term[1] > 0:
            continue
        written_out = expanded(denominator)
        rises = all(
            isinstance(symbol, Scalar) and c > 0 and program.bounds[symbol].lower >= 0
            for symbol, c in written_out.terms.items()
        )
        if not (rises and denominator.constant > 0):
            raise NotLinks(f"'{name}' has a denominator that may not be positive")
        found.append(written_out)
    return found
