"""The covariances' part of the dual function, with its derivatives.

A beam's signal has the price m = 1 / (h B^-1 h^H). A covariance of any rank keeps its signal prices
as unknowns under the barrier -log det Z, with an estimate X of itself as in a primal-dual method.
Either way the Hessian is Re trace(C_a Z^-1 C_b U U^H) for the parts C and some columns U.
"""

import math

from pyomo_miso.arrays import Array
from pyomo_miso.links.dual import RIDGE_CHARGE, TINY
from pyomo_miso.links.native.dense import (
    ADJOINT,
    BACKWARD,
    CHOLESKY,
    FORWARD,
    PRODUCT,
    add_multiple,
    column_products,
    scale_columns,
    scale_rows,
    sweep,
)
from pyomo_miso.links.native.groups import Groups, GroupWork
from pyomo_miso.links.native.jit import inner

_TO_BOUNDARY = 0.9
"""X moves at most this part of the way to the boundary of the cone."""


@inner
def _weighted(groups: Groups, work: GroupWork, g: int, y: Array, theta: Array, out: Array) -> float:
    """Write the parts' weights and Z for the multipliers y; the ridge that covers Z's rounding."""
    size, trace, identity = groups.size[g], 0.0, groups.first_dense
    for part in range(len(theta)):
        theta[part] = 0.0
    for p in range(groups.term_count[g]):
        theta[groups.part[g, p]] += y[groups.form[g, p]] * groups.scale[g, p]
        trace += abs(y[groups.form[g, p]]) * groups.norm[g, p]
    if size > 1 or not groups.beams[g]:
        scale_rows(work.matrices[3], groups.rows[g], theta, groups.vector_count[g], size)
        sweep(ADJOINT, out, groups.rows[g], work.matrices[3], size, groups.vector_count[g], size)
        for d in range(1, groups.dense_count[g]):
            add_multiple(out, theta[identity + d], groups.dense[g, d], size, size)
        for a in range(size):
            out[0, a, a] += theta[identity]
    return groups.rounding * trace + TINY


@inner
def factorise(
    groups: Groups, work: GroupWork, y: Array, first_signal: int, power: Array
) -> tuple[float, float]:
    """Write the beams' signal prices into y. Returns the charge for rounding and the barrier.

    The charge is infinite if some Z is not positive definite.
    """
    charge, barrier, matrix = 0.0, 0.0, work.matrices[0]
    for g in range(len(groups.size)):
        size, beams, factor = groups.size[g], groups.beams[g], work.factor[g]
        ridge = _weighted(groups, work, g, y, work.theta[g], matrix)
        for c in range(max(beams, 1)):
            charge += RIDGE_CHARGE * ridge * power[groups.block[g, c]]
        if size == 1 and beams:
            gain = groups.rows[g, 0, 0, 0] ** 2 + groups.rows[g, 1, 0, 0] ** 2 + TINY
            work.whole_price[g, 0] = (work.theta[g, groups.first_dense] + ridge) / gain
        else:
            for a in range(size):
                matrix[0, a, a] += ridge
            if not sweep(CHOLESKY, factor, factor, matrix, size, size, size):
                return math.inf, math.inf
            sweep(
                FORWARD,
                work.solved[g],
                factor,
                groups.columns[g],
                size,
                size,
                groups.vector_count[g],
            )
            column_products(work.whole_price[g], work.solved[g], work.solved[g], size, beams)
            for c in range(beams):
                work.whole_price[g, c] = 1 / (work.whole_price[g, c] + TINY)
            for a in range(0 if beams else size):
                barrier += 2 * math.log(factor[0, a, a])
        for c in range(beams):
            y[first_signal + groups.link[g, c]] = max(
                work.whole_price[g, c] - work.theta[g, c], 0.0
            )
    return charge, barrier


@inner
def _dense_image(matrices: Array, d: int, columns: Array, size: int, width: int, out: Array) -> Array:
    """Dense matrix d times the columns."""
    if d == 0:
        return columns
    sweep(PRODUCT, out, matrices[d], columns, size, size, width)
    return out


