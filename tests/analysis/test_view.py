"""Seeing a result: its table, its figures, and the progress of its search."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from tests.support.reference import rayleigh, solve

H = rayleigh(0, 3, 3)


@pytest.mark.parametrize("unit", ["bit", "nat"])
@pytest.mark.parametrize("splitting", [False, True])
def test_a_builders_arrays_agree_with_numpy(splitting, unit):
    channel = np.array([[[1, 0.2], [1, 1j]], [[0.9, 0.3j], [1, 0.9j]]])  # [user, carrier, antenna]
    model = miso.broadcast_channel(channel, 100, unit=unit, rate_splitting=splitting)
    results = solve(model, backend="native", abs_gap=0.05)
    view = miso.solution(model, results)
    heard = abs(np.einsum("kca,jca->kcj", channel, view.beamformers)) ** 2
    own = np.einsum("kck->kc", heard)
    assert view.sinr == pytest.approx(own / (1 + heard.sum(2) - own), abs=1e-6)
    assert view.rates == pytest.approx([pyo.value(rate) for rate in model.rate.values()])
    common = (abs(view.common) ** 2).sum() if splitting else 0.0
    assert view.powers.sum() + common == pytest.approx(pyo.value(model.power.body))
    assert (common > 1) == splitting
    assert (view.unit, view.bound) == (unit, results.problem.upper_bound)
    assert view.table().rate.sum() == pytest.approx(view.value)
    assert miso.solution(model, unit="bit").rates == pytest.approx(
        view.rates / (np.log(2) if unit == "nat" else 1)
    )


def least_power():
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(["a", "b"], antennas=8)
    sines = {"a": np.sin(np.radians(-30)), "b": np.sin(np.radians(20))}
    h = {k: np.exp(1j * np.pi * sine * np.arange(8)) for k, sine in sines.items()}
    sinr = {k: abs(h[k] @ m.w[k]) ** 2 / (1 + abs(h[k] @ m.w[j]) ** 2) for k, j in ("ab", "ba")}
    m.floor = pyo.Constraint(["a", "b"], rule=lambda m, k: sinr[k] >= 10)
    m.cost = pyo.Objective(expr=sum(miso.norm(w) ** 2 for w in m.w.values()))
    return m


def test_a_model_of_ones_own_in_the_new_interface(tmp_path):
    model = least_power()
    view = miso.solution(model, SolverFactory("misobb").solve(model, backend="native"))
    assert view.table().sinr_db.to_dict() == pytest.approx({"a": 10, "b": 10}, abs=0.01)
    assert view.bound <= view.value == pytest.approx(view.powers.sum())
    for line, angle in zip(
        view.plot_beams(tmp_path / "b.png").axes[0].lines, (-30, 20), strict=True
    ):
        degrees, decibels = line.get_data()
        assert degrees[decibels.argmax()] == pytest.approx(angle, abs=1.5)
        assert decibels.max() == pytest.approx(10, abs=0.1)
    bound, value = view.plot_course().axes[0].lines
    assert (bound.get_ydata()[-1], value.get_ydata()[-1]) == pytest.approx((view.bound, view.value))


def test_results_that_the_model_does_not_hold_are_refused():
    model = miso.broadcast_channel(H, 10)
    with pytest.raises(miso.InputError, match="Load their solution"):
        miso.solution(model, solve(model, backend="native", load_solutions=False))
    model = miso.broadcast_channel(H, 10, min_rate=9)
    with pytest.raises(miso.InputError, match="no point: proved infeasible"):
        miso.solution(model, solve(model, backend="native"))


def test_a_covariance_of_several_beams_gets_a_warning():
    model = miso.broadcast_channel(H[:1], 3)
    model.Q[0, 0].set_matrix(np.eye(3))
    with pytest.warns(miso.RankWarning, match="more than one beam"):
        assert miso.solution(model).powers == pytest.approx([3])


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
@pytest.mark.parametrize("backend", ["native", "scs"])
def test_a_callback_sees_true_bounds_and_can_stop_the_search(backend, sense):
    model, sign = miso.broadcast_channel(H, 10), -int(sense)
    model.utility.expr, model.utility.sense = sign * model.utility.expr, sense
    seen = []
    whole = solve(model, backend=backend, callback=seen.append)
    best = seen[-1].value
    assert whole.extra_info.course[-1] == seen[-1] and seen[-1].gap <= 1e-3 < seen[0].gap
    assert all(sign * own.value <= sign * best <= sign * own.bound for own in seen)
    solver = pyo.SolverFactory("misobb", callback=lambda progress: progress.nodes >= 3)
    early = solver.solve(model, backend=backend)
    assert early.solver.termination_condition == "userInterrupt"
    assert "callback" in early.solver.termination_message
    assert 3 <= early.extra_info.nodes < whole.extra_info.nodes
    assert early.problem.lower_bound - 1e-3 <= best <= early.problem.upper_bound + 1e-3


def test_a_callback_stops_one_solve_of_a_batch_and_not_the_batch():
    found = miso.optima([H, H], 10, callback=lambda _: True, workers=0, progress=False)
    assert list(found.status) == ["unfinished"] * 2
    with pytest.raises(miso.InputError, match="callback"):
        solve(miso.broadcast_channel(H, 1), callback=3)


def test_many_carriers_are_summarised(tmp_path, capsys):
    gains = np.append(np.zeros(24), np.ones(40))
    np.save(tmp_path / "H.npy", gains)
    assert main(f"solve {tmp_path}/H.npy --axes carrier --power 400 --backend native".split()) == 0
    assert "10.00 to 10.00, median 10.00, on 40 of 64 carriers" in capsys.readouterr().out


def test_users_are_the_first_index_however_the_set_is_ordered():
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance([(k, c) for c in "ab" for k in (0, 1)], antennas=1)
    m.rates = pyo.Objective(
        expr=sum(pyo.log(1 + q.trace()) for q in m.Q.values()), sense=pyo.maximize
    )
    m.power = pyo.Constraint(expr=sum(q.trace() for q in m.Q.values()) <= 10)
    for (k, c), q in m.Q.items():
        q.set_matrix([[1 + 2 * k + (c == "b")]])
    view = miso.solution(m)
    assert view.sinr == pytest.approx(np.array([[1, 2], [3, 4]]))
    assert view.powers == pytest.approx([3, 7])
    m.first = pyo.Constraint(expr=m.Q[0, "b"].trace() <= 2.5)
    assert miso.score(m, view.beamformers).feasible


def test_an_eavesdropper_is_not_the_user():
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=2)
    user, spy = (miso.log2(1 + abs(np.array(h) @ m.w) ** 2) for h in ([1, 0], [0, 1]))
    m.secrecy = pyo.Objective(expr=user - spy, sense=pyo.maximize)
    m.w.set_vector([3, 1])
    assert miso.solution(m).sinr == pytest.approx([9])


@pytest.mark.parametrize("spelling", ["two logarithms", "decibels"])
def test_other_spellings_of_an_sinr(spelling):
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer([0, 1], antennas=3)
    own, leak = ([m.w[abs(k - j)].gain(H[k]) for k in (0, 1)] for j in (0, 1))
    if spelling == "decibels":
        m.sinr = pyo.Expression([0, 1], rule=lambda m, k: 10 * pyo.log10(own[k] / (1 + leak[k])))
        utility = m.sinr[0] + m.sinr[1]
    else:
        utility = sum(pyo.log(1 + own[k] + leak[k]) - pyo.log(1 + leak[k]) for k in (0, 1))
    m.utility = pyo.Objective(expr=utility, sense=pyo.maximize)
    for k in (0, 1):
        m.w[k].set_vector(H[k].conj())
    heard = abs(H[:2] @ H[:2].conj().T) ** 2
    assert miso.solution(m).sinr == pytest.approx(heard.diagonal() / (1 + heard[[0, 1], [1, 0]]))
