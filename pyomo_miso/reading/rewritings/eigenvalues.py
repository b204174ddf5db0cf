"""Move a smallest eigenvalue from the objective into a matrix inequality."""

from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Eigenvalue, Scalar, Symbol


class MaximisedEigenvalues(Rewriting[list[Symbol]]):
    """The smallest eigenvalue of M becomes a new scalar e, for which M - e I is PSD.

    The semidefinite form takes eigenvalues only in such rows.
    """

    name = "smallest eigenvalue as a new scalar"

    def find(self, program: Program) -> list[Symbol]:
        terms = program.objective.terms
        return [s for s, weight in terms.items() if isinstance(s, Eigenvalue) and weight > 0]

    def apply(self, program: Program, found: list[Symbol]) -> Step:
        editor = Editor(program)
        parts = [program.objective.without(found)]
        for symbol in found:
            editor.at(symbol.name)
            scalar = Scalar(f"smallest eigenvalue in {symbol.name}")
            least = editor.add_scalar(scalar, Bounds(), value=Affine.of(symbol))
            editor.add_row(Affine.of(symbol) - least, symbol.name)
            parts.append(least * program.objective.terms[symbol])
        editor.set_objective(total(parts), program.denominator)
        return editor.step()
