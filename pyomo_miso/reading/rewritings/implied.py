"""Bounds that a model leaves unsaid."""

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Scalar


class ImpliedBounds(Rewriting[dict[Scalar, Bounds]]):
    """A scalar that has no bounds and stands in an equation gets those that the rows imply.

    The value of a `Piecewise` is usually declared so. The engine finds all other ranges itself.
    """

    name = "bounds that the constraints imply"

    def find(self, program: Program) -> dict[Scalar, Bounds]:
        found = {}
        for scalar, bounds in program.bounds.items():
            if bounds == Bounds() and any(r.equal and scalar in r.body.terms for r in program.rows):
                implied = extent_of(program).of(Affine.of(scalar))
                if implied.finite:
                    found[scalar] = implied.widened()
        return found

    def apply(self, program: Program, found: dict[Scalar, Bounds]) -> Step:
        editor = Editor(program)
        for scalar, bounds in found.items():
            editor.at(scalar.name)
            editor.set_bounds(scalar, bounds)
        return editor.step()
