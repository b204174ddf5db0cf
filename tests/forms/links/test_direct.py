"""The route without a Pyomo model gives the answers of the route with one."""

import math

import numpy as np
import pytest

import pyomo_miso as miso
from benchmarks.cases.reference import CASES
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.links.direct.layout import limits_of, link_problem, terms_with
from pyomo_miso.forms.links.direct.sum_rate import SumRateSolver, is_plain_sum_rate
from pyomo_miso.forms.links.engine.native import data, groups, heap, series
from pyomo_miso.forms.links.engine.native.refill import Refill
from pyomo_miso.forms.links.engine.ranges import from_limits
from pyomo_miso.forms.links.engine.reduction import reduce
from pyomo_miso.modeling.builders import model_of
from pyomo_miso.scenarios.scenario import Scenario
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.run import Settings
from pyomo_miso.sweeps.instance import Instance
from pyomo_miso.sweeps.job import Recipe
from tests.support.reference import rayleigh, solve

SUM_RATES = {
    "square": ("bc", (3, 3), 10, {}),
    "many antennas": ("bc", (3, 9), 100, {"noise": [1, 0.1, 5], "unit": "nat"}),
    "many users": ("bc", (5, 2), 30, {"weights": [1, 2, 3, 0.5, 1]}),
    "one antenna": ("bc", (3, 1), 10, {"weights": [1, 2, 3]}),
    "one user": ("bc", (1, 3), 1e-3, {}),
    "antenna limits": ("bc", (2, 3), 10, {"antenna_power": [2, 9, 3]}),
    "watts": ("bc", (3, 3), 1e-9, {"noise": 1e-12}),
    "links": ("ic", (4, 4, 1), [1, 10, 100, 5], {"antenna_power": 50}),
    "pairs": ("ic", (3, 3, 4), 10, {}),
    "cells": ("ic", (3, 3, 2), [5, 1, 20], {"serving": [2, 0, 2]}),
    "joint": ("ic", (2, 3, 2), [5, 20], {"serving": "all", "antenna_power": 8}),
    "joint singles": ("ic", (3, 2, 1), 10, {"serving": "all"}),
}


@pytest.fixture(scope="module", autouse=True)
def kernel():
    solve(miso.broadcast_channel([[1]], 1), backend="native")


def stated(H, kind, power, keywords):
    return Scenario.of_sample(kind, H, power, keywords)


def direct(H, kind, power, keywords):
    scenario = stated(H, kind, power, keywords)
    assert is_plain_sum_rate(scenario)
    return SumRateSolver(scenario)


@pytest.mark.slow_except(every=5)
@pytest.mark.parametrize("name", SUM_RATES)
def test_one_solver_gives_each_channel_the_optimum_of_its_model(name):
    kind, shape, power, keywords = SUM_RATES[name]
    solver = direct(rayleigh(99, *shape), kind, power, keywords)
    for seed in range(4):
        H = rayleigh(seed, *shape) * 10.0 ** (seed - 2)
        scenario = stated(H, kind, power, keywords)
        found = solver.solve(scenario, Settings())
        model = model_of(scenario)
        score = miso.score(model, found.point, backend="native", rel_gap=1e-6)
        assert found.stop is Stop.OPTIMAL and score.feasible
        assert found.value == pytest.approx(score.value, rel=1e-9)
        assert score.best <= found.bound <= found.value + 1e-3 * min(found.value, 1)
        # Without a good incumbent to hide behind, the bound is still true.
        for limits in ({"node_limit": 2}, {"node_limit": 7}, {"gap": Gap(relative=0.3)}):
            early = solver.solve(scenario, Settings(**limits))
            assert early.value <= score.bound and early.bound >= score.best
            assert early.nodes <= limits.get("node_limit", math.inf)


def test_the_bound_covers_what_was_discarded_when_the_incumbent_is_poor():
    """At a wide gap, the search ends on local optima too."""
    solver = direct(rayleigh(0, 5, 2), "bc", 300, {})
    poor = 0
    for seed in range(60):
        scenario = stated(rayleigh(seed, 5, 2), "bc", 300, {})
        loose, tight = (solver.solve(scenario, Settings(gap=Gap(gap))) for gap in (3.0, 1e-4))
        assert loose.bound >= tight.value
        poor += loose.value < tight.value - 0.01
    assert poor >= 5


def test_a_tree_that_outgrows_its_arrays_loses_no_node(monkeypatch):
    case = CASES["bc_k8_n8"]
    H, power = case["H"][0, :, 0], case["limits"][0][1]
    scenario = stated(H, "bc", power, {"unit": "nat"})
    usual = SumRateSolver(scenario).solve(scenario, Settings())
    monkeypatch.setattr(series._Tree.__init__, "__defaults__", (2,))
    grown = SumRateSolver(scenario).solve(scenario, Settings())
    assert grown.nodes == usual.nodes > 100
    assert case["best_known"] - 1e-3 <= grown.value and case["best_known"] <= grown.bound


