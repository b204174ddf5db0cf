"""Surfaces, antenna selection and multicast against enumeration and closed forms."""

import itertools
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.program import Solution
from pyomo_miso.reading.stating import stated_program
from tests.support import DATA, demands, designs, translations
from tests.support.reference import rayleigh, solve

H, C = rayleigh(0, 2, 3), rayleigh(1, 2, 4, 3) / 2


def ends(results):
    return results.problem.lower_bound, results.problem.upper_bound


@pytest.mark.slow_except("binary-power", "three phases-fair", "any phase-min", "switches-sum")
@pytest.mark.parametrize("goal", designs.GOALS)
@pytest.mark.parametrize("hardware", ["binary", "three phases", "any phase", "switches"])
def test_the_optimum_is_that_of_the_best_setting(hardware, goal, tmp_path):
    design = designs.example(hardware, goal, seed=1)
    model = design.model()
    results = solve(
        model, certificate=tmp_path / "proof.npz", rel_gap=2e-3 + 0.01 * (hardware == "any phase")
    )
    assert pyo.check_optimal_termination(results)
    assert miso.inspect(model).form.startswith("designed form")
    designs.check(design, model, results, np.random.default_rng(0))
    assert miso.verify(tmp_path / "proof.npz", against=design.model())


@pytest.mark.parametrize(
    "hardware, goal, seed",
    [("multicast", "power", 3), ("multicast", "min", 3), ("groups", "sum", 1)],
)
def test_multicast_closes_with_single_beams(hardware, goal, seed, tmp_path):
    design = designs.example(hardware, goal, seed)
    model = design.model()
    with designs.in_designed_form():
        results = solve(model, certificate=tmp_path / "proof.npz")
    assert pyo.check_optimal_termination(results)
    designs.check(design, model, results, np.random.default_rng(0))
    assert miso.verify(tmp_path / "proof.npz", against=design.model())


@pytest.mark.slow_except(every=2)
@pytest.mark.parametrize("goal", designs.GOALS)
@pytest.mark.parametrize("hardware", ["binary", "any phase", "switches"])
def test_the_reading_agrees_with_pyomo(hardware, goal):
    model = designs.example(hardware, goal).model()
    assert translations.compare(model, np.random.default_rng(0))


def fixed_settings(model):
    """Fix the hardware at each of its settings, or if they are continuous at its own and others."""
    if model.component("on") is not None:
        for setting in itertools.product([0, 1], repeat=len(model.on)):
            if sum(setting) <= 2 * len(setting) / 3:
                for switch, value in zip(model.on.values(), setting, strict=True):
                    switch.fix(value)
                yield
        return
    parts = [part for part in map(model.component, "tu") if part is not None]
    rng = np.random.default_rng(0)
    drawn = [np.unique(part._panel.random(rng, 40).round(12), axis=0) for part in parts]
    if max(map(len, drawn)) == 40:
        drawn = [[parts[0].vector(), *drawn[0][:2]]]
    for setting in itertools.product(*drawn):
        for part, value in zip(parts, setting, strict=True):
            part.set_vector(value.reshape(part.vector().shape))
            part.fix()
        yield


@pytest.mark.slow_except("phases-radar", "two panels-unlike cells", "switches-efficiency")
@pytest.mark.parametrize("hardware, demand", demands.CASES)
def test_each_demand_agrees_with_fixed_settings_in_the_link_form(hardware, demand, tmp_path):
    model = demands.model_of(hardware, demand)
    with designs.in_designed_form():
        results = solve(model, node_limit=150, rel_gap=5e-3, certificate=tmp_path / "p.npz")
        assert miso.verify(tmp_path / "p.npz", against=model)
    value, bound = ends(results)
    assert pyo.value(model.goal) == pytest.approx(value)
    truths = np.array([ends(solve(model, backend="native")) for _ in fixed_settings(model)])
    best, most = truths.max(0)
    assert best <= bound + 1e-6 * abs(bound)
    assert best - 0.01 * abs(best) <= value <= most + 1e-6 * abs(most)


