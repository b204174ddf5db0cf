"""Whole solves of the MIMO form, against closed forms, the link form and a multistart."""

import sys
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.mimo.engine import solver
from pyomo_miso.forms.mimo.engine.solver import solve_mimo
from pyomo_miso.search.resources import resources_for
from pyomo_miso.search.run import Settings
from tests.support.clocks import counted_time
from tests.support.mimo import network
from tests.support.receivers import AXES, Case, unitary
from tests.support.reference import nodes, rayleigh, solve


@pytest.fixture
def certified(tmp_path):
    def solved(model, **options):
        results = solve(model, certificate=tmp_path / "proof.npz", **options)
        assert (verdict := miso.verify(tmp_path / "proof.npz", against=model)), verdict.message
        return results

    return solved


def ends(results):
    return results.problem.lower_bound, results.problem.upper_bound


def ending(results):
    return Stop(results.solver.termination_message)


def assert_closes_at(results, optimum):
    value, bound = ends(results)
    assert pyo.check_optimal_termination(results) and bound - value <= 1e-3
    assert value - 1e-8 * abs(value) <= optimum <= bound


def water_filled(channels, power, streams=None):
    """Return the nats of channels that do not disturb each other, each with so many streams."""
    gains = np.concatenate([np.linalg.svd(H, compute_uv=False)[:streams] ** 2 for H in channels])
    gains = -np.sort(-gains)
    level = ((power + np.cumsum(1 / gains)) / np.arange(1, len(gains) + 1)).min()
    return np.log(np.maximum(gains * level, 1)).sum()


@pytest.mark.slow_except(every=4)
@pytest.mark.parametrize("power", [0.01, 10, 1e6])
@pytest.mark.parametrize(
    ("receive", "antennas", "streams"),
    [(2, 4, None), (2, 4, 1), (3, 2, None), (4, 4, 2), (3, 1, 1)],
)
def test_one_user_gets_water_filling(receive, antennas, streams, power, certified):
    H = rayleigh(0, 1, 1, receive, antennas)
    results = certified(Case(H, power, streams=streams).model())
    assert_closes_at(results, water_filled(H[0], power, streams))


@pytest.mark.slow_except("2-None", "3-2")
@pytest.mark.parametrize(("receive", "streams"), [(2, None), (2, 1), (3, None), (3, 2)])
def test_orthogonal_users_share_one_water_level(receive, streams, certified):
    directions = unitary(np.random.default_rng(0), 3 * receive).reshape(3, receive, -1)
    H = rayleigh(1, 3, receive, receive) @ directions
    results = certified(Case(H[None], 10, streams=streams).model())
    assert_closes_at(results, water_filled(H, 10, streams))


def test_pairs_that_do_not_hear_each_other_each_get_water_filling(certified):
    H = rayleigh(2, 2, 2, 2, 3) * np.eye(2)[..., None, None]
    optimum = sum(water_filled([H[k, k]], 10) for k in (0, 1))
    assert_closes_at(certified(Case(H, 10).model()), optimum)


@pytest.mark.slow_except("plain-1", "ratio-1")
@pytest.mark.parametrize("transmitters", [1, 3])
@pytest.mark.parametrize(
    "given",
    [{}, {"circuit_power": 2.0}, {"antenna_power": 3.0, "weights": [1, 2, 0.5]}],
    ids=["plain", "ratio", "antennas"],
)
def test_one_receive_antenna_gives_the_link_forms_optimum(given, transmitters):
    H = rayleigh(3, transmitters, 3, 1, 2)
    serving = np.arange(3) % transmitters
    links = miso.cellular_network(H[:, :, 0], 10, serving, unit="nat", **given)
    value, bound = ends(solve(links, backend="native"))
    with counted_time, resources_for(Settings(), has_native_backend=True) as resources:
        result = solve_mimo(network(H, 10, **given), Settings(node_limit=20_000), resources, None)
    assert result.stop is Stop.OPTIMAL
    assert value <= result.bound and result.value <= bound


def test_a_second_antenna_that_hears_nothing_changes_no_optimum(certified):
    H = rayleigh(4, 2, 2, 2, 2) * [[1], [0]]
    links = miso.interference_channel(H[:, :, 0], 10, unit="nat", min_rate=1)
    optimum = solve(links, backend="native", abs_gap=1e-6).problem.lower_bound
    value, bound = ends(certified(Case(H, 10, min_rate=1).model(), node_limit=2000))
    assert optimum - 1e-3 <= value <= optimum + 1e-6 and optimum <= bound <= optimum + 1e-3


