"""Expand nodes: find each box's prices, prove its bound from them, and cut and split it."""

import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE
from pyomo_miso.forms.links.engine.uplink.brackets import (
    ROUNDING,
    Box,
    Brackets,
    bracket_of,
    priced,
    priced_maximum,
)
from pyomo_miso.forms.links.engine.uplink.budget import set_least_gains
from pyomo_miso.forms.links.engine.uplink.cells import Cells, cover
from pyomo_miso.forms.links.engine.uplink.gains import height, tangents_at
from pyomo_miso.forms.links.engine.uplink.newton import descend
from pyomo_miso.forms.links.engine.uplink.problem import Aim, Prices, Uplink, is_linear, prices_in
from pyomo_miso.forms.links.engine.uplink.shifts import improve_shifts
from pyomo_miso.forms.links.engine.uplink.splitting import cut, split
from pyomo_miso.forms.links.engine.uplink.trials import Trial, size_of
from pyomo_miso.search.nodes import Expansion

_BEYOND_THE_CHECKER = 1e-9
"""A box counts as empty only if it is by this relative margin, so that the checker agrees."""
_OF_EXCESS = 0.05
_OF_GAP = 0.003
"""The cells may raise a bound by this part of its excess over the threshold, or of the gap."""
_FARKAS_TOLERANCE = 1e-6
"""A proof of infeasibility is this accurate, relative to its prices."""
_SAFE = 1e-90
"""A smaller margin could be lost to underflow."""
_TIGHT = 0.01
"""A split cannot help a relaxation that overrates its point by only this part of the gap."""


def expand(
    uplink: Uplink, aim: Aim, inherited: Array, cells: Cells, out: Expansion, promise: Array
) -> None:
    """Expand a batch of nodes.

    Args:
        uplink: The problem.
        aim: What the nodes are measured against.
        inherited: [node] their parents' bounds.
        cells: A workspace.
        out: It has the boxes and the parents' prices, and is filled in.
        promise: [node] For an open node, it gets an estimate of what its touching point is worth.
    """
    for node in range(len(inherited)):
        vector = out.multipliers[node]
        box = _box_of(uplink, vector, out.lower[node], out.upper[node])
        if _is_empty(box) or _breaks_a_row(uplink, box, prices_in(uplink, vector)):
            out.bound[node] = -math.inf
            continue
        trial = descend(uplink, box, vector, aim, inherited[node])
        if aim.threshold == -math.inf and _proves_infeasible(uplink, box, vector, cells, trial):
            out.bound[node] = -math.inf
            continue
        excess = trial.bound - aim.threshold
        tolerance = _OF_EXCESS * min(excess, size_of(trial)) if excess > 0 else -excess / 2
        tolerance = max(tolerance, _OF_GAP * aim.gap)
        bound, brackets = proved_bound(uplink, box, vector, cells, trial.heights, tolerance, excess)
        out.bound[node] = bound
        if bound <= aim.threshold:
            continue
        depth = bound - aim.threshold
        if bound < math.inf:
            cut(cells, depth, out.lower[node], out.upper[node])
        overrated = split(brackets, trial, cells, depth, out, node)
        promise[node] = bound - overrated
        out.failed[node] = not (excess > 0 and bound < math.inf and overrated > _TIGHT * aim.gap)


def _box_of(uplink: Uplink, vector: Array, lower: Array, upper: Array) -> Box:
    """Return a node's ranges, and fit the shifts and the touching point of its prices to them.

    Its least gains are those of the first tangents. `proved_bound` replaces them.
    """
    prices = prices_in(uplink, vector)
    improve_shifts(uplink.gram, lower, prices.shift)
    most_gain = height(tangents_at(uplink, lower, prices.shift), lower)
    box = Box(lower.copy(), upper.copy(), np.empty(len(lower)), most_gain)
    for k in range(len(lower)):
        box.lower[k] = max(lower[k], uplink.floor[k] / most_gain[k] * (1 - _BEYOND_THE_CHECKER))
        prices.touching[k] = min(max(prices.touching[k], box.lower[k]), upper[k])
    tangents = tangents_at(uplink, prices.touching, prices.shift)
    set_least_gains(tangents, uplink.load, box, np.empty(len(lower)))
    return box