def test_one_antenna_and_one_user_align_all_paths():
    paths = rayleigh(0, 41)
    m = miso.broadcast_channel([[paths[0]]], 3, cascade=paths[None, 1:, None], unit="nat")
    value, bound = ends(solve(m))
    assert value == pytest.approx(np.log1p(3 * abs(paths).sum() ** 2)) and bound < value + 1e-3
    assert m.phases.vector() * paths[1:] / abs(paths[1:]) == pytest.approx(
        np.full(40, paths[0] / abs(paths[0])), abs=1e-3
    )


@pytest.mark.slow
def test_an_open_gap_ends_by_itself_and_is_never_optimal(tmp_path, caplog):
    cascade = rayleigh(0, 3, 64, 1) * rayleigh(1, 64, 3)
    m = miso.broadcast_channel(np.zeros((3, 3)), 1, cascade=cascade)
    results = pyo.SolverFactory("misobb").solve(m, certificate=tmp_path / "proof.npz")
    value, bound = ends(results)
    assert results.solver.termination_condition == "other"
    assert "stopped improving" in results.solver.termination_message
    assert "stopped improving" in caplog.text
    assert (
        miso.alternating_optimization(np.zeros((3, 3)), 1, cascade).value
        <= value
        < bound
        < 1.04 * value
    )
    assert pyo.value(m.utility) == pytest.approx(value)
    assert miso.verify(tmp_path / "proof.npz", against=m).bound == bound


@pytest.mark.slow
def test_a_high_node_limit_makes_the_search_more_patient():
    cascade = rayleigh(0, 3, 64, 1) * rayleigh(1, 64, 3)
    m = miso.broadcast_channel(np.zeros((3, 3)), 1, cascade=cascade)
    usual = solve(m).extra_info.nodes
    patient = solve(m, node_limit=10**18, callback=lambda progress: progress.nodes > usual)
    assert patient.solver.termination_condition == "userInterrupt"


def surface_model(channel, levels=2, kind=miso.Covariance, heard=lambda q, h: q.gain(h)):
    m = pyo.ConcreteModel()
    m.t, m.Q = miso.Phases(4, levels), kind(range(2), antennas=3)
    gain = {(k, j): heard(m.Q[j], channel(m.t, k)) for k in range(2) for j in range(2)}
    m.power = pyo.Constraint(expr=m.Q[0].trace() + m.Q[1].trace() <= 2)
    rates = [miso.log2(1 + gain[k, k] / (1 + gain[k, 1 - k])) for k in range(2)]
    m.rate = pyo.Objective(expr=sum(rates), sense=pyo.maximize)
    return m


R, G = rayleigh(2, 2, 4), rayleigh(3, 4, 3)
HOPS = R[:, :, None] * G


