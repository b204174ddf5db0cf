"""A general problem's convex relaxation on one box.

Each argument of an atom gets a variable and an equation of its own, whose dual is the slope
that dual.py needs. With `tighten` off, a non-convex atom is held at its best
corner, which is the monotone bound; with it on, chords and envelopes are added.
"""

import math

import numpy as np

from pyomo_miso.backends.builder import UNIT, Builder, ConeRow, combine
from pyomo_miso.backends.protocol import ConicSolution
from pyomo_miso.base.arrays import ONE, Array, Linear, dense, evaluate, matrix_power, pack, unpack
from pyomo_miso.forms.general.engine.envelope import envelope
from pyomo_miso.forms.general.engine.problem import Atom, Point
from pyomo_miso.forms.general.engine.ranges import forward
from pyomo_miso.forms.general.engine.structure import DOWN, UP, Structure
from pyomo_miso.functions import NegativeMse, Rate
from pyomo_miso.functions.atoms import OfRatio, Range, Univariate

_NEAR_ZERO = 1e-6
"""A scalar under this part of its unit at a good point tells nothing about its size."""


class Box:
    """The ranges of z and of the atoms' arguments when the levels lie in [lower, upper]."""

    def __init__(self, structure: Structure, lower: Array, upper: Array) -> None:
        self.lower, self.upper = structure.ranges.lower.tolist(), structure.ranges.upper.tolist()
        for slot, low, high in zip(structure.levels, lower.tolist(), upper.tolist(), strict=True):
            self.lower[slot], self.upper[slot] = low, high
        self.spans = forward(structure.problem, self.lower, self.upper)
        for slot in structure.levels:
            self.spans[slot - structure.problem.first_atom] = [(self.lower[slot], self.upper[slot])]

    @property
    def empty(self) -> bool:
        return any(map(float.__gt__, self.lower, self.upper))


def _size(values: Range, likely: float) -> float:
    """The magnitude of a quantity: that of its range, unless that is far beyond `likely`."""
    return min(max(abs(values[0]), abs(values[1])), likely) or 1.0


