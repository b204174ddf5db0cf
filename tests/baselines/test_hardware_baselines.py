"""The baselines of surfaces and hybrid arrays, against closed forms and brute force."""

import itertools

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.baselines.surface import alternating_optimization_of
from pyomo_miso.scenarios.judge import judge_beams
from pyomo_miso.scenarios.scenario import Kind, Scenario
from tests.support.equipped import CASES, DEMANDS, channel_by_hand, scenario_of
from tests.support.reference import rayleigh

BASELINES = miso.random_phases, miso.alternating_optimization
D, R, G = rayleigh(0, 1, 1), rayleigh(1, 1, 4), rayleigh(2, 4, 1)
ROW = rayleigh(3, 1, 5)


@pytest.mark.parametrize("name", CASES)
def test_the_points_are_feasible_and_the_alternation_gains(name):
    kind, H, keywords = CASES[name]
    channel = "ic" if kind is Kind.INTERFERENCE else "bc"
    drawn = miso.random_phases(H, 2, channel=channel, **DEMANDS, **keywords)
    better = miso.alternating_optimization(H, 2, channel=channel, max_iter=8, **DEMANDS, **keywords)
    assert better.value > drawn.value
    for found in (drawn, better):
        scenario = scenario_of(name).at_phases(found.phases)
        value, violations = judge_beams(scenario, found.beamformers[:, None])
        assert not violations and value == pytest.approx(found.value, rel=1e-12)


@pytest.mark.parametrize(
    ("H", "keywords", "amplitude"),
    [
        (D, {"hops": (R, G)}, abs(D) + abs(R) @ abs(G)),
        (D, {"hops": (R, G), "sides": [1]}, abs(D) + abs(R) @ abs(G)),
        (D, {"hops": (R, G), "absorbing": True}, abs(D) + abs(R) @ abs(G)),
        *(
            (
                D,
                {"hops": (R, G), "group_size": size, "symmetric": symmetric},
                abs(D)
                + np.linalg.norm(R.reshape(-1, size), axis=1)
                @ np.linalg.norm(G.reshape(-1, size), axis=1),
            )
            for size in (1, 2, 4)
            for symmetric in (False, True)
        ),
        (ROW, {"chains": 1}, abs(ROW).sum() / 5**0.5),
        (ROW, {"chains": 2, "fully_connected": True}, np.linalg.norm(ROW)),
    ],
)
def test_one_user_gets_its_closed_form(H, keywords, amplitude):
    found = miso.alternating_optimization(H, 0.1, tol=1e-9, **keywords)
    assert found.value == pytest.approx(np.log2(1 + 0.1 * amplitude.item() ** 2), rel=1e-5)


@pytest.mark.parametrize("power", [[0.5, 3], [0, 3]])
def test_joint_transmitters_each_spend_their_budget_on_one_user(power):
    H = rayleigh(0, 2, 1, 3)
    found = miso.random_phases(H, power, np.zeros((2, 1, 1, 3)), serving="all")
    amplitude = np.sqrt(power) @ np.linalg.norm(H[:, 0], axis=1)
    assert found.value == pytest.approx(np.log2(1 + amplitude**2), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "H", "keywords"),
    [
        (Kind.BROADCAST, ROW, {"chains": 2}),
        (Kind.CELLS, rayleigh(4, 2, 1, 1), {"cascade": rayleigh(5, 2, 1, 5, 1), "serving": "all"}),
    ],
)
def test_discrete_phases_reach_the_best_of_all_settings(kind, H, keywords):
    rows = [
        channel_by_hand(H, np.array(signs), keywords)
        for signs in itertools.product([1, -1], repeat=5)
    ]
    best = max(np.linalg.norm(row, axis=-1).sum() for row in rows)
    scenario = Scenario.of(kind, H, 1, phase_levels=2, **keywords)
    found = [alternating_optimization_of(scenario, seed).value for seed in range(3)]
    assert max(found) == pytest.approx(np.log2(1 + best**2), rel=1e-5)


def test_a_baseline_beside_plain_phases_keeps_the_value_that_studies_hold():
    given = rayleigh(0, 3, 4), 0.1, rayleigh(50, 3, 6, 4)
    found = [baseline(*given, weights=[1, 2, 1]).value for baseline in BASELINES]
    assert found == pytest.approx([4.82780763201, 7.15918250261], rel=1e-9)


@pytest.mark.parametrize("fully_connected", [False, True])
def test_phased_zero_forcing_is_regularised_zero_forcing_behind_matched_phases(fully_connected):
    H = rayleigh(0, 3, 6)
    matched = np.exp(-1j * np.angle(H.T))
    F = matched if fully_connected else matched * np.kron(np.eye(3), np.ones((2, 1))) / 2**0.5
    found = miso.phased_zero_forcing(H, 5, 3, fully_connected=fully_connected)
    basis, _ = np.linalg.qr(F)
    assert found.rates == pytest.approx(miso.regularized_zero_forcing(H @ basis, 5).rates)
    assert np.linalg.norm(F @ found.beamformers.T) ** 2 == pytest.approx(5)
    assert found.phases == pytest.approx(F if fully_connected else F.sum(1) * 2**0.5)


@pytest.mark.parametrize("fully_connected", [False, True])
def test_a_single_chain_serves_the_user_who_is_worth_most(fully_connected):
    H = rayleigh(0, 3, 6) * [[3], [1], [2]]
    found = miso.phased_zero_forcing(H, 5, 1, fully_connected=fully_connected, weights=[0, 1, 1])
    assert found.rates == pytest.approx([0, 0, np.log2(1 + 5 * abs(H[2]).sum() ** 2 / 6)])


def test_spare_chains_bring_phased_zero_forcing_nearer_to_a_digital_array():
    H = rayleigh(0, 2, 16)
    few, many = (miso.phased_zero_forcing(H, 5, c, fully_connected=True).value for c in (2, 6))
    assert many - few > miso.regularized_zero_forcing(H, 5).value - many > 0


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("gain", "power"), [(0, 1), (1, 0)])
def test_nothing_to_gain_gives_zero(name, gain, power):
    kind, H, keywords = CASES[name]
    scenario = Scenario.of(kind, H, power, weights=gain, **keywords)
    assert alternating_optimization_of(scenario, 0).value == 0


def test_the_baselines_refuse_what_they_cannot_honour():
    for baseline in BASELINES:
        with pytest.raises(miso.InputError, match="give its cascade, hops or chains"):
            baseline(ROW, 1)
        with pytest.raises(miso.InputError, match="channel='ic'"):
            baseline(rayleigh(0, 2, 2, 3), 1, rayleigh(0, 2, 2, 4, 3))
    with pytest.raises(miso.InputError, match="give its chains"):
        miso.phased_zero_forcing(ROW, 1, None)
    with pytest.raises(miso.InputError, match="antenna_power"):
        alternating_optimization_of(scenario_of("STAR", antenna_power=1), 0)