@pytest.mark.slow_except(every=6)
@pytest.mark.parametrize(
    "channel",
    [
        lambda t, k: H[k] + t @ HOPS[k],
        lambda t, k: HOPS[k].T @ t + H[k],
        lambda t, k: H[k] + R[k] @ np.diag(t) @ G,
        lambda t, k: (H + R @ np.diag(t) @ G)[k],
        lambda t, k: H[k] + R[k] @ (np.diag(t) @ G),
        lambda t, k: H[k] + (R[k] * t) @ G,
        lambda t, k: H[k] + np.dot(2 * R[k], np.float64(0.5) * np.diag(t)) @ G,
        lambda t, k: H[k] + R[k] @ np.conj(np.diag(t.conj())) @ G,
        lambda t, k: H[k] + sum(phase * path for phase, path in zip(t, HOPS[k], strict=True)),
        lambda t, k: H[k] + sum(t[m] * HOPS[k, m] for m in range(4)),
        lambda t, k: (2 * H[k] - t[:1] @ -HOPS[k, :1] * 2 + np.dot(t[1:], 2 * HOPS[k, 1:])) / 2,
        lambda t, k: (H[k].conj() + G.conj().T @ np.diag(t).conj().T @ R[k].conj()).conj(),
    ],
)
def test_each_spelling_of_the_channel_has_the_builders_certificate(channel, tmp_path):
    solve(
        miso.broadcast_channel(H, 2, cascade=HOPS, phase_levels=4),
        node_limit=5,
        certificate=tmp_path / "p.npz",
    )
    assert miso.verify(tmp_path / "p.npz", against=surface_model(channel, 4))


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize(
    "heard",
    [
        lambda w, h: abs(h @ w) ** 2,
        lambda w, h: abs(w.conj() @ h.conj()) ** 2,
        lambda w, h: miso.norm(h @ w) ** 2,
    ],
)
def test_beamformers_and_conjugated_phases(heard):
    m = surface_model(lambda t, k: H[k] + t.conj() @ C[k], 3, miso.Beamformer, heard)
    value, _ = ends(solve(m))
    assert value == pytest.approx(
        ends(solve(miso.broadcast_channel(H, 2, cascade=C, phase_levels=3)))[0], abs=1e-3
    )
    heard = (
        abs((H + m.t.vector().conj() @ C) @ np.transpose([w.vector() for w in m.Q.values()])) ** 2
    )
    assert np.log2((1 + heard.sum(1)) / (1 + heard[[0, 1], [1, 0]])).sum() == pytest.approx(value)


@pytest.mark.slow
def test_fixed_phases_leave_a_smaller_surface_or_an_ordinary_model():
    m = miso.broadcast_channel(H, 2, cascade=C, phase_levels=4)
    t = np.array([1j, -1, 1, -1j])
    m.phases.set_vector(t)
    m.phases.angle[0].fix()
    smaller = miso.broadcast_channel(H + 1j * C[:, 0], 2, cascade=C[:, 1:], phase_levels=4)
    assert ends(solve(m)) == pytest.approx(ends(solve(smaller)), abs=1e-3)
    assert m.phases.vector()[0] == 1j
    m.phases.set_vector(t)
    m.phases.angle.fix()
    m.antenna = pyo.Constraint(expr=m.Q[0].gain([1, 0, 0]) <= 100)
    assert ends(solve(m)) == pytest.approx(
        ends(solve(miso.broadcast_channel(H + t @ C, 2))), abs=1e-3
    )


def test_a_model_can_be_copied_pickled_and_loaded_later():
    m = miso.broadcast_channel(H, 2, cascade=C, phase_levels=2)
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        results = solve(copy, load_solutions=False)
        assert (copy.phases.vector() == 1).all()
        copy.solutions.load_from(results)
        assert pyo.value(copy.utility) == pytest.approx(results.problem.lower_bound)
        assert (miso.solution(copy).phases == copy.phases.vector()).all()
    assert (m.phases.vector() == 1).all() and pyo.value(m.utility) == 0


def test_floors_that_no_phases_meet_are_proved_infeasible(tmp_path):
    m = miso.broadcast_channel(H, 2, cascade=C, min_rate=9)
    assert solve(m, certificate=tmp_path / "p.npz").solver.termination_condition == "infeasible"
    assert miso.verify(tmp_path / "p.npz", against=m).bound == -np.inf


def test_least_power_needs_no_budget():
    m = miso.broadcast_channel(H, 1, cascade=C, phase_levels=2, min_rate=3)
    m.power.deactivate()
    m.utility.expr, m.utility.sense = m.power.body, pyo.minimize
    design = designs.Design(H, 1e3, "power", C, 2, floors=[7, 7])
    best = -max(design.at_setting(t)[0] for t in design.settings())
    assert ends(solve(m)) == pytest.approx((best, best), abs=2e-3)


@pytest.mark.parametrize("users, antennas, words", [(33, 2, "33 users"), (3, 700, "2,048")])
def test_a_surface_whose_steps_would_be_too_large_is_refused(users, antennas, words):
    m = miso.broadcast_channel(
        rayleigh(0, users, antennas), 1, cascade=rayleigh(1, users, 1, antennas)
    )
    with pytest.raises(miso.ModelError, match=words):
        solve(m)


