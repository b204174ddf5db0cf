"""Special ordered sets, by which Pyomo's Piecewise states its function by default."""

from dataclasses import replace

import numpy as np

from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.judge import evaluate
from pyomo_miso.reading.program import Bounds, OrderedSet, Program, Solution
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Scalar


class OrderedSets(Rewriting[tuple[OrderedSet, ...]]):
    """Each run of members that may be nonzero together gets a binary variable; one is chosen."""

    name = "special ordered set by binary variables"

    def find(self, program: Program) -> tuple[OrderedSet, ...]:
        return program.ordered_sets

    def apply(self, program: Program, found: tuple[OrderedSet, ...]) -> Step:
        editor = Editor(program)
        choices: list[list[Scalar]] = []
        for name, members, width in found:
            editor.at(name)
            starts = range(max(len(members) - width, 0) + 1)
            choices.append([Scalar(f"choice {n + 1} of {name}", binary=True) for n in starts])
            runs = [editor.add_scalar(own, Bounds(0, 1), value=Affine()) for own in choices[-1]]
            editor.add_row(1 - total(runs), name)
            for n, member in enumerate(members):
                allowed = total(runs[max(n - width + 1, 0) : n + 1])
                lower, upper = _range(program, member, name)
                if upper > 0:
                    editor.add_row(allowed * upper - member, name)
                if lower < 0:
                    editor.add_row(member - allowed * lower, name)
        step = editor.step()

        def forward(solution: Solution) -> Solution:
            scalars = dict(solution.scalars)
            for (_, members, width), own in zip(found, choices, strict=True):
                sizes = np.abs(evaluate(program, solution, members))
                best = np.argmax([sizes[n : n + width].sum() for n in range(len(own))])
                scalars |= {scalar: float(n == best) for n, scalar in enumerate(own)}
            return Solution(solution.factors, scalars)

        return replace(step, program=replace(step.program, ordered_sets=()), forward=forward)


def _range(program: Program, member: Affine, name: str) -> Bounds:
    bounds = extent_of(program).of(member)
    if not bounds.finite:
        raise ModelError(
            f"A member of the special ordered set '{name}' has no finite range (A3). Give each of "
            "its variables bounds that no optimum needs to exceed."
        )
    return bounds
