"""A general problem as a smooth one without cones: Q_j = T_j L_j^2 T_j, L_j Hermitian.

The unknowns are the packed L_j, then the scalars over their likely sizes. L_j is of full size,
so no rank is imposed.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, dense, evaluate, matrix_power, pack, unpack
from pyomo_miso.forms.general.engine.problem import Point
from pyomo_miso.forms.general.engine.structure import Structure


class State(NamedTuple):
    """Values and first derivatives. The *inputs* are the quantities, scalars and frozen levels."""

    z: Array
    atoms: Array  # [atom, z] derivatives by the inputs
    inputs: Array  # [z, unknown] derivatives of the quantities and scalars
    bends: list[tuple[Array, Array, Array]]  # per atom: argument gradients, slopes, Hessian


class Lifted:
    def __init__(self, structure: Structure, around: Point) -> None:
        self.problem = problem = structure.problem
        levels = np.nan_to_num(problem.z(around)[structure.levels])
        self._white = structure.whitening(levels)[0]
        pairs = zip(problem.blocks, self._white, strict=True)
        self._matrices = [white @ block.matrices @ white for block, white in pairs]
        ends = np.cumsum([0, *(block.size**2 for block in problem.blocks)]).tolist()
        self._own = [slice(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        self.first_scalar, self.count = ends[-1], ends[-1] + len(problem.lower)
        self._ends = [ends[problem.scalars] for ends in structure.ranges[:2]]
        reach = np.maximum(-self._ends[0], self._ends[1])
        self.sizes = np.where(
            reach > 0, np.minimum(reach, np.maximum(abs(around.scalars), structure.units)), 1
        )
        self._args = [
            np.array([dense(a, problem.width) for a in atom.args]) for atom in problem.atoms
        ]

    def unknowns(self, point: Point, ridge: float = 0.0) -> Array:
        """A ridge keeps L off zero, where its derivatives vanish, and scalars off their ends."""
        parts = []
        for white, matrix in zip(self._white, point.matrices, strict=True):
            inverse = np.linalg.inv(white)
            parts.append(
                pack(matrix_power(inverse @ matrix @ inverse + ridge * np.eye(len(white)), 0.5))
            )
        (lower, upper), scalars = self._ends, point.scalars
        if ridge:
            room = ridge * np.minimum(upper - lower, self.sizes)
            scalars = np.clip(scalars, lower + room, upper - room)
        return np.concatenate([*parts, scalars / self.sizes])

    def point(self, x: Array) -> Point:
        factors = [
            white @ unpack(x[own]) for white, own in zip(self._white, self._own, strict=True)
        ]
        return Point([f @ f.conj().T for f in factors], x[self.first_scalar :] * self.sizes)

    def state(self, x: Array, frozen: dict[int, float] | None = None) -> State:
        problem, first = self.problem, self.problem.first_atom
        quantities, inputs = np.zeros(len(problem.definite)), np.zeros((first, self.count))
        for block, matrices, own in zip(problem.blocks, self._matrices, self._own, strict=True):
            half = matrices @ unpack(x[own])
            gradient = inputs[block.quantities, own] = pack(half + half.conj().swapaxes(1, 2))
            quantities[block.quantities] += gradient @ x[own] / 2
        inputs[problem.scalars, self.first_scalar :] = np.diag(self.sizes)
        quantities = np.where(problem.definite, np.maximum(quantities, 0.0), quantities)
        z = problem.chain(quantities, x[self.first_scalar :] * self.sizes, frozen)
        state = State(z, np.zeros((len(problem.atoms), problem.width)), inputs, [])
        values = z.tolist()
        for index, (atom, args) in enumerate(zip(problem.atoms, self._args, strict=True)):
            slopes, hessian = map(
                np.array, atom.function.derivatives(*(evaluate(a, values) for a in atom.args))
            )
            if frozen and first + index in frozen:
                slopes, state.atoms[index, first + index] = 0 * slopes, 1.0
            gradients = self.by_inputs(state, args)
            state.atoms[index] += slopes @ gradients
            state.bends.append((gradients, slopes, hessian))
        return state

    def by_inputs(self, state: State, rows: Array) -> Array:
        """[row, z] the derivatives of rows @ z by the inputs."""
        first = self.problem.first_atom
        gradients = rows[..., first:] @ state.atoms
        gradients[..., :first] += rows[..., :first]
        return gradients

    def jacobian(self, state: State, rows: Array) -> Array:
        """[row, unknown] the derivatives of rows @ z."""
        return self.by_inputs(state, rows)[..., : self.problem.first_atom] @ state.inputs

    def hessian(self, state: State, row: Array) -> Array:
        """[unknown, unknown] the second derivatives of row @ z."""
        problem, first, weights = self.problem, self.problem.first_atom, row.copy()
        inner = np.zeros((first, first))
        for index in reversed(range(len(problem.atoms))):
            (gradients, slopes, hessian), weight = state.bends[index], weights[first + index]
            if weight:
                inner += weight * gradients[:, :first].T @ hessian @ gradients[:, :first]
                weights += weight * slopes @ self._args[index]
        total = state.inputs.T @ inner @ state.inputs
        for block, matrices, own in zip(problem.blocks, self._matrices, self._own, strict=True):
            half = np.tensordot(weights[block.quantities], matrices, 1) @ unpack(
                np.eye(block.size**2)
            )
            total[own, own] += pack(half + half.conj().swapaxes(1, 2))
        return total

    def objective_row(self, z: Array) -> Array:
        """A row whose derivatives at z are the objective's: (N - value D) / D for a ratio."""
        problem = self.problem
        row = dense(problem.objective, problem.width)
        if not problem.denominator:
            return row
        below = evaluate(problem.denominator, z)
        ratio = evaluate(problem.objective, z) / below
        return (row - ratio * dense(problem.denominator, problem.width)) / below