def test_a_fractional_binary_is_no_feasible_point():
    m = pyo.ConcreteModel()
    m.y = pyo.Var(within=pyo.Binary)
    m.cost = pyo.Objective(expr=m.y)
    program = stated_program(m)
    for y, broken in ((0.3, {"y": 0.3}), (1.0, {})):
        assert judge(program, Solution({}, dict.fromkeys(program.bounds, y))).violations == broken


@pytest.mark.filterwarnings("error")
def test_a_minimum_with_very_unlike_weights_has_a_certificate(tmp_path):
    design = designs.Design(H, 1000, "weighted min", C[:, :2], 2, weights=[100, 1])
    model = design.model()
    results = solve(model, certificate=tmp_path / "p.npz")
    designs.check(design, model, results, np.random.default_rng(0))
    assert miso.verify(tmp_path / "p.npz", against=model)


@pytest.mark.slow
def test_a_budget_just_under_the_least_power_of_one_beam_is_infeasible():
    design = designs.Design(rayleigh(3, 10, 3), 1e3, "power", stream=[0] * 10, floors=[1] * 10)
    design.power = 0.995 * solve(design.model()).problem.lower_bound
    assert design.at_setting(np.ones(3))[1] > -design.power  # a covariance would do
    assert solve(design.model()).solver.termination_condition == "infeasible"


def test_phases_that_nobody_hears_can_be_scored():
    found = miso.alternating_optimization(H, 2, 0 * C)
    score = miso.score(miso.broadcast_channel(H, 2, cascade=0 * C), found)
    assert score.feasible and score.value == pytest.approx(found.value)


@pytest.mark.parametrize(
    "keywords, words",
    [
        ({"cascade": C[:, :, :2]}, r"\[user, element, antenna\]"),
        ({"cascade": C * np.nan}, "NaN"),
        ({"cascade": None, "phase_levels": 2}, "give its cascade"),
        ({"phase_levels": 0}, "levels"),
        ({"phase_levels": 2.5}, "levels"),
    ],
)
def test_the_builder_refuses(keywords, words):
    with pytest.raises(miso.InputError, match=words):
        miso.broadcast_channel(H, 2, **{"cascade": C} | keywords)


def test_rate_splitting_beside_a_surface_is_a_model_error():
    with pytest.raises(miso.ModelError, match="rate_splitting"):
        miso.broadcast_channel(H, 2, cascade=C, rate_splitting=True)


@pytest.mark.parametrize(
    "wrong, words",
    [
        (lambda m: m.t * m.t, "double reflection"),
        (lambda m: m.t + m.t.conj(), "conjugate"),
        (lambda m: m.t @ C[0].T, "entries"),
        (lambda m: H[0, :2] + m.t @ C[0], "shape"),
        (lambda m: abs(m.t[0]), "magnitude"),
        (lambda m: np.exp(m.t), "numpy.exp"),
        (lambda m: m.t**2, "power"),
        (lambda m: np.diag(m.t) * np.eye(4), "only through @"),
        (lambda m: (m.t @ C[0])[0] * m.Q[0][0], "as a whole"),
        (lambda m: m.Q[0].gain(m.t), "3 antennas"),
        (lambda m: m.t @ C[0] @ m.Q[0] + H[0] @ m.Q[0], "whole channel"),
        (lambda m: m.t.set_vector([1, 1, 1, 1j]), "2 phase levels"),
        (lambda m: m.t.set_vector([1, 1]), "4 elements"),
    ],
)
def test_a_wrong_spelling_is_explained(wrong, words):
    with pytest.raises(miso.InputError, match=words):
        wrong(surface_model(lambda t, k: H[k] + t @ C[k], kind=miso.Beamformer))