@inner
def _curvature(
    groups: Groups, work: GroupWork, g: int, columns: Array, width: int, hessian: Array
) -> None:
    """Add the Hessian for these columns U.

    matrices[0] holds the vectors' Gram matrix under Z^-1, and matrices[1] is U^H times the vectors.
    """
    size, vectors, first = groups.size[g], groups.vector_count[g], groups.first_dense
    gram, amplitudes, other, local = (
        work.matrices[0],
        work.matrices[1],
        work.matrices[3],
        work.local,
    )
    sweep(ADJOINT, other, amplitudes, amplitudes, vectors, width, vectors)
    for a in range(vectors):
        for b in range(vectors):
            local[a, b] = gram[0, a, b] * other[0, a, b] + gram[1, a, b] * other[1, a, b]
    for d in range(groups.dense_count[g]):
        image = work.images[d]
        sweep(
            FORWARD,
            image,
            work.factor[g],
            _dense_image(groups.dense[g], d, columns, size, width, other),
            size,
            size,
            width,
        )
        for e in range(d + 1):
            column_products(work.vectors[2], image, work.images[e], size, width)
            total = 0.0
            for c in range(width):
                total += work.vectors[2, c]
            local[first + d, first + e] = local[first + e, first + d] = total
        sweep(ADJOINT, other, image, work.solved[g], width, size, vectors)
        column_products(work.vectors[2], other, amplitudes, width, vectors)
        for a in range(vectors):
            local[a, first + d] = local[first + d, a] = work.vectors[2, a]
    for p in range(groups.term_count[g]):
        row, own, scale = hessian[groups.place[g, p]], local[groups.part[g, p]], groups.scale[g, p]
        for q in range(groups.term_count[g]):
            row[groups.place[g, q]] += scale * groups.scale[g, q] * own[groups.part[g, q]]


@inner
def _beam_derivatives(
    groups: Groups,
    work: GroupWork,
    g: int,
    signal: Array,
    curve: Array,
    jacobian: Array,
    hessian: Array,
) -> None:
    """Write the gradients of the signal prices, and add the Hessian of -signal . m.

    Its part along each gradient is only added to `curve`.
    """
    size, beams, vectors, first = (
        groups.size[g],
        groups.beams[g],
        groups.vector_count[g],
        groups.first_dense,
    )
    cost, columns, price = work.cost[g], work.columns[g], work.whole_price[g]
    if size == 1:
        gain = groups.rows[g, 0, 0, 0] ** 2 + groups.rows[g, 1, 0, 0] ** 2 + TINY
        cost[0, first] = 1 / gain
        columns[0, 0, 0], columns[1, 0, 0] = (
            groups.rows[g, 0, 0, 0] / gain,
            -groups.rows[g, 1, 0, 0] / gain,
        )
    else:
        gram, amplitudes, scaled, root = (
            work.matrices[0],
            work.matrices[1],
            work.matrices[2],
            work.vectors[0],
        )
        sweep(ADJOINT, gram, work.solved[g], work.solved[g], vectors, size, vectors)
        scale_columns(scaled, work.solved[g], price, size, beams)
        sweep(BACKWARD, columns, work.factor[g], scaled, size, size, beams)
        for d in range(groups.dense_count[g]):
            column_products(
                work.vectors[2],
                columns,
                _dense_image(groups.dense[g], d, columns, size, beams, work.matrices[3]),
                size,
                beams,
            )
            for c in range(beams):
                cost[c, first + d] = work.vectors[2, c]
        for c in range(beams):
            t = groups.link[g, c]
            root[c] = math.sqrt(2 * signal[t])
            work.vectors[1, c] = root[c] * price[c]
            curve[t] -= 2 * signal[t] / price[c]
            for a in range(vectors):
                cost[c, a] = (gram[0, c, a] ** 2 + gram[1, c, a] ** 2) * price[c] ** 2
        scale_rows(amplitudes, gram, work.vectors[1], beams, vectors)
        for c in range(beams):  # a beam's price does not depend on its own level's
            cost[c, c] = amplitudes[0, c, c] = amplitudes[1, c, c] = 0.0
        scale_columns(scaled, columns, root, size, beams)
        _curvature(groups, work, g, scaled, beams, hessian)
    for c in range(beams):
        row = jacobian[groups.link[g, c]]
        for a in range(len(row)):
            row[a] = 0.0
        for p in range(groups.term_count[g]):
            row[groups.place[g, p]] += groups.scale[g, p] * cost[c, groups.part[g, p]]


