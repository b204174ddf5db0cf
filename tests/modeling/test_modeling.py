import io
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

H = rayleigh(0, 3, 2)


def test_expressions_equal_the_matrix_algebra():
    m, (factor, other) = pyo.ConcreteModel(), rayleigh(1, 2, 3, 3)
    m.Q = miso.Covariance(antennas=3)
    Q, A, h = factor @ factor.conj().T, other + other.conj().T, other[0]
    m.Q.set_matrix(Q)
    m.i = miso.Interference(expr=m.Q.gain(h))
    assert m.Q.matrix() == pytest.approx(Q)
    assert pyo.value(m.i) == pytest.approx((h @ Q @ h.conj()).real)
    assert pyo.value(m.Q.trace(A)) == pytest.approx(np.trace(A @ Q).real)
    assert abs(h @ m.Q.beamformer(h)) ** 2 == pytest.approx(pyo.value(m.i))
    assert np.linalg.norm(m.Q.beamformer()) ** 2 == pytest.approx(np.linalg.eigvalsh(Q)[-1])


@pytest.mark.parametrize("antennas", [{"a": 1, "b": 3}, lambda m, k: 1 if k == "a" else 3])
def test_transmitters_with_different_antennas_water_fill(antennas):
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(["a", "b"], antennas=antennas)
    m.power = pyo.Constraint(expr=m.Q["a"].trace() + m.Q["b"].trace() <= 2)
    rates = pyo.log(1 + m.Q["a"].gain([1])) + pyo.log(1 + m.Q["b"].gain([1, 1j, 0]))
    m.cost = pyo.Objective(expr=-rates)
    results = solve(m.clone())
    assert results.problem.lower_bound <= -np.log(1.75 * 3.5) <= results.problem.upper_bound + 1e-9
    assert results.problem.upper_bound == pytest.approx(-np.log(1.75 * 3.5), abs=1e-6)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_solve_alone_and_print(copy):
    m = miso.broadcast_channel(H, 10, min_rate=0.1)
    twin = copy(m)
    solve(twin)
    assert pyo.value(m.utility) == 0
    solve(m)
    assert pyo.value(copy(m).utility) == pytest.approx(pyo.value(twin.utility))
    for show in (m.pprint, m.display):
        text = io.StringIO()
        show(ostream=text)
        assert "Q[2,0]" in text.getvalue()


@pytest.mark.parametrize("suffix", ["nl", "lp"])
def test_other_solvers_refuse_a_covariance(suffix, tmp_path):
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(antennas=2)
    m.cost = pyo.Objective(expr=m.Q.trace())
    with pytest.raises(Exception, match="CovarianceEigenvalue|semidefinite"):
        m.write(str(tmp_path / f"model.{suffix}"))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: miso.broadcast_channel(H * np.nan, 1), "channel H holds NaN"),
        (lambda: miso.broadcast_channel(H[0], 1), "H has shape"),
        (lambda: miso.interference_channel(rayleigh(0, 2, 3, 2), 1), "2 transmitters but 3"),
        (lambda: miso.broadcast_channel(H, -1), "power must be"),
        (lambda: miso.broadcast_channel(H, np.inf), "power holds NaN or an infinite"),
        (lambda: miso.broadcast_channel(H, 1, noise=0), "noise must be positive"),
        (lambda: miso.broadcast_channel(H, 1, weights=[1, 2]), "weights has shape"),
        (lambda: miso.broadcast_channel(H, 1, alpha=-1), "alpha must be"),
        (lambda: miso.broadcast_channel(H, 1, unit="dB"), "unit must be"),
        (lambda: miso.broadcast_channel(H, 1).Q[0, 0].gain([1, 2, 3]), r"Q\[0,0\].gain"),
        (lambda: miso.broadcast_channel(H, 1).Q[0, 0].trace([[1, 1], [0, 1]]), "not Hermitian"),
        (lambda: solve(miso.broadcast_channel(H, 0, alpha=1)), "zero power"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises(miso.InputError, match=words):
        make()


def test_unbounded_power():
    m = miso.interference_channel(rayleigh(0, 2, 2, 2), 1)
    m.power[1].deactivate()
    with pytest.raises(miso.ModelError, match=r"power of 'Q\[1,0\]' is unbounded"):
        solve(m)


ALONE = np.log2(1 + 10 * np.linalg.norm(H[0]) ** 2)


@pytest.mark.parametrize("bound", ["auto", "monotone"])
@pytest.mark.parametrize(
    ("make", "best"),
    [
        (lambda: miso.broadcast_channel(H[:1], 10), ALONE),
        (lambda: miso.broadcast_channel(H * [[1], [0], [0]], 10), ALONE),
        (lambda: miso.broadcast_channel(H, 10, weights=[1, 0, 0]), ALONE),
        (lambda: miso.interference_channel([H] * 3, [10, 0, 0]), ALONE),
        (lambda: miso.broadcast_channel(H[:1], 10, alpha=np.inf), ALONE),
        (lambda: miso.broadcast_channel(0 * H, 10), 0),
        (lambda: miso.broadcast_channel(H, 10, weights=0), 0),
        (lambda: miso.broadcast_channel(H, 0), 0),
        (lambda: miso.broadcast_channel(H, 0, alpha=0.5), 0),
        (lambda: miso.broadcast_channel(H * [[1], [1], [0]], 10, alpha=np.inf), 0),
    ],
)
def test_degenerate_cases(make, best, bound):
    m = make()
    results = solve(m, bound=bound)
    assert pyo.check_optimal_termination(results)
    assert best - 1e-3 <= pyo.value(m.utility) <= best + 1e-8
    assert results.problem.upper_bound >= best - 1e-12


def test_params_fixed_matrices_and_blocks_are_read_afresh():
    m = miso.broadcast_channel(H, 1)
    solve(m)
    m.budget = 10
    for k in (1, 2):
        m.Q[k, 0].set_matrix(np.zeros((2, 2)))
        m.Q[k, 0].fix_all_vars()
    m.outer = pyo.Block()
    m.outer.inner = pyo.Block()
    m.outer.inner.floor = pyo.Constraint(expr=m.rate[0] >= ALONE + 0.01)
    assert solve(m).solver.termination_condition == "infeasible"
    m.outer.deactivate()
    assert solve(m).problem.lower_bound == pytest.approx(ALONE, abs=1e-6)


def test_the_reciprocal_of_a_rate_without_interference():
    results = solve(miso.broadcast_channel(H[:1], 10, alpha=2), bound="monotone")
    assert results.problem.lower_bound == pytest.approx(-1 / ALONE, abs=1e-6)


def test_components_declared_by_lambdas_pickle():
    abstract = pyo.AbstractModel()
    abstract.Q = miso.Covariance([0, 1], antennas=lambda m, k: k + 1)
    abstract.i = miso.Interference([0, 1], rule=lambda m, k: m.Q[1 - k].trace())
    abstract.one = miso.Interference(rule=lambda m: m.Q[0].trace())
    m = pickle.loads(pickle.dumps(abstract.create_instance()))
    m.Q[1].set_matrix(np.eye(2))
    assert [pyo.value(level) for level in (m.i[0], m.i[1], m.one)] == [2, 0, 0]