class GeneralRelaxation:
    """Maximises `gain`, a linear expression in z. `reference` is z at a good point."""

    def __init__(
        self,
        structure: Structure,
        lower: Array,
        upper: Array,
        gain: Linear,
        tighten: bool,
        reference: Array | None,
    ) -> None:
        problem = structure.problem
        self.structure, self.gain, self._tighten = structure, gain, tighten
        self.box = Box(structure, lower, upper)
        self.whitening, self.bounded, self.trace_limit = structure.whitening(upper)
        builder = self._builder = Builder()
        self._matrices = [builder.matrix(block.size) for block in problem.blocks]
        self._z: list[Linear] = []
        self._sizes: list[float] = []
        self._state_forms()
        for slot, low, high in zip(
            range(problem.scalars.start, problem.first_atom),
            problem.lower,
            problem.upper,
            strict=True,
        ):
            near = 0.0 if reference is None else abs(reference[slot])
            unit = float(structure.units[slot - problem.scalars.start])
            likely = max(
                unit if near < _NEAR_ZERO * unit else 0.0,
                3 * near,
                self.box.lower[slot],
                -self.box.upper[slot],
            )
            self._sizes.append(_size((self.box.lower[slot], self.box.upper[slot]), likely))
            self._z.append(combine((self._sizes[-1], builder.variable())))
            self._within(self._z[-1], (low, high))
        self._arguments: list[tuple[ConeRow, float]] = []
        for index, atom in enumerate(problem.atoms):
            self._state_atom(index, atom)
        self._sides: list[tuple[ConeRow, int, float]] = []
        for index, row in enumerate(problem.rows):
            self._state_row(index, {int(s): float(row[s]) for s in np.flatnonzero(row)})
        self._objective = self._lowered(gain)
        vector = dense(self._objective, builder.columns)
        self.unit = float(abs(vector).max(initial=0.0)) or 1.0
        self.program = builder.program(vector / self.unit, scaled=bool(structure.levels))

    def _lowered(self, linear: Linear) -> Linear:
        return combine(*((c, UNIT if s == ONE else self._z[s]) for s, c in linear.items()))

    def _at_least_zero(self, *parts: tuple[float, Linear]) -> None:
        if all(math.isfinite(factor) for factor, _ in parts):
            linear = combine(*parts)
            self._builder.nonnegative(combine((1 / _norm(linear), linear)))

    def _within(self, linear: Linear, values: Range) -> None:
        self._at_least_zero((1.0, linear), (-values[0], UNIT))
        self._at_least_zero((-1.0, linear), (values[1], UNIT))

    def _state_forms(self) -> None:
        problem, builder = self.structure.problem, self._builder
        pairs = zip(problem.blocks, self.whitening, strict=True)
        packed = [pack(white @ block.matrices @ white) for block, white in pairs]
        sizes = np.zeros(len(problem.definite))
        for block, rows in zip(problem.blocks, packed, strict=True):
            sizes[block.quantities] = np.maximum(
                sizes[block.quantities], np.linalg.norm(rows, axis=1)
            )
        sizes[sizes == 0] = 1.0
        variables = [builder.variable() for _ in sizes]
        equations = [builder.zero(combine((-1.0, variable))) for variable in variables]
        for block, rows, columns in zip(problem.blocks, packed, self._matrices, strict=True):
            own = [equations[f] for f in block.quantities]
            builder.add_dense(own, columns, rows / sizes[block.quantities, None])
        self._sizes += sizes.tolist()
        self._z += [combine(pair) for pair in zip(self._sizes, variables, strict=True)]

    def _state_row(self, index: int, linear: Linear) -> None:
        problem, body = self.structure.problem, self._lowered(linear)
        low, high = float(problem.row_lower[index]), float(problem.row_upper[index])
        for sign, limit in ((1, high), (-1, low))[: 2 - (low == high)]:
            if math.isfinite(limit):
                margin = combine((sign * limit, UNIT), (-sign, body))
                state = self._builder.zero if low == high else self._builder.nonnegative
                norm = _norm(margin)
                self._sides.append((state(combine((1 / norm, margin))), index, sign / norm))

    def _state_atom(self, index: int, atom: Atom) -> None:
        builder, spans, args, sizes = self._builder, self.box.spans[index], [], []
        for arg, values in zip(atom.args, spans, strict=True):
            likely = sum(abs(c) * (1.0 if s == ONE else self._sizes[s]) for s, c in arg.items())
            sizes.append(_size(values, likely))
            own = builder.variable()
            equation = combine((1 / sizes[-1], self._lowered(arg)), (-1.0, own))
            self._arguments.append((builder.zero(equation), 1 / sizes[-1]))
            args.append(combine((sizes[-1], own)))
        slot = len(self._z)
        values = self.box.lower[slot], self.box.upper[slot]
        likely = abs(atom.function.value(*sizes)) + (atom.kind in ("log", "exp"))
        self._sizes.append(_size(values, likely if likely < 1e12 and atom.kind != "exp" else 1e3))
        if atom.kind in ("level", "abs"):
            self._z.append(args[0])
            if slot in self.structure.levels:
                self._within(args[0], spans[0])
        elif isinstance(atom.function, OfRatio):
            self._z.append(self._ratio(atom, args, spans))
        else:
            self._z.append(combine((self._sizes[-1], builder.variable())))
            sides = self.structure.sides[index]
            signs = [sign for side, sign in ((UP, 1), (DOWN, -1)) if sides & side]
            if isinstance(atom.function, Univariate):
                self._univariate(atom, atom.function, args[0], sizes[0], spans[0], signs)
            else:
                self._product(args, spans, signs)

    def _univariate(
        self,
        atom: Atom,
        function: Univariate,
        arg: Linear,
        size: float,
        values: Range,
        signs: list[int],
    ) -> None:
        builder, value, unit = self._builder, self._z[-1], combine((1 / size, arg))
        if -function.curvature in signs:
            if atom.kind == "log":
                builder.exponential(combine((1.0, value), (-math.log(size), UNIT)), UNIT, unit)
            elif atom.kind == "exp":
                top = self._sizes[-1]
                shifted = combine((1.0, arg), (-math.log(top), UNIT))
                builder.exponential(shifted, UNIT, combine((1 / top, value)))
            else:
                builder.power(function.exponent, unit, combine((size**-function.exponent, value)))
                if function.exponent > 1 and function.domain[0] == 0:
                    builder.nonnegative(unit)
        if function.curvature in signs:
            sign, (low, high) = function.curvature, function.clipped(values)
            ends = function.value(low), function.value(high)
            self._at_least_zero((-sign, value), (max(sign * end for end in ends), UNIT))
            if self._tighten and high > low:
                slope = (ends[1] - ends[0]) / (high - low)
                chord = (sign * slope, arg), (sign * (ends[0] - slope * low), UNIT)
                self._at_least_zero((-sign, value), *chord)
            if function.domain[0] > values[0]:
                builder.nonnegative(unit)

    def _product(self, args: list[Linear], spans: list[Range], signs: list[int]) -> None:
        """McCormick's inequalities. With a at zero in place of its end, one is monotone."""
        for sign in signs:
            ends = list(zip(spans[0], spans[1][::-sign], strict=True))
            if not self._tighten:
                ends = [(0.0, ends[0 if spans[0][0] >= 0 else 1][1])]
            for a, g in ends:
                self._at_least_zero(
                    (-sign, self._z[-1]),
                    (sign * g, args[0]),
                    (sign * a, args[1]),
                    (-sign * a * g, UNIT),
                )

    def _ratio(self, atom: Atom, args: list[Linear], spans: list[Range]) -> Linear:
        builder, cap, (low, high) = self._builder, spans[0][1] or 1e-30 * spans[1][0], spans[1]
        function = Rate if atom.kind == "rate" else NegativeMse
        if self._tighten:
            value, signal, mix = envelope(builder, function, low, high, cap)
            self._at_least_zero((high, UNIT), (low - high, mix), (-1.0, args[1]))
            self._at_least_zero((-high, UNIT), (high - low, mix), (1.0, args[1]))
            self._at_least_zero((1.0, args[0]), (-cap, signal))
        else:
            value = function.cone(builder, UNIT, combine((1 / cap, args[0])), cap / low, 0.0)
        return combine((-atom.function.curvature, value))

    def objective(self, x: Array) -> float:
        return evaluate(self._objective, x)

    def z(self, x: Array) -> list[float]:
        return [evaluate(linear, x) for linear in self._z]

    def point(self, x: Array) -> Point:
        pairs = zip(self.whitening, self._matrices, strict=True)
        matrices = [white @ matrix_power(unpack(x[own]), 1.0) @ white for white, own in pairs]
        return Point(matrices, np.array(self.z(x)[self.structure.problem.scalars]))

    def multipliers(self, solution: ConicSolution) -> tuple[Array, Array]:
        """[row], positive on an upper limit, and [argument] the slopes of all atoms in order."""
        y, rows = solution.y * self.unit, np.zeros(len(self.structure.problem.rows))
        places = self._builder.index([side[0] for side in self._sides])
        for place, (_, index, factor) in zip(places, self._sides, strict=True):
            rows[index] += factor * y[place]
        places = self._builder.index([row for row, _ in self._arguments])
        return rows, y[places] * np.array([factor for _, factor in self._arguments])


def _norm(linear: Linear) -> float:
    return max((abs(c) for s, c in linear.items() if s != ONE), default=0.0) or 1.0
