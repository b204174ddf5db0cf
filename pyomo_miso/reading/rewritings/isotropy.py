"""Shrink the covariances in matrix functions to the few directions that a model tells apart.

Most such models single out only the span of their channels, with orthonormal columns V. All the
other directions are alike, and averaging a point over their rotations loses nothing. So each
covariance Q is replaced by a small X. It holds V^H Q V, and on one *spare* antenna the rest of the
power, which Q spreads evenly.

A matrix function's argument M has *blocks*, whose rows are those of the covariances' antennas. Let
B keep V of each block, and all the other rows. Let R have the mean diagonal entry of each pair of
blocks outside V. For n directions there, for any V, and for any M that is positive
definite if it is inverted,

    smallest eigenvalue of M <= that of diag(B^H M B, R)
    trace(M^-1)              >= trace((B^H M B)^-1) + n trace(R^-1).

So the bound never rests on finding the right blocks. With them, both are equations wherever each Q
spreads its other power evenly.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.blocks import Argument, Compressed, blocks_of
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.linear import matrices_in
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.pushes import DOWN, UP, pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.spans import Span
from pyomo_miso.reading.symbols import Gain, InverseTrace, Mark, Matrix, OfMatrix, Symbol, is_linear

_FEWEST_ANTENNAS = 6
"""With fewer, the model is quick as it stands."""


class _Plan(NamedTuple):
    span: Span
    arguments: dict[Symbol, Compressed]  # the new one of each function with a block


class Isotropy(Rewriting[_Plan | None]):
    """The covariances that share blocks are shrunk together, and one such group at a time."""

    name = "covariance shrunk to the span of its channels"

    def find(self, program: Program) -> _Plan | None:
        functions: list[Symbol] = [
            f for f in program.all_of(OfMatrix) if all(map(is_linear, f.args))
        ]
        if not functions or not _are_on_their_convex_side(program, functions):
            return None
        blocks = {f: blocks_of(f, _FEWEST_ANTENNAS) for f in functions}
        apart = _groups(held for own in blocks.values() for held in own.values())
        # Blocks of one function may be tied to each other, as in [[Q, I], [I, W]].
        joined = _groups(set().union(*own.values()) for own in blocks.values() if own)
        alike = [g for g in joined if g not in apart and len({matrix.size for matrix in g}) == 1]
        for group in apart + alike:
            matrices = [matrix for matrix in program.matrices if matrix in group]
            starts = {
                f: [a for a, held in own.items() if held <= group] for f, own in blocks.items()
            }
            arguments = {f: Argument(f, own, matrices) for f, own in starts.items() if own}
            plan = _plan(program, matrices, arguments)
            if plan:
                return plan
        return None

    def apply(self, program: Program, found: _Plan | None) -> Step:
        assert found
        span = found.span
        editor = Editor(program)
        for old, new in span.shrunk.items():
            editor.at(old.name)
            editor.replace_matrix(old, new)
        images = {
            function: _image(editor.at(function.name), function, own, span.others)
            for function, own in found.arguments.items()
        }
        editor.substitute(images)
        editor.substitute({}, span.image)
        step = editor.step()
        heirs = _heirs(step.program, span.shrunk.values())

        def forward(solution: Solution) -> Solution:
            small = {new: span.shrink(solution.factors[old]) for old, new in span.shrunk.items()}
            return Solution(solution.factors | small, solution.scalars)

        def backward(solution: Solution) -> Solution:
            spare = dict.fromkeys(span.shrunk.values(), 0.0)
            for new, heir in heirs.items():
                spare[heir] += float((abs(solution.factors[new][-1]) ** 2).sum())
            large = {
                old: span.spread(solution.factors[new], spare[new])
                for old, new in span.shrunk.items()
            }
            return Solution(solution.factors | large, solution.scalars)

        return replace(step, forward=forward, backward=backward)


def _are_on_their_convex_side(program: Program, functions: list[Symbol]) -> bool:
    """The inequalities above keep a bound true only where a model gains from their right sides."""
    pushes = pushes_of(program)
    return all(pushes.on(f) <= {DOWN if isinstance(f, InverseTrace) else UP} for f in functions)


def _image(algebra: Algebra, function: Symbol, argument: Compressed, others: int) -> Affine:
    """Return the right side of one of the two inequalities above."""
    if isinstance(function, InverseTrace):  # in n R, the spare power counts as it is
        rest = algebra.atom(InverseTrace, tuple(entry * others for entry in argument.rest))
        inside = algebra.atom(InverseTrace, tuple(argument.inside)) if argument.inside else Affine()
        return inside + rest * others**2
    return algebra.atom(type(function), tuple(argument.diagonal()))


def _groups(sets: Iterable[set[Matrix]]) -> list[set[Matrix]]:
    """Return the unions of the sets that overlap."""
    groups: list[set[Matrix]] = []
    for own in sets:
        joined = own.union(*(group for group in groups if group & own))
        groups = [group for group in groups if not group & own] + [joined]
    return groups


def _plan(
    program: Program, matrices: list[Matrix], arguments: dict[Symbol, Argument]
) -> _Plan | None:
    """Return how to shrink some matrices, unless that saves little or would lose something."""
    affines = [affine for affine, _ in program.expressions()]
    affines += [own.denominator for own in program.positive]
    for symbol in program.symbols:
        affines += arguments[symbol].border() if symbol in arguments else symbol.args
    gains = [s for own in arguments.values() for s in own.columns if isinstance(s, Gain)]
    affines += [Affine(linear={gain: 1.0}) for gain in gains]
    rows = [own.directions() for own in arguments.values()]
    span = Span.of(matrices, affines, rows)
    if span is None or not all(own.is_alike_outside(span) for own in arguments.values()):
        return None
    compressed = {f: own.compressed(span) for f, own in arguments.items()}
    fitting = {f: own for f, own in compressed.items() if own}
    return _Plan(span, fitting) if len(fitting) == len(arguments) else None


def _heirs(program: Program, matrices: Iterable[Matrix]) -> dict[Matrix, Matrix]:
    """Return who sends each matrix's spare power.

    Spread evenly, it gives a covariance a high rank. So of the matrices in which it does the same,
    one sends it all. That is no `Beamformer` if possible, and the one that interferes most widely,
    as a radar's does.
    """
    affines = [*(affine for affine, _ in program.expressions()), *program.arguments]
    effects = {m: [affine.linear.get(m.entries[-1], 0.0) for affine in affines] for m in matrices}
    heard = Counter(m for mark in program.all_of(Mark) for m in matrices_in(mark.args))
    preferred = sorted(effects, key=lambda m: (m.is_beamformer, -heard[m]))
    return {
        matrix: next(m for m in preferred if np.allclose(own, effects[m], rtol=1e-13, atol=0))
        for matrix, own in effects.items()
    }
