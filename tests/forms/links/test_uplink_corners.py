"""Hand-written uplinks whose linear constraints, floors or limits make corners."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import nodes, rayleigh, solve

GRID = np.array(list(itertools.product(np.linspace(0, 1, 11), repeat=3)))


def rates(H, powers):
    """Return [point, user] the rates in nats, from the errors of the MMSE receivers."""
    inverse = np.linalg.inv(np.eye(3) + powers[..., None] * (H @ H.conj().T))
    return -np.log(np.einsum("pkk->pk", inverse).real)


def uplink(H):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(3), bounds=(0, 1))
    return m, [pyo.log(1 + sinr) for sinr in miso.mmse_sinr(H, m.p)]


@pytest.mark.parametrize("seed", range(8))
def test_an_optimum_in_a_corner_of_linear_constraints_is_found(seed):
    H = rayleigh(seed, 3, 1 + seed % 2) / 10
    m, rate = uplink(H)
    m.order = pyo.Constraint(expr=m.p[1] >= 2 * m.p[0])
    m.least = pyo.Constraint(expr=m.p[1] >= 0.3)
    m.sum_rate = pyo.Objective(expr=sum(rate), sense=pyo.maximize)
    results = solve(m, node_limit=200)
    allowed = GRID[(GRID[:, 1] >= 2 * GRID[:, 0]) & (GRID[:, 1] >= 0.3)]
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound >= rates(H, allowed).sum(1).max()


@pytest.mark.parametrize("seed", range(8))
def test_a_demand_for_power_closes_the_boxes_that_miss_it(seed, tmp_path):
    H = 100 * rayleigh(seed, 3, 2)
    m, rate = uplink(H)
    m.demand = pyo.Constraint(expr=m.p[1] + m.p[2] >= 1.3)
    m.floor = pyo.Constraint(expr=rate[2] >= 1)
    m.profit = pyo.Objective(expr=rate[0] + rate[1] + m.p[2], sense=pyo.maximize)
    results = solve(m, node_limit=300, certificate=tmp_path / "proof.npz")
    found = rates(H, GRID)
    is_allowed = (GRID[:, 1:].sum(1) >= 1.3) & (found[:, 2] >= 1)
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound >= (found[:, :2].sum(1) + GRID[:, 2])[is_allowed].max()
    assert miso.verify(tmp_path / "proof.npz", against=m)


def test_a_free_smallest_rate_beside_a_floor_out_of_reach_is_infeasible():
    m, rate = uplink(rayleigh(0, 3, 2))
    m.smallest = pyo.Var()
    m.max_min = pyo.Constraint(range(3), rule=lambda m, k: m.smallest <= rate[k])
    m.floor = pyo.Constraint(expr=rate[0] >= 5)
    m.goal = pyo.Objective(expr=m.smallest, sense=pyo.maximize)
    assert str(solve(m).solver.termination_condition) == "infeasible"


def test_users_without_power_have_the_optimum_zero():
    results = solve(miso.uplink_channel([[1, 1j], [1, 2]], 0))
    assert pyo.check_optimal_termination(results) and results.problem.lower_bound == 0


@pytest.mark.parametrize("seed", range(3))
def test_max_min_of_more_users_than_antennas_closes_at_the_root_at_a_high_snr(seed):
    """Without noise, K users on N antennas all reach the SINR N / (K - N)."""
    results = solve(miso.uplink_channel(rayleigh(seed, 5, 3), 1e6, alpha=np.inf), node_limit=50)
    assert pyo.check_optimal_termination(results) and nodes(results) == 1
    assert results.problem.lower_bound == pytest.approx(np.log2(1 + 3 / 2), abs=1e-4)


def test_an_equation_on_the_power_of_an_idle_covariance_has_no_dual_uplink():
    m = miso.broadcast_channel(rayleigh(0, 3, 3), 10)
    m.spare = miso.Covariance(antennas=3)
    m.sold = pyo.Var(bounds=(0, 2))
    m.sale = pyo.Constraint(expr=m.sold == m.spare.trace())
    m.utility.expr += m.sold
    with pytest.raises(miso.ModelError, match="demands or rewards power"):
        solve(m, bound="uplink")


@pytest.mark.parametrize(("need", "ending"), [(4, "optimal"), (9, "infeasible")])
def test_a_constant_objective_asks_only_for_a_point(need, ending, tmp_path):
    """On one antenna, no linear receivers beat the sum rate log(1 + 14^2 + 11^2 + 3^2) = 5.8."""
    m, rate = uplink(np.array([[14.0], [11], [3]]))
    m.demand = pyo.Constraint(expr=sum(rate) >= need)
    m.nothing = pyo.Objective(expr=0)
    results = solve(m, node_limit=2000, certificate=tmp_path / "proof.npz")
    assert str(results.solver.termination_condition) == ending
    assert miso.verify(tmp_path / "proof.npz", against=m)
