"""Give the designed form, whose rows hold no real variables, the least of several powers."""

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.linear import matrices_in
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Matrix, Scalar, Symbol, expanded, symbols_under


class LeastPowers(Rewriting[dict[Scalar, Bounds]]):
    """A scalar that is maximised under sums of powers becomes the power of a 1 x 1 matrix.

    An example is the least gain of a beam pattern. The power is what the scalar has above the
    bottom of its range, and a row holds it under the top.
    """

    name = "least of several powers as a covariance"

    def find(self, program: Program) -> dict[Scalar, Bounds]:
        """Return each such scalar with a range that holds its best value at any point."""
        nested = set(symbols_under([*program.arguments, program.denominator or Affine()]))
        rewarded = [s for s, c in program.objective.terms.items() if c > 0 and s not in nested]
        ranges = {s: _range(program, s) for s in rewarded if isinstance(s, Scalar) and not s.binary}
        return {s: own for s, own in ranges.items() if own.finite and own.lower < own.upper}

    def apply(self, program: Program, found: dict[Scalar, Bounds]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        for scalar, (lower, upper) in found.items():
            editor.at(scalar.name)
            power = editor.add_power(Matrix(scalar.name, 1), Affine.of(scalar) - lower)
            images[scalar] = power + lower
            editor.remove_scalar(scalar, images[scalar])
            editor.add_row(upper - images[scalar], scalar.name, of_bound=True)
        editor.substitute(images)
        return editor.step()


def _range(program: Program, scalar: Scalar) -> Bounds:
    """Return an infinite range if the scalar is not of this kind."""
    ceilings = []
    for row in (row for row in program.rows if scalar in row.body.terms):
        body = expanded(row.body)
        if row.equal or list(body.terms) != [scalar] or body.terms[scalar] > 0:
            return Bounds()
        ceilings.append(body.without([scalar]) / -body.terms[scalar])
    if not any(len(matrices_in([ceiling])) > 1 for ceiling in ceilings):  # each is then an SINR
        return Bounds()
    lowers, uppers = zip(*map(extent_of(program).of, ceilings), strict=True)
    reached = Bounds(min(lowers), min(uppers)).widened()
    return Bounds(*map(program.bounds[scalar].clip, reached))
