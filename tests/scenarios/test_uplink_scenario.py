"""The builder of an uplink, the judge of its powers, and its baseline."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.forms.links.direct.sum_rate import is_plain_sum_rate
from pyomo_miso.scenarios.judge import can_judge, judge_beams
from pyomo_miso.scenarios.scenario import Scenario
from tests.support.reference import rayleigh, solve
from tests.support.uplink_rates import grid, rates_at

H = rayleigh(0, 3, 2)
LIMITS = np.array([10, 20, 5])
POWERS = np.array([4.0, 20.0, 0.5])
OBJECTIVES = {
    "sum": ({}, lambda r, p: r.sum(-1)),
    "weights": ({"weights": [2, 0, 1], "unit": "nat"}, lambda r, p: r @ [2, 0, 1] * np.log(2)),
    "fair": ({"alpha": 1}, lambda r, p: np.log(r).sum(-1)),
    "harmonic": ({"alpha": 2}, lambda r, p: -(1 / r).sum(-1)),
    "max-min": ({"alpha": np.inf}, lambda r, p: r.min(-1)),
    "floor": ({"min_rate": 0.05}, lambda r, p: np.where(r.min(-1) >= 0.05, r.sum(-1), -np.inf)),
    "efficiency": (
        {"circuit_power": 3, "amplifier_efficiency": 0.5},
        lambda r, p: r.sum(-1) / (3 + 2 * p.sum(-1)),
    ),
}
"""The keywords, and the objective that they state in the rates and the powers."""


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (3, 1), (3, 3), (4, 2), (2, 5)])
def test_the_model_and_the_baseline_have_the_textbook_rates(shape):
    channel, powers = rayleigh(1, *shape), 3.0 * np.arange(shape[0])[::-1] + (shape[0] == 1)
    wanted = rates_at(channel, powers, 0.3)
    model = miso.uplink_channel(channel.T, powers, axes="antenna,user", noise=0.3)
    model.p.set_values(dict(enumerate(powers)))
    assert [pyo.value(model.rate[k]) for k in model.K] == pytest.approx(wanted)
    assert [pyo.value(model.sinr[k]) for k in model.K] == pytest.approx(2**wanted - 1)
    assert [pyo.value(model.power[k].upper) for k in model.K] == powers.tolist()
    full = miso.full_power(channel, powers, noise=0.3, weights=2)
    assert full.beamformers == pytest.approx(np.sqrt(powers)[:, None])
    assert full.rates == pytest.approx(wanted) and full.value == pytest.approx(2 * wanted.sum())


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_judge_needs_no_model(name):
    keywords, objective = OBJECTIVES[name]
    scenario = Scenario.of_sample("uplink", H, LIMITS, keywords | {"noise": 0.5})
    assert can_judge(scenario) and not is_plain_sum_rate(scenario)
    value, violations = judge_beams(scenario, 1j * np.sqrt(POWERS)[:, None, None])
    assert value == pytest.approx(objective(rates_at(H, POWERS, 0.5), POWERS)) and not violations


def test_the_judge_names_what_is_broken():
    scenario = Scenario.of_sample("uplink", H, LIMITS, {"min_rate": [1, 0, 0]})
    _, violations = judge_beams(scenario, np.array([0, 1, 3])[:, None, None])
    assert violations == {"power[2]": 4, "min_rate[0]": 1}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_solved_optimum_is_that_of_a_grid(name):
    keywords, objective = OBJECTIVES[name]
    model = miso.uplink_channel(H, LIMITS, **keywords)
    results = solve(model)
    powers, points = np.array([model.p[k].value for k in model.K]), grid(LIMITS)
    with np.errstate(divide="ignore"):
        best = objective(rates_at(H, points), points).max()
    assert pyo.check_optimal_termination(results) and (powers <= LIMITS * (1 + 1e-6)).all()
    assert best <= results.problem.upper_bound + 1e-12 <= results.problem.lower_bound + 1.1e-3
    reached = objective(rates_at(H, powers) + 1e-7, powers)
    assert results.problem.lower_bound == pytest.approx(reached, abs=1e-5)


def test_solved_again_after_a_change_of_budget():
    model = miso.uplink_channel(np.diag([1, 2]), 3)
    assert solve(model).problem.lower_bound == pytest.approx(np.log2(4 * 13), abs=1e-3)
    model.budget[1] = 0.25
    assert solve(model).problem.lower_bound == pytest.approx(np.log2(4 * 2), abs=1e-3)


def test_solved_scores_of_own_powers():
    model, rates = miso.uplink_channel(H, LIMITS, unit="nat"), rates_at(H, POWERS) * np.log(2)
    for score in miso.score(model, np.sqrt(POWERS)), miso.score(model, covariances=POWERS):
        assert score.feasible and score.value == pytest.approx(rates.sum())
        assert score.rates == pytest.approx(rates) and score.unit == "nat"
    assert miso.score(model, miso.full_power(H, 10)).violations == {"power[2]": pytest.approx(5)}


@pytest.mark.parametrize(
    ("channel", "keywords", "message"),
    [
        (rayleigh(0, 3, 4, 2), {}, "no carriers"),
        (rayleigh(0, 3, 4, 2), {"axes": "user,carrier,antenna"}, "no axis carrier"),
        (H, {"axes": "transmitter,antenna"}, "no axis transmitter"),
        (H[0], {}, r"must be \[user, antenna\]"),
        (np.ones((300, 1)), {}, "300 users"),
        (H, {"noise": [1, 2]}, "noise is one number"),
        (H, {"noise": [1, 2, 3]}, "noise is one number"),
        (H, {"noise": 0}, "noise must be positive"),
        (H, {"power": [1, 2]}, "power has shape"),
    ],
)
def test_bad_input_is_refused(channel, keywords, message):
    for function in miso.uplink_channel, miso.full_power:
        with pytest.raises(miso.InputError, match=message):
            function(channel, **{"power": 1} | keywords)


@pytest.mark.parametrize(
    ("name", "value"),
    [("serving", [0, 1, 2]), ("antenna_power", 1), ("rate_splitting", True), ("phase_levels", 2)],
)
def test_a_keyword_of_the_downlink_is_refused_by_name(name, value):
    with pytest.raises(miso.InputError, match=f"{name} has no meaning in an uplink"):
        miso.optima([H], 1, channel="uplink", **{name: value})


@pytest.mark.parametrize(
    "precoder", [miso.wmmse, miso.zero_forcing, miso.regularized_zero_forcing, miso.matched_filter]
)
def test_a_precoder_points_to_full_power(precoder):
    with pytest.raises(miso.InputError, match="full_power"):
        precoder(H, 1, channel="uplink")


def test_the_snr_is_that_of_the_whole_array():
    Scenario.of_sample("uplink", np.ones((2, 100)), 9e12, {}).check_snr()
    with pytest.raises(miso.InputError, match="SNR of 160 dB"):
        Scenario.of_sample("uplink", np.ones((2, 100)), 1e13, {"noise": 0.1}).check_snr()
