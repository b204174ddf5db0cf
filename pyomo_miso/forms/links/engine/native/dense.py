"""Small complex matrices, stored as [real or imaginary, row, padded column].

Each function writes to `out`. It works on the first `rows` rows and the first `width` columns, and
may overwrite the padding after those columns.
"""

import math

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.native.jit import inner
from pyomo_miso.forms.links.engine.native.lanes import WIDTH, add_times, load, store, zeros

PRODUCT, ADJOINT, FORWARD, BACKWARD, CHOLESKY = range(5)


@inner
def sweep(
    mode: int, out: Array, left: Array, right: Array, rows: int, count: int, width: int
) -> bool:
    """Write `rows` rows of `width` columns; `count` is the inner length of a product.

    PRODUCT gives left right, and ADJOINT left^H right. With an upper triangle R as `left`, FORWARD
    gives R^-H right and BACKWARD R^-1 right. CHOLESKY gives the R with R^H R = right in `out`,
    which is also `left`, and fails unless `right` is positive definite. R's diagonal is stored
    inverted, and what lies under it is not defined.
    """
    solving = mode >= FORWARD
    source = out if solving else right
    for step in range(rows):
        i = max(rows - 1 - step, 0) if mode == BACKWARD else step
        first, last = (i + 1, rows) if mode == BACKWARD else (0, i if solving else count)
        scale = left[0, i, i] if solving else 1.0
        if mode == CHOLESKY:
            pivot = right[0, i, i]
            for b in range(i):
                pivot -= left[0, b, i] ** 2 + left[1, b, i] ** 2
            if not 0 < pivot < math.inf:
                return False
            scale = 1 / math.sqrt(pivot)
        for column in range(i - i % WIDTH if mode == CHOLESKY else 0, width, WIDTH):
            rr = zeros()
            ri = zeros()
            ir = zeros()
            ii = zeros()
            if mode == PRODUCT or mode == BACKWARD:
                sign = 1.0
                for b in range(np.uintp(first), np.uintp(last)):
                    real = load(source, (0, b, column))
                    imag = load(source, (1, b, column))
                    rr = add_times(rr, left[0, i, b], real)
                    ri = add_times(ri, left[0, i, b], imag)
                    ir = add_times(ir, left[1, i, b], real)
                    ii = add_times(ii, left[1, i, b], imag)
            else:
                sign = -1.0
                for b in range(np.uintp(last)):
                    real = load(source, (0, b, column))
                    imag = load(source, (1, b, column))
                    rr = add_times(rr, left[0, b, i], real)
                    ri = add_times(ri, left[0, b, i], imag)
                    ir = add_times(ir, left[1, b, i], real)
                    ii = add_times(ii, left[1, b, i], imag)
            real = add_times(rr, -sign, ii)
            imag = add_times(ri, sign, ir)
            if solving:
                real = add_times(zeros(), scale, add_times(load(right, (0, i, column)), -1.0, real))
                imag = add_times(zeros(), scale, add_times(load(right, (1, i, column)), -1.0, imag))
            store(out, (0, i, column), real)
            store(out, (1, i, column), imag)
        if mode == CHOLESKY:
            out[0, i, i] = scale
            out[1, i, i] = 0.0
    return True


@inner
def scale_rows(out: Array, matrix: Array, factors: Array, rows: int, width: int) -> None:
    """Write the matrix with each row times its entry of `factors`."""
    for part in range(2):
        for i in range(rows):
            for column in range(0, width, WIDTH):
                store(
                    out,
                    (part, i, column),
                    add_times(zeros(), factors[i], load(matrix, (part, i, column))),
                )


@inner
def scale_columns(out: Array, matrix: Array, factors: Array, rows: int, width: int) -> None:
    """Write the matrix with each column times its entry of `factors`."""
    for part in range(2):
        for i in range(rows):
            for column in range(0, width, WIDTH):
                store(
                    out,
                    (part, i, column),
                    add_times(zeros(), load(factors, (column,)), load(matrix, (part, i, column))),
                )


@inner
def add_multiple(out: Array, factor: float, matrix: Array, rows: int, width: int) -> None:
    """Add `factor` times the matrix."""
    for part in range(2):
        for i in range(rows):
            for column in range(0, width, WIDTH):
                at = part, i, column
                store(out, at, add_times(load(out, at), factor, load(matrix, at)))


@inner
def column_products(out: Array, left: Array, right: Array, rows: int, width: int) -> None:
    """Write as out[c] the real part of the inner product of the two matrices' columns c."""
    for column in range(0, width, WIDTH):
        real = zeros()
        imag = zeros()
        for i in range(rows):
            real = add_times(real, load(left, (0, i, column)), load(right, (0, i, column)))
            imag = add_times(imag, load(left, (1, i, column)), load(right, (1, i, column)))
        store(out, (column,), add_times(real, 1.0, imag))


@inner
def real_parts(out: Array, left: Array, right: Array, rows: int, width: int) -> None:
    """Write as out[a, b] the real part of conj(left[a, b]) right[a, b]."""
    for i in range(rows):
        for column in range(0, width, WIDTH):
            total = add_times(zeros(), load(left, (0, i, column)), load(right, (0, i, column)))
            store(
                out,
                (i, column),
                add_times(total, load(left, (1, i, column)), load(right, (1, i, column))),
            )


@inner
def add_real_product(out: Array, left: Array, right: Array, count: int, size: int) -> None:
    """Add left^T right to the upper triangle of a real matrix of this `size`.

    `left` and `right` have `count` rows. The work is done two rows at a time.
    """
    for i in range(0, size, 2):
        for column in range(i - i % WIDTH, size, WIDTH):
            one = load(out, (i, column))
            two = load(out, (i + 1, column))
            for b in range(count):
                row = load(right, (b, column))
                one = add_times(one, left[b, i], row)
                two = add_times(two, left[b, i + 1], row)
            store(out, (i, column), one)
            store(out, (i + 1, column), two)


@inner
def solve_definite(matrix: Array, gradient: Array, step: Array, size: int) -> float:
    """Solve matrix step = -gradient in `size` real unknowns, and return -gradient . step.

    Only the matrix's upper triangle is read, and it is overwritten.
    """
    decrease = 0.0
    for i in range(size):
        diagonal = matrix[i, i]
        downhill = -gradient[i]
        for column in range(i - i % WIDTH, size, WIDTH):
            row = load(matrix, (i, column))
            for b in range(i):
                row = add_times(row, -matrix[b, i], load(matrix, (b, column)))
            store(matrix, (i, column), row)
        for b in range(i):
            downhill -= matrix[b, i] * step[b]
        # A pivot that rounding has eaten means that the function is all but flat that way.
        scale = 1 / math.sqrt(
            max(matrix[i, i] + 1e-14 * abs(diagonal), 1e-13 * abs(diagonal), 1e-300)
        )
        for column in range(i - i % WIDTH, size, WIDTH):
            store(matrix, (i, column), add_times(zeros(), scale, load(matrix, (i, column))))
        matrix[i, i] = scale
        step[i] = downhill * scale
        decrease += step[i] ** 2
    for i in range(size - 1, -1, -1):
        entry = step[i]
        for b in range(i + 1, size):
            entry -= matrix[i, b] * step[b]
        step[i] = entry * matrix[i, i]
    return decrease
