"""Put other channels into the kernel's arrays of one problem; groups.py describes those arrays.

They hold each of the problem's vectors unchanged, but in an order of their own. So we lay out one
example, recognise each vector there by its bytes, and remember its place. A later problem's vector
of the same term then goes to that place.
"""

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.links.engine.native.groups import Groups, split
from pyomo_miso.forms.links.engine.reduction import Reduced


class Refill:
    """Remembers from which of a problem's terms each number of its groups came.

    Dense matrices are left as they are, so no channel may be in one. That holds if a covariance has
    one term in each level and in each signal.
    """

    def __init__(self, groups: Groups, problem: Reduced) -> None:
        self._groups = groups
        self._antennas = problem.vectors.shape[2]
        term_of = {vector.tobytes(): term for term, vector in enumerate(_vectors(problem))}
        real, imaginary = groups.rows.swapaxes(0, 1)[..., : self._antennas]
        vectors = _comparable(real + 1j * imaginary)  # [group, vector, antenna]
        self._is_vector = np.arange(groups.first_dense) < groups.vector_count[:, None]
        self._vector_terms = np.array([term_of[v.tobytes()] for v in vectors[self._is_vector]])

        # With one antenna, a channel is the weight of a trace.
        is_term = np.arange(groups.part.shape[1]) < groups.term_count[:, None]
        self._is_trace = is_term & (groups.part == groups.first_dense)
        covariances = groups.covariance[np.nonzero(self._is_trace)[0], 0]
        quantities = groups.quantity[self._is_trace]
        matches = problem.quantity[covariances] == quantities[:, None]
        self._trace_terms = covariances, (matches & problem.is_trace[covariances]).argmax(1)
        self._trace_signs = problem.sign[quantities]

        dense_norms = np.sqrt(self._antennas * (groups.dense**2).sum((2, 3, 4)))
        dense_norms[:, 0] = 1.0  # of the identity
        self._norms = np.hstack([np.zeros(self._is_vector.shape), dense_norms])  # [group, part]
        self._parts = np.arange(len(groups.size))[:, None], groups.part

    def groups_of(self, problem: Reduced) -> Groups:
        """Return what `groups.lay_out` would for a problem of the same structure."""
        groups = self._groups
        rows = np.zeros(groups.rows[:, 0].shape, dtype=complex)
        rows[self._is_vector, : self._antennas] = _vectors(problem)[self._vector_terms]
        scale = groups.scale.copy()
        scale[self._is_trace] = problem.weight[self._trace_terms] * self._trace_signs
        self._norms[:, : groups.first_dense] = (abs(rows) ** 2).sum(2)
        return groups._replace(
            rows=split(rows),
            columns=split(adjoint(rows)[:, : self._antennas]),
            scale=scale,
            norm=abs(scale) * self._norms[self._parts],
        )


def _vectors(problem: Reduced) -> Array:
    """Return [covariance and term, antenna] each term's vector with its weight in it."""
    vectors = problem.vectors.copy()
    vectors[..., 0] += problem.is_trace
    vectors *= np.sqrt(abs(problem.weight))[..., None]
    return _comparable(vectors.reshape(-1, vectors.shape[2]))


def _comparable(numbers: Array) -> Array:
    """Return them with each -0.0 as 0.0, so that equal numbers have equal bytes."""
    return numbers + 0.0
