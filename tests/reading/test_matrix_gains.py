"""Matrix functions of the gains of beamformers and large covariances, against closed forms."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

KINDS = {
    "beamformer": (miso.Beamformer, 3),
    "large beamformer": (miso.Beamformer, 40),
    "large covariance": (miso.Covariance, 40),
    "small covariance": (miso.Covariance, 3),
}


@pytest.fixture(params=KINDS)
def m(request):
    """A model with one transmitter, and two orthogonal channels of the gains 4 and 9."""
    component, antennas = KINDS[request.param]
    model = pyo.ConcreteModel()
    model.w = component(antennas=antennas)
    model.H = np.linalg.qr(rayleigh(0, antennas, 2))[0].T * [[2], [3]]
    model.two = pyo.Param(initialize=2, mutable=True)
    return model


def check(model, optimum):
    results = solve(model)
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound <= optimum * (1 + 1e-7)
    assert results.problem.upper_bound >= optimum * (1 - 1e-7)
    assert pyo.value(model.goal) == pytest.approx(optimum, rel=1e-3)


def test_a_matrix_inequality(m):
    m.heard = pyo.Expression(expr=m.w.gain(m.H[0]))
    m.enough = pyo.Constraint(expr=miso.semidefinite([[m.heard, m.two], [m.two, m.w.trace()]]))
    m.goal = pyo.Objective(expr=m.w.trace())
    check(m, 1)  # 4 p * p >= 4


def test_a_cramer_rao_bound(m):
    fisher = np.diag([m.two * m.w.gain(h) for h in m.H])
    m.budget = pyo.Constraint(expr=m.w.trace() <= 5)
    m.goal = pyo.Objective(expr=miso.trace_inverse(fisher))
    check(m, (1 / 2 + 1 / 3) ** 2 / 10)


def test_gains_off_the_diagonal(m):
    first, second = (m.w.gain(h) for h in m.H)
    same = m.w.trace(np.outer(m.H[1].conj(), m.H[1]))  # the second, in another spelling
    matrix = [[first + second, first - second], [first - same, first + same]]
    m.budget = pyo.Constraint(expr=m.w.trace() <= 13)
    m.goal = pyo.Objective(expr=miso.smallest_eigenvalue(matrix), sense=pyo.maximize)
    check(m, 72)  # its eigenvalues are twice the gains, which are best at 36 each


def test_complex_traces(m):
    matrix = [[m.w.complex_trace(np.outer(b.conj(), a)) for b in m.H] for a in m.H]
    m.w.set_matrix(np.outer(m.H.sum(0).conj(), m.H.sum(0)))
    assert pyo.value(miso.trace_inverse(np.array(matrix) + np.eye(2))) == pytest.approx(1 + 1 / 98)


def test_squared_magnitudes_of_several_beams():
    H = rayleigh(0, 2, 3)
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(range(2), antennas=3)
    m.budget = pyo.Constraint(expr=miso.norm(m.w) ** 2 <= 5)
    m.goal = pyo.Objective(expr=miso.trace_inverse(np.diag(np.diag(abs(H @ m.w) ** 2))))
    check(m, (1 / np.linalg.norm(H, axis=1)).sum() ** 2 / 5)


def test_a_matrix_of_gains_has_to_be_hermitian(m):
    first, second = (m.w.gain(h) for h in m.H)
    for matrix in ([[1, first], [second, 1]], [[1, first**2], [second**2, 1]]):
        with pytest.raises(miso.InputError, match="Hermitian"):
            miso.semidefinite(matrix)


def test_a_gain_equals_its_spelling_in_entries(m):
    h = m.H[0] * (np.arange(m.w.antennas) < 3)
    by_entries = h[:3] @ m.w.entries()[:3, :3] @ h[:3].conj()
    m.w.set_matrix(np.outer(h.conj(), h))
    least = miso.smallest_eigenvalue([[0, m.w.gain(h)], [by_entries, 0]])
    assert pyo.value(least) == pytest.approx(-(np.linalg.norm(h) ** 4))
