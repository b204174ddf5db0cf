"""Beamformer: its expressions against NumPy, and its points, which always have rank one."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

H, W = rayleigh(0, 3, 4), rayleigh(1, 3, 4)


def sum_rate(channels=H):
    users, m = range(len(channels)), pyo.ConcreteModel()
    m.w = miso.Beamformer(users, antennas=channels.shape[1])
    heard = [[abs(h @ m.w[j]) ** 2 for j in users] for h in channels]
    sinrs = [row[k] / (1 + sum(row[:k] + row[k + 1 :])) for k, row in enumerate(heard)]
    m.power = pyo.Constraint(expr=sum(miso.norm(m.w[k]) ** 2 for k in users) <= 10)
    m.rate = pyo.Objective(expr=sum(miso.log2(1 + g) for g in sinrs), sense=pyo.maximize)
    return m


def rate_of(m):
    heard = abs(H @ np.array([w.vector() for w in m.w.values()]).T) ** 2
    return np.log2((1 + heard.sum(1)) / (1 + heard.sum(1) - heard.diagonal())).sum()


def octahedron():
    """Six users on the axes of the Bloch sphere. Any rank needs power 2, and one beam 3 + 3^0.5."""
    half = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(2)
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=2)
    m.heard = pyo.ConstraintList()
    for h in [*np.eye(2), *half]:
        m.heard.add(abs(h @ m.w) ** 2 >= 1)
    m.power = pyo.Objective(expr=miso.norm(m.w) ** 2)
    return m


@pytest.mark.parametrize(
    "expression",
    [
        lambda w, norm: abs(H[0] @ w) ** 2,
        lambda w, norm: np.abs(H[0].conj() @ w) ** 2,
        lambda w, norm: abs(np.vdot(H[0], w)),
        lambda w, norm: abs(np.vdot(w, H[0])) ** 2,
        lambda w, norm: abs(np.dot(H[0], w) / 2j) ** 2,
        lambda w, norm: abs(w.conj() @ H[0]) ** 2,
        lambda w, norm: abs(list(H[0]) @ w - 2j * (H[1] @ w)) ** 2,
        lambda w, norm: abs(sum(H[0, n] * w[n] for n in range(4))) ** 2,
        lambda w, norm: abs(w[-1]) ** 2,
        lambda w, norm: sum(abs(H @ w) ** 2),
        lambda w, norm: norm(w) ** 2,
        lambda w, norm: norm(w[1:3]) ** 2,
        lambda w, norm: norm(H @ w) ** 2,
        lambda w, norm: norm(H[0] * w) ** 2,
        lambda w, norm: norm(w @ H.T) ** 2,
        lambda w, norm: np.linalg.norm(w) ** 2,
        lambda w, norm: np.linalg.norm(w, 2),
        lambda w, norm: abs(w.conj().T @ H[0]) ** 2,
        lambda w, norm: w.conj() @ w,
        lambda w, norm: w.conj() @ (H.conj().T @ H) @ w,
        lambda w, norm: np.vdot(w, (H.conj().T @ H) @ w),
        lambda w, norm: (H[0] @ w) * (H[0] @ w).conj(),
    ],
)
def test_an_expression_has_numpys_value(expression):
    m = sum_rate()
    m.w[0].set_vector(W[0])
    assert pyo.value(expression(m.w[0], miso.norm)) == pytest.approx(
        expression(W[0], np.linalg.norm)
    )


def test_all_beamformers_together_are_a_matrix():
    m = sum_rate()
    for k in m.w:
        m.w[k].set_vector(W[k])
    values = np.vectorize(pyo.value)
    assert values(abs(H @ m.w) ** 2) == pytest.approx(abs(H @ W.T) ** 2)
    assert values(abs(H[0] @ m.w) ** 2) == pytest.approx(abs(H[0] @ W.T) ** 2)
    assert pyo.value(miso.norm(H @ m.w)) == pytest.approx(np.linalg.norm(H @ W.T))


@pytest.mark.parametrize("null", [lambda a: a == 0, lambda a: abs(a) == 0, lambda a: abs(a) <= 0])
def test_zero_forcing_as_a_paper_writes_it(null):
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=4)
    m.unit = pyo.Constraint(expr=miso.norm(m.w) == 2)
    m.nulls = pyo.Constraint([1, 2], rule=lambda m, k: null(H[k] @ m.w))
    m.heard = pyo.Objective(expr=abs(H[0] @ m.w), sense=pyo.maximize)
    assert pyo.check_optimal_termination(solve(m))
    best = 2 / np.linalg.norm(np.linalg.pinv(H)[:, 0])
    assert abs(H @ m.w.vector()) == pytest.approx([best, 0, 0], abs=1e-6)


def test_the_cone_constraint_is_a_floor_on_the_sinr():
    m, floors = sum_rate(), sum_rate()
    for model in (m, floors):
        model.rate.deactivate()
        model.cost = pyo.Objective(expr=model.power.body)
        model.served = pyo.ConstraintList()
    for k in range(3):
        others = [H[k] @ m.w[j] for j in range(3) if j != k]
        m.served.add(abs(H[k] @ m.w[k]) >= np.sqrt(2) * miso.norm([*others, 1]))
        heard = abs(H[k] @ floors.w) ** 2
        floors.served.add(heard[k] / (1 + sum(np.delete(heard, k))) >= 2)
    assert solve(m).problem.upper_bound == pytest.approx(solve(floors).problem.upper_bound)


def test_values_go_in_and_out():
    m = sum_rate()
    assert m.w[0].vector().tolist() == [0] * 4
    for k in m.w:
        m.w[k].set_vector(W[k])
    assert m.w[1].vector() == pytest.approx(W[1])
    assert m.w[1].matrix() == pytest.approx(np.outer(W[1], W[1].conj()))
    assert pyo.value(m.w[1].gain(H[0])) == pytest.approx(abs(H[0] @ W[1]) ** 2)
    assert pyo.value(miso.norm(m.w)) == pytest.approx(np.linalg.norm(W))
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert pyo.value(copy.rate) == pytest.approx(rate_of(m))
        copy.w[0].set_vector(2 * W[0])
        assert m.w[0].vector() == pytest.approx(W[0])


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "scs", "clarabel"])
def test_the_sum_rate_is_that_of_covariances(backend, tmp_path):
    m, known = sum_rate(), solve(miso.broadcast_channel(H, 10), backend="native").problem
    results = solve(m, backend=backend, certificate=tmp_path / "proof.npz")
    assert pyo.check_optimal_termination(results)
    assert rate_of(m) == pytest.approx(results.problem.lower_bound)
    assert rate_of(m) <= known.upper_bound and known.lower_bound <= results.problem.upper_bound
    assert miso.verify(tmp_path / "proof.npz", against=m)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"backend": "native"}, {"backend": "scs"}, {"bound": "monotone"}]
)
def test_a_loose_relaxation_is_closed_by_branching_on_phases(options):
    m = octahedron()
    results = solve(m, **options)
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound <= 3 + np.sqrt(3) <= results.problem.lower_bound + 1e-3
    assert np.linalg.norm(m.w.vector()) ** 2 == pytest.approx(3 + np.sqrt(3), rel=1e-5)


@pytest.mark.parametrize(
    "options", [{"backend": "native"}, {"backend": "scs"}, {"bound": "monotone"}]
)
def test_a_loose_relaxation_that_stays_is_never_called_optimal(options, monkeypatch):
    monkeypatch.setattr("pyomo_miso.solving.route.RETRIES_WITH_SINGLE_BEAMS", ())
    m = octahedron()
    results = solve(m, **options)
    assert not pyo.check_optimal_termination(results)
    assert "'w' takes several beams" in results.solver.termination_message
    assert results.problem.lower_bound == pytest.approx(2, abs=2e-3)
    power = np.linalg.norm(m.w.vector()) ** 2
    assert power == pytest.approx(results.problem.upper_bound)
    assert power == pytest.approx(3 + np.sqrt(3), rel=0.2 if "bound" in options else 1e-5)
    m.w.set_vector(m.w.vector())
    assert all(row.slack() > -1e-6 for row in m.heard.values())


@pytest.mark.slow
def test_the_certificate_of_a_loose_relaxation_holds_the_beam(tmp_path):
    solve(octahedron(), certificate=tmp_path / "proof.npz")
    verdict = miso.verify(tmp_path / "proof.npz", against=octahedron())
    assert verdict and verdict.value == pytest.approx(3 + np.sqrt(3))


def test_a_certificate_with_several_beams_is_not_about_a_beamformer(tmp_path):
    m = pyo.ConcreteModel()
    m.w = miso.Covariance(antennas=2)
    m.heard = pyo.ConstraintList()
    for h in [*np.eye(2), *np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / np.sqrt(2)]:
        m.heard.add(m.w.gain(h) >= 1)
    m.power = pyo.Objective(expr=m.w.trace())
    solve(m, certificate=tmp_path / "proof.npz")
    assert "the rank of w" in miso.verify(tmp_path / "proof.npz", against=octahedron()).message


def with_a_loud_antenna(component, gain):
    """Two beams give each user 2, and one beam only 1. The second antenna needs little power."""
    m = pyo.ConcreteModel()
    m.w = component(antennas=2)
    m.least = pyo.Var(bounds=(0, 2))
    m.rows = pyo.ConstraintList()
    m.rows.add(m.w.trace() <= 1)
    m.rows.add(m.w.gain([0, gain]) <= 1)
    for phase in (1, -1, 1j, -1j):
        m.rows.add(m.w.gain([1, gain * phase]) >= m.least)
    m.fair = pyo.Objective(expr=m.least, sense=pyo.maximize)
    return m


def test_a_faint_second_beam_is_no_proof_for_a_beamformer(tmp_path):
    solve(with_a_loud_antenna(miso.Covariance, 2000), certificate=tmp_path / "proof.npz")
    verdict = miso.verify(
        tmp_path / "proof.npz", against=with_a_loud_antenna(miso.Beamformer, 2000)
    )
    assert not verdict and "breaks your" in verdict.message


@pytest.mark.parametrize("gain", [2000, 4e6])
def test_a_faint_second_beam_is_no_optimum(gain):
    """One beam reaches 1 and a covariance about 2, so only a bound near 1 is a proof."""
    results = solve(with_a_loud_antenna(miso.Beamformer, gain), backend="native")
    assert results.problem.upper_bound >= 1
    assert pyo.check_optimal_termination(results) == (results.problem.upper_bound <= 1.001)
    assert results.problem.lower_bound == pytest.approx(1, abs=1e-4)


def test_its_length_is_the_number_of_antennas():
    m = octahedron()
    assert len(m.w) == len(m.clone().w) == 2 and len(sum_rate().w[0]) == 4
    assert list(m.w.values()) == [m.w]


def test_it_cannot_be_fixed_at_two_beams():
    m = sum_rate()
    m.w[0].real[0, 0].value = m.w[0].real[1, 1].value = 1
    m.w[0].fix_all_vars()
    with pytest.raises(miso.ModelError, match=r"'w\[0\]' is one beam"):
        solve(m)


def test_stored_results_hold_the_beams():
    m = sum_rate()
    results = solve(m, load_solutions=False)
    m.solutions.load_from(results)
    m.solutions.store_to(results)
    other = m.clone()
    other.w[0].set_vector(np.zeros(4))
    other.solutions.load_from(results)
    assert pyo.value(other.rate) == pytest.approx(results.problem.lower_bound)


@pytest.mark.slow
def test_where_no_beam_fits_there_is_no_point_and_no_claim():
    m = octahedron()
    m.budget = pyo.Constraint(expr=m.power.expr <= 3)
    assert solve(m).solver.termination_condition == "infeasible"
    m.antenna = pyo.Constraint(expr=abs(m.w[0]) ** 2 <= 2.9)
    assert solve(m).solver.termination_condition == "infeasible"
    m.spare = pyo.Var(bounds=(0, 1))  # the designed form lacks such variables
    m.antenna.set_value(abs(m.w[0]) ** 2 <= 100 + m.spare)
    results = solve(m)
    assert str(results.solver.termination_condition) not in ("optimal", "infeasible")
    assert "no single beams" in results.solver.termination_message
    assert results.problem.upper_bound == np.inf and not m.w.vector().any()


def test_pricing_gives_single_beams():
    pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")
    m = octahedron()
    pyo.SolverFactory("misopricing").solve(m)
    assert np.linalg.matrix_rank(m.w.matrix(), 1e-9) == 1
    assert all(row.slack() > -1e-6 for row in m.heard.values())


def test_a_score_takes_beamformers():
    m = sum_rate()
    beams = np.sqrt(10) * W / np.linalg.norm(W)
    scored = miso.score(m, beams)
    for k in m.w:
        m.w[k].set_vector(beams[k])
    assert scored.value == pytest.approx(rate_of(m))


@pytest.mark.parametrize(
    "wrong, words",
    [
        (lambda w: (H[0] @ w[0]) ** 2, r"w\[0\].*abs\(h @ w\)\*\*2"),
        (lambda w: (H[0] @ w[0]).real, "real and imaginary"),
        (lambda w: H[0] @ w[0] + H[0] @ w[1], "same beamformer"),
        (lambda w: H[0] @ w[0] - 1, "MSE"),
        (lambda w: w[0] @ w[0], "conjugate"),
        (lambda w: w[0].conj() @ w[1], "of its own"),
        (lambda w: w[0].conj() @ np.triu(np.ones((4, 4))) @ w[0], "Hermitian"),
        (lambda w: np.real(H[0] @ w[0]), "real and imaginary"),
        (lambda w: np.array([w[0], w[1]]), "no array"),
        (lambda w: np.vstack([H @ w, H @ w]).real, "real and imaginary"),
        (lambda w: (H @ w).imag, "real and imaginary"),
        (lambda w: np.real(np.diag(2 * np.conj(H @ w))), "real and imaginary"),
        (lambda w: H[0] @ w[0] >= 1, "compared"),
        (lambda w: H[0] @ w[0] == 1, "but zero"),
        (lambda w: np.linalg.norm(w[0], 1), "Euclidean"),
        (lambda w: np.dot(H[:, :3], w), "no array"),
        (lambda w: H[0, :3] @ w[0], "4 entries"),
        (lambda w: [np.nan] * 4 @ w[0], r"w\[0\]"),
        (lambda w: w[0].set_matrix(np.eye(4)), "set_vector"),
    ],
)
def test_what_a_power_cannot_express_is_refused(wrong, words):
    with pytest.raises(miso.InputError, match=words):
        wrong(sum_rate().w)


def test_a_model_in_real_and_imaginary_parts_is_told_of_it():
    m, h = pyo.ConcreteModel(), H[0]
    m.x, m.y = pyo.Var(range(4), bounds=(-3, 3)), pyo.Var(range(4), bounds=(-3, 3))
    real = sum(h[n].real * m.x[n] - h[n].imag * m.y[n] for n in range(4))
    imag = sum(h[n].imag * m.x[n] + h[n].real * m.y[n] for n in range(4))
    m.power = pyo.Constraint(expr=sum(m.x[n] ** 2 + m.y[n] ** 2 for n in range(4)) <= 9)
    m.rate = pyo.Objective(expr=pyo.log(1 + real**2 + imag**2), sense=pyo.maximize)
    with pytest.raises(miso.ModelError, match=r"'rate'.*miso\.Beamformer"):
        solve(m)
