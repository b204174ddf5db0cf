"""The builders' further keywords, large arrays, and the functions for sensing."""

import pickle
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from tests.support import DATA
from tests.support.reference import holds, nodes, rayleigh, solve


def test_cells_that_do_not_hear_each_other_add_up():
    H = rayleigh(0, 2, 4, 2) * np.kron(np.eye(2), [1, 1])[..., None]
    apart = miso.broadcast_channel(H[0, :2], 5), miso.broadcast_channel(H[1, 2:], 20)
    total = sum(solve(m, abs_gap=1e-5).problem.lower_bound for m in apart)
    assert holds(miso.cellular_network(H, [5, 20], [0, 0, 1, 1]), total)


def test_one_user_under_joint_and_antenna_limits_adds_the_amplitudes():
    H = rayleigh(1, 2, 1, 3)
    joint = np.log2(1 + (np.linalg.norm(H[:, 0], axis=1) @ [2, 3]) ** 2)
    assert holds(miso.cellular_network(H, [4, 9], "all"), joint)
    each = np.log2(1 + (abs(H[0, 0]) @ [1, 2, 3]) ** 2)
    assert holds(miso.broadcast_channel(H[0], 100, antenna_power=[1, 4, 9]), each)


@pytest.mark.parametrize("watt, noise", [(1, 1), (1e-3, 1e-13)])
def test_efficiency_of_one_link(watt, noise):
    p = np.linspace(0, 10, 200_001)
    m = miso.broadcast_channel(
        [[np.sqrt(noise / watt)]],
        10 * watt,
        noise=noise,
        circuit_power=watt,
        amplifier_efficiency=0.4,
    )
    assert holds(m, (np.log2(1 + p) / (1 + p / 0.4)).max() / watt)


def test_rate_splitting_lets_equal_users_share_one_capacity():
    m = miso.broadcast_channel([[1, 1j], [1, 1j]], 50, alpha=np.inf, rate_splitting=True)
    assert holds(m, np.log2(101) / 2, backend="native")
    assert all(pyo.value(row.body) <= 1e-7 for row in m.decoded.values())


def test_antenna_selection_matches_enumeration():
    model = KINDS["antenna_selection"](np.random.default_rng(0), 2, 3, 10.0)
    H = np.random.default_rng(0).normal(size=(2, 3, 2)) @ [1, 1j] / np.sqrt(2)
    subsets = (miso.broadcast_channel(H[:, s], 10, unit="nat") for s in combinations(range(3), 2))
    best = max(solve(m, abs_gap=1e-5).problem.lower_bound for m in subsets)
    assert holds(model, best, backend="native")


@pytest.mark.parametrize("kind", ["least_power", "balanced_sinr", "sensing_inverse"])
@pytest.mark.parametrize("backend", ["native", "scs"])
def test_convex_and_quasi_convex_kinds_take_few_nodes(kind, backend):
    results = solve(KINDS[kind](np.random.default_rng(0), 4, 4, 100.0), backend=backend)
    assert pyo.check_optimal_termination(results) and nodes(results) <= 25


@pytest.mark.parametrize("kind", list(KINDS)[:11])
def test_pricing_and_scores_on_link_models(kind):
    pytest.importorskip("cyipopt")
    model = KINDS[kind](np.random.default_rng(0), 2, 2, 10.0)
    pyo.SolverFactory("misopricing").solve(model)
    score = miso.score(model, covariances=[q.matrix() for q in model.Q.values()], backend="native")
    assert score.feasible and score.value == pytest.approx(pyo.value(model.objective), rel=1e-4)
    assert score.value <= score.bound + 1e-6


@pytest.mark.slow_except("shape0")
@pytest.mark.parametrize("shape", [(6, 3), (8, 8)])
def test_first_fair_incumbent_is_as_good_as_multistart(shape):
    H, rng = rayleigh(0, *shape), np.random.default_rng(0)

    def loss(x):
        V = x.copy().view(complex).reshape(shape)
        heard = abs(H @ V.T) ** 2 * 30 / (x @ x)
        total = 1 + heard.sum(1)
        return -np.log(np.log2(total / (total - heard.diagonal()))).sum()

    starts = rng.normal(size=(4, 2 * H.size))
    best = max(-minimize(loss, x, method="L-BFGS-B").fun for x in starts)
    results = solve(miso.broadcast_channel(H, 30, alpha=1), backend="native", node_limit=200)
    assert results.problem.lower_bound >= best - 1e-3


def test_large_array_behaves_as_any_model():
    H = rayleigh(0, 2, 300)
    m = miso.broadcast_channel(H, 10)
    value = solve(m, backend="native").problem.lower_bound
    assert miso.zero_forcing(H, 10).value - 1e-3 <= value <= miso.dirty_paper_capacity(H, 10)
    for copy in (m, m.clone(), pickle.loads(pickle.dumps(m))):
        assert pyo.value(copy.utility) == pytest.approx(value)
    small = miso.broadcast_channel(H[:, :20], 10)
    solve(small)
    assert pyo.value(small.Q[0].real[3, 1]) == pytest.approx(small.Q[0, 0].matrix()[3, 1].real)


def test_model_pickled_by_the_first_release():
    m = pickle.loads((DATA / "model-1.pickle").read_bytes())
    assert pyo.value(m.utility) == pytest.approx(4.9688, abs=1e-4)
    assert holds(m.clone(), pyo.value(m.utility))


def test_functions_of_complex_expressions():
    m, A = pyo.ConcreteModel(), rayleigh(0, 2, 2)
    m.Q = miso.Covariance(antennas=2)
    m.Q.set_matrix(Q := np.array([[2, 1j], [-1j, 3]]))
    z, expected = m.Q.complex_trace(A), np.trace(A @ Q)
    assert complex(pyo.value(z.real), pyo.value(z.imag)) == pytest.approx(expected)
    assert pyo.value(miso.quad_over_lin(z, m.Q.trace())) == pytest.approx(abs(expected) ** 2 / 5)
    assert pyo.value(miso.trace_inverse(m.Q.entries())) == pytest.approx(1)
    m.x = pyo.Var([0, 1], bounds=(-9, 9))
    m.power = pyo.Constraint(expr=m.Q.trace() <= 1)
    m.ball = pyo.Constraint(expr=miso.norm(m.x) <= m.Q.trace())
    m.goal = pyo.Objective(expr=3 * m.x[0] + 4 * m.x[1])
    assert holds(m, -5)
    with pytest.raises(miso.InputError, match="Hermitian"):
        miso.semidefinite([[m.x[0], 1], [2, m.x[1]]])


@pytest.mark.parametrize("shape, words", [((5000, 1), "5,000 users"), ((1, 100_000), "antennas")])
def test_limits_on_size(shape, words):
    with pytest.raises(miso.InputError, match=f"{words}, over the limit"):
        miso.broadcast_channel(np.ones(shape), 1)
