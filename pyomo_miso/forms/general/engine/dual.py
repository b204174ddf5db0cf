"""A general problem's bound from any multipliers.

Price each row and each equation "argument = affine expression". What remains separates: each
atom is maximised over the ranges of its arguments, each scalar over its range, and the matrices
over a trace limit. Every maximum is taken of the true function, so the bound holds whatever the
multipliers are and whatever was concluded about convexity.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, ONE, Array, Linear, dense
from pyomo_miso.forms.general.engine.problem import Problem
from pyomo_miso.forms.general.engine.relaxation import Box, GeneralRelaxation
from pyomo_miso.functions.atoms import times

_ROUNDING = 1e-13


class Lagrangian(NamedTuple):
    bound: float
    rest: float  # the bound without the atoms' supports
    weights: Array  # [z] coefficients; for an atom, the weight of its value
    slopes: list[list[float]]  # [atom, argument]

    def on(self, problem: Problem, box: Box) -> float:
        """The bound that the same multipliers prove on a part of their box."""
        return -math.inf if box.empty else self.rest + _supports(problem, self, box)


def _supports(problem: Problem, priced: Lagrangian, box: Box) -> float:
    weights, total = priced.weights[problem.first_atom :].tolist(), 0.0
    for atom, weight, slopes, spans in zip(
        problem.atoms, weights, priced.slopes, box.spans, strict=True
    ):
        support = atom.function.support(weight, slopes, *spans)
        reach = [
            abs(m * x) for m, r in zip(slopes, spans, strict=True) for x in r if abs(x) < math.inf
        ]
        total += support + _ROUNDING * abs(support) + 8 * EPS * sum(reach)
    return total if total == total else math.inf


def lagrangian(node: GeneralRelaxation, gain: Linear, rows: Array, slopes: Array) -> Lagrangian:
    problem, box = node.structure.problem, node.box
    limits = np.where(rows > 0, problem.row_upper, problem.row_lower)
    rows, limits = (np.where(np.isfinite(limits), array, 0.0) for array in (rows, limits))
    weights = dense(gain, problem.width) - rows @ problem.rows
    mass = abs(dense(gain, problem.width)) + abs(rows) @ abs(problem.rows)
    parts = [gain.get(ONE, 0.0), *(rows * limits).tolist()]
    used: list[list[float]] = []
    end = len(slopes)
    for index, atom in reversed(list(enumerate(problem.atoms))):
        end -= len(atom.args)
        own, weight = (
            slopes[end : end + len(atom.args)].tolist(),
            weights[problem.first_atom + index],
        )
        if not node.structure.nonconvex[index] and atom.kind in ("level", "abs"):
            own = own if problem.first_atom + index in node.structure.levels else [weight]
        used.append(atom.function.admissible(float(weight), own, *box.spans[index]))
        for slope, arg in zip(used[-1], atom.args, strict=True):
            for slot, coefficient in arg.items():
                if slot == ONE:
                    parts.append(slope * coefficient)
                else:
                    weights[slot] += slope * coefficient
                    mass[slot] += abs(slope * coefficient)
    for slot in range(problem.scalars.start, problem.width):
        weight, ends = float(weights[slot]), (box.lower[slot], box.upper[slot])
        error = 8 * EPS * mass[slot]
        parts.append(error * max((abs(x) for x in ends if abs(x) < math.inf), default=0.0))
        if slot < problem.first_atom:
            worth = max(times(weight, x) for x in ends)
            # A variable without a bound needs a weight of zero, which floats only reach this far.
            if worth == math.inf and abs(weight) <= error:
                worth = max((weight * x for x in ends if abs(x) < math.inf), default=0.0)
            parts.append(worth)
    parts.append(_matrix_part(node, weights, mass))
    priced = Lagrangian(
        math.inf, sum(parts) + _ROUNDING * sum(map(abs, parts)), weights, used[::-1]
    )
    bound = priced.rest + _supports(problem, priced, box)
    return priced._replace(bound=bound) if bound == bound else priced


def _matrix_part(node: GeneralRelaxation, weights: Array, mass: Array) -> float:
    """The largest sum_j trace(M_j Q_j), where M_j weighs and sums the quantities' matrices."""
    largest = 0.0
    for block, white, bounded in zip(
        node.structure.problem.blocks, node.whitening, node.bounded, strict=True
    ):
        if block.size and len(block.quantities):
            priced = white @ np.tensordot(weights[block.quantities], block.matrices, 1) @ white
            if not np.isfinite(priced).all():
                return math.inf
            size = mass[block.quantities] @ np.linalg.norm(block.matrices, axis=(1, 2))
            rounding = (block.size + len(block.quantities)) * EPS * size
            error = (rounding + mass[block.quantities] @ block.drift) * np.linalg.norm(white) ** 2
            top = np.linalg.eigvalsh(priced)[-1] + error
            if top > 0 and not bounded:
                return math.inf
            largest = max(largest, top)
    return largest * node.trace_limit


def best_lagrangian(
    node: GeneralRelaxation, gain: Linear, rows: Array, slopes: Array, scalars: Array, slack: float
) -> Lagrangian:
    """The best bound from inexact multipliers and a few corrections of them.

    A leftover weight on a scalar costs its distance from a bound, which may be infinite; where
    that exceeds `slack`, the least relative change of the multipliers removes the weight. A
    matrix without a budget needs M_j negative definite, which slightly smaller multipliers give.
    """
    problem = node.structure.problem
    best = last = lagrangian(node, gain, rows, slopes)
    lower, upper = (np.array(ends[problem.scalars]) for ends in (node.box.lower, node.box.upper))
    wanted = np.zeros(len(lower), dtype=bool)
    for _ in range(6):
        weights = last.weights[problem.scalars]
        cost = np.where(weights > 0, weights * (upper - scalars), weights * (lower - scalars))
        inside = np.minimum(upper - scalars, scalars - lower) > 1e-7 * (1 + abs(scalars))
        costly = (cost > slack / max(len(lower), 1)) | (
            inside & np.isinf(upper - lower) & (weights != 0)
        )
        if not costly.any() or (last.bound < math.inf and not (cost > slack / len(lower)).any()):
            break
        wanted |= costly
        arguments = [dense(arg, problem.width) for atom in problem.atoms for arg in atom.args]
        effect = np.vstack([-problem.rows, *arguments])[:, problem.scalars][:, wanted]
        stacked = np.concatenate([rows, [m for own in last.slopes for m in own]])
        freedom = abs(stacked)
        freedom[: len(rows)][problem.row_lower == problem.row_upper] = freedom.max(initial=1e-9)
        change = np.linalg.lstsq((effect * freedom[:, None]).T, -weights[wanted], rcond=1e-13)[0]
        rows, slopes = np.split(stacked + freedom * change, [len(rows)])
        last = lagrangian(node, gain, rows, slopes)
        best = min(best, last, key=lambda priced: priced.bound)
    if not all(node.bounded):
        for shrink in 1 - np.logspace(-10, -3, 8):
            if best.bound == math.inf:
                best = lagrangian(node, gain, shrink * rows, shrink * slopes)
    return best
