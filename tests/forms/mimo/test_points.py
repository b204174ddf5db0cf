"""The feasible points of the MIMO form, against closed forms and exhaustive searches."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar

from pyomo_miso.base.clock import Clock
from pyomo_miso.forms.mimo.engine.points import starts
from pyomo_miso.forms.mimo.engine.points.heuristics import Heuristics
from pyomo_miso.forms.mimo.engine.points.space import Space
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT, OBJECTIVE
from tests.support.mimo import network, rayleigh

pytestmark = pytest.mark.filterwarnings("error")


def draw(*shape, seed=0):
    return rayleigh(np.random.default_rng(seed), *shape)


def with_row(problem, constant, trace=0.0, vectors=None, weight=1.0, rates=0.0):
    """Add to a problem with one site a row that has these terms."""
    vectors = np.zeros((0, problem.antennas)) if vectors is None else vectors
    weights = np.pad(problem.weights, [(0, 0), (0, 1), (0, len(vectors))])
    weights[0, -1, problem.weights.shape[2] :] = weight
    return replace(
        problem,
        constant=np.append(problem.constant, constant),
        rates=np.vstack([problem.rates, np.zeros(problem.users) + rates]),
        traces=np.append(problem.traces, [[trace]], 1),
        weights=weights,
        vectors=np.append(problem.vectors, vectors[None], 1),
    )


def priced(problem, price):
    problem.traces[:, OBJECTIVE] = price
    return problem


def started(problem):
    heuristics = Heuristics(problem)
    heuristics.start()
    value, point = heuristics.incumbent.best
    assert value == problem.value(point)
    return value, point


def gains_of(H):
    return np.linalg.svd(H.reshape(H.shape[-2:]), compute_uv=False) ** 2


def water_filling(gains, power):
    """Return the capacity, and how many modes it uses."""
    for used in range(len(gains), 0, -1):
        level = (power + (1 / gains[:used]).sum()) / used
        if level * gains[used - 1] > 1:
            return np.log(level * gains[:used]).sum(), used


def by_slsqp(problem, start):
    """Return the value of a local optimum, by finite differences on the problem's own rows."""

    def rows(x):
        return problem.rows_at(x.view(complex).reshape(start.shape))[0]

    found = minimize(
        lambda x: -np.divide(*rows(x)[:2]),
        start.ravel().view(float),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda x: rows(x.copy())[FIRST_CONSTRAINT:]},
        options={"ftol": 1e-10, "maxiter": 300},
    )
    assert found.success
    return -found.fun


@pytest.mark.parametrize("shape", [(2, 4), (4, 2), (4, 128)])
@pytest.mark.parametrize(("decibels", "power"), [(-20, 1e6), (0, 1.0), (70, 1e-3)])
def test_one_user_gets_water_filling_in_any_units(shape, decibels, power):
    H = draw(1, 1, *shape) * np.sqrt(10 ** (decibels / 10) / power)
    capacity, used = water_filling(gains_of(H), power)
    value, point = started(network(H, power))
    assert value == pytest.approx(capacity, rel=1e-6)
    assert point.any(1).sum() == used


def test_a_user_keeps_to_its_streams():
    H = draw(1, 1, 4, 6)
    value, _ = started(network(H, 100.0, streams=2))
    assert value == pytest.approx(water_filling(gains_of(H)[:2], 100.0)[0], rel=1e-6)


def test_limits_on_antennas_give_one_receive_antenna_equal_gains():
    H = draw(1, 1, 1, 32)
    value, _ = started(network(H, 10.0, antenna_power=0.25))
    assert value == pytest.approx(np.log1p(0.25 * abs(H).sum() ** 2), rel=1e-6)


def test_nulls_leave_water_filling_on_the_other_directions():
    H, shut = draw(1, 1, 2, 6), draw(3, 6, seed=1)
    free = H - H @ np.linalg.pinv(shut) @ shut
    value, _ = started(with_row(network(H, 10.0), 0.0, vectors=shut))
    assert value == pytest.approx(water_filling(gains_of(free), 10.0)[0], rel=1e-6)


@pytest.mark.parametrize("budget", [10.0, 1e9])
def test_least_power_under_a_floor_inverts_water_filling(budget):
    H = draw(1, 1, 3, 4)
    least = brentq(lambda power: water_filling(gains_of(H), power)[0] - 4.0, 1e-3, 10.0)
    value, _ = started(priced(network(H, budget, weights=0.0, floors=4.0), 1.0))
    assert value == pytest.approx(-least, rel=1e-6)


def test_efficiency_is_the_best_ratio_of_water_filling():
    H = draw(1, 1, 2, 4)
    best = minimize_scalar(
        lambda power: -water_filling(gains_of(H), power)[0] / (2.0 + power), bounds=(0.01, 100.0)
    )
    value, _ = started(network(H, 1e6, circuit_power=2.0))
    assert value == pytest.approx(-best.fun, rel=1e-6)


def test_a_price_above_every_gain_leaves_silence():
    H = draw(1, 2, 2, 4)
    value, point = started(priced(network(H, 10.0), (abs(H) ** 2).sum()))
    assert value == 0 and not point.any()


def test_an_equation_spends_power_where_nobody_listens():
    H = draw(1, 1, 2, 4)
    problem = with_row(network(H, 10.0), -10.0, trace=-1.0)
    problem = with_row(problem, 3.0, vectors=H[0, 0])
    value, point = started(problem)
    assert value == pytest.approx(2 * np.log1p(3.0 / 2), rel=1e-6)
    assert (abs(point) ** 2).sum() == pytest.approx(10.0, rel=1e-8)


