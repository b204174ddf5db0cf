"""The default gap, on objectives of any size."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support import soak, units
from tests.support.reference import rayleigh, solve

SLOW_TO_CLOSE = units.energy_of_packets, units.saturating_harvest, units.secrecy


def solved(family, unit, **options):
    model, optimum = family(np.random.default_rng(1), unit)
    results = solve(model, **options)
    units.check(results, optimum, unit)
    return results


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-8, 1e-4, 1e7])
@pytest.mark.parametrize("family", [own for own in units.NONZERO if own not in SLOW_TO_CLOSE])
def test_a_small_or_large_optimum_is_found_to_a_thousandth(family, unit):
    results = solved(family, unit)
    assert results.solver.termination_message == "optimal within the gap"


@pytest.mark.slow_except("saturating_harvest-*", "secrecy-*")
@pytest.mark.parametrize("unit", [1e-9, 1e-5])
@pytest.mark.parametrize("family", SLOW_TO_CLOSE)
def test_a_small_optimum_is_not_taken_for_zero(family, unit):
    results = solved(family, unit, backend="clarabel", node_limit=30)
    assert "zero" not in results.solver.termination_message


@pytest.mark.slow
@pytest.mark.parametrize(("floor", "guard"), [(1e-6, 1e9), (1e-16, 1e5)])
def test_a_generous_bound_does_not_make_a_cost_zero(floor, guard):
    H, m = rayleigh(1, 8, 2), pyo.ConcreteModel()
    m.Q, m.peak = miso.Covariance(antennas=2), pyo.Var(bounds=(0, guard))
    m.served = pyo.Constraint(range(8), rule=lambda m, k: m.Q.gain(H[k]) >= floor)
    m.antennas = pyo.Constraint(range(2), rule=lambda m, n: m.Q.real[n, n] <= m.peak)
    m.cost = pyo.Objective(expr=m.peak)
    results = solve(m)
    is_closed = results.problem.lower_bound >= 0.999 * results.problem.upper_bound
    assert pyo.check_optimal_termination(results) == is_closed


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-9, 1])
@pytest.mark.parametrize("family", units.ZERO)
def test_an_optimum_of_zero_is_optimal(family, unit):
    assert pyo.check_optimal_termination(solved(family, unit, node_limit=100))


def test_a_gap_that_is_no_small_part_of_the_value_is_told():
    results = solved(units.hopeless_secrecy, 1)
    assert f"a gap of {results.extra_info.gap:.3g}, as" in results.solver.termination_message


def test_terms_that_cancel_widen_the_gap_only_by_their_own_size():
    model = miso.broadcast_channel(rayleigh(0, 3, 3), 10)
    best = solve(model, abs_gap=1e-6, backend="native").problem.lower_bound
    model.utility.expr = 1e-6 * (model.utility.expr - best)
    results = solve(model, backend="native")
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound - results.problem.lower_bound <= 1e-5 * 2e-6 * best


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_unit_of_the_objective_changes_no_answer(seed):
    assert soak.unit_trial(seed, node_limit=20)


@pytest.mark.slow
def test_terms_that_hardly_cancel_do_not_widen_the_gap():
    assert soak.unit_trial(819, node_limit=40)
