"""Shrink a general problem's matrices without changing what the forms can reach."""

from dataclasses import replace

import numpy as np

from pyomo_miso.arrays import Array, adjoint, row_span, split_space
from pyomo_miso.general.problem import Block, Problem


def _in_basis(block: Block, basis: Array) -> Block:
    matrices = adjoint(basis) @ block.matrices @ basis
    return block._replace(matrices=matrices, basis=block.basis @ basis)


def without_closed_directions(problem: Problem, closed: Array) -> Problem:
    """A PSD form held at zero (`closed`) confines its matrices to its null spaces."""
    blocks = []
    for block in problem.blocks:
        shut = closed[block.forms]
        if present := [m / m.trace() for m in block.matrices[shut] if m.any()]:
            block = _in_basis(block, split_space(sum(present))[0])
            block.matrices[shut] = 0.0
        blocks.append(block)
    return replace(problem, blocks=blocks)


def on_channel_span(problem: Problem) -> Problem:
    """Keep the span of all matrices but multiples of I, and one more direction for idle power."""
    blocks = []
    for block in problem.blocks:
        identity = np.eye(block.size)
        shaped = [m for m in block.matrices if block.size > 2 and (m != m[0, 0] * identity).any()]
        if shaped:
            values, vectors = np.linalg.eigh(np.array(shaped))
            present = abs(values) > 8 * block.size * 2.3e-16 * abs(values).max(1, keepdims=True)
            used = row_span(adjoint(vectors)[present])
            if used.shape[1] + 1 < block.size:
                idle = np.linalg.eigh(used @ adjoint(used))[1][:, :1]
                block = _in_basis(block, np.hstack([used, idle]))
        blocks.append(block)
    return replace(problem, blocks=blocks)