def _is_empty(box: Box) -> bool:
    for k in range(len(box.lower)):
        if box.lower[k] > box.upper[k]:
            return True
    return False


def _breaks_a_row(uplink: Uplink, box: Box, prices: Prices) -> bool:
    """Return whether all of a box breaks one linear constraint. If so, leave only that a price."""
    for r in range(FIRST_CONSTRAINT, len(prices.row)):
        for sign in 1.0, -1.0:
            if (
                (sign > 0 or uplink.equal[r])
                and is_linear(uplink, r)
                and _is_broken(uplink, box, r, sign)
            ):
                prices.gain_price[:] = 0.0
                prices.row[:] = 0.0
                prices.row[r] = sign
                return True
    return False


def _is_broken(uplink: Uplink, box: Box, r: int, sign: float) -> bool:
    most, size = sign * uplink.constant[r], abs(uplink.constant[r])
    for k in range(len(uplink.floor)):
        coefficient = sign * uplink.arguments[r, k]
        if k >= len(box.lower) and coefficient != 0:
            return False
        if coefficient != 0:
            term = coefficient * (box.upper[k] if coefficient > 0 else box.lower[k])
            most += term
            size += abs(term)
    return most < -_BEYOND_THE_CHECKER * size


def _proves_infeasible(uplink: Uplink, box: Box, vector: Array, cells: Cells, trial: Trial) -> bool:
    """Constraints that hold cannot have a negative sum. If these do, drop the objective's price."""
    row = prices_in(uplink, vector).row
    kept = row[OBJECTIVE], row[DENOMINATOR]
    row[OBJECTIVE] = row[DENOMINATOR] = 0.0
    no_guess = np.full(trial.heights.shape, -math.inf)
    size = size_of(trial)
    total, _ = proved_bound(uplink, box, vector, cells, no_guess, _FARKAS_TOLERANCE * size, 0.0)
    if total < -_BEYOND_THE_CHECKER * size < -_SAFE:
        return True
    row[OBJECTIVE], row[DENOMINATOR] = kept
    return False


def proved_bound(
    uplink: Uplink,
    box: Box,
    vector: Array,
    cells: Cells,
    guesses: Array,
    tolerance: float,
    depth: float,
) -> tuple[float, Brackets]:
    """Return the bound of Lemma 23 at the prices of `vector`, and its brackets.

    It is true whatever the last three arguments are. They are as in `cover`, but the `guesses` are
    [item, peak], and the users share the tolerance.
    """
    prices = prices_in(uplink, vector)
    tangents = tangents_at(uplink, prices.touching, prices.shift)
    set_least_gains(tangents, uplink.load, box, np.empty(len(box.lower)))
    brackets = priced(uplink, box, prices, tangents.slope)
    bound = _sum_of_parts(brackets, tangents.base, cells, guesses, tolerance, depth)
    return bound if bound < math.inf else math.inf, brackets


def _sum_of_parts(
    brackets: Brackets, base: Array, cells: Cells, guesses: Array, tolerance: float, depth: float
) -> float:
    uplink, prices = brackets.uplink, brackets.prices
    users = len(base)
    total = size = 0.0
    for r in range(len(prices.row)):
        total += prices.row[r] * uplink.constant[r]
        size += abs(prices.row[r] * uplink.constant[r])
    for k in range(len(guesses)):
        bracket = bracket_of(brackets, k)
        if k < users:
            guess = max(guesses[k, 0], guesses[k, 1])
            total += cover(bracket, cells, guess, tolerance / users, depth)
            total += prices.gain_price[k] * base[k]
            size += prices.gain_price[k] * abs(base[k])
        else:
            total += priced_maximum(bracket, -bracket.earning)
        # The rows' parts of an earning may cancel, so its error is relative to those parts.
        parts = 0.0
        for r in range(len(prices.row)):
            parts += abs(prices.row[r] * uplink.arguments[r, k])
        size += (parts - abs(bracket.earning)) * max(abs(bracket.lower), abs(bracket.upper))
    return total + ROUNDING * size
