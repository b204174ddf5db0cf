"""The covariances' part of the dual function, with its derivatives.

A beam's signal has the price m = 1 / (h B^-1 h^H). A covariance of any rank keeps its signal prices
as unknowns under the barrier -log det Z, with an estimate X of itself as in a primal-dual method.
Either way the Hessian is Re trace(C_a Z^-1 C_b U U^H) for the parts C and some columns U.
"""

import math

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.dual import PAID_BY_PRICE, RIDGE_CHARGE, TINY
from pyomo_miso.forms.links.engine.native.data import Work
from pyomo_miso.forms.links.engine.native.dense import (
    ADJOINT,
    BACKWARD,
    CHOLESKY,
    FORWARD,
    PRODUCT,
    add_multiple,
    column_products,
    real_parts,
    scale_columns,
    scale_rows,
    sweep,
)
from pyomo_miso.forms.links.engine.native.groups import Groups, GroupWork
from pyomo_miso.forms.links.engine.native.jit import inner

_TO_BOUNDARY = 0.9
"""X moves at most this part of the way to the boundary of the cone."""


@inner
def _weighted(groups: Groups, work: GroupWork, g: int, y: Array, theta: Array, out: Array) -> float:
    """Write the parts' weights and Z for the multipliers y; the ridge that covers Z's rounding."""
    size = groups.size[g]
    trace = 0.0
    identity = groups.first_dense
    for a in range(len(theta)):
        theta[a] = 0.0
    part = groups.part[g]
    quantity = groups.quantity[g]
    scale = groups.scale[g]
    norm = groups.norm[g]
    for p in range(groups.term_count[g]):
        theta[part[p]] += y[quantity[p]] * scale[p]
        trace += abs(y[quantity[p]]) * norm[p]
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

    The charge is infinite if some Z is not positive definite. `first_signal` is the place of the
    first signal in y [quantity], and `power` [covariance] has the largest traces.
    """
    charge = 0.0
    barrier = 0.0
    matrix = work.matrices[0]
    for g in range(len(groups.size)):
        size = groups.size[g]
        beams = groups.beams[g]
        if size == 1 and beams:
            total = 0.0
            trace = 0.0
            quantity = groups.quantity[g]
            scale = groups.scale[g]
            for p in range(groups.term_count[g]):
                total = total + y[quantity[p]] * scale[p]
                trace = trace + abs(y[quantity[p]] * scale[p])
            ridge = groups.rounding * trace + TINY
            gain = groups.rows[g, 0, 0, 0] ** 2 + groups.rows[g, 1, 0, 0] ** 2 + TINY
            work.shared_price[g, 0] = (total + ridge) / gain
        else:
            factor = work.factor[g]
            ridge = _weighted(groups, work, g, y, work.theta[g], matrix)
            if beams and work.theta[g, groups.first_dense] > PAID_BY_PRICE * ridge:
                ridge *= -RIDGE_CHARGE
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
            column_products(work.shared_price[g], work.solved[g], work.solved[g], size, beams)
            for c in range(beams):
                work.shared_price[g, c] = 1 / (work.shared_price[g, c] + TINY)
            for a in range(0 if beams else size):
                barrier += 2 * math.log(factor[0, a, a])
        for c in range(max(beams, 1)):
            charge += RIDGE_CHARGE * max(ridge, 0.0) * power[groups.covariance[g, c]]
        for c in range(beams):
            y[first_signal + groups.link[g, c]] = max(
                work.shared_price[g, c] - work.theta[g, c], 0.0
            )
    return charge, barrier


@inner
def _dense_image(
    matrices: Array, d: int, columns: Array, size: int, width: int, out: Array
) -> Array:
    """Return dense matrix d times the columns, using `out`. Matrix 0 is the identity."""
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
    size = groups.size[g]
    vectors = groups.vector_count[g]
    first = groups.first_dense
    gram = work.matrices[0]
    amplitudes = work.matrices[1]
    other = work.matrices[3]
    local = work.local
    sweep(ADJOINT, other, amplitudes, amplitudes, vectors, width, vectors)
    real_parts(local, gram, other, vectors, vectors)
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
    place = groups.place[g]
    part = groups.part[g]
    scale = groups.scale[g]
    for p in range(groups.free_count[g]):  # the upper triangle
        row = hessian[place[p]]
        own = local[part[p]]
        factor = scale[p]
        for q in range(groups.same_place[g, p], groups.free_count[g]):
            row[place[q]] += factor * scale[q] * own[part[q]]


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
    size = groups.size[g]
    beams = groups.beams[g]
    vectors = groups.vector_count[g]
    first = groups.first_dense
    cost = work.cost[g]
    columns = work.columns[g]
    price = work.shared_price[g]
    if size == 1:
        if cost[0, first]:  # its price is linear, so nothing has changed
            return
        gain = groups.rows[g, 0, 0, 0] ** 2 + groups.rows[g, 1, 0, 0] ** 2 + TINY
        cost[0, first] = 1 / gain
        columns[0, 0, 0] = groups.rows[g, 0, 0, 0] / gain
        columns[1, 0, 0] = -groups.rows[g, 1, 0, 0] / gain
    else:
        gram = work.matrices[0]
        amplitudes = work.matrices[1]
        scaled = work.matrices[2]
        root = work.vectors[0]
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
            curve[t] -= 2 * signal[t] / price[c]
        scale_rows(amplitudes, gram, price, beams, vectors)
        real_parts(cost, amplitudes, amplitudes, beams, vectors)
        scale_rows(amplitudes, amplitudes, root, beams, vectors)
        for c in range(beams):  # a beam's price does not depend on its own level's
            cost[c, c] = amplitudes[0, c, c] = amplitudes[1, c, c] = 0.0
        scale_columns(scaled, columns, root, size, beams)
        _curvature(groups, work, g, scaled, beams, hessian)
    for c in range(beams):
        row = jacobian[groups.link[g, c]]
        own = cost[c]
        place = groups.place[g]
        part = groups.part[g]
        scale = groups.scale[g]
        for p in range(groups.free_count[g]):
            gained = scale[p] * own[part[p]]
            row[place[p]] = gained if groups.same_place[g, p] == p else row[place[p]] + gained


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
    """Add the derivatives of -tau log det Z for a covariance of any rank, and factor its X."""
    size = groups.size[g]
    vectors = groups.vector_count[g]
    first = groups.first_dense
    half = work.matrices[2]
    inverse = work.inverse[g]
    primal = work.primal[g]
    columns = work.columns[g]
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
            columns[0, a, b] = half[0, b, a]
            columns[1, a, b] = -half[1, b, a]
    gram = work.matrices[0]
    amplitudes = work.matrices[1]
    traces = work.vectors[1]
    sweep(ADJOINT, gram, work.solved[g], work.solved[g], vectors, size, vectors)
    sweep(ADJOINT, amplitudes, columns, groups.columns[g], size, size, vectors)
    column_products(work.vectors[2], amplitudes, amplitudes, size, vectors)
    for a in range(vectors):
        traces[a] = gram[0, a, a]
        work.cost[g, 0, a] = work.vectors[2, a]
    for d in range(groups.dense_count[g]):
        by_inverse = 0.0
        by_primal = 0.0
        matrix = groups.dense[g, d]
        for part in range(2):
            for a in range(size):
                for b in range(size):
                    by_inverse += matrix[part, a, b] * inverse[part, a, b]
                    by_primal += matrix[part, a, b] * primal[part, a, b]
        traces[first + d] = by_inverse
        work.cost[g, 0, first + d] = by_primal
    for p in range(groups.term_count[g]):
        gradient[groups.place[g, p]] -= tau * groups.scale[g, p] * traces[groups.part[g, p]]
    _curvature(groups, work, g, columns, size, hessian)


@inner
def add_derivatives(
    groups: Groups, work: GroupWork, out: Work, gradient: Array, tau: float, fresh: bool
) -> None:
    """After `factorise`, add the covariances' part to the `gradient` and to `out.hessian`.

    The gradients of the beams' prices go to `out.jacobian`. If `fresh` is set, each X starts as
    tau Z^-1.
    """
    for g in range(len(groups.size)):
        if groups.beams[g]:
            _beam_derivatives(groups, work, g, out.signal, out.curves[0], out.jacobian, out.hessian)
        else:
            _barrier_derivatives(groups, work, g, tau, fresh, gradient, out.hessian)


@inner
def move_primal(groups: Groups, work: GroupWork, step: Array, tau: float) -> None:
    """Move each X toward tau Z^-1 - Z^-1 dZ X, as a step of the multipliers predicts."""
    one = work.matrices[0]
    change = work.matrices[1]
    trial = work.matrices[2]
    for g in range(len(groups.size)):
        if groups.beams[g]:
            continue
        size = groups.size[g]
        primal = work.primal[g]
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
