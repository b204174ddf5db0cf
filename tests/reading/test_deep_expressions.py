"""Expressions that are nested deeper than Python's recursion allows."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import solve

H = np.diag([1.0, 2.0])
WATER_FILLING = np.log2(1.625 * 6.5)  # at a power of 2, the water stands at 1.625
STEPS = 400


def named_total(m):
    m.total = pyo.Expression(range(STEPS + 1))
    m.total[0] = m.rate[0]
    for step in range(STEPS):
        m.total[step + 1] = m.total[step] + m.rate[1] / STEPS
    return m.total[STEPS]


def unnamed_total(m):
    total = m.rate[0]
    for _ in range(STEPS):
        total = 0.5 * (2 * total + 2 * m.rate[1] / STEPS)
    return total


def nested_logarithms(m):
    total = m.rate[0]
    for _ in range(STEPS):
        total = pyo.log(1 + total)
    return total


def nested_marks(m):
    m.total = miso.Interference(range(STEPS + 1))
    m.total[0] = m.Q[0, 0].trace()
    for step in range(STEPS):
        m.total[step + 1] = m.total[step] + m.Q[1, 0].trace()
    return m.rate[0] - m.total[STEPS]


def model_with(objective):
    m = miso.broadcast_channel(H, 2)
    m.utility.expr = objective(m)
    return m


@pytest.mark.parametrize("total", [named_total, unnamed_total])
def test_a_running_total_is_solved(total):
    results = solve(model_with(total))
    assert results.problem.lower_bound == pytest.approx(WATER_FILLING, abs=1e-3)
    assert WATER_FILLING <= results.problem.upper_bound <= WATER_FILLING + 1e-3


@pytest.mark.parametrize("use", [solve, miso.inspect, miso.solution])
@pytest.mark.parametrize("nested", [nested_logarithms, nested_marks])
def test_deeply_nested_functions_are_refused_by_name(nested, use):
    with pytest.raises(miso.ModelError, match=r"'(utility|total\[\d+\])' nests functions"):
        use(model_with(nested))


def test_a_named_total_is_scored():
    found = miso.score(model_with(named_total), np.diag(np.sqrt([0.625, 1.375])))
    assert found.value == pytest.approx(WATER_FILLING)


@pytest.mark.parametrize("use", [lambda m: miso.score(m, np.eye(2)), miso.rate_region])
def test_what_pyomo_cannot_copy_is_refused_by_name(use):
    with pytest.raises(miso.ModelError, match="'utility' nests over .* pyo.Expression"):
        use(model_with(unnamed_total))
