"""Joining two attempts, on one link whose rate is known at each power."""

import math

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.base.endings import Stop
from pyomo_miso.forms.attempt import Attempt, joined
from pyomo_miso.reading.program import Solution
from pyomo_miso.search.run import Result
from pyomo_miso.solving import route


@pytest.fixture
def attempt():
    """It makes an attempt at log2(1 + p) with p <= 3, in the link form or else the general one."""
    links = route.read(miso.broadcast_channel([[1.0]], 3))
    general = route.to_prove_infeasible(links.program)

    def make(stop, power, bound, is_general=False):
        reading = general if is_general else links
        solution, point, value = None, None, -math.inf
        if power:
            solution = Solution({links.program.matrices[0]: np.array([[power**0.5 + 0j]])}, {})
            point, value = reading.point(solution), math.log2(1 + power)
        return Attempt(reading, Result(stop, value, bound, point, 1e-3, 5, record=bound), solution)

    return make


@pytest.mark.parametrize("bounds", [(2.5, 3.0), (3.0, 2.5)])
@pytest.mark.parametrize("powers", [(1, 2), (2, 1), (None, 2), (2, None), (4, 2), (2, 4)])
def test_the_lower_bound_keeps_its_record_and_gets_the_better_feasible_point(
    attempt, bounds, powers
):
    first = attempt(Stop.STALLED, powers[0], bounds[0])
    second = attempt(Stop.NODES, powers[1], bounds[1], is_general=True)
    both = joined(first, second)
    assert both.reading is (first if bounds[0] < bounds[1] else second).reading
    assert (both.result.bound, both.result.record) == (2.5, 2.5)
    assert (both.result.stop, both.result.nodes) == (Stop.NODES, 10)
    own_point = Attempt.of(both.reading, both.result)
    assert [both.result.value, both.worth, own_point.worth] == pytest.approx([math.log2(3)] * 3)


def test_an_attempt_that_has_closed_stands_by_itself(attempt):
    second = attempt(Stop.OPTIMAL, 3, 2.0005, is_general=True)
    both = joined(attempt(Stop.STALLED, 1, 2.0001), second)
    assert both.reading is second.reading
    assert (both.result.stop, both.result.bound, both.result.nodes) == (Stop.OPTIMAL, 2.0005, 10)


def test_a_finite_bound_is_never_called_unbounded(attempt):
    both = joined(attempt(Stop.STALLED, 1, 2.5), attempt(Stop.UNBOUNDED, 2, math.inf))
    assert (both.result.stop, both.result.bound) == (Stop.STALLED, 2.5)
