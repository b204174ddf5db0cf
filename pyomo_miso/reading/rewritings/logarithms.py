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

    A plain quotient over a linear y is left whole, because it is read as an SINR. The product may
    have been multiplied out: for a relay with the SINRs a and b on its hops, 1 + a b / (1 + a + b)
    is (1 + a) (1 + b) / (1 + a + b).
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
        return _factorised(argument)
    above, below = term[0].args
    numerator = above * term[1] + below * argument.constant
    factors = _factorised(numerator)
    if not (factors or argument.constant or is_linear(below)):
        factors = [(numerator, 1.0)]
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