def test_a_result_does_not_depend_on_the_earlier_ones():
    scenarios = [stated(rayleigh(seed, 4, 4, 1), "ic", 100, {}) for seed in range(5)]
    solver = direct(rayleigh(0, 4, 4, 1), "ic", 100, {})
    forward = [solver.solve(scenario, Settings()) for scenario in scenarios]
    backward = [solver.solve(scenario, Settings()) for scenario in scenarios[::-1]][::-1]
    assert [(r.value, r.bound) for r in forward] == [(r.value, r.bound) for r in backward]


def test_the_heap_gives_the_highest_bound_first():
    push, pop = heap.push.py_func, heap.pop.py_func
    rng, own, bounds, held = np.random.default_rng(0), heap.empty_heap(200), np.zeros(200), []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(heap, "free_row", heap.free_row.py_func)
        for _ in range(300):
            if held and rng.random() < 0.4:
                held.sort()
                assert bounds[pop(own, bounds)] == held.pop()
            else:
                held.append(float(rng.integers(20)))
                bounds[heap.free_row(own)] = held[-1]
                push(own, bounds)
    assert sorted(own.rows) == list(range(200))


@pytest.mark.parametrize("name", ["square", "many users", "one antenna", "links", "cells", "joint"])
def test_refilled_groups_are_those_of_the_new_problem(name):
    kind, shape, power, keywords = SUM_RATES[name]
    one, other = (stated(rayleigh(n, *shape), kind, power, keywords) for n in (0, 1))
    example, fresh = (
        reduce(link_problem(own.channel[:, :, 0], own.demands, limits_of(own)), [])
        for own in (one, other)
    )
    with np.errstate(all="ignore"):
        first, wanted = (
            groups.lay_out(own, from_limits(own), data.layout(own).place)
            for own in (example, fresh)
        )
    changed = example.with_terms(*terms_with(example, other.channel[:, :, 0]))
    for field, got in Refill(first, example).groups_of(changed)._asdict().items():
        assert got == pytest.approx(getattr(wanted, field), rel=1e-14), field


@pytest.mark.parametrize("H", [[[1, 0], [0, 0]], [[1e5, 0], [1, 1]]], ids=["absent", "strong"])
def test_an_unusual_channel_is_left_to_the_model(H):
    assert direct(H, "bc", 10, {}).solve(stated(H, "bc", 10, {}), Settings()) is None
    found = miso.optima([H], 10, progress=False)
    assert (
        found.value[0] == solve(miso.broadcast_channel(H, 10), backend="native").problem.lower_bound
    )


def test_a_point_that_the_judge_does_not_confirm_is_not_returned(monkeypatch):
    H, solve_series = rayleigh(0, 3, 3), series.Series.solve
    for factor in (0.99, 1.01):

        def wrong(*arguments, factor=factor):
            found = solve_series(*arguments)
            found.point.factors[:] *= factor
            return found

        monkeypatch.setattr(series.Series, "solve", wrong)
        assert direct(H, "bc", 10, {}).solve(stated(H, "bc", 10, {}), Settings()) is None


JUDGED = [
    *SUM_RATES.values(),
    ("bc", (3, 2, 2), 10, {"noise": [[1, 2], [3, 1], [1, 1]], "min_rate": [0, 0.5, 1]}),
    ("bc", (3, 2), 10, {"alpha": 1, "weights": [1, 0, 2]}),
    ("bc", (3, 2), 10, {"alpha": 0.5, "unit": "nat"}),
    ("ic", (3, 3, 2, 2), 10, {"alpha": 2, "antenna_power": 3}),
    ("bc", (3, 2), 10, {"alpha": math.inf, "weights": [1, 0, 2]}),
    ("ic", (2, 3, 2), 10, {"serving": [0, 1, 1], "circuit_power": 2, "amplifier_efficiency": 0.4}),
    ("ic", (1, 1, 2), 10, {}),
    ("bc", (2, 3), 10, {"antenna_power": [9, 0, 9]}),
]


@pytest.mark.parametrize(("kind", "shape", "power", "keywords"), JUDGED)
def test_beams_are_judged_as_on_the_model(kind, shape, power, keywords):
    problem = Recipe(kind, keywords, None, {})
    on_model, on_arrays = (Instance(problem, rayleigh(0, *shape), power) for _ in range(2))
    scenario = on_arrays.scenario
    on_arrays.prefers_arrays = True
    beams = rayleigh(1, *scenario.direct.shape)
    beams /= np.sqrt((scenario.spent(beams).sum(1) / scenario.demands.power).max())
    silent_user = beams * (np.arange(len(beams)) > 0)[:, None, None] / 2
    statuses = set()
    for own in (
        beams / 3,
        beams,
        beams * (1 + 4.9e-7),
        beams * (1 + 5.1e-7),
        3 * beams,
        silent_user,
    ):
        got, wanted = on_arrays.judge(own), on_model.judge(own)
        assert got.status == wanted.status and got.value == pytest.approx(wanted.value, rel=1e-9)
        assert got.message.count("breaks") == wanted.message.count("breaks")
        assert got.beamformers == pytest.approx(wanted.beamformers)
        statuses.add(got.status)
    assert "infeasible" in statuses and "model" not in vars(on_arrays)