@inner
def _barrier_derivatives(
    groups: Groups,
    work: GroupWork,
    g: int,
    tau: float,
    fresh: bool,
    gradient: Array,
    hessian: Array,
) -> None:
    size, vectors, first = groups.size[g], groups.vector_count[g], groups.first_dense
    half, inverse, primal, columns = (
        work.matrices[2],
        work.inverse[g],
        work.primal[g],
        work.columns[g],
    )
    sweep(FORWARD, half, work.factor[g], groups.dense[g, 0], size, size, size)
    sweep(ADJOINT, inverse, half, half, size, size, size)
    if not fresh and sweep(CHOLESKY, work.matrices[3], work.matrices[3], primal, size, size, size):
        half = work.matrices[3]
        for a in range(size):
            half[0, a, a] = 1 / half[0, a, a]
            for b in range(a):
                half[0, a, b] = half[1, a, b] = 0.0
    else:
        for a in range(size):
            work.vectors[0, a] = math.sqrt(tau)
        scale_rows(half, half, work.vectors[0], size, size)
        sweep(ADJOINT, primal, half, half, size, size, size)
    for a in range(size):
        for b in range(size):
            columns[0, a, b], columns[1, a, b] = half[0, b, a], -half[1, b, a]
    gram, amplitudes, traces = work.matrices[0], work.matrices[1], work.vectors[1]
    sweep(ADJOINT, gram, work.solved[g], work.solved[g], vectors, size, vectors)
    sweep(ADJOINT, amplitudes, columns, groups.columns[g], size, size, vectors)
    column_products(work.vectors[2], amplitudes, amplitudes, size, vectors)
    for a in range(vectors):
        traces[a], work.cost[g, 0, a] = gram[0, a, a], work.vectors[2, a]
    for d in range(groups.dense_count[g]):
        by_inverse, by_primal, matrix = 0.0, 0.0, groups.dense[g, d]
        for part in range(2):
            for a in range(size):
                for b in range(size):
                    by_inverse += matrix[part, a, b] * inverse[part, a, b]
                    by_primal += matrix[part, a, b] * primal[part, a, b]
        traces[first + d], work.cost[g, 0, first + d] = by_inverse, by_primal
    for p in range(groups.term_count[g]):
        gradient[groups.place[g, p]] -= tau * groups.scale[g, p] * traces[groups.part[g, p]]
    _curvature(groups, work, g, columns, size, hessian)


@inner
def add_derivatives(
    groups: Groups,
    work: GroupWork,
    tau: float,
    fresh: bool,
    signal: Array,
    curve: Array,
    jacobian: Array,
    gradient: Array,
    hessian: Array,
) -> None:
    """After `factorise`. With `fresh`, each X starts as tau Z^-1."""
    for g in range(len(groups.size)):
        if groups.beams[g]:
            _beam_derivatives(groups, work, g, signal, curve, jacobian, hessian)
        else:
            _barrier_derivatives(groups, work, g, tau, fresh, gradient, hessian)


@inner
def move_primal(groups: Groups, work: GroupWork, step: Array, tau: float) -> None:
    """Move each X toward tau Z^-1 - Z^-1 dZ X, as a step of the multipliers predicts."""
    one, change, trial = work.matrices[0], work.matrices[1], work.matrices[2]
    for g in range(len(groups.size)):
        if groups.beams[g]:
            continue
        size, primal = groups.size[g], work.primal[g]
        _weighted(groups, work, g, step, work.vectors[0], change)
        sweep(PRODUCT, trial, change, primal, size, size, size)
        sweep(PRODUCT, one, work.inverse[g], trial, size, size, size)
        for part in range(2):
            for a in range(size):
                for b in range(size):
                    both = (one[part, a, b] + (1 - 2 * part) * one[part, b, a]) / 2
                    change[part, a, b] = (
                        tau * work.inverse[g, part, a, b] - both - primal[part, a, b]
                    )
        length = 1.0
        for _ in range(12):
            for part in range(2):
                for a in range(size):
                    for b in range(size):
                        trial[part, a, b] = (
                            primal[part, a, b] + length / _TO_BOUNDARY * change[part, a, b]
                        )
            if sweep(CHOLESKY, one, one, trial, size, size, size):
                add_multiple(primal, length, change, size, size)
                break
            length *= 0.7
