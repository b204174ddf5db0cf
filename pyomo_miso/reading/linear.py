"""The parts of some expressions that are linear in the covariances, as arrays."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, from_coefficients, semidefinite
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.symbols import Matrix, SurfaceGain, expanded


class LinearTerms(NamedTuple):
    """All such terms of a list of expressions. Each array is [term]."""

    affine: Array  # the place of its expression in the list
    matrix: Array  # the place of its matrix
    entry: Array  # the index of its Entry, or -1 for a Gain
    symbol: Array  # that Entry or Gain itself
    coefficient: Array

    @classmethod
    def of(cls, affines: Sequence[Affine], matrices: Sequence[Matrix]) -> "LinearTerms":
        """Return the terms of the `affines`, all of whose matrices are among `matrices`."""
        symbols = list(chain.from_iterable(affine.linear for affine in affines))
        coefficients = chain.from_iterable(affine.linear.values() for affine in affines)
        place = {matrix: j for j, matrix in enumerate(matrices)}
        count = len(symbols)
        return cls(
            affine=np.repeat(np.arange(len(affines)), [len(affine.linear) for affine in affines]),
            matrix=np.fromiter(map(place.get, map(attrgetter("matrix"), symbols)), int, count),
            entry=np.fromiter(map(attrgetter("index"), symbols), int, count),
            symbol=np.fromiter(symbols, object, count),
            coefficient=np.fromiter(coefficients, float, count),
        )

    def where(self, chosen: Array) -> "LinearTerms":
        """Return the terms that `chosen` [term] selects."""
        return LinearTerms._make(column[chosen] for column in self)


class DenseTerms(NamedTuple):
    """The matrices F in trace(F Q), for pairs of an expression and a matrix Q of one size."""

    affine: Array  # [pair]
    matrix: Array  # [pair]
    table: Array  # [pair, antenna, antenna]


def dense_terms(terms: LinearTerms, matrices: Sequence[Matrix]) -> list[DenseTerms]:
    """Return the terms as dense matrices, with a table for each size among `matrices`."""
    sizes = np.array([matrix.size for matrix in matrices], dtype=int)[terms.matrix]
    found = []
    for size in np.unique(sizes).tolist():
        own = terms.where(sizes == size)
        pairs, pair = np.unique(own.affine * len(matrices) + own.matrix, return_inverse=True)
        is_entry = own.entry >= 0
        flat = np.zeros((len(pairs), size * size))
        flat[pair[is_entry], own.entry[is_entry]] = own.coefficient[is_entry]
        table = from_coefficients(flat)
        for k in np.flatnonzero(~is_entry):
            factored = own.symbol[k].factored
            table[pair[k]] += own.coefficient[k] * (factored.matrix() if factored else np.eye(size))
        found.append(DenseTerms(pairs // len(matrices), pairs % len(matrices), table))
    return found


def matrices_in(affines: Sequence[Affine]) -> list[Matrix]:
    """Return the matrices that these expressions hold directly, in the order of first use."""
    symbols = chain.from_iterable(affine.linear for affine in affines)
    return list(dict.fromkeys(map(attrgetter("matrix"), symbols)))


def at_least(affine: Affine) -> Affine:
    """Return a lower bound that stays true if each gain is taken to be that of its `factored`.

    A gain through a surface lies between that and zero, so those that add are left out.
    """
    kept = {s: c for s, c in affine.linear.items() if not (isinstance(s, SurfaceGain) and c > 0)}
    return replace(affine, linear=kept)


def is_semidefinite(affine: Affine) -> bool:
    """Return whether an expression's terms in the covariances can never have a negative sum."""
    affines = [at_least(expanded(affine))]
    matrices = matrices_in(affines)
    parts = dense_terms(LinearTerms.of(affines, matrices), matrices)
    return all(semidefinite(part.table).all() for part in parts)


def traces(affine: Affine) -> dict[Matrix, float]:
    """Return for each matrix Q in an expression the trace of the F in trace(F Q)."""
    found: dict[Matrix, float] = {}
    for symbol, coefficient in affine.linear.items():
        found[symbol.matrix] = found.get(symbol.matrix, 0.0) + coefficient * symbol.trace
    return found


def is_received_power(affine: Affine) -> bool:
    """Return whether an expression looks like a sum of gains: linear, with positive traces.

    This is quick. The layout proves of each signal and interference that it is never negative.
    """
    if affine.terms or affine.constant or not affine.linear:
        return False
    return min(traces(affine).values()) > 0
