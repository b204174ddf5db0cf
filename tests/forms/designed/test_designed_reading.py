"""The designed problem of a model against the model's own expressions, without any search."""

import tracemalloc

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.forms.designed import form as designed
from pyomo_miso.forms.designed.engine.problem import Point
from pyomo_miso.forms.designed.engine.rows import LIMITS
from pyomo_miso.reading.stating import stated_program
from tests.support import demands
from tests.support.reference import rayleigh

H, C = rayleigh(0, 2, 3), rayleigh(1, 2, 4, 3) / 2


def read(model):
    return designed.read(stated_program(model))


def random_points(reading, rng, count):
    """They meet the equations on antennas, and leave the silent ones so."""
    problem = reading.problem
    design, rows = problem.design, problem.rows
    for turn in range(count):
        choices = design.first_choices(rng)
        choice = choices[0] if choices.dtype == complex else rng.integers(2, size=choices.shape[1])
        beams = rayleigh(turn, design.shape[-1], problem.streams) * 10 ** rng.uniform(-1.3, 0.2)
        beams *= 10 ** rng.uniform(-1, 0, problem.streams) if turn % 2 else 1
        beams = problem.sent(Point(beams * ~reading.layout.is_silent, choice))
        for r in np.flatnonzero(rows.is_equation):
            is_held = rows.on_antennas[r].T > 0
            beams[is_held] *= np.sqrt(rows.limit[r]) / (np.linalg.norm(beams[is_held]) or 1)
        yield Point(beams, choice)


def in_model(model, reading, point):
    """Pyomo's own value of the objective, or -inf."""
    reading.program.load(reading.solution(point))
    is_feasible = all(row.slack() > -1e-9 for row in model.rows.values())
    return pyo.value(model.goal) if is_feasible else -np.inf


@pytest.mark.slow_except(every=5)
@pytest.mark.parametrize("hardware, demand", demands.CASES)
def test_a_point_is_worth_what_the_model_makes_of_it(hardware, demand):
    kind = (miso.Covariance, miso.Beamformer)[demands.CASES.index((hardware, demand)) % 2]
    model = demands.model_of(hardware, demand, kind=kind, sensed=1.3)
    reading = read(model)
    problem = reading.problem
    points = list(random_points(reading, np.random.default_rng(0), 150))
    values = problem.values(Point(*map(np.array, zip(*points, strict=True))))
    feasible, infeasible = np.flatnonzero(values > -np.inf), np.flatnonzero(values == -np.inf)
    assert len(feasible) or (hardware, demand) == ("shifters", "exact antennas")
    for k in [*feasible[:4], *infeasible[:8]]:
        point = points[k]
        value = problem.value(point)
        assert in_model(model, reading, point) == pytest.approx(value, rel=1e-9)
        again = reading.point(reading.solution(point))
        assert problem.value(again) == pytest.approx(value, rel=1e-9)


def test_streams_share_a_site_and_a_probe_wherever_they_can():
    shapes = {
        demand: (problem.design.shape[:2], problem.streams, len(problem.rows.probes))
        for demand in ("weak signal", "cells", "ceiling", "radar", "cancelled radar")
        for problem in [read(demands.model_of("phases", demand)).problem]
    }
    assert shapes == {
        "weak signal": ((1, 2), 2, 0),
        "cells": ((2, 2), 2, 0),
        "ceiling": ((1, 3), 2, 0),
        "radar": ((1, 2), 4, 2),
        "cancelled radar": ((2, 2), 3, 2),
    }


@pytest.mark.parametrize("big_m, rows", [(2, 1), (50, 1), (1.9, 4)])
def test_a_big_m_has_a_row_only_under_the_budget(big_m, rows):
    m = miso.broadcast_channel(H, 2)
    m.on = pyo.Var(range(3), within=pyo.Binary)
    m.switched = pyo.ConstraintList()
    for unit, on in zip(np.eye(3), m.on.values(), strict=True):
        m.switched.add(sum(q.gain(unit) for q in m.Q.values()) <= big_m * on)
    m.looser = pyo.Constraint(expr=3 * m.power.body <= 7)
    assert len(read(m).problem.rows.limit[LIMITS]) == rows


def test_reading_holds_each_channel_once():
    cascade = rayleigh(0, 16, 256, 16)
    m = miso.broadcast_channel(rayleigh(1, 16, 16), 1, cascade=cascade)
    m.floors = pyo.Constraint(m.K, rule=lambda m, k: m.sinr[k, 0].expr.args[0] >= 1 + m.i[k, 0])
    program = stated_program(m)
    tracemalloc.start()
    try:
        designed.read(program)
        assert tracemalloc.get_traced_memory()[1] < 4 * cascade.nbytes
    finally:
        tracemalloc.stop()


