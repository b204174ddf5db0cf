"""Any A1-A3 problem, as linear rows over a chain of functions.

The vector z holds, in order: the *quantities* sum_j trace(F_fj Q_j), the scalar variables, and the
*atoms*, each a function of affine expressions in earlier entries of z.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array, Linear, evaluate
from pyomo_miso.functions.atoms import AtomFunction


class Atom(NamedTuple):
    kind: str
    function: AtomFunction
    args: tuple[Linear, ...]
    name: str
    only_of_marks: bool  # depends on the variables only through marked levels


class Block(NamedTuple):
    """One covariance."""

    name: str
    quantities: Array  # the quantities that hold it
    matrices: Array  # [quantity, antenna, antenna]
    basis: Array  # [original antenna, antenna]
    drift: Array  # [quantity] its error for a unit of power, from that of a null space
    relaxed_nulls: bool = False  # whether that null space is a relaxed one

    @property
    def size(self) -> int:
        return int(self.basis.shape[1])


class Point(NamedTuple):
    matrices: list[Array]
    scalars: Array


@dataclass(frozen=True)
class Problem:
    """Maximise offset + objective . z, or offset + (objective . z) / (denominator . z)."""

    blocks: list[Block]
    definite: Array  # [quantity] whether all its matrices are PSD
    lower: Array  # [scalar]
    upper: Array
    atoms: list[Atom]
    rows: Array  # [row, z]
    row_lower: Array
    row_upper: Array
    row_names: list[str]
    objective: Linear
    denominator: Linear | None
    offset: float
    helpers: list[tuple[int, Linear]]  # scalars that stand for the abs of an expression

    @cached_property
    def scalars(self) -> slice:
        return slice(len(self.definite), self.first_atom)

    @cached_property
    def first_atom(self) -> int:
        return len(self.definite) + len(self.lower)

    @property
    def width(self) -> int:
        return self.first_atom + len(self.atoms)

    def quantities(self, matrices: list[Array]) -> Array:
        values = np.zeros(len(self.definite))
        for block, matrix in zip(self.blocks, matrices, strict=True):
            values[block.quantities] += np.einsum("fab,ba->f", block.matrices, matrix).real
        return np.where(self.definite, np.maximum(values, 0.0), values)

    def chain(
        self, quantities: Array, scalars: Array, frozen: dict[int, float] | None = None
    ) -> Array:
        """z; the entries in `frozen` take the given value instead of their own."""
        z = [*quantities.tolist(), *scalars.tolist()]
        for atom in self.atoms:
            if frozen and len(z) in frozen:
                z.append(frozen[len(z)])
            else:
                z.append(atom.function.value(*(evaluate(arg, z) for arg in atom.args)))
        return np.array(z)

    def z(self, point: Point) -> Array:
        return self.chain(self.quantities(point.matrices), point.scalars)

    def objective_at(self, z: Array) -> float:
        below = evaluate(self.denominator, z) if self.denominator else 1.0
        return self.offset + evaluate(self.objective, z) / below if below > 0 else np.nan

    def violations(self, point: Point, z: Array) -> Array:
        """[row] the violation in units of the tolerance: at most 1 at a feasible point."""
        size = abs(z)
        for block, matrix in zip(self.blocks, point.matrices, strict=True):
            reach = np.linalg.norm(block.matrices, axis=(1, 2)) * matrix.trace().real
            size[block.quantities] += reach * np.where(self.definite[block.quantities], 1e-6, 1e-3)
        body = self.rows @ z
        excess = np.maximum(self.row_lower - body, body - self.row_upper)
        return excess / (FEASIBILITY * (abs(self.rows) @ size) + 1e-300)

    def value(self, point: Point) -> float:
        """The objective at PSD matrices; -inf unless the point is feasible."""
        z = self.z(point)
        if not np.isfinite(z).all() or (self.violations(point, z) > 1).any():
            return -np.inf
        if ((point.scalars < self.lower) | (point.scalars > self.upper)).any():
            return -np.inf
        return float(np.nan_to_num(self.objective_at(z), nan=-np.inf))

    def settled(self, point: Point) -> Point:
        """With the scalars inside their bounds and each helper at its abs."""
        scalars = np.clip(point.scalars, self.lower, self.upper)
        for slot, inner in self.helpers:
            z = self.z(Point(point.matrices, scalars))
            scalars[slot - self.scalars.start] = abs(evaluate(inner, z))
        return Point(point.matrices, scalars)

    def atoms_under(self, slots: Iterable[int]) -> set[int]:
        """The atoms, as entries of z, among these entries and in their arguments at any depth."""
        found = {slot for slot in slots if slot >= self.first_atom}
        for slot in range(max(found, default=0), self.first_atom - 1, -1):
            if slot in found:
                args = self.atoms[slot - self.first_atom].args
                found.update(s for arg in args for s in arg if s >= self.first_atom)
        return found

    def levels_under(self, linear: Linear) -> set[int]:
        """The marked levels, as entries of z, that an expression depends on."""
        return {
            s for s in self.atoms_under(linear) if self.atoms[s - self.first_atom].kind == "level"
        }

    def size(self, z: Array) -> float:
        """The magnitude of the objective's terms. A logarithm's is at least its weight."""
        logs = [s for s, atom in enumerate(self.atoms, self.first_atom) if atom.kind == "log"]
        sizes = abs(z)
        sizes[logs] += 1.0
        above = evaluate({slot: abs(c) for slot, c in self.objective.items()}, sizes)
        return above / evaluate(self.denominator, z) if self.denominator else above
