"""Each kind of hardware gives the same in its scenario, in its model and written out by hand."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.scenarios.judge import can_judge, judge_beams
from pyomo_miso.scenarios.scenario import Scenario
from pyomo_miso.scenarios.surface import HOPS, SURFACE, as_sample
from tests.support.equipped import (
    BUILDERS,
    CASES,
    CELLS,
    DEMANDS,
    C,
    G,
    H,
    R,
    channel_by_hand,
    drawn_phases,
    scenario_of,
    shifters_by_hand,
)
from tests.support.reference import rayleigh


@pytest.mark.parametrize("name", CASES)
def test_the_judge_and_the_model_agree_with_the_channel_written_out(name):
    kind, direct, keywords = CASES[name]
    limits = {"antenna_power": 0.3, "circuit_power": 2, "min_rate": 0.5}
    scenario = scenario_of(name, **limits)
    phases = drawn_phases(scenario.hardware)
    beams = rayleigh(8, *scenario.direct.shape)
    assert not can_judge(scenario) and can_judge(scenario.at_phases(phases))
    value, violations = judge_beams(scenario.at_phases(phases), beams)

    fixed, sent = channel_by_hand(direct, phases, keywords), beams
    if "chains" in keywords:
        fixed, sent = direct, beams @ shifters_by_hand(phases, keywords["chains"]).T
    plain = Scenario.of(kind, fixed, 2, serving=keywords.get("serving"), **DEMANDS, **limits)
    expected, broken = judge_beams(plain, sent)
    assert value == pytest.approx(expected) and violations == pytest.approx(broken)

    m = BUILDERS[kind](direct, 2, **DEMANDS, **keywords, **limits)
    m.phases.set_vector(phases)
    for k, (beam,) in enumerate(beams):
        m.Q[k, 0].set_matrix(np.outer(beam, beam.conj()))
    rows = m.component_data_objects(pyo.Constraint)
    misses = {row.name: -min(row.lslack(), row.uslack()) for row in rows}
    assert pyo.value(m.utility) == pytest.approx(expected)
    assert {row: by for row, by in misses.items() if by > 1e-12} == pytest.approx(broken)


@pytest.mark.parametrize("name", CASES)
def test_phases_that_the_hardware_cannot_take_are_a_violation(name):
    scenario = scenario_of(name)
    wrong = scenario.at_phases(2 * drawn_phases(scenario.hardware))
    assert judge_beams(wrong, np.zeros(scenario.direct.shape))[1].keys() == {"the values of phases"}


@pytest.mark.parametrize("name", CASES)
def test_a_sample_of_a_batch_states_the_same_scenario(name):
    _, direct, keywords = CASES[name]
    keywords = keywords | DEMANDS
    held, sample = "bc", direct
    if "chains" not in keywords:
        held = HOPS if "hops" in keywords else SURFACE
        sample = as_sample(direct, keywords.pop("cascade", None), keywords.pop("hops", None))
    stated, first = scenario_of(name), Scenario.of_sample(held, sample, 2, keywords)
    phases = drawn_phases(stated.hardware)
    for own in (first, Scenario.of_further_sample(held, sample, first.demands)):
        assert own.kind is stated.kind
        assert own.at_phases(phases).channel == pytest.approx(stated.at_phases(phases).channel)


def test_there_are_at_least_two_sides():
    assert miso.broadcast_channel(H, 1, cascade=C, sides=[0, 0, 0]).phases.vector().shape == (2, 4)


def huge(*shape):
    """An array that takes no memory until it is copied."""
    return np.broadcast_to(1.0, shape)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"cascade": C, "hops": (R, G)}, "not by both"),
        ({"cascade": C.T}, r"\[user, element, antenna\]"),
        ({"hops": (G, R)}, "in this order"),
        ({"hops": (R.T, G)}, r"to_users \[user, element\]"),
        ({"hops": (R, G[:3])}, "The hops have the shapes"),
        ({"hops": R}, "a pair"),
        ({"hops": (R, G * np.nan)}, "to_surface holds NaN"),
        ({"hops": (R, G), "symmetric": True}, "symmetric is for a connected"),
        ({"cascade": C, "fully_connected": True}, "needs hops"),
        ({"hops": (R, G), "fully_connected": True, "group_size": 2}, "not both"),
        ({"hops": (R, G), "group_size": 3}, "must divide the 4"),
        ({"hops": (R, G), "group_size": 0}, "group_size must be a whole"),
        ({"hops": (R, G), "group_size": 2, "phase_levels": 2}, "phase_levels cannot stand"),
        ({"hops": (R, G), "group_size": 2, "sides": [0, 1, 0]}, "sides cannot stand"),
        ({"hops": (R, G), "group_size": 2, "absorbing": True}, "absorbing cannot stand"),
        ({"cascade": C, "sides": [0, 1]}, "each of the 3 users"),
        ({"cascade": C, "sides": 2}, "each of the 3 users"),
        ({"cascade": C, "sides": [0, -1, 0.5]}, "whole numbers"),
        ({"cascade": C, "chains": 2}, "chains cannot stand beside a surface"),
        ({"chains": 6}, "only 5 antennas"),
        ({"chains": 1.5}, "chains must be a whole"),
        ({"chains": 2, "group_size": 2}, "group_size cannot stand beside chains"),
        ({"chains": 2, "rate_splitting": True}, "chains cannot stand beside rate_splitting"),
        ({"hops": (R, G), "rate_splitting": True}, "hops cannot stand beside rate_splitting"),
        ({"H": CELLS, "chains": 2}, "chains cannot stand beside carriers"),
        ({"H": CELLS, "axes": "user,receive,antenna", "chains": 2}, "beside a receive axis"),
        ({"sides": [0, 1, 0]}, "sides is for a surface"),
        ({"absorbing": True}, "absorbing is for a surface"),
        ({"fully_connected": True}, "fully_connected is for"),
        ({"group_size": 2}, "group_size is for"),
        ({"symmetric": True}, "symmetric is for"),
        ({"cascade": huge(3, 10**9, 5)}, "limit of 2,048"),
        ({"hops": (huge(3, 10**9), huge(10**9, 5))}, "limit of 2,048"),
        ({"hops": (huge(3, 2048), huge(2048, 5)), "fully_connected": True}, "paths, over the"),
        ({"H": huge(3, 2049), "chains": 2}, "2,049 antennas"),
        ({"H": huge(3, 512), "chains": 128, "fully_connected": True}, "paths, over the"),
        ({"H": huge(3, 512), "chains": 16, "fully_connected": True}, "limit of 4,096"),
    ],
)
def test_a_wrong_combination_is_refused(keywords, words):
    with pytest.raises(miso.InputError, match=words):
        miso.broadcast_channel(**{"H": H, "power": 1} | keywords)


def test_several_transmitters_need_that_axis_and_have_no_chains():
    with pytest.raises(miso.InputError, match=r"\[transmitter, user, element, antenna\]"):
        miso.interference_channel(CELLS, 1, cascade=C[..., :2])
    with pytest.raises(miso.InputError, match=r"\[transmitter, element, antenna\]"):
        miso.cellular_network(CELLS, 1, "all", hops=(R, G[:, :2]))
    with pytest.raises(miso.InputError, match="chains is for a broadcast channel"):
        Scenario.of_sample("ic", CELLS, 1, {"chains": 2})