def test_sensing_gets_columns_beyond_the_receive_antennas():
    problem = network(np.eye(3)[:1].reshape(1, 1, 1, 3), 10.0)
    for antenna in 1, 2:
        problem = with_row(problem, -2.0, vectors=np.eye(3)[[antenna]], weight=-1.0)
    for sign in 1, -1:  # these keep the two antennas uncorrelated
        for phase in 1, 1j:
            problem = with_row(problem, 4.0, vectors=np.array([[0, 1, sign * phase]]))
    value, point = started(problem)
    assert value == pytest.approx(np.log1p(6.0), rel=1e-6)
    assert point.any(1).sum() > 1


SEVERAL_USERS = {
    "cells": lambda H: network(draw(2, 2, 2, 3), 10.0, weights=[1.0, 2.0]),
    "floors": lambda H: network(H, 10.0, weights=[1.0, 0.0], floors=[0.0, 2.0]),
    "summed floor": lambda H: with_row(network(H, 10.0, weights=[1.0, 0.0]), -5.0, rates=[1, 2]),
    "antennas": lambda H: network(H, 10.0, antenna_power=3.5),
    "ceiling": lambda H: with_row(network(H, 10.0), 0.05, vectors=draw(1, 3, seed=2)),
    "sensing": lambda H: with_row(network(H, 10.0), -9.0, vectors=np.eye(3)[:1], weight=-1.0),
    "efficiency": lambda H: network(H, 10.0, circuit_power=1.0, floors=1.5),
}


@pytest.mark.parametrize("kind", SEVERAL_USERS)
def test_another_solver_cannot_improve_the_point(kind):
    problem = SEVERAL_USERS[kind](draw(1, 2, 2, 3))
    value, point = started(problem)
    nearby = point + 0.01 * draw(*point.shape, seed=3)
    assert value == pytest.approx(by_slsqp(problem, nearby), rel=1e-6)


def test_the_start_matches_the_best_of_all_sets_of_streams():
    problem = network(draw(1, 4, 2, 6, seed=1), 300.0)
    space, values = Space(problem), []
    for counts in product([1, 2], repeat=4):
        is_on = np.arange(2) < np.array(counts)[:, None]
        beams = starts.zero_forcing(space, starts.modes(space) * is_on[..., None], 1e6)
        heuristics = Heuristics(problem)
        heuristics.offer(space.point(beams))
        values.append(heuristics.incumbent.value)
    assert max(values) > 1.001 * values[-1]  # the climb from all modes is not enough
    assert started(problem)[0] >= max(values) * (1 - 1e-6)


def test_exploring_finds_interference_alignment():
    """Three pairs with two antennas have three streams free of interference, and not just two."""
    values = []
    for power in 1e4, 1e6:
        heuristics = Heuristics(network(draw(3, 3, 2, 2, seed=2), power))
        for _ in range(30):
            heuristics.explore()
        values.append(heuristics.incumbent.value)
    assert (values[1] - values[0]) / np.log(100) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(("columns", "size"), [(1, 0.1), (2, 100.0), (7, 1.0)])
def test_an_offer_of_any_width_and_power_is_climbed_from(columns, size):
    H = draw(1, 1, 3, 5)
    heuristics = Heuristics(network(H, 10.0, streams=2))
    heuristics.offer(size * draw(1, 5, columns))
    capacity, _ = water_filling(gains_of(H)[:2], 10.0)
    assert heuristics.incumbent.value == pytest.approx(capacity, rel=1e-6)


def test_without_time_an_offer_is_still_taken():
    problem = network(draw(1, 3, 2, 4), 10.0)
    point, heuristics = 0.1 * draw(3, 4, 2), Heuristics(problem)
    with Clock(-1.0):
        heuristics.offer(np.full_like(point, np.nan))
        heuristics.offer(point)
        assert heuristics.incumbent.value >= problem.value(point)
        heuristics.start()
    assert heuristics.incumbent.value < 0.999 * started(problem)[0]


def test_users_without_a_channel_or_a_weight_stay_silent():
    H = draw(1, 3, 2, 4)
    H[0, 1] = 0
    H[0, 0, 1] = H[0, 0, 0]
    value, point = started(network(H, 10.0, weights=[1.0, 1.0, 0.0]))
    assert value == pytest.approx(np.log1p(10.0 * gains_of(H[0, 0])[0]), rel=1e-6)
    assert point.any(1).sum(1).tolist() == [1, 0, 0]


@pytest.mark.parametrize(("gain", "power", "weights"), [(0, 1.0, 1.0), (1, 0.0, 1.0), (1, 1.0, 0)])
def test_a_problem_with_nothing_to_gain_is_worth_zero(gain, power, weights):
    assert started(network(gain * draw(2, 2, 2, 3), power, weights=weights))[0] == 0


def test_a_floor_above_the_capacity_leaves_no_point():
    H = draw(1, 1, 2, 4)
    heuristics = Heuristics(network(H, 10.0, floors=1.001 * water_filling(gains_of(H), 10.0)[0]))
    heuristics.start()
    assert heuristics.incumbent.point is None


def test_two_runs_give_the_same_point():
    problem = network(draw(2, 4, 2, 3), 100.0)
    assert np.array_equal(started(problem)[1], started(problem)[1])
