"""The power of amplitudes that add coherently, (sum_n c_n sqrt(p_n))^2, as from access points."""

from dataclasses import replace

import numpy as np

from pyomo_miso.base.arrays import Factored
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.pushes import UP, pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Gain, Matrix, Power, Symbol, is_linear


class CoherentSums(Rewriting[list[Power]]):
    """(sum_n c_n sqrt(p_n))^2, if it is only pushed up, becomes the gain c S c^T of a new matrix.

    The diagonal of S is held under the powers p_n. The largest gain is then that of S = a a^T with
    a_n = sqrt(p_n), which is the square.
    """

    name = "coherent sum of amplitudes"

    def find(self, program: Program) -> list[Power]:
        squares = [s for s in program.all_of(Power) if s.exponent == 2 and _amplitudes(s.args[0])]
        return [square for square in squares if pushes_of(program).on(square) == {UP}]

    def apply(self, program: Program, found: list[Power]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        diagonals: dict[Matrix, list[Affine]] = {}
        for square in found:
            editor.at(square.name)
            coefficients, powers = zip(*_amplitudes(square.args[0]), strict=True)
            matrix = Matrix(f"the amplitudes in {square.name}", len(powers))
            editor.add_matrix(matrix)
            diagonals[matrix] = list(powers)
            channel = Factored(np.array([coefficients], dtype=complex), np.ones(1))
            images[square] = Affine(linear={Gain(matrix, channel): 1.0})
            entries = [entry for entry in matrix.entries if entry.trace]
            for power, entry in zip(powers, entries, strict=True):
                editor.add_row(power - Affine(linear={entry: 1.0}), square.name, of_bound=True)
        editor.substitute(images)

        def forward(solution: Solution) -> Solution:
            factors = dict(solution.factors)
            for matrix, powers in diagonals.items():
                values = np.maximum(evaluate(program, solution, powers), 0.0)
                factors[matrix] = np.sqrt(values + 0j)[:, None]
            return Solution(factors, solution.scalars)

        return replace(editor.step(), forward=forward)


def _amplitudes(affine: Affine) -> list[tuple[float, Affine]]:
    """Return each c_n with its linear p_n, or nothing if the expression is no such sum."""
    if affine.linear or affine.constant < 0:
        return []
    found = [(affine.constant, Affine(1.0))] if affine.constant else []
    for symbol, coefficient in affine.terms.items():
        is_root = isinstance(symbol, Power) and symbol.exponent == 0.5
        if not (is_root and coefficient > 0 and is_linear(symbol.args[0])):
            return []
        found.append((coefficient, symbol.args[0]))
    return found
