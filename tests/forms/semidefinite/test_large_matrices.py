"""Matrix functions of large arrays: the shrinking, the semidefinite form, and the refusal."""

from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import pyomo_miso as miso
from benchmarks.cases import matrix_models as models
from pyomo_miso.forms.semidefinite.engine.dual import Multipliers, repaired_bound
from pyomo_miso.reading import chains
from pyomo_miso.reading.rewritings.isotropy import Isotropy
from pyomo_miso.solving.route import read
from tests.support.reference import rayleigh, solve


def holds(model, optimum, **options):
    """Solve, and hold the answer against a known optimum."""
    results = solve(model, rel_gap=1e-3, **options)
    assert pyo.check_optimal_termination(results)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    assert low <= optimum * (1 + 1e-7) and optimum <= high * (1 + 1e-7)
    objective = next(model.component_data_objects(pyo.Objective))
    assert pyo.value(objective) == pytest.approx(optimum, rel=1.01e-3)
    return results


def is_shrunk(model):
    return Isotropy.name in [applied.name for applied in miso.inspect(model).rewritings]


@pytest.mark.parametrize("antennas", [8, 24])
@pytest.mark.parametrize("gain", [1.0, 1e-5])
@pytest.mark.parametrize("kind", [miso.Covariance, miso.Beamformer])
def test_one_robust_user(antennas, gain, kind):
    h, keywords = gain * rayleigh(0, antennas), {"radius": 0.3 * gain, "noise": gain**2}
    model = models.robust(h[None], **keywords, kind=kind)
    assert is_shrunk(model)
    holds(model, models.one_robust_user(h, **keywords), backend="native")


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [8, 40])
@pytest.mark.parametrize("part", [0.01, 0.6])
@pytest.mark.parametrize("backend", ["native", "scs"])
def test_one_user_beside_a_radar(antennas, part, backend, tmp_path):
    h = rayleigh(0, antennas)
    signal = part * 10 * np.linalg.norm(h) ** 2
    model = models.sensing(h, signal)
    holds(model, models.least_error(h, signal), backend=backend, certificate=tmp_path / "p.npz")
    assert miso.verify(tmp_path / "p.npz", against=model)
    assert not miso.verify(tmp_path / "p.npz", against=models.sensing(h, 1.01 * signal))


def test_the_radar_sends_what_no_user_hears():
    h = rayleigh(0, 1, 20)
    gain = np.linalg.norm(h) ** 2
    found = minimize_scalar(
        lambda p: 0.02 * (1 / p + 19**2 / (10 - p)) - np.log2(1 + gain * p), bounds=(0.01, 9.99)
    )
    results = holds(models.rate_and_sensing(h), -found.fun, backend="native")
    assert list(results.extra_info.high_ranks) == ["Q[1]"]


def with_a_known_signal(m):
    """A constant of rank one inside the inverse singles out a further direction."""
    steering = rayleigh(5, 6, 1)
    m.error.expr = miso.trace_inverse(models.waveform(m) + steering @ steering.conj().T)
    return m


def as_a_schur_complement(m):
    m.W = miso.Covariance(antennas=6)
    blocks = np.block([[models.waveform(m), np.eye(6)], [np.eye(6), m.W.entries()]])
    m.schur = pyo.Constraint(expr=miso.semidefinite(blocks))
    m.error.expr = m.W.trace()
    return m


def with_the_least_eigenvalue(m):
    m.error.expr = 3 - miso.smallest_eigenvalue(models.waveform(m))
    return m


def with_an_inexact_channel(m):
    user = m.Q["user"]
    m.served.set_value(user.gain(rayleigh(0, 6)) - 0.1 * user.trace() >= 9)
    return m


@pytest.mark.slow_except(every=2)
@pytest.mark.parametrize(
    "change",
    [
        with_a_known_signal,
        as_a_schur_complement,
        with_the_least_eigenvalue,
        with_an_inexact_channel,
    ],
)
def test_shrinking_keeps_the_optimum(change):
    model = change(models.sensing(rayleigh(0, 6), 12))
    assert is_shrunk(model)
    with patch.object(chains, "SHRINKING", ()):
        whole = solve(model, backend="clarabel", rel_gap=1e-5)
    assert pyo.check_optimal_termination(whole)
    results = solve(model, backend="clarabel", rel_gap=1e-5)
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(whole.problem.upper_bound, rel=2e-5)


@pytest.mark.parametrize(
    "argument",
    [
        lambda R: R + np.diag(np.arange(6.0)),
        lambda R: R.T,
        lambda R: np.diag(np.arange(1.0, 7)) @ R @ np.diag(np.arange(1.0, 7)),
    ],
)
def test_antennas_that_are_told_apart_are_not_shrunk(argument):
    model = models.sensing(rayleigh(0, 6), 12)
    model.error.expr = miso.trace_inverse(argument(models.waveform(model)))
    assert not is_shrunk(model)


def test_a_certificate_in_all_the_antennas_still_fits_its_model(tmp_path):
    model = models.sensing(rayleigh(0, 6), 12)
    with patch.object(chains, "SHRINKING", ()):
        solve(model, backend="native", certificate=tmp_path / "p.npz")
    assert miso.verify(tmp_path / "p.npz", against=model)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize("equal", [False, True])
def test_limits_on_each_antenna_in_the_semidefinite_form(unit, equal):
    """The user needs little, so the best waveform is diagonal."""
    limits = unit * np.linspace(0.3, 0.9, 12)
    model = models.sensing(rayleigh(0, 12), unit, power=100 * unit)
    models.with_antenna_limits(model, limits, equal)
    assert miso.inspect(model).form == "semidefinite form"
    holds(model, (1 / limits).sum())