def test_a_certificate_is_not_about_another_surface(tmp_path):
    given = {"H": H, "power": 2, "cascade": C, "phase_levels": 2}
    solve(miso.broadcast_channel(**given), certificate=tmp_path / "p.npz")
    for other in (
        {"cascade": C * 1.001},
        {"phase_levels": 4},
        {"power": 2.1},
        {"weights": [1, 2]},
        {"min_rate": 0.1},
    ):
        verdict = miso.verify(tmp_path / "p.npz", against=miso.broadcast_channel(**given | other))
        assert not verdict and "another problem" in verdict.message
    assert not miso.verify(tmp_path / "p.npz", against=miso.broadcast_channel(H, 2))
    swapped = miso.broadcast_channel(H[::-1], 2, cascade=C[::-1], phase_levels=2)
    assert miso.verify(tmp_path / "p.npz", against=swapped)


@pytest.mark.parametrize(
    "name, hardware", [("surface", "binary"), ("switches", "switches"), ("multicast", "groups")]
)
def test_stored_certificates_still_hold(name, hardware):
    model = designs.example(hardware, "sum").model()
    assert miso.verify(DATA / f"certificate-5-{name}.npz", against=model)


def selection(H, power, most, cap=None, **keywords):
    m = miso.broadcast_channel(H, power, **keywords)
    antennas = np.eye(H.shape[1])
    m.on = pyo.Var(range(len(antennas)), within=pyo.Binary)
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(m.on.values()) == most)
    for n, on in m.on.items():
        m.rows.add(sum(q.gain(antennas[n]) for q in m.Q.values()) <= (cap or power) * on)
    return m


def test_many_antennas_close_and_no_swap_beats_the_bound():
    channel = rayleigh(0, 3, 40)
    m = selection(channel, 10, 5)
    results = solve(m)
    assert pyo.check_optimal_termination(results)
    chosen = [n for n, on in m.on.items() if on.value == 1]
    swaps = [
        [*chosen[:k], n, *chosen[k + 1 :]] for k in range(5) for n in range(40) if n not in chosen
    ]
    found = miso.optima(
        np.array([channel[:, own] for own in [chosen, *swaps]]), 10, progress=False, workers=0
    )
    assert found.value[0] == pytest.approx(results.problem.lower_bound, abs=1e-3)
    assert found.value.max() <= results.problem.upper_bound


def test_rows_that_no_switches_meet_are_proved_infeasible(tmp_path):
    m = selection(rayleigh(0, 2, 20), 10, 3)
    for n in range(0, 20, 10):
        m.rows.add(sum(m.on[n + k] for k in range(10)) <= 1)
    assert solve(m, certificate=tmp_path / "p.npz").solver.termination_condition == "infeasible"
    assert miso.verify(tmp_path / "p.npz", against=m)


def test_fixed_switches_stay_in_the_designed_form(tmp_path):
    channel = rayleigh(0, 2, 6) * [0.1, 3, 3, 1, 1, 1]
    m = selection(channel, 10, 3)
    m.on[0].fix(1), m.on[1].fix(0), m.on[2].fix(0)
    assert miso.inspect(m).form.startswith("designed form")
    subsets = [
        miso.broadcast_channel(channel[:, [0, *pair]], 10) for pair in ([3, 4], [3, 5], [4, 5])
    ]
    best = max(solve(own).problem.lower_bound for own in subsets)
    assert ends(solve(m, certificate=tmp_path / "p.npz")) == pytest.approx((best, best), abs=2e-3)
    assert miso.verify(tmp_path / "p.npz", against=m)


