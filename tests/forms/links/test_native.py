import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, assert_right, built
from pyomo_miso.forms.links.engine.conic import ConicBounding
from pyomo_miso.forms.links.engine.native.bounding import NativeBounding
from tests.support import soak
from tests.support.clocks import counted_time
from tests.support.reference import rayleigh, solve


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("name", CASES)
def test_reference(name, threads):
    m = built(CASES[name])
    assert_right(CASES[name], m, solve(m, backend="native", threads=threads))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backend_options": {"max_iters": 1}}, "handed from native to SCS"),
        ({"bound": "monotone"}, "using SCS"),
    ],
)
def test_falls_back_on_scs(options, words, capsys):
    m = built(CASES["bc_k2_n2"])
    results = solve(m, backend="native", tee=True, abs_gap=0.01, **options)
    assert_right(CASES["bc_k2_n2"], m, results, gap=0.01)
    assert words in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "scs"])
@pytest.mark.parametrize("seed", range(3))
def test_floors_either_side_of_the_max_min_rate(seed, backend):
    H = rayleigh(seed, 3, 2)
    fair = solve(
        miso.broadcast_channel(H, 30, alpha=np.inf), backend="native", abs_gap=1e-5
    ).problem
    for floor, verdict in (
        (fair.lower_bound - 1e-3, "optimal"),
        (fair.upper_bound + 1e-3, "infeasible"),
    ):
        results = solve(miso.broadcast_channel(H, 30, min_rate=floor), backend=backend)
        assert results.solver.termination_condition == verdict


@pytest.mark.parametrize("seed", [250, 283, 369, 400, 444, 939, 1192])
def test_very_weak_users_and_single_users_under_several_limits_close(seed):
    rng = np.random.default_rng(seed)
    soak.add_floor(case := soak.draw(rng), rng, [])
    results = solve(built(case), backend="native", node_limit=3000)
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound >= solve(built(case)).problem.lower_bound


@pytest.mark.parametrize("seed", range(6))
def test_the_carrier_split_agrees_with_one_box(seed, monkeypatch):
    m = miso.interference_channel(rayleigh(seed, 2, 2, 4, 1 + seed % 2), 10)
    split = solve(m, backend="native")
    monkeypatch.setattr("pyomo_miso.forms.links.engine.solver.worth_splitting", lambda *_: False)
    whole = solve(m, backend="native")
    assert pyo.check_optimal_termination(split) and pyo.check_optimal_termination(whole)
    assert split.problem.lower_bound <= whole.problem.upper_bound
    assert whole.problem.lower_bound <= split.problem.upper_bound


@pytest.mark.parametrize("backend", ["native", "scs"])
def test_interference_limited_max_min_has_the_closed_form(backend):
    """Single-antenna users who share one transmitter reach SINR P / ((K-1) P + sum 1/|h|^2)."""
    H, power = rayleigh(3, 3, 1), 1e6
    best = np.log2(1 + power / (2 * power + (abs(H) ** -2).sum()))
    results = solve(miso.broadcast_channel(H, power, alpha=np.inf), backend=backend)
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound - 1e-8 <= best <= results.problem.upper_bound


def test_nodes_that_are_handed_over_after_the_deadline_stay_open(monkeypatch):
    """One Newton step finishes no node, and the clock runs out in the middle of a batch."""
    solved, solve_node = [], ConicBounding._solve

    def counted(self, relaxation, start, tolerance, goal):
        solved.append(goal.serial)
        if goal.serial and len(solved) > 3:
            counted_time.skip(1e4)
        return solve_node(self, relaxation, start, tolerance, goal)

    monkeypatch.setattr(ConicBounding, "_solve", counted)
    monkeypatch.setattr(
        NativeBounding, "_adapt_batch_size", lambda self, *_: setattr(self, "batch_size", 64)
    )
    case = CASES["bc_k8_n8"]
    results = solve(built(case), backend="native", backend_options={"max_iters": 1})
    assert len(solved) == 4 and str(results.solver.termination_condition) == "maxTimeLimit"
    assert results.problem.upper_bound >= case["best_known"]