@pytest.mark.parametrize("gain", [1.0, 1e-5])
def test_a_robust_user_in_the_semidefinite_form(gain):
    h, keywords = gain * rayleigh(0, 16), {"radius": 0.3 * gain, "noise": gain**2}
    model = models.with_antenna_limits(models.robust(h[None], **keywords), np.ones(16))
    model.weight.setub(None)
    model.free = pyo.Var()
    model.tied = pyo.Constraint(expr=model.free >= models.spent(model))
    model.cost.expr = model.free
    assert miso.inspect(model).form == "semidefinite form"
    results = holds(model, models.one_robust_user(h, **keywords))
    assert not results.extra_info.high_ranks


def test_a_robust_model_needs_no_bounds_on_its_weights():
    h = rayleigh(0, 4)
    model = models.robust(h[None])
    model.weight.setub(None)
    holds(model, models.one_robust_user(h))


def test_several_robust_users_agree_between_the_forms():
    model = models.robust(rayleigh(0, 3, 8))
    whole = solve(model, backend="native").problem.upper_bound
    with patch("pyomo_miso.reading.matrix_sizes._QUICK_EQUATIONS", -1):
        assert "semidefinite" in holds(model, whole).extra_info.fallback


def test_the_semidefinite_form_proves_a_model_infeasible():
    h = rayleigh(0, 12)
    model = models.with_antenna_limits(models.sensing(h, 1.1 * abs(h).sum() ** 2, 99), np.ones(12))
    assert solve(model).solver.termination_condition == "infeasible"


def test_any_multipliers_give_a_true_bound_in_the_semidefinite_form():
    limits, rng = np.linspace(0.3, 0.9, 12), np.random.default_rng(0)
    problem = read(models.with_antenna_limits(models.sensing(rayleigh(0, 12), 1), limits)).problem
    best = np.concatenate([[1, 0, 0], limits**-2])
    bounds = []
    for error in np.repeat([0, 1e-4, 1e-2, 0.3], 10):
        rows = abs(best + error * rng.normal(size=15) * (np.arange(15) > 0))
        factor = np.diag(1 / limits) + error * rayleigh(rng, 12, 12)
        multipliers = Multipliers(rows, [factor @ factor.conj().T], [])
        bounds.append(repaired_bound(problem, multipliers, np.ones(15)))
    assert 0 <= min(bounds) + (1 / limits).sum() < 1e-6


def test_a_gap_that_the_semidefinite_form_leaves_goes_to_another_form(tmp_path, monkeypatch):
    monkeypatch.setattr("pyomo_miso.forms.semidefinite.engine.nodes._MARGINS", (0.01,))
    monkeypatch.setattr("pyomo_miso.reading.matrix_sizes._QUICK_EQUATIONS", -1)
    h = rayleigh(0, 4)
    holds(models.sensing(h, 9), models.least_error(h, 9), logfile=tmp_path / "log")
    log = (tmp_path / "log").read_text()
    assert "semidefinite form" in log and "another form" in log


def test_what_is_too_large_is_refused_by_name(tmp_path):
    model = models.with_antenna_limits(models.rate_and_sensing(rayleigh(0, 2, 20)), np.ones(20))
    with pytest.raises(miso.ModelError, match="'goal' is too large.* 20 x 20"):
        solve(model)
    model = models.with_antenna_limits(models.sensing(rayleigh(0, 20), 1), np.ones(20))
    with pytest.raises(miso.ModelError, match="'error' is too large.*certificate"):
        solve(model, certificate=tmp_path / "p.npz")
    with patch("pyomo_miso.reading.matrix_sizes._MOST_ENTRIES", 1000):
        with pytest.raises(miso.ModelError, match="'error' is too large.* 2000 entries"):
            solve(model)


def test_clarabel_hands_large_cones_to_scs(caplog):
    limits = np.linspace(0.3, 0.9, 20)
    model = models.with_antenna_limits(models.sensing(rayleigh(0, 20), 1, 99), limits)
    holds(model, (1 / limits).sum(), backend="clarabel")
    assert "Clarabel would need gigabytes" in caplog.text


def limited(kind):
    m = pyo.ConcreteModel()
    m.Q = kind(antennas=6)
    m.power = pyo.Constraint(expr=m.Q.trace() <= 10)
    return m, m.Q.entries()


@pytest.mark.parametrize("function", [miso.trace_inverse, miso.smallest_eigenvalue])
@pytest.mark.parametrize("in_a_row", [False, True])
def test_shrinking_does_not_cancel_a_function_on_its_wrong_side(function, in_a_row):
    """The two terms agree at multiples of the identity, and differ at most other points."""
    m, R = limited(miso.Covariance)
    difference = function(R + np.eye(6)) - function((R + R.T) / 2 + np.eye(6))
    if in_a_row:
        m.row = pyo.Constraint(expr=difference >= 0.1)
    m.goal = pyo.Objective(expr=m.Q.trace() if in_a_row else difference, sense=pyo.maximize)
    with pytest.raises(miso.ModelError):
        solve(m)


def test_a_beamformer_that_needs_spare_power_is_solved_whole(caplog, tmp_path):
    m, R = limited(miso.Beamformer)
    m.quiet = pyo.Constraint(expr=m.Q.gain(rayleigh(0, 6)) <= 0.1)
    m.peak = pyo.Constraint(expr=miso.semidefinite(30 * np.eye(6) - R))
    m.goal = pyo.Objective(expr=m.Q.trace(), sense=pyo.maximize)
    holds(m, 10, certificate=tmp_path / "proof.npz")
    assert miso.verify(tmp_path / "proof.npz", against=m)
    assert "gap stays open" not in caplog.text
