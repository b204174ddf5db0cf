"""General models against brute force, closed forms and each other."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, assert_right, built, by_hand
from tests.support.reference import nodes, rayleigh, solve
from tests.support.two_links import GOALS, G, links


def assert_matches_grid(goal, gains=G, **options):
    a, b = np.meshgrid(*[np.linspace(0, 1, 600) ** 2 * 5] * 2)
    (g00, g01, g02), (g10, g11, g12) = gains
    best = goal(np, [g00 * a, g11 * b], [g10 * b, g01 * a], [g02 * a, g12 * b], a + b).max()
    m = links(goal, gains)
    results = solve(m, **options)
    assert pyo.check_optimal_termination(results)
    assert pyo.value(m.goal) == pytest.approx(results.problem.lower_bound, abs=1e-8)
    assert all(0 <= pyo.value(row.body) <= 5 * (1 + 1e-8) for row in m.power.values())
    assert best <= results.problem.upper_bound + 1e-12
    assert results.problem.upper_bound <= pyo.value(m.goal) + options.get("abs_gap", 1e-3)


@pytest.mark.slow_except("*-options0", "price-*")
@pytest.mark.parametrize(
    "options", [{}, {"backend": "clarabel"}, {"bound": "monotone", "abs_gap": 0.02}]
)
@pytest.mark.parametrize("name", GOALS)
def test_against_brute_force(name, options):
    assert_matches_grid(GOALS[name], **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_no_point_beats_the_bound_of_a_random_model(seed):
    rng = np.random.default_rng(seed)
    one, other = rng.choice([name for name in GOALS if name != "efficiency"], 2, replace=False)
    weight, gains = rng.uniform(0.1, 1), rng.exponential(size=(2, 3))
    assert_matches_grid(lambda *a: GOALS[one](*a) + weight * GOALS[other](*a), gains, abs_gap=0.01)


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize("name", ["bc_k2_n2", "ic_k3_n2", "bc_collinear_and_silent"])
def test_both_bounds_agree(name):
    model = built(CASES[name])
    assert_right(CASES[name], model, solve(model, bound="monotone", abs_gap=0.02), gap=0.02)


@pytest.mark.slow_except("bc_watts")
@pytest.mark.parametrize(
    "name",
    ["bc_k4_n4_40dB", "bc_k4_n64", "bc_watts", "bc_alpha_2", "bc_alpha_inf", "bc_min_rate"],
)
def test_reference_case_as_a_general_problem(name):
    model = by_hand(CASES[name])
    model.spare = pyo.Var()
    model.beyond_the_link_form = pyo.Constraint(expr=model.spare**2 <= 2)
    assert miso.inspect(model).form == "general problem"
    assert_right(CASES[name], model, solve(model))


SPELLINGS = [
    lambda s, d: pyo.log((d + s) / d),
    lambda s, d: -pyo.log(d) + pyo.log(s + d),
    lambda s, d: pyo.log(s * d**-1 + 1),
    lambda s, d: pyo.log10(1 + s / d) * np.log(10),
    lambda s, d: pyo.log(1 + 3 * s / (3 * d)) / pyo.log(2) * np.log(2),
    lambda s, d: -pyo.log(d / (d + s)),
]


@pytest.mark.slow
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_a_rate(spelling):
    H = rayleigh(1, 3, 2)
    m = miso.broadcast_channel(H, 10, noise=0.7, unit="nat")
    plain = solve(m)
    m.utility.expr = sum(spelling(m.Q[k, 0].gain(H[k]), 0.7 + m.i[k, 0]) for k in m.K)
    spelt = solve(m)
    assert spelt.problem.lower_bound == pytest.approx(plain.problem.lower_bound, abs=1e-6)
    assert nodes(spelt) == pytest.approx(nodes(plain), rel=0.3)
    assert [term.bound for term in miso.inspect(m).terms] == ["envelope"] * 3


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (lambda m: pyo.Constraint(expr=m.x[0] ** 2 >= 1), r"'bad'.*'x\[0\]' has no finite range"),
        (lambda m: pyo.Constraint(expr=m.x[0] * m.x[1] <= 1), "'bad'.*product.*no finite range"),
        (lambda m: pyo.Constraint(expr=pyo.sin(m.i[0]) <= 0.5), "'bad' uses sin"),
        (lambda m: pyo.Constraint(expr=m.s[0] <= m.n), "'n' is an integer"),
        (lambda m: pyo.Constraint(expr=m.curved <= 1), "'curved' is not affine"),
        (lambda m: pyo.Constraint(expr=abs(m.s[0] - 1) >= 0.1), "'bad'.*reverse-convex"),
        (lambda m: pyo.Constraint(expr=pyo.log(1 + m.s[0] / m.i[0]) >= 1), "'bad'.*noise"),
        (lambda m: pyo.Constraint(expr=m.s[0] * float("nan") <= 1), "'bad'.*NaN"),
        (lambda m: pyo.SOSConstraint(var=m.x, sos=1), "'bad' has no finite range"),
    ],
)
def test_refusals(bad, words):
    m = links(GOALS["price"])
    m.n, m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 3)), pyo.Var([0, 1])
    m.curved = miso.Interference(expr=m.s[0] ** 2)
    m.bad = bad(m)
    with pytest.raises(miso.ModelError, match=words):
        solve(m)


@pytest.mark.parametrize(
    "row, refusal",
    [
        (lambda s, i: s[1] ** 2 - 4, "reverse-convex"),
        (lambda s, i: 0.01 - (s[0] - 1) * (s[1] - 5), "multiplies"),
        (lambda s, i: (i[1] - 1) ** 2 - 0.5, "monotone"),
    ],
)
def test_rows_that_only_the_link_form_takes(row, refusal):
    m = links(GOALS["price"])
    m.row = pyo.Constraint(expr=row(m.s, m.i) >= 0)
    with pytest.raises(miso.ModelError, match=f"'row'.*{refusal}"):
        solve(m, bound="monotone")
    a, b = np.meshgrid(*[np.linspace(0, 5, 600)] * 2)
    s, i = [G[0, 0] * a, G[1, 1] * b], [G[1, 0] * b, G[0, 1] * a]
    best = GOALS["price"](np, s, i, None, a + b)[row(s, i) >= 0].max()
    results = solve(m, backend="native")
    assert pyo.check_optimal_termination(results) and pyo.value(row(m.s, m.i)) > -1e-5
    assert best <= results.problem.upper_bound <= best + 5e-3


@pytest.mark.parametrize("name", ["convex costs", "coefficient", "helpful"])
def test_a_certificate_is_given_even_where_the_general_form_is_the_default(name, tmp_path):
    assert_matches_grid(GOALS[name], backend="native", certificate=tmp_path / "proof.npz")
    assert miso.verify(tmp_path / "proof.npz", against=links(GOALS[name]))


@pytest.mark.parametrize("bounds", [(0, None), (None, None), (-1e6, 1e6)])
@pytest.mark.parametrize("seed", range(4))
def test_linear_programs(seed, bounds):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(12, 5)), rng.uniform(1, 50, 12)
    c = -rng.uniform(size=12) @ A
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5), bounds=bounds)
    m.rows = pyo.Constraint(range(12), rule=lambda m, r: sum(A[r, j] * m.x[j] for j in m.x) <= b[r])
    m.cost = pyo.Objective(expr=sum(c[j] * m.x[j] for j in m.x))
    results, best = solve(m), linprog(c, A, b, bounds=bounds).fun
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound <= best + 1e-9
    assert pyo.value(m.cost) == pytest.approx(best, abs=1e-5)


def test_convex_infeasible_and_unbounded_scalar_models():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.row = pyo.Constraint(expr=m.x + m.y == 1)
    m.cost = pyo.Objective(expr=(m.x - 2) ** 2 + (m.y - 3) ** 2)
    assert pyo.check_optimal_termination(solve(m))
    assert (m.x.value, m.y.value) == pytest.approx((0, 1), abs=1e-4)
    m.cost.expr = m.x
    assert solve(m).solver.termination_condition == "unbounded"
    m.other = pyo.Constraint(expr=m.x + m.y >= 2)
    assert solve(m).solver.termination_condition == "infeasible"


def test_least_power_for_sinr_targets_matches_the_uplink():
    H, uplink = rayleigh(2, 3, 3), np.zeros(3)
    for _ in range(2000):
        inverse = np.linalg.inv(np.eye(3) + (H.conj().T * uplink) @ H)
        uplink = 1 / (1.5 * np.einsum("ka,ab,kb->k", H, inverse, H.conj()).real)
    m = miso.broadcast_channel(H, 1)
    m.power.deactivate()
    m.utility.deactivate()
    m.target = pyo.Constraint(m.K, rule=lambda m, k: m.sinr[k, 0] >= 2)
    m.cost = pyo.Objective(expr=m.power.body)
    results = solve(m)
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound <= uplink.sum() <= results.problem.upper_bound + 1e-7