@pytest.mark.parametrize("row, limit", [([1, 1, 0, 0], 0), ([1, 0, 0, 0], 0.1)])
def test_a_null_or_a_limit_is_not_taken_for_a_switch(row, limit):
    channel = rayleigh(0, 2, 4) * [3, 3, 1, 1]
    m, plain = miso.broadcast_channel(channel, 10), miso.broadcast_channel(channel, 10)
    m.on = pyo.Var(within=pyo.Binary)
    m.off = pyo.Constraint(expr=m.on <= 0)
    for own, switched in ((m, 100 * m.on), (plain, 0)):
        own.row = pyo.Constraint(expr=sum(q.gain(row) for q in own.Q.values()) <= limit + switched)
    assert ends(solve(m)) == pytest.approx(ends(solve(plain)), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("least_power", [False, True])
def test_a_big_m_that_limits_an_antenna_is_honoured(least_power, tmp_path):
    channel = rayleigh(0, 2, 4)
    m = selection(channel, 10, 3, cap=0.7, min_rate=1.2 * least_power)
    subsets = [
        miso.broadcast_channel(
            np.delete(channel, n, 1), 10, antenna_power=0.7, min_rate=1.2 * least_power
        )
        for n in range(4)
    ]
    for own in [m, *subsets] if least_power else ():
        own.utility.expr = -own.power.body
    best = max(solve(own).problem.lower_bound for own in subsets)
    assert ends(solve(m, certificate=tmp_path / "p.npz")) == pytest.approx((best, best), abs=2e-3)
    assert miso.verify(tmp_path / "p.npz", against=m)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [miso.Covariance, miso.Beamformer])
@pytest.mark.parametrize("antennas", [4, 10])
def test_a_radar_takes_the_excess_of_the_users(kind, antennas, tmp_path):
    """The least trace of the inverse is that of equal power in all directions."""
    channel = rayleigh(0, 3, antennas)
    m = pyo.ConcreteModel()
    m.Q, m.radar = kind(range(3), antennas=antennas), miso.Covariance(antennas=antennas)
    everything = [*m.Q.values(), m.radar]
    m.rows = pyo.ConstraintList()
    m.rows.add(sum(q.trace() for q in everything) <= 50)
    for h, own in zip(channel, m.Q.values(), strict=True):
        m.rows.add(own.gain(h) >= 1 + sum(q.gain(h) for q in everything if q is not own))
    m.error = pyo.Objective(expr=miso.trace_inverse(sum(q.entries() for q in everything)))
    results = solve(m, certificate=tmp_path / "p.npz")
    assert pyo.check_optimal_termination(results)
    assert pyo.value(m.error) == pytest.approx(antennas**2 / 50, abs=1e-3)
    assert [np.linalg.matrix_rank(q.matrix(), 1e-9) for q in m.Q.values()] == [1, 1, 1]
    assert all(row.slack() > -1e-6 for row in m.rows.values())
    assert miso.verify(tmp_path / "p.npz", against=m).value == pytest.approx(
        pyo.value(m.error), abs=1e-6
    )


@pytest.mark.slow
def test_the_retry_for_multicast_takes_a_limit_on_an_antenna():
    """On two antennas a beam has only a ratio of amplitudes and a phase, which a grid covers."""
    channel = rayleigh(2, 8, 2)
    m = pyo.ConcreteModel()
    m.w, m.least = miso.Beamformer(antennas=2), pyo.Var()
    m.heard = pyo.Constraint(range(8), rule=lambda m, k: m.w.gain(channel[k]) >= m.least)
    m.power = pyo.Constraint(expr=m.w.trace() <= 2)
    m.antenna = pyo.Constraint(expr=abs(m.w[0]) ** 2 <= 0.6)
    m.goal = pyo.Objective(expr=m.least, sense=pyo.maximize)
    results = solve(m)
    first, turn = np.meshgrid(np.linspace(0, 0.6, 300), np.linspace(0, 2 * np.pi, 1500))
    beams = np.stack([np.sqrt(first), np.sqrt(2 - first) * np.exp(1j * turn)], axis=-1)
    best = (abs(beams @ channel.T) ** 2).min(-1).max()
    assert pyo.check_optimal_termination(results)
    assert best <= results.problem.upper_bound < best + 3e-3


def test_a_gap_that_the_bound_cannot_close_is_explained(caplog):
    channel = rayleigh(0, 2, 4)
    m = miso.broadcast_channel(channel, 4, chains=2, fully_connected=True, phase_levels=2)
    value, bound = ends(solve(m))
    assert "that of a digital array" in caplog.text
    assert value < solve(miso.broadcast_channel(channel, 4)).problem.lower_bound <= bound
