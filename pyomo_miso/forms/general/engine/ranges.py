"""Ranges that hold every feasible z, derived from the constraints and rounded outward."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, ONE, Array, Linear, matrix_power
from pyomo_miso.forms.general.engine.problem import Block, Problem
from pyomo_miso.functions.atoms import Range, Univariate

_OUTWARD = 1e-13
_TINY, _HUGE = 1e-300, 1e300


class Ranges(NamedTuple):
    lower: Array  # [z]
    upper: Array
    budgets: Array  # [quantity] a limit that the constraints put on a PSD quantity itself, else inf

    @property
    def empty(self) -> bool:
        return bool((self.lower > self.upper).any())


def span(linear: Linear, lower: list[float], upper: list[float]) -> Range:
    low = high = low_size = high_size = 0.0
    for slot, c in linear.items():
        if slot != ONE and c:
            a, b = (c * lower[slot], c * upper[slot])[:: 1 if c > 0 else -1]
            low, high = low + a, high + b
            low_size, high_size = low_size + abs(a), high_size + abs(b)
    # The constant is exact, so 1 + s never seems to fall below 1 for s >= 0.
    constant = linear.get(ONE, 0.0)
    low, high = low - _OUTWARD * low_size, high + _OUTWARD * high_size
    low = max(math.nextafter(constant + low, -math.inf), constant if low >= 0 else -math.inf)
    high = min(math.nextafter(constant + high, math.inf), constant if high <= 0 else math.inf)
    return low if low == low else -math.inf, high if high == high else math.inf


def _outward(values: Range) -> Range:
    low, high = values
    return low * (1 - math.copysign(_OUTWARD, low)), high * (1 + math.copysign(_OUTWARD, high))


def forward(problem: Problem, lower: list[float], upper: list[float]) -> list[list[Range]]:
    """Narrow the atoms' ranges in place from their arguments; returns the arguments' ranges."""
    spans = []
    for slot, atom in enumerate(problem.atoms, problem.first_atom):
        spans.append([span(arg, lower, upper) for arg in atom.args])
        low, high = _outward(atom.function.range(*spans[-1]))
        if atom.kind in ("exp", "power") and any(spans[-1][0]):  # overflow and underflow
            low, high = min(low, _HUGE), max(high, -_HUGE if high < 0 else _TINY)
            low = 0.0 if 0 < low < _TINY else low
        lower[slot], upper[slot] = max(lower[slot], low), min(upper[slot], high)
    return spans


def _narrow(rows: Array, limits: Array, lower: Array, upper: Array) -> None:
    """Narrow the ranges in place by rows @ z <= limits."""
    least = np.where(rows > 0, rows * lower, np.where(rows < 0, rows * upper, 0.0))
    infinite = ~np.isfinite(least)
    least[infinite] = 0.0
    size = abs(least).sum(1) + abs(limits)
    room = (limits - least.sum(1) + _OUTWARD * size)[:, None] + least
    usable = infinite.sum(1)[:, None] == infinite
    implied = room / rows
    np.minimum(upper, implied.min(0, where=usable & (rows > 0), initial=np.inf), out=upper)
    np.maximum(lower, implied.max(0, where=usable & (rows < 0), initial=-np.inf), out=lower)


def whiten(block: Block, weights: Array) -> tuple[Array, float] | None:
    """T = B^(-1/2) for B = sum_f weights_f F_f, and a factor for its rounding; None if singular."""
    total = np.tensordot(weights[block.quantities], block.matrices, 1)
    if not block.size:
        return total, 1.0
    spectrum = np.linalg.eigvalsh(total)
    if spectrum[0] <= 1e-14 * spectrum[-1]:
        return None
    return matrix_power(total, -0.5), 1 + 8 * block.size * EPS * spectrum[-1] / spectrum[0]


def budget_weights(budgets: Array) -> Array:
    return np.divide(1, budgets, out=np.zeros_like(budgets), where=budgets > 0)


def _form_ranges(problem: Problem, budgets: Array) -> tuple[Array, Array]:
    """With all budgets summed, the whitened matrices have a bounded total trace."""
    weights = budget_weights(budgets)
    reach, apart = np.zeros((2, len(budgets))), np.zeros((2, len(budgets)))
    for block in (b for b in problem.blocks if b.size):
        extremes = np.full((2, len(block.quantities)), np.inf)
        if white := whiten(block, weights):
            spectrum = np.linalg.eigvalsh(white[0] @ block.matrices @ white[0])
            slack = (white[1] - 1 + 1e-12) * abs(spectrum).max(1)
            slack += block.drift * np.linalg.norm(white[0]) ** 2
            extremes = np.maximum([-spectrum[:, 0], spectrum[:, -1]], 0.0) + slack
        extremes[:, ~block.matrices.any((1, 2))] = 0.0
        reach[:, block.quantities] = np.maximum(reach[:, block.quantities], extremes)
        apart[:, block.quantities] += extremes * max(
            int(np.count_nonzero(weights[block.quantities])), 1
        )
    reach = np.minimum(reach * max(int(np.count_nonzero(weights)), 1), apart)
    return np.where(problem.definite, 0.0, -reach[0]), reach[1]


def root_ranges(problem: Problem, stated: set[int] | None = None) -> Ranges:
    """Only the atoms in `stated`, if it is given, confine their arguments to their domains."""
    quantities, width = len(problem.definite), problem.width
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    lower[:quantities][problem.definite] = 0.0
    lower[problem.scalars], upper[problem.scalars] = problem.lower, problem.upper
    rows = np.vstack([problem.rows, -problem.rows])
    limits = np.concatenate([problem.row_upper, -problem.row_lower])
    rows, limits = rows[limits < np.inf], limits[limits < np.inf]
    budgets = np.full(quantities, np.inf)
    with np.errstate(all="ignore"):
        for _ in range(6):
            before = upper[:quantities].copy()
            _narrow(rows, limits, lower, upper)
            _backward(problem, lower, upper, stated)
            limited = problem.definite & (upper[:quantities] < 0.999 * before)
            budgets[limited] = upper[:quantities][limited]
            low, high = _form_ranges(problem, budgets)
            lower[:quantities], upper[:quantities] = (
                np.fmax(lower[:quantities], low),
                np.fmin(upper[:quantities], high),
            )
            lows, highs = lower.tolist(), upper.tolist()
            for slot, inner in problem.helpers:
                highs[slot] = min(highs[slot], max(map(abs, span(inner, lows, highs))))
            forward(problem, lows, highs)
            lower, upper = np.array(lows), np.array(highs)
            if (lower > upper).any():
                break
    return Ranges(lower, upper, budgets)


def _backward(problem: Problem, lower: Array, upper: Array, stated: set[int] | None) -> None:
    """Narrow the entries under an atom from the range of its value."""
    for slot, atom in reversed(list(enumerate(problem.atoms, problem.first_atom))):
        if isinstance(atom.function, Univariate) and (stated is None or slot in stated):
            known = span(atom.args[0], lower.tolist(), upper.tolist())
            low, high = _outward(atom.function.preimage((lower[slot], upper[slot]), known))
            slots = [s for s in atom.args[0] if s != ONE]
            row, shift = np.array([atom.args[0][s] for s in slots]), atom.args[0].get(ONE, 0.0)
            pad = _OUTWARD * abs(shift) * np.array([high != 0, low != 0])
            limits = np.array([high - shift, shift - low]) + pad
            lows, highs, finite = lower[slots], upper[slots], np.isfinite(limits)
            _narrow(np.array([row, -row])[finite], limits[finite], lows, highs)
            lower[slots], upper[slots] = lows, highs