def through(m):
    return sum(q.gain(H[1] + m.phases @ C[0]) for q in m.Q.values())


@pytest.mark.parametrize(
    "extra, words",
    [
        (lambda m: m.rate[0] + m.rate[1] >= 1, "'extra' is neither"),
        (lambda m: through(m) >= 1, "'extra' gains from power that is received through"),
        (lambda m: through(m) == 1, "'extra' gains from"),
        (lambda m: m.rate[0] <= 1, "'extra' gains from"),
        (lambda m: through(m) <= 0, "'extra' puts a limit on a power that is not positive"),
        (lambda m: m.Q[0].trace() <= 0, "an SINR without a signal"),
        (lambda m: m.Q[0].gain(H[1] + m.phases @ C[0]) >= 1, r"'Q\[0,0\]' is the signal of sev"),
        (lambda m: m.Q[0].gain(m.phases.conj() @ C[0]) <= 1, "'phases' and others its conjugate"),
        (lambda m: m.Q[0].gain(H[0] @ m.F) <= 1, "'F' stands beside other free hardware"),
        (lambda m: pyo.inequality(0.3, m.y, 0.7), "'y' is a binary variable"),
        (lambda m: m.phases.angle[0] <= 1, r"angle\[0\]' has a bound"),
        (lambda m: m.phases.angle[0] == m.phases.angle[1], "angle|'extra'"),
    ],
)
def test_a_row_that_the_bound_lacks_is_refused_by_name(extra, words):
    m = miso.broadcast_channel(H, 2, cascade=C)
    m.F, m.y = miso.Shifters(3, 3), pyo.Var(within=pyo.Binary)
    m.extra = pyo.Constraint(expr=extra(m))
    with pytest.raises(miso.ModelError, match=words):
        miso.inspect(m)


@pytest.mark.parametrize(
    "goal, words",
    [
        (lambda m, rates, power: rates + through(m), "'utility' gains from power"),
        (lambda m, rates, power: rates / power, "a circuit power"),
        (lambda m, rates, power: rates / (3 - power), "a circuit power"),
        (lambda m, rates, power: rates / (1 + power + m.rate[0]), "divides by more than powers"),
        (lambda m, rates, power: -(1 + power) / rates, "maximise the rates over"),
        (lambda m, rates, power: rates / (1 + power) + 1, "adds a constant"),
        (lambda m, rates, power: (rates - 1) / (1 + power), "numerator can be negative"),
        (lambda m, rates, power: pyo.log(m.rate[0]) / (1 + power), "numerator can be negative"),
        (lambda m, rates, power: (rates + m.Q[0].gain(H[0])) / (1 + power), "linear term above"),
        (lambda m, rates, power: -through(m), "no user has a floor"),
    ],
)
def test_an_objective_that_the_bound_lacks_is_refused_with_its_cure(goal, words):
    m = miso.broadcast_channel(H, 2, cascade=C)
    m.utility.expr = goal(m, m.rate[0] + m.rate[1], m.power.body)
    with pytest.raises(miso.ModelError, match=words):
        miso.inspect(m)


def test_a_power_that_is_unlimited_in_one_direction_is_refused():
    m = miso.broadcast_channel(H, 2, cascade=C)
    m.power.deactivate()
    m.rows = pyo.ConstraintList()
    for probe in rayleigh(5, 3, 3):
        with pytest.raises(miso.ModelError, match=r"limits the total power of 'Q\[0,0\]'"):
            miso.inspect(m)
        m.rows.add(sum(q.gain(probe) for q in m.Q.values()) <= 1)
    assert miso.inspect(m).form == "designed form (reflecting surface)"


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda m: m.rows.add(m.Q0.trace() <= 1), "on the chains themselves"),
        (lambda m: m.rows.add(m.Q0.gain(H[0] @ m.t + 1) <= 1), "is not h @ t"),
        (lambda m: m.rows.add(m.Q0.gain((H[0] @ m.t)[::-1]) <= 1), "is not h @ t"),
        (lambda m: m.t.angle[0, 0].fix(), "only a part of 't' is fixed"),
    ],
)
def test_beside_shifters_all_powers_are_those_of_the_antennas(change, words):
    m = demands.model_of("shifters", "total")
    assert "digital array" in miso.inspect(m).form
    change(m)
    with pytest.raises(miso.ModelError, match=words):
        miso.inspect(m)


def test_too_many_kinds_of_beam_are_refused():
    m = miso.interference_channel(rayleigh(0, 13, 13, 1), 1, cascade=rayleigh(1, 13, 13, 1, 1))
    with pytest.raises(miso.ModelError, match="13 kinds of beam"):
        miso.inspect(m)
