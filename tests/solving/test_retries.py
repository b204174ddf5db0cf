"""Each retry of the route is taken, can be verified, and can be cut short."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.base.clock import OutOfTime
from pyomo_miso.forms.general.engine.nodes import GeneralNodes
from pyomo_miso.forms.links.form import LinkReading
from pyomo_miso.solving import route
from tests.support.clocks import counted_time
from tests.support.reference import rayleigh, solve


def multicast(floor=1.0):
    H = np.random.default_rng(3).normal(size=(10, 3, 2)) @ [1, 1j] / np.sqrt(2)
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=3)
    m.heard = pyo.Constraint(range(10), rule=lambda m, k: abs(H[k] @ m.w) ** 2 >= floor)
    m.goal = pyo.Objective(expr=-m.w.trace(), sense=pyo.maximize)
    return m


def sensing_selection(sensed=24.0):
    """With so many switches the designed form comes first, and it cannot price the sensing."""
    m = miso.broadcast_channel(rayleigh(0, 1, 4), 10)
    m.on = pyo.Var(range(17), within=pyo.Binary)
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.on.values()) <= 3)
    for antenna, on in zip(np.eye(4), m.on.values(), strict=False):
        m.rows.add(m.Q[0].gain(antenna) <= 10 * on)
    m.rows.add(m.Q[0].gain(np.ones(4)) >= sensed)
    return m


def negative_ratio(cost=9.0):
    m = miso.broadcast_channel(rayleigh(0, 1, 2), 10)
    m.utility.expr = (m.rate[0] - cost) / (1 + m.power.body)
    return m


def spare_power(peak=30.0):
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=6)
    m.power = pyo.Constraint(expr=m.w.trace() <= 10)
    m.quiet = pyo.Constraint(expr=m.w.gain(rayleigh(0, 6)) <= 0.1)
    m.peak = pyo.Constraint(expr=miso.semidefinite(peak * np.eye(6) - m.w.entries()))
    m.goal = pyo.Objective(expr=m.w.trace(), sense=pyo.maximize)
    return m


def infeasible_without_a_budget():
    H = rayleigh(0, 2, 2)
    m = miso.broadcast_channel(H, 1, min_rate=1)
    m.power.deactivate()
    m.utility.expr = -m.power.body
    m.share = pyo.Var(bounds=(0, 1))
    m.faint = pyo.Constraint(expr=m.Q[0].gain(H[0]) <= 0.5 * m.share)
    return m


RETRIES = {
    multicast: "branches on their phases",
    sensing_selection: "again in the link form",
    negative_ratio: "with tighter rewritings",
    spare_power: "without shrinking it",
}
CUTS = [(KeyboardInterrupt, "userInterrupt"), (OutOfTime, "maxTimeLimit")]


def raising(error):
    def step(*_, **__):
        raise error

    return step


@pytest.mark.parametrize("build", RETRIES)
def test_a_retry_closes_and_its_certificate_fits_only_its_model(build, tmp_path):
    model, proof = build(), tmp_path / "proof.npz"
    results = solve(model, backend="native", certificate=proof, logfile=tmp_path / "log")
    assert pyo.check_optimal_termination(results)
    assert RETRIES[build] in (tmp_path / "log").read_text()
    verdict = miso.verify(proof, against=model)
    assert verdict and verdict.value == pytest.approx(results.problem.lower_bound)
    assert not miso.verify(proof, against=build(5.0))


def test_a_beamformer_that_cannot_spread_its_power_keeps_its_best_single_beam(tmp_path):
    model, proof = spare_power(peak=4.0), tmp_path / "proof.npz"
    results = solve(model, backend="native", certificate=proof)
    assert results.problem.lower_bound == pytest.approx(4, abs=1e-3)
    assert "takes several beams" in results.solver.termination_message
    verdict = miso.verify(proof, against=model)
    assert verdict and verdict.value == results.problem.lower_bound


def test_bounds_that_differ_by_rounding_leave_the_point_in_the_certificate(tmp_path):
    m, proof = spare_power(peak=4.0), tmp_path / "proof.npz"
    m.goal.expr = pyo.log(1 + m.w.trace()) - 0.3 * pyo.log(1 + m.w.gain(rayleigh(9, 6)))
    solve(m, backend="scs", rel_gap=1e-8, certificate=proof)
    verdict = miso.verify(proof, against=m)
    assert verdict and verdict.value == pytest.approx(math.log(5), abs=1e-4)


def test_a_point_that_the_tighter_reading_cannot_hold_is_not_certified(monkeypatch, tmp_path):
    for name in ("_TIE", "_ROUNDING"):  # so the shrunk reading is the tighter
        monkeypatch.setattr(f"pyomo_miso.forms.attempt.{name}", -1.0)
    model, proof = spare_power(peak=4.0), tmp_path / "proof.npz"
    results = solve(model, backend="native", certificate=proof)
    assert results.problem.lower_bound == pytest.approx(4, abs=1e-3)
    verdict = miso.verify(proof, against=model)
    assert verdict and verdict.value == -math.inf


@pytest.mark.parametrize("error, ending", CUTS)
@pytest.mark.parametrize("build", RETRIES)
def test_a_retry_that_is_cut_short_in_its_reading_keeps_the_first_attempt(
    build, error, ending, monkeypatch, tmp_path
):
    model, proof = build(), tmp_path / "proof.npz"
    with monkeypatch.context() as patch:
        patch.setattr(route.Retry, "read", raising(error))
        results = solve(model, backend="native", certificate=proof)
    assert results.solver.termination_condition == ending
    assert results.problem.lower_bound <= results.problem.upper_bound < math.inf
    assert (results.problem.lower_bound > -math.inf) == (build in (multicast, sensing_selection))
    assert miso.verify(proof, against=model)


def test_the_general_form_proves_what_no_finite_range_can(tmp_path, caplog):
    model, proof = infeasible_without_a_budget(), tmp_path / "proof.npz"
    results = solve(model, backend="native", certificate=proof)
    assert results.solver.termination_condition == "infeasible"
    assert "the certificate proves only" in caplog.text and miso.verify(proof, against=model)


@pytest.mark.parametrize("error, ending", CUTS)
@pytest.mark.parametrize("step", [(route, "to_prove_infeasible"), (GeneralNodes, "start")])
def test_that_proof_can_be_cut_short_too(step, error, ending, monkeypatch):
    monkeypatch.setattr(*step, raising(error))
    results = solve(infeasible_without_a_budget(), backend="native")
    assert results.solver.termination_condition == ending
    assert -math.inf < results.problem.upper_bound < 0


def test_time_that_runs_out_on_single_beams_is_not_blamed_on_them(monkeypatch):
    search = LinkReading.single_beams

    def slow_search(*arguments):
        found = search(*arguments)
        counted_time.skip(100)
        return found

    monkeypatch.setattr(LinkReading, "single_beams", slow_search)
    monkeypatch.setattr(route, "RETRIES_WITH_SINGLE_BEAMS", ())
    results = solve(multicast(), backend="native", time_limit=100)
    assert results.solver.termination_message == "time limit reached"
    assert -math.inf < results.problem.lower_bound < results.problem.upper_bound
