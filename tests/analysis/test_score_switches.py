"""Scores of models with binary variables, against closed forms and enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.traps import ALIKE, admission

GAINS = np.diag([1.0, 2.0, 1.5])  # as beams too, which gives the rates below
RATES = np.log2(1 + GAINS.diagonal() ** 4)
POWER = (GAINS**2).sum()
SERVES_USER_0 = np.array([np.sqrt(5) * ALIKE[0].conj(), [0, 0]])

OBJECTIVES = {
    "priced": lambda r, on, power, log: sum(r) - 1.5 * sum(on),
    "users per watt": lambda r, on, power, log: sum(on) / (1 + power),
    "circuit power": lambda r, on, power, log: sum(r) / (1 + power + 20 * on[1] + on[0] + on[2]),
    "fair": lambda r, on, power, log: sum(log(1 + rate) for rate in r) - on[1] - 0.6 * on[0],
}


def scheduling(objective):
    """At most two users are on, and only those deliver data."""
    m = miso.broadcast_channel(GAINS, 10)
    m.on = pyo.Var(m.K, within=pyo.Binary)
    m.r = pyo.Var(m.K, bounds=(0, None))
    m.decoded = pyo.Constraint(m.K, rule=lambda m, k: m.r[k] <= m.rate[k])
    m.scheduled = pyo.Constraint(m.K, rule=lambda m, k: m.r[k] <= 10 * m.on[k])
    m.two = pyo.Constraint(expr=sum(m.on.values()) <= 2)
    m.utility.expr = objective(list(m.r.values()), list(m.on.values()), m.power.body, pyo.log)
    return m


def score(model, beams, **options):
    return miso.score(model, beams, backend="native", node_limit=1, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_binary_variables_take_their_best_values(name):
    choices = [np.array(on) for on in itertools.product((0, 1), repeat=3) if sum(on) <= 2]
    best = max(OBJECTIVES[name](RATES * on, on, POWER, math.log) for on in choices)
    found = score(scheduling(OBJECTIVES[name]), GAINS)
    assert found.feasible and found.value == pytest.approx(best, rel=1e-6)


def test_a_large_constant_hides_no_better_choice():
    ratio = OBJECTIVES["circuit power"]
    plain = score(scheduling(ratio), GAINS).value
    assert score(scheduling(lambda *parts: 1e6 + ratio(*parts)), GAINS).value >= 1e6 + plain - 1e-6


def test_binary_variables_that_the_objective_does_not_feel_are_chosen_once(monkeypatch):
    monkeypatch.setattr("pyomo_miso.analysis.completion._MOST_CHOICES", 1)
    m = scheduling(lambda r, on, power, log: sum(log(1 + rate) for rate in r))
    m.scheduled.deactivate()
    assert score(m, GAINS, tolerance=0).value == pytest.approx(np.log1p(RATES).sum())


def test_too_many_choices_are_refused(monkeypatch):
    monkeypatch.setattr("pyomo_miso.analysis.completion._MOST_CHOICES", 3)
    assert score(scheduling(OBJECTIVES["priced"]), GAINS).feasible
    with pytest.raises(miso.ModelError, match=r"'on\[.\]'.* Fix them"):
        score(scheduling(OBJECTIVES["fair"]), GAINS)


@pytest.mark.parametrize("big", [1e3, 1e9, 1e15])
def test_only_the_users_that_a_precoder_serves_are_admitted(big):
    found = score(admission(ALIKE, 1, 1, big), SERVES_USER_0)
    assert found.feasible and found.value == 1


@pytest.mark.parametrize("big", [20, 1e3, 1e7])
@pytest.mark.parametrize("is_slack", [False, True])
def test_a_switch_can_act_through_a_continuous_variable(is_slack, big):
    m = admission(ALIKE, 1, 1, big)
    m.served.clear()
    m.s = pyo.Var(m.K, bounds=(0, None))
    for k in m.K:
        m.served.add(m.s[k] <= big * (1 - m.on[k]) if is_slack else m.s[k] + m.on[k] == 1)
        m.served.add(m.Q[k].gain(ALIKE[k]) + (1 if is_slack else big) * m.s[k] >= 1 + m.i[k, 0])
    found = score(m, SERVES_USER_0)
    assert found.feasible and found.value == 1


@pytest.mark.parametrize("noise, big", [(1, 2.0**24), (1, 1e9 * math.pi), (1e-10, 100 / 3)])
@pytest.mark.parametrize("held_on", [False, True])
def test_a_big_m_that_is_a_fixed_variable_admits_no_silent_user(held_on, noise, big):
    m = admission(math.sqrt(noise) * ALIKE, noise, 1, big)
    m.served.clear()
    m.big = pyo.Var()
    m.big.fix(big)
    for k in m.K:
        heard = m.Q[k].gain(math.sqrt(noise) * ALIKE[k])
        m.served.add(heard + m.big - m.big * m.on[k] >= noise + m.i[k, 0])
    if held_on:
        m.on.fix(1)
    found = score(m, np.zeros((2, 2)))
    assert not found.feasible if held_on else found.feasible and found.value == 0


@pytest.mark.parametrize("tolerance", [math.nan, math.inf, -1e-6, "1e-6"])
def test_a_tolerance_that_means_nothing_is_refused(tolerance):
    with pytest.raises(miso.InputError, match="tolerance must be"):
        score(miso.broadcast_channel(GAINS, 10), GAINS, tolerance=tolerance)
