"""Signals of either sign, arrays that are written by hand, and points that lack beams."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.forms.designed import form as designed
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.reading.stating import stated_program
from tests.support.reference import rayleigh, solve

D, C, WIDE = rayleigh(0, 1, 2), rayleigh(1, 1, 2, 2), rayleigh(2, 2, 4)
BLOCKS = np.kron(np.eye(2), [[1], [1]])


def read(model):
    return designed.read(stated_program(model))


def with_rows(rows):
    """`rows` gets a difference of two gains, another power and a variable that is not negative."""
    m = miso.broadcast_channel(D, 4, cascade=C, phase_levels=2)
    m.x, m.rows, q = pyo.Var(bounds=(0, None)), pyo.ConstraintList(), m.Q[0, 0]
    for row in rows(q.gain([1.1, 0]) - q.gain([0, 1]), q.trace(), m.x):
        m.rows.add(row)
    return m


@pytest.mark.parametrize(
    "rows, holds",
    [
        (lambda s, p, x: [pyo.log(1 + s / 10) >= 0], lambda s, p: s >= 0),
        (lambda s, p, x: [pyo.log(1 + s / 10) >= np.log(0.95)], lambda s, p: s >= -0.5),
        (lambda s, p, x: [s / (1 + p) >= -0.2], lambda s, p: s / (1 + p) >= -0.2),
        (lambda s, p, x: [s / (1 + p) >= 0.2], lambda s, p: s / (1 + p) >= 0.2),
        (lambda s, p, x: [x <= s, x <= p], lambda s, p: s >= 0),
    ],
)
def test_a_floor_on_a_signal_of_either_sign_is_kept(rows, holds):
    problem = read(with_rows(rows)).problem
    beams = rayleigh(3, 60, 2)
    beams *= np.linspace(0.5, 1.9, 60)[:, None] / np.linalg.norm(beams, axis=1, keepdims=True)
    expected = holds(abs(beams) ** 2 @ [1.21, -1], (abs(beams) ** 2).sum(1))
    found = [problem.value(Point(w[:, None], np.ones(2) + 0j)) > -np.inf for w in beams]
    assert found == expected.tolist()
    assert 0 < sum(found) < 60


@pytest.mark.parametrize(
    "rows, message",
    [
        (lambda s, p, x: [pyo.log(1 + s) + pyo.log(1 + p) >= 0], "signal may be negative"),
        (lambda s, p, x: [(1 + s) ** -1 <= 0.5], ""),
        (lambda s, p, x: [pyo.log(1 + p / (1 + s)) >= 0], "interference that may be negative"),
    ],
)
def test_other_rows_that_need_a_sign_are_refused_by_name(rows, message):
    with pytest.raises(miso.InputError, match=rf"'rows\[1\]'.*{message}"):
        solve(with_rows(rows))


def array(hardware, analog, limits=lambda A, w: [sum(miso.norm(A @ v) ** 2 for v in w) <= 3]):
    m = pyo.ConcreteModel()
    m.t, m.w, m.rows = hardware, miso.Beamformer(range(2), antennas=2), pyo.ConstraintList()
    heard = [[abs(h @ analog(m.t) @ w) ** 2 for w in m.w.values()] for h in WIDE]
    rates = [pyo.log(1 + heard[k][k] / (1 + heard[k][1 - k])) for k in range(2)]
    m.rate = pyo.Objective(expr=sum(rates) / np.log(2), sense=pyo.maximize)
    for row in limits(analog(m.t), list(m.w.values())):
        m.rows.add(row)
    return m


def in_blocks(t):
    return np.diag(t) @ BLOCKS


def test_an_array_in_blocks_by_hand_has_the_builders_optimum():
    m = array(miso.Phases(4, levels=2), in_blocks)
    results = solve(m)
    built = solve(miso.broadcast_channel(WIDE, 3, chains=2, phase_levels=2)).problem
    assert pyo.check_optimal_termination(results)
    assert results.problem.lower_bound <= built.upper_bound
    assert built.lower_bound <= results.problem.upper_bound
    assert miso.solution(m).powers.sum() == pytest.approx(3)


@pytest.mark.parametrize(
    "hardware, analog, message",
    [
        (lambda: miso.Phases(4, absorbing=True), in_blocks, "depends on the design"),
        (lambda: miso.Phases(4, sides=2), lambda t: in_blocks(t[0]), "depends on the design"),
        (lambda: miso.Shifters(4, 2), lambda F: F * BLOCKS, r"np.diag\(t\) @ mask"),
    ],
)
def test_a_power_that_the_setting_changes_is_no_fixed_one(hardware, analog, message):
    with pytest.raises(miso.InputError, match=message):
        solve(array(hardware(), analog))


def viewed(m):
    m.t.set_vector(np.exp(1j * np.arange(m.t.vector().size) ** 2).reshape(m.t.vector().shape))
    for w, beam in zip(m.w.values(), rayleigh(4, 2, 2), strict=True):
        w.set_vector(beam / 10)
    return miso.solution(m)


@pytest.mark.parametrize(
    "hardware, analog",
    [
        (lambda: miso.Phases(4), in_blocks),
        (lambda: miso.Shifters(4, 2), lambda F: (np.eye(4) + np.eye(4, k=1) / 3) @ F),
        (lambda: miso.Shifters(6, 2), lambda F: F[:4]),
        (lambda: miso.Shifters(4, 2), lambda F: F[::-1]),
    ],
)
def test_a_view_has_the_models_own_power(hardware, analog):
    view = viewed(m := array(hardware(), analog))
    assert view.analog == pytest.approx(analog(m.t.vector()))
    assert view.powers.sum() == pytest.approx(pyo.value(m.rows[1].body))


def test_a_view_warns_if_the_model_states_no_radiated_power():
    m = array(miso.Shifters(4, 2), lambda F: F / 2, lambda A, w: [miso.norm(w) ** 2 <= 3])
    with pytest.warns(UserWarning, match="those on the chains"):
        assert viewed(m).analog is None


@pytest.mark.parametrize("has_radar", [False, True])
def test_a_missing_point_names_the_radar_covariance(has_radar, caplog):
    """One beam cannot put the same power on both antennas, and on their sums at all phases."""
    m = miso.broadcast_channel(D, 4, cascade=C, phase_levels=2)
    m.R = miso.Covariance(antennas=2)
    sent = [m.Q[0, 0], m.R][: 1 + has_radar]
    m.total = pyo.Constraint(expr=sum(q.trace() for q in sent) <= 4)
    m.sensed = pyo.ConstraintList()
    for a in [[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]:
        m.sensed.add(sum(q.gain(a) for q in sent) >= 3.6)
    results = solve(m, node_limit=3, load_solutions=False)
    assert len(results.solution) == has_radar
    assert ("separate radar Covariance" in caplog.text) != has_radar
    assert ("separate radar Covariance" in read(m).cause_of_stalling) != has_radar


def test_the_least_power_as_a_variable_has_its_closed_form():
    m = miso.broadcast_channel(D, 40, cascade=C, phase_levels=2, min_rate=1)
    m.p = pyo.Var(bounds=(0, None))
    m.power.set_value(m.power.body <= m.p)
    m.utility.expr = -m.p
    channels = D + [[1, 1], [1, -1], [-1, 1], [-1, -1]] @ C[0]
    least = np.linalg.norm(channels, axis=1).max() ** -2
    results = solve(m)
    assert pyo.check_optimal_termination(results)
    assert -results.problem.upper_bound <= least <= m.p.value * (1 + 1e-9)


def test_an_amplitude_that_no_channel_holds_is_no_free_variable():
    m = miso.broadcast_channel(D, 4)
    m.star = miso.Phases(2, sides=2)
    m.loud = pyo.Constraint(expr=m.star.amplitude[0, 0] >= 2)
    with pytest.raises(miso.InputError, match="only shows the value of 'star'"):
        solve(m)
