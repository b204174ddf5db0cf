"""Shrink a general problem's matrices without changing what the quantities can reach."""

from dataclasses import replace

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, Factored, adjoint, row_span
from pyomo_miso.base.nulls import null_space
from pyomo_miso.forms.general.engine.problem import Block, Problem


def _in_basis(block: Block, basis: Array) -> Block:
    matrices = adjoint(basis) @ block.matrices @ basis
    return block._replace(matrices=matrices, basis=block.basis @ basis)


def _factors(matrix: Array) -> Array:
    """Return rows whose gains sum to a PSD quantity, without those that are only its rounding."""
    rows = Factored.of(matrix).rows
    strengths = (abs(rows) ** 2).sum(1)
    return rows[strengths > 8 * len(matrix) * EPS * strengths.max()]


def without_closed_directions(problem: Problem, closed: Array) -> Problem:
    """A PSD quantity held at zero (`closed`) confines its matrices to its null spaces.

    Raises VagueNulls.
    """
    blocks = []
    for block in problem.blocks:
        shut = closed[block.quantities]
        present = np.linalg.norm(block.matrices, axis=(1, 2)) > block.drift
        limits = [_factors(matrix) for matrix in block.matrices[shut & present]]
        if limits:
            space = null_space(limits, block.name)
            drift = 3 * space.angle * np.linalg.norm(block.matrices, axis=(1, 2))
            block = _in_basis(block, space.basis)._replace(
                drift=np.where(shut, 0.0, block.drift + drift),
                relaxed_nulls=block.relaxed_nulls or space.relaxed,
            )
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
