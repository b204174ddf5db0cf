import itertools
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, assert_right, built, by_hand
from pyomo_miso.forms.general import form as general
from pyomo_miso.forms.general.engine.feasible import inner_point
from pyomo_miso.forms.general.engine.lifted import Lifted
from pyomo_miso.pricing.ipopt import Callbacks, SmoothProgram
from pyomo_miso.reading.stating import stated_program
from tests.support import soak
from tests.support.clocks import counted_time
from tests.support.reference import kkt_residual, rayleigh, solve
from tests.support.two_links import GOALS, G, links

pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")


@counted_time
def price(model, **options):
    return pyo.SolverFactory("misopricing").solve(model, **options)


def assert_kkt_point(name, make, **options):
    case, model = CASES[name], make(CASES[name])
    results = price(model, **options)
    assert results.solver.termination_condition == "locallyOptimal"
    assert results.problem.upper_bound == np.inf
    assert_right(case, model, results, gap=None)
    assert kkt_residual(case, model) <= 1e-3
    assert results.problem.lower_bound <= solve(built(case), backend="native").problem.upper_bound
    return results


@pytest.mark.slow_except(every=4)
@pytest.mark.parametrize("name", CASES)
def test_default_mode_climbs_to_a_kkt_point(name):
    values = [step["objective"] for step in assert_kkt_point(name, built).extra_info.history]
    assert values == sorted(values)


@pytest.mark.parametrize("name", ["bc_alpha_0.5", "bc_alpha_inf", "bc_min_rate", "ic_alpha_2_c2"])
def test_rates_behind_variables(name):
    assert_kkt_point(name, by_hand)


@pytest.mark.parametrize("name", ["bc_k4_n4_25dB", "bc_watts", "bc_alpha_1", "ic_k3_n2"])
def test_printed_mode_ends_at_a_kkt_point(name):
    assert_kkt_point(name, built, mode="printed")


def test_the_residual_rejects_a_point_that_is_not_stationary():
    case, model = CASES["bc_k4_n4_10dB"], built(CASES["bc_k4_n4_10dB"])
    assert price(model, max_iter=0).solver.termination_condition == "maxIterations"
    assert kkt_residual(case, model) > 0.01


@pytest.mark.slow
def test_default_mode_averages_97_percent():
    cases = [
        c for c in CASES.values() if c["alpha"] == 0 and c["H"].shape[2] == 1 and len(c["H"]) <= 4
    ]
    assert np.mean([price(built(c)).problem.lower_bound / c["best_known"] for c in cases]) >= 0.97


def test_printed_mode_follows_the_algorithm_step_by_step():
    """For two single-antenna links the convex step has a closed form."""
    levels, prices = np.array([1.0, 2.0]), np.array([0.9, 1.0])
    own, leak = G.diagonal(), np.array([G[0, 1], G[1, 0]])
    model = miso.interference_channel(np.sqrt(G[:, :2, None]), 5, unit="nat")
    results = price(model, mode="printed", initial_prices=prices, initial_interference=levels)
    for step in results.extra_info.history:
        assert list(step["interference"].values()) == pytest.approx(levels, abs=1e-4)
        assert list(step["prices"].values()) == pytest.approx(prices, abs=1e-4)
        p = np.clip(1 / (prices[::-1] * leak + 1e-99) - (1 + levels) / own, 0, 5)
        if step["interference_change"] > 1e-5:
            levels = (p * leak)[::-1]
        else:
            prices = 1 / (1 + levels) - 1 / (1 + levels + p * own)
    assert results.extra_info.converged and results.extra_info.iterations > 3
    assert list(results.extra_info.prices.values()) == pytest.approx(prices, abs=1e-4)


