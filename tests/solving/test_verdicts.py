"""Models that invite a false bound, a false verdict or a silent omission."""

from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

H = np.array([[0.9, 0.4j], [0.2, 1.1]])


def with_variables(*ranges):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(ranges)), bounds=lambda m, k: ranges[k])
    m.rows = pyo.ConstraintList()
    return m


def ending(model, **options):
    return str(solve(model, **options).solver.termination_condition)


@pytest.mark.parametrize("exponent", [3, 5])
def test_odd_power_of_a_signed_variable(exponent):
    m = with_variables((-2, 2), (-6, 6))
    m.rows.add(m.x[0] ** exponent + m.x[1] <= 1)
    m.rows.add(m.x[0] + m.x[1] >= 1.2)
    m.goal = pyo.Objective(expr=m.x[1], sense=pyo.maximize)  # (-2, 6) is feasible
    with pytest.raises(miso.ModelError, match="rows"):
        solve(m)


def test_row_does_not_prove_its_own_denominator_positive():
    m = with_variables((-4, 4))
    m.i = miso.Interference(expr=m.x[0])
    m.rows.add(2 / (1 + m.i) <= 1)  # true for x < -1 as well
    m.goal = pyo.Objective(expr=m.x[0])
    with pytest.raises(miso.ModelError, match="rows"):
        solve(m)


def test_fair_utility_of_rate_variables_that_may_be_negative():
    m = miso.broadcast_channel(H, 5)
    m.r = pyo.Var(m.K)
    m.reached = pyo.Constraint(m.K, rule={k: m.r[k] <= m.rate[k] for k in m.K})
    m.utility.expr = sum(-1 / r for r in m.r.values())
    with pytest.raises(miso.ModelError):
        solve(m)


def test_ray_is_judged_in_the_ratio_itself():
    m = with_variables(*[(0, None)] * 4)
    m.rows.add(m.x[0] - m.x[1] >= 50)
    above = 4 + sum((1 + k / 4) * x for k, x in m.x.items())
    m.goal = pyo.Objective(expr=above / (1 + sum(m.x.values())), sense=pyo.maximize)
    with suppress(miso.ModelError):
        assert ending(m) != "unbounded"
    assert ending(free := with_variables((None, None))) == "optimal"
    free.goal = pyo.Objective(expr=free.x[0])
    assert ending(free) in ("unbounded", "infeasibleOrUnbounded")


def test_huge_variable_loosens_no_other_row():
    m = with_variables((0, None), (0, 1), (0, 1))
    m.rows.add(m.x[0] == 3e9)
    m.rows.add(m.x[1] >= m.x[2] + 1e-4)
    m.rows.add(m.x[2] >= m.x[1] + 1e-4)
    m.goal = pyo.Objective(expr=m.x[1])
    assert ending(m) != "optimal" and m.x[1].value is None


@pytest.mark.parametrize("seed", range(4))
def test_fixed_optimum_stays_feasible(seed):
    solve(m := miso.broadcast_channel(rayleigh(seed, 2, 2), 200))
    for q in m.Q.values():
        q.fix_all_vars()
    assert ending(m) == "optimal"


def test_edited_cone_of_a_covariance_is_not_skipped():
    m = miso.broadcast_channel(H, 10)
    m.Q[0].semidefinite.set_value(m.Q[0].semidefinite.body >= 0.5)
    with suppress(miso.ModelError):
        solve(m)
        assert np.linalg.eigvalsh(m.Q[0].matrix()).min() >= 0.5 - 1e-6


def test_score_judges_the_whole_model():
    m, beams = miso.broadcast_channel(H, 10), miso.zero_forcing(H, 10)
    m.antennas, m.used = pyo.Set(initialize=[0, 1]), pyo.Var(initialize=0)
    m.counted = pyo.Constraint(expr=m.used >= m.power.body)
    m.utility.expr -= 0.05 * m.used
    assert miso.score(m, beams).feasible
    m.Q[0].real[0, 0].setub(1)
    assert not miso.score(m, beams).feasible


def test_region_reports_rates_that_meet_the_floors():
    assert (
        miso.rate_region(miso.broadcast_channel(H, 10, min_rate=0.8), steps=2).rates.min() > 0.799
    )