@pytest.mark.slow_except("None")
@pytest.mark.parametrize("time_limit", [None, 1000])
def test_a_gap_that_cannot_close_ends_by_itself(time_limit, certified, monkeypatch, caplog):
    monkeypatch.setattr(solver, "_FIRST_LOOK", solver._FIRST_LOOK / 10)
    case = Case(rayleigh(5, 2, 2, 3, 2), 10)
    model = case.model()
    results = certified(
        model, time_limit=time_limit, callback=lambda progress: progress.nodes > 1e4
    )
    value, bound = ends(results)
    assert ending(results) is Stop.LOOSE and not pyo.check_optimal_termination(results)
    assert "The optimum lies between the value and the bound" in caplog.text
    assert 1.01 * value < bound < np.inf
    assert case.judged(miso.solution(model).precoders)[0] == pytest.approx(value)


def test_fewer_streams_are_kept_to_and_the_bound_stays_true(certified):
    free = Case(rayleigh(6, 1, 2, 2, 4), 30)
    case = replace(free, streams=[1, 2])
    model = case.model()
    value, bound = ends(certified(model, node_limit=200))
    assert [np.linalg.matrix_rank(model.Q[k].matrix()) for k in (0, 1)] == [1, 2]
    known, unlimited = (
        own.values(own.local_optima(np.random.default_rng(0), 2)).max() for own in (case, free)
    )
    assert known - 1e-3 <= value and known <= bound < unlimited


@pytest.mark.parametrize("stop", [Stop.NODES, Stop.TIME])
def test_a_broadcast_channel_that_is_cut_short_still_gets_its_capacity(stop, certified):
    H = rayleigh(7, 1, 4, 2, 2)
    limits = {
        Stop.NODES: {"node_limit": 1},
        Stop.TIME: {"time_limit": 100, "callback": lambda _: counted_time.skip(100)},
    }
    results = certified(Case(H, 10).model(), **limits[stop])
    capacity = miso.dirty_paper_capacity(H[0], 10, axes="user,receive,antenna", unit="nat")
    assert ending(results) is stop
    assert ends(results)[0] < ends(results)[1] == pytest.approx(capacity, rel=1e-4)


def test_a_ceiling_that_closes_the_gap_at_the_node_limit_is_optimal(certified):
    """With one transmit antenna, the capacity is that of the stronger user alone."""
    H = rayleigh(8, 1, 2, 3, 1)
    optimum = max(water_filled([own], 10) for own in H[0])
    assert_closes_at(certified(Case(H, 10).model(), node_limit=1), optimum)


@pytest.mark.slow_except("None-1", "1.0-2")
@pytest.mark.parametrize("transmitters", [1, 2])
@pytest.mark.parametrize("circuit_power", [None, 1.0])
def test_floors_that_each_user_meets_only_alone_are_infeasible(
    circuit_power, transmitters, certified
):
    H = rayleigh(9, transmitters, 2, 2, 2)
    alone = np.array([water_filled([H[k % transmitters, k]], 10) for k in (0, 1)])
    case = Case(H, 10, min_rate=0.95 * alone, circuit_power=circuit_power)
    results = certified(case.model(), node_limit=2000)
    assert ending(results) is Stop.INFEASIBLE and ends(results) == (-np.inf, -np.inf)


@pytest.mark.parametrize("receive", [2, 3])
@pytest.mark.parametrize(("gain", "power"), [(0, 10), (1, 0)], ids=["no channel", "no power"])
def test_nothing_to_gain_is_optimal_at_zero(gain, power, receive, certified):
    H = gain * rayleigh(10, 2, 2, receive, 2)
    model = miso.interference_channel(H, 10, axes=AXES)
    model.budget.store_values(power)
    assert_closes_at(certified(model, node_limit=100), 0.0)


def test_a_user_without_a_channel_leaves_the_other_its_water_filling(certified):
    H = rayleigh(11, 1, 2, 2, 3) * [[[0]], [[1]]]
    assert_closes_at(certified(Case(H, 10).model()), water_filled([H[0, 1]], 10))


def test_threads_find_the_same_optimum(certified):
    model = Case(rayleigh(12, 1, 2, 2, 4), 10).model()
    one, two = (certified(model, threads=threads, rel_gap=0.01) for threads in (1, 2))
    assert nodes(two) > 20 and ending(one) is ending(two) is Stop.OPTIMAL
    assert max(ends(one)[0], ends(two)[0]) <= min(ends(one)[1], ends(two)[1])


@pytest.mark.slow
def test_without_numba_it_runs_in_python_and_says_so(certified, monkeypatch, caplog):
    model = Case(rayleigh(13, 2, 2, 2, 2), 10).model()
    compiled = solve(model, node_limit=300)
    assert "in Python" not in caplog.text
    monkeypatch.setitem(sys.modules, "numba", None)
    value, bound = ends(certified(model, node_limit=30))
    assert caplog.text.count("The search runs in Python") == 1
    assert value <= ends(compiled)[1] and ends(compiled)[0] <= bound < 2 * value
