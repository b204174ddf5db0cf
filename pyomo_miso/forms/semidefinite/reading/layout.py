"""Lay a program out as a problem of the semidefinite form, if it is one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_miso.base.arrays import from_entries, pack, trace_coefficients
from pyomo_miso.base.clock import check_time
from pyomo_miso.forms.semidefinite.engine.problem import MatrixMap, Problem
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.linear import is_semidefinite
from pyomo_miso.reading.matrix_sizes import check_semidefinite_size
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.symbols import (
    Eigenvalue,
    InverseTrace,
    Mark,
    MatrixEntry,
    OfMatrix,
    Scalar,
    Symbol,
    expanded,
    is_linear,
)


def lay_out(program: Program) -> Problem | None:
    """Return a program's problem, or None if it has any other function or a binary variable.

    Raises:
        ModelError: It is too large.
    """
    if not (program.matrices and _has_only_linear_parts(program)):
        return None
    check_semidefinite_size(program)
    bodies = [expanded(program.objective)]
    equal = [False]
    conditions = []
    for row in program.rows:
        body = expanded(row.body)
        ends = [(1.0, row.lower)] if row.equal else [(1.0, row.lower), (-1.0, row.upper)]
        for margin in ((body - limit) * sign for sign, limit in ends if math.isfinite(limit)):
            condition = None if row.equal else _condition(margin)
            if condition:
                conditions.append(condition)
            else:
                bodies.append(margin)
                equal.append(row.equal)
    inverses = program.all_of(InverseTrace)
    weights = np.array([[-body.terms.get(f, 0.0) for f in inverses] for body in bodies])
    has_eigenvalue = any(isinstance(s, Eigenvalue) for body in bodies for s in body.terms)
    if has_eigenvalue or (weights < 0).any() or weights[np.array(equal)].any():
        return None
    columns = _Columns(program)
    lower, upper = np.reshape(list(program.bounds.values()), (-1, 2)).T
    return Problem(
        sizes=[matrix.size for matrix in program.matrices],
        lower=lower,
        upper=upper,
        constant=np.array([body.constant for body in bodies]),
        linear=columns.table(bodies),
        weights=weights,
        equal=np.array(equal),
        inverses=[columns.matrix_map(inverse.args) for inverse in inverses],
        inequalities=list(map(columns.matrix_map, conditions)),
    )


def _has_only_linear_parts(program: Program) -> bool:
    """A denominator that was multiplied out has to be a positive noise plus received powers."""
    for symbol in program.symbols:
        is_function = isinstance(symbol, OfMatrix) and all(map(is_linear, symbol.args))
        if not (is_function or isinstance(symbol, Scalar | Mark)):
            return False
    denominators = [expanded(own.denominator) for own in program.positive]
    positive = all(d.constant > 0 and not d.terms and is_semidefinite(d) for d in denominators)
    return positive and program.denominator is None and not any(s.binary for s in program.bounds)


def _condition(margin: Affine) -> list[Affine] | None:
    """Return the entries of M + shift I, if a row says that this matrix is PSD."""
    for symbol, coefficient in margin.terms.items():
        rest = margin.without({symbol})
        if isinstance(symbol, Eigenvalue) and coefficient > 0 and is_linear(rest):
            pairs = zip(symbol.args, symbol.on_diagonal, strict=True)
            return [entry + rest / coefficient if is_on else entry for entry, is_on in pairs]
    return None


def _packing(size: int) -> Any:
    """Return the factors [entry] by which `pack` differs from `entries_of`."""
    return pack(from_entries(np.ones(size**2)))


class _Columns:
    """The place of each unknown in the problem's vector x."""

    def __init__(self, program: Program) -> None:
        counts = np.cumsum([0, *(matrix.size**2 for matrix in program.matrices)]).tolist()
        self._first = dict(zip(program.matrices, counts, strict=False))
        self._scalars: dict[Symbol, int] = {s: k for k, s in enumerate(program.bounds, counts[-1])}
        of_matrices = [1 / _packing(matrix.size) for matrix in program.matrices]
        self._entry_of_packed = np.concatenate([*of_matrices, np.ones(len(program.bounds))])

    def table(self, affines: Sequence[Affine]) -> Any:
        """Return the sparse coefficients [affine, x]. Terms in matrix functions are left out."""
        from scipy.sparse import csr_matrix

        rows: list[int] = []
        columns: list[int] = []
        values: list[float] = []
        for r, affine in enumerate(map(expanded, affines)):
            check_time()
            pairs = [
                (self._scalars[s], c) for s, c in affine.terms.items() if isinstance(s, Scalar)
            ]
            for symbol, c in affine.linear.items():
                first = self._first[symbol.matrix]
                if isinstance(symbol, MatrixEntry):
                    pairs.append((first + symbol.index, c))
                else:
                    matrix = (
                        symbol.factored.matrix() if symbol.factored else np.eye(symbol.matrix.size)
                    )
                    pairs += enumerate((c * trace_coefficients(matrix)).tolist(), first)
            rows += [r] * len(pairs)
            columns += [column for column, _ in pairs]
            values += [value for _, value in pairs]
        shape = len(affines), len(self._entry_of_packed)
        table = csr_matrix((values * self._entry_of_packed[columns], (rows, columns)), shape)
        table.eliminate_zeros()
        return table

    def matrix_map(self, entries: Sequence[Affine]) -> MatrixMap:
        """Return the matrix with these entries, in the order of `entries_of`."""
        packing = _packing(math.isqrt(len(entries)))
        constant = packing * [entry.constant for entry in entries]
        return MatrixMap(constant, self.table(entries).multiply(packing[:, None]).tocsr())