@pytest.mark.parametrize("name", GOALS)
def test_general_models_end_where_no_neighbour_is_better(name):
    model = links(GOALS[name])
    results = price(model)
    assert results.extra_info.converged
    here = np.array([pyo.value(q.trace()) for q in model.Q.values()])
    assert pyo.value(model.goal) == pytest.approx(results.problem.lower_bound)
    for move in itertools.product((-1e-3, 0, 1e-3), repeat=2):
        a, b = p = np.clip(here + move, 0, 5)
        near = GOALS[name](np, G.diagonal() * p, [G[1, 0] * b, G[0, 1] * a], G[:, 2] * p, a + b)
        assert near <= results.problem.lower_bound + 1e-7


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("name", [*GOALS, "bc_alpha_2", "bc_alpha_inf"])
def test_derivatives_match_differences(name, frozen):
    structure = general.read(
        stated_program(links(GOALS[name]) if name in GOALS else built(CASES[name]))
    ).structure
    problem, point, rng = structure.problem, inner_point(structure), np.random.default_rng(0)
    lifted = Lifted(structure, point)
    x = lifted.unknowns(point) + 0.02 * rng.normal(size=lifted.count)
    program = SmoothProgram(
        lifted.objective_row(problem.z(point)),
        problem.rows,
        problem.row_lower,
        problem.row_upper,
        dict.fromkeys(structure.levels if frozen else (), 0.7),
    )
    calls, y = Callbacks(lifted, program, x), rng.normal(size=len(problem.rows))

    def slope(at):
        return calls.gradient(at) + y @ calls.jacobian(at).reshape(len(y), -1)

    def differences(f):
        return np.array([(f(x + h) - f(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])

    hessian = np.zeros((len(x), len(x)))
    hessian[calls.hessianstructure()] = calls.hessian(x, y, 1.0)
    lagrangian = differences(lambda at: calls.objective(at) + y @ calls.constraints(at))
    assert slope(x) == pytest.approx(lagrangian, abs=1e-6)
    assert hessian == pytest.approx(np.tril(differences(slope)), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["safeguarded", "printed"])
def test_no_feasible_point_is_said_and_nothing_is_loaded(mode):
    model = miso.broadcast_channel(rayleigh(0, 3, 2), 100, min_rate=2)
    results = price(model, mode=mode, max_iter=10)
    assert "no feasible point" in results.solver.termination_message
    assert not pyo.check_optimal_termination(results) and pyo.value(model.utility) == 0


def test_a_step_on_which_the_first_barrier_jams():
    rng = np.random.default_rng(3)
    case = soak.draw(rng)
    soak.add_floor(case, rng, [])
    assert price(by_hand(soak.disguised(case, rng))).extra_info.converged


@pytest.mark.parametrize("inside", ["hessian", "jacobian"])
def test_ctrl_c_keeps_the_point(inside, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Lifted, inside, interrupted)
    results = price(model := built(case := CASES["bc_k2_n2"]))
    assert results.solver.termination_condition == "userInterrupt"
    assert_right(case, model, results, gap=None)


def test_limits_and_the_new_interface():
    case, solver = CASES["bc_k4_n4_10dB"], SolverFactory("misopricing")
    model = built(case)
    results = price(model, time_limit=0)
    assert results.solver.termination_condition == "maxTimeLimit"
    assert_right(case, model, results, gap=None)
    with pytest.raises(NoOptimalSolutionError, match="not converged"):
        solver.solve(model, max_iter=1)
    results = solver.solve(model)
    assert results.solution_status == SolutionStatus.feasible and results.objective_bound is None
    assert len(results.extra_info.prices) == 4 and results.extra_info.history


@pytest.mark.slow
def test_multistart_is_seeded_and_warm_starts_pass_both_ways():
    case = CASES["ic_k3_n2"]
    model = built(case)
    one = price(model, mode="printed").problem.lower_bound
    many = [price(model, mode="printed", multistart=5, seed=1) for _ in range(2)]
    assert many[0].extra_info.history == many[1].extra_info.history
    best = many[0].problem.lower_bound
    assert best > one + 0.1
    for mode in ("safeguarded", "printed"):
        again = price(model, warmstart=True, mode=mode)
        assert again.problem.lower_bound == pytest.approx(best) and again.extra_info.iterations <= 2
    assert solve(model, warmstart=True, node_limit=0).problem.lower_bound >= best - 1e-7


def test_initial_prices_in_every_form():
    model = built(CASES["bc_k2_n2"])
    for given in ([0.5, 2], "[0.5, 2]", {"i[0,0]": 0.5, (1, 0): 2}):
        first = price(model, initial_prices=given).extra_info.history[0]
        assert first["prices"] == {"i[0,0]": 0.5, "i[1,0]": 2}
    for options, words in (
        ({"initial_prices": [1, 2, 3]}, "each of the 2"),
        ({"initial_prices": {"j": 1}}, "'j' does not name"),
        ({"initial_interference": np.nan}, "NaN"),
        ({"multistart": 0}, "at least 1"),
        ({"abs_gap": 1}, "misopricing has no option"),
    ):
        with pytest.raises(miso.InputError, match=words):
            price(model, **options)


def test_without_ipopt_only_pricing_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "cyipopt", None)
    model = built(CASES["bc_k2_n2"])
    assert not pyo.SolverFactory("misopricing").available()
    with pytest.raises(miso.UnavailableError, match=r"brew install.*\.\[ipopt\]"):
        price(model)
    assert pyo.check_optimal_termination(solve(model))