def test_idle_power_costs_the_beamformers_nothing_unannounced(recwarn):
    G = rayleigh(5, 2, 4)
    m = miso.broadcast_channel(G, 10)
    m.power.set_value(m.power.body == 10)
    m.caps = pyo.Constraint(m.K, rule={k: m.Q[0].gain(G[k]) + m.Q[1].gain(G[k]) <= 2 for k in m.K})
    value = solve(m).problem.lower_bound
    heard = abs(G @ np.column_stack([m.Q[k].beamformer() for k in m.K])) ** 2
    rate = np.log2((1 + heard.sum(1)) / (1 + heard.sum(1) - heard.diagonal())).sum()
    assert rate >= value - 1e-3 or recwarn.pop(miso.RankWarning)


def test_rank_two_optimum_is_reported():
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(antennas=2)
    m.power = pyo.Constraint(expr=m.Q.trace() <= 2)
    m.spread = pyo.Objective(expr=miso.trace_inverse(m.Q.entries()))
    results = solve(m)
    assert results.problem.upper_bound == pytest.approx(2, rel=1e-3)
    assert results.extra_info.high_ranks == {"Q": 2}
    with pytest.warns(miso.RankWarning):
        m.Q.beamformer()


@pytest.mark.parametrize("options", [{}, {"rel_gap": 1e-4}])
@pytest.mark.parametrize("amplitude, noise", [(1, 1), (1e-4, 1e-13), (1e3, 1e12)])
def test_least_power_in_any_units(amplitude, noise, options):
    """Orthogonal channels need target * noise / gain each."""
    G, m = amplitude * np.diag([1.0, 2.0]), pyo.ConcreteModel()
    m.Q, m.rows = miso.Covariance([0, 1], antennas=2), pyo.ConstraintList()
    for k in m.Q:
        m.rows.add(m.Q[k].gain(G[k]) >= 3 * (noise + m.Q[1 - k].gain(G[k])))
    m.power = pyo.Objective(expr=m.Q[0].trace() + m.Q[1].trace())
    results, least = solve(m, **options), 3.75 * noise / amplitude**2
    assert results.problem.lower_bound <= least * (1 + 1e-9)
    assert results.problem.upper_bound == pytest.approx(least, rel=options.get("rel_gap", 1e-3))


def test_general_search_starves_no_level():
    m = miso.interference_channel(rayleigh(1, 3, 3, 1), 30, alpha=np.inf)
    optimum = solve(m, abs_gap=1e-5).problem.upper_bound
    assert (
        optimum - 1e-5
        <= solve(m, bound="monotone", abs_gap=0.02).problem.upper_bound
        < optimum + 0.021
    )


def test_time_limit_is_not_called_a_stall():
    m = with_variables(*[(0, 1)] * 400)
    for k in range(20):
        m.rows.add(sum(m.x[20 * k + j] for j in range(20)) == 1)
    m.goal = pyo.Objective(expr=sum(np.sin(k) * x for k, x in m.x.items()))
    assert ending(m, time_limit=0) in ("maxTimeLimit", "optimal")


def test_conventions_of_pyomo():
    m, solver = with_variables((0, 1)), SolverFactory("misobb")
    m.rows.add(m.x[0] >= 0.25)
    assert solver.solve(m).incumbent_objective is None and not m.x[0].stale
    solver.solve(m, load_solutions=False)
    assert m.x[0].stale
    assert pyo.SolverFactory("misobb").default_variable_value() is None


def test_a_distorted_rate_finds_a_power_limit_behind_other_variables():
    m = with_variables((0, None), (0, None))
    m.Q = miso.Covariance(range(2), antennas=2)
    m.rows.add(m.x[0] + m.x[1] <= 5)
    heard = [[m.Q[j].gain(H[k]) for j in range(2)] for k in range(2)]
    for k in range(2):
        m.rows.add(m.Q[k].trace() <= m.x[k])
    sinr = [heard[k][k] / (1 + heard[k][1 - k] + 0.05 * heard[k][k]) for k in range(2)]
    m.goal = pyo.Objective(expr=sum(pyo.log(1 + own) for own in sinr), sense=pyo.maximize)
    results = solve(m)
    assert pyo.check_optimal_termination(results) and not results.extra_info.fallback
