"""Split the logarithm of a product or a quotient, whose parts are then rates."""

from pyomo_miso.reading.affine import Affine, close, multiple_of, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.division import divided, first_factors
from pyomo_miso.reading.symbols import Log, Quotient, Symbol, has_only_marks

_Factors = list[tuple[Affine, float]]
"""Each factor comes with its exponent, which is 1 or -1."""


class SplitLogarithms(Rewriting[dict[Log, _Factors]]):
    """log(x y) becomes log x + log y, and log(x / y) becomes log x - log y, for x, y >= 0.

    A quotient is split only if y holds an SINR, as an eavesdropper's 1 + SINR does; any other is
    itself read as an SINR. The product may have been multiplied out: for a relay with the SINRs a
    and b on its hops, 1 + a b / (1 + a + b) is (1 + a) (1 + b) / (1 + a + b).
    """

    name = "logarithm of a product as a sum"

    def find(self, program: Program) -> dict[Log, _Factors]:
        found = {log: _factors(log.args[0]) for log in program.all_of(Log)}
        return {log: own for log, own in found.items() if own and _are_bounded(program, log, own)}

    def apply(self, program: Program, found: dict[Log, _Factors]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        for log, factors in found.items():
            algebra = editor.at(log.name)
            images[log] = total([algebra.log(part) * exponent for part, exponent in factors])
        editor.substitute(images)
        return editor.step()


def _are_bounded(program: Program, log: Log, factors: _Factors) -> bool:
    """Whether no factor is negative, and the program cannot gain from one's being zero."""
    pushes = pushes_of(program).on(log)
    for factor, exponent in factors:
        least = extent_of(program).of(factor).lower
        if least < 0 or (least == 0 and any(push * exponent < 0 for push in pushes)):
            return False
    return True


def _factors(argument: Affine) -> _Factors:
    """Return the factors of a logarithm's argument, or none if it is better left whole."""
    term = argument.single()
    if not (term and isinstance(term[0], Quotient)):
        return _factorised(argument)
    above, below = term[0].args
    numerator = above * term[1] + below * argument.constant
    if argument.constant:
        factors = _factorised(numerator)
    else:
        has_sinr = any(isinstance(s, Quotient) and has_only_marks(s.args[1]) for s in below.terms)
        factors = [(numerator, 1.0)] if has_sinr else []
    return [*factors, (below, -1.0)] if factors else []


def _factorised(affine: Affine) -> _Factors:
    """Write x y + c y as (x + c) y, and return both factors; or none if that fails.

    For example, 1 + a + b + a b gives 1 + a and 1 + b.
    """
    for x in first_factors(affine):
        y, rest = divided(affine, x)  # so affine is x y + rest, and the rest has to be c y
        c = multiple_of(y, rest) if rest.count else 0.0
        if y.count and c is not None and close(rest.constant, c * y.constant):
            return [(x + c, 1.0), (y, 1.0)]
    return []
