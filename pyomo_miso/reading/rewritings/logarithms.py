"""Split the logarithm of a product or a quotient, whose parts are then rates."""

from pyomo_miso.reading.affine import Affine, close, multiple_of, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.division import divided, first_factors
from pyomo_miso.reading.symbols import Log, Quotient, Symbol, is_linear

_Factors = list[tuple[Affine, float]]
"""Each factor comes with its exponent, which is 1 or -1."""


class SplitLogarithms(Rewriting[dict[Log, _Factors]]):
    """log(x y) becomes log x + log y, and log(x / y) becomes log x - log y, for x, y >= 0.

    The product may have been multiplied out, as in a relay's log(1 + a b / (1 + a + b)).
    """

    name = "logarithm of a product as a sum"

    def find(self, program: Program) -> dict[Log, _Factors]:
        found = {log: _factors(log.args[0]) for log in program.all_of(Log)}
        return {
            log: factors
            for log, factors in found.items()
            if factors and all(extent_of(program).of(part).lower >= 0 for part, _ in factors)
        }

    def apply(self, program: Program, found: dict[Log, _Factors]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        for log, factors in found.items():
            algebra = editor.at(log.name)
            images[log] = total([algebra.log(part) * exponent for part, exponent in factors])
        editor.substitute(images)
        return editor.step()


def _factors(argument: Affine) -> _Factors:
    """Return the factors of a logarithm's argument, or none if it is better left whole."""
    term = argument.single()
    if not (term and isinstance(term[0], Quotient)):
        return _of_product(argument)
    above, below = term[0].args
    if is_linear(below):
        return []  # it is an SINR, or will become one
    numerator = above * term[1] + below * argument.constant
    factors = _of_product(numerator) if argument.constant else [(numerator, 1.0)]
    return [*factors, (below, -1.0)] if factors else []


def _of_product(affine: Affine) -> _Factors:
    """Return x + c and y, if the expression is x y + c y for a factor x of its first product."""
    for x in first_factors(affine):
        y, rest = divided(affine, x)
        shift = multiple_of(y, rest) if rest.count else 0.0
        if y.count and shift is not None and close(rest.constant, shift * y.constant):
            return [(x + shift, 1.0), (y, 1.0)]
    return []
