"""The points of the designed form, against differences, closed forms and brute force."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_miso.base import clock
from pyomo_miso.forms.designed import form
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.points.criteria import Criteria
from pyomo_miso.forms.designed.engine.points.heuristics import Heuristics
from pyomo_miso.forms.designed.engine.points.smooth import Smooth
from pyomo_miso.forms.designed.engine.points.starts import Starts
from pyomo_miso.forms.designed.engine.problem import Point, Reward
from pyomo_miso.functions import Rate
from pyomo_miso.scenarios.panels import Elements
from tests.support.hardware import DEMANDS, HARDWARE, problem_of, rayleigh
from tests.support.hardware_models import drawn
from tests.support.reference import solve

POWER = 10.0
PAIRS = [*zip(HARDWARE, itertools.cycle(DEMANDS)), *zip(HARDWARE[::-1], DEMANDS, strict=False)]


def started(problem, power=POWER):
    heuristics = Heuristics(problem, np.full(problem.streams, power))
    heuristics.start()
    return heuristics.incumbent


def on_fixed(channel, demand, **keywords):
    """`channel` is [receiver, antenna]."""
    users = len(channel) - (demand == "ceiling")
    problem = problem_of("phases", demand, users=users, antennas=channel.shape[1], **keywords)
    return replace(problem, design=Selection.fixed(channel[None]))


def assert_slopes_are_true(problem, relaxed=True):
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        points = Starts(problem, np.full(problem.streams, POWER)).first(2)
    smooth = Smooth(Criteria(problem), points, relaxed)
    x = smooth.start + 0.3 * rng.normal(size=smooth.start.shape)
    at, step = smooth.at(x), 1e-6 * rng.normal(size=x.shape)
    prices = rng.random(at.slacks.shape)
    ahead, behind = smooth.at(x + step), smooth.at(x - step)
    rise = ahead.value - behind.value + (prices * (ahead.slacks - behind.slacks)).sum(1)
    assert 2 * (at.pull(np.ones(2), prices) * step).sum(1) == pytest.approx(rise, rel=1e-5)


@pytest.mark.parametrize(("hardware", "demand"), PAIRS)
def test_slopes_agree_with_differences(hardware, demand):
    assert_slopes_are_true(problem_of(hardware, demand))


def test_slopes_of_a_weighted_minimum_with_a_top_and_a_floor_on_odd_levels():
    problem = problem_of("star", "max-min", users=3)
    problem = replace(
        problem,
        design=replace(problem.design, panels=(Elements(4, 3, sides=2, absorbing=True),)),
        floor=np.array([0, 0.5, 0]),
        scale=np.array([1, 2, 0.5]),
        exponent=np.array([1, 0.5, 0.7]),
        rewards=(Reward(Rate, 0.0, 2.0, top=1.5),),
    )
    assert_slopes_are_true(problem, relaxed=False)


@pytest.mark.parametrize(("hardware", "demand"), PAIRS[: len(HARDWARE)])
def test_a_point_is_feasible_and_one_that_the_hardware_can_take(hardware, demand):
    problem = problem_of(hardware, demand)
    value, point = started(problem).best
    assert value == problem.value(point) > -np.inf
    assert problem.design.nearest(point.choice[None])[0] == pytest.approx(point.choice, abs=1e-9)


@pytest.mark.parametrize("demand", ["antennas", "exact antennas"])
def test_one_user_gets_each_antenna_in_phase(demand):
    h = rayleigh(np.random.default_rng(0), 1, 5)
    expected = np.log1p(POWER / 5 * abs(h).sum() ** 2)
    assert started(on_fixed(h, demand)).value == pytest.approx(expected, rel=1e-7)


def test_a_price_and_a_ratio_leave_power_unused():
    h = rayleigh(np.random.default_rng(0), 1, 3)
    gain, powers = (abs(h) ** 2).sum(), np.linspace(0, POWER, 100_001)
    rates = np.log1p(gain * powers)
    for demand, values in {"price": rates - powers / 2, "efficiency": rates / (1 + powers)}.items():
        assert values.argmax() < len(powers) / 2
        assert started(on_fixed(h, demand)).value == pytest.approx(values.max(), rel=1e-7)


@pytest.mark.parametrize("ceiling", [0.0, 1e-3, 0.1])
def test_a_ceiling_leaves_the_beam_so_much_along_the_listener(ceiling):
    h, listener = channel = rayleigh(np.random.default_rng(0), 2, 3)
    problem = on_fixed(channel, "ceiling")
    problem.rows.limit[-1] = ceiling
    gain = (abs(listener) ** 2).sum()
    along = abs(h @ listener.conj()) ** 2 / gain
    rest = (abs(h) ** 2).sum() - along
    amplitude = np.sqrt(along * ceiling / gain) + np.sqrt(rest * (POWER - ceiling / gain))
    assert started(problem).value == pytest.approx(np.log1p(amplitude**2), rel=1e-7)


def test_a_ceiling_of_zero_bears_rounding_but_no_leak():
    problem = problem_of("phases", "ceiling", antennas=4)
    problem.rows.limit[-1] = 0.0
    value, point = started(problem).best
    assert value > 1 and abs(problem.amplitudes(point)[-1]).max() < 1e-8
    leak = 1e-6 * problem.design.channels(point.choice)[0, -1:].conj().T
    assert problem.value(Point(0.9 * point.beams + leak, point.choice)) == -np.inf


def test_a_sensing_floor_takes_its_part_of_one_beam():
    h = rayleigh(np.random.default_rng(3), 1, 4)
    problem = on_fixed(h, "sensing")
    problem.rows.limit[-1] = -0.99 * 4 * POWER
    along = abs(h[0] @ problem.rows.probes[0].conj()) ** 2 / 4
    amplitude = np.sqrt(0.99 * along) + np.sqrt(0.01 * ((abs(h) ** 2).sum() - along))
    assert started(problem).value == pytest.approx(np.log1p(POWER * amplitude**2), rel=1e-7)


def test_users_on_one_line_leave_all_power_to_the_strongest():
    channel = np.array([[0.9], [1.0], [0.95]]) * np.ones(2) + 0j
    assert started(on_fixed(channel, "total")).value == pytest.approx(np.log1p(2 * POWER))


def test_a_high_snr_reaches_zero_forcing_on_the_best_setting():
    problem = problem_of("binary", "total", users=4, antennas=4, power=1e5, direct=0.0)
    channels = problem.design.channels(np.array(list(itertools.product([1, -1], repeat=4))))
    costs = (abs(np.linalg.inv(channels[:, 0])) ** 2).sum(1)
    forced = np.log1p(1e5 / 4 / costs).sum(1).max()
    assert forced <= started(problem, 1e5).value <= forced + 0.05


@pytest.mark.parametrize("levels", [(2, 2), (3, 3), (2, 4)])
def test_a_single_link_starts_at_its_best_levels(levels):
    circles = [np.exp(2j * np.pi * np.arange(own) / own) for own in np.repeat(levels, 3)]
    settings = np.array(list(itertools.product(*circles)))
    rng = np.random.default_rng(0)
    for direct in np.linspace(0, 2, 20):
        paths = rayleigh(rng, 7, 1, 1, 1)
        paths[0] *= direct
        design = Surfaces(paths, tuple(Elements(3, own) for own in levels))
        found = abs(design.channels(design.first_choices(rng, 1)))
        assert found.item() == pytest.approx(abs(design.channels(settings)).max())


def test_a_connected_surface_turns_one_hop_into_the_other():
    problem = problem_of("symmetric", "total", users=1, antennas=1, elements=6, direct=0.0)
    expected = np.log1p(POWER * (abs(problem.design.paths) ** 2).sum())
    assert started(problem).value == pytest.approx(expected, rel=1e-6)


def test_two_chains_for_each_stream_send_the_digital_beams():
    channel = rayleigh(np.random.default_rng(0), 2, 12)
    digital = on_fixed(channel, "antennas")
    value, point = started(digital).best
    hybrid = replace(digital, design=Network(channel[None], 5, None))
    assert started(hybrid).value == pytest.approx(value, rel=1e-12)
    found = Heuristics(hybrid, np.full(2, POWER)).best_on(
        np.zeros((1, 0)), digital.amplitudes(point)[None], point.beams[None]
    )
    assert found.value == pytest.approx(value, rel=1e-9)
    assert abs(found.point.choice) == pytest.approx(np.ones(60))


def test_neighbours_lead_to_the_strongest_antennas():
    problem = problem_of("selection", "total", users=1, antennas=8)
    gains = abs(problem.design.channel.ravel()) ** 2
    weakest = 1.0 * (gains <= np.sort(gains)[2])
    heuristics = Heuristics(problem, np.array([POWER]))
    heuristics.improve(Point(weakest[:, None] + 0j, weakest))
    expected = np.log1p(POWER * np.sort(gains)[-5:].sum())
    assert heuristics.incumbent.value == pytest.approx(expected, rel=1e-7)


def test_a_floor_on_a_probe_leads_away_from_the_strongest_antennas(monkeypatch):
    monkeypatch.setattr(form, "suits_link_form", lambda problem: False)
    case = drawn(np.random.default_rng(53), "switches")
    expected, _ = case.at_setting(np.array([[0.0, 0, 1, 1]]))  # the best of the six pairs
    found = solve(case.by_hand(), node_limit=1).problem.lower_bound
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_point_is_found_when_no_time_is_left():
    with clock.Clock(0.0):
        assert started(problem_of("four levels", "total")).value > 0
