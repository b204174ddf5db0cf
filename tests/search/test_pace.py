"""The rule that ends a search whose bound falls too slowly, and a bound from outside the tree."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from pyomo_miso.base.endings import Stop
from pyomo_miso.search.gaps import Gap
from pyomo_miso.search.nodes import AGAIN, Expansion, Incumbent, NodeSolver, root_batch
from pyomo_miso.search.pace import Pace
from pyomo_miso.search.run import Settings, search
from pyomo_miso.search.tree import Limits


def doublings_until_loose(gaps, value=0.0, node_limit=math.inf, first_look=1, **keywords):
    """The gaps are those at 1, 2, 4 and more nodes. The horizon is 20 doublings."""
    pace = Pace(first_look, 2**20, **{"least_value": 0.0} | keywords)
    for doublings, gap in enumerate(gaps):
        state = {"nodes": 2**doublings, "own_bound": gap, "value": value, "cutoff": value}
        if pace(SimpleNamespace(limits=Limits(nodes=node_limit), **state)) is Stop.LOOSE:
            return doublings
    return None


def falling(step):
    return 1 - step * np.arange(19)


def test_two_slow_doublings_in_a_row_end_a_search():
    assert doublings_until_loose([9, 9, 9, 9]) == 2
    assert doublings_until_loose([9, 9, 7, 7, 5, 5, 5]) == 6
    assert doublings_until_loose([9] * 10, first_look=16) == 6


def test_a_doubling_is_slow_if_its_like_would_not_close_the_gap_within_the_horizon():
    assert doublings_until_loose(falling(1 / 19)) is None
    assert doublings_until_loose(falling(1 / 21)) == 2


@pytest.mark.parametrize(("node_limit", "ending"), [(2**30, None), (2**25, 2), (2**10, 2)])
def test_a_higher_node_limit_moves_the_horizon(node_limit, ending):
    assert doublings_until_loose(falling(1 / 28), node_limit=node_limit) == ending


@pytest.mark.parametrize(("good_part", "ending"), [(0.02, None), (0.04, 2)])
def test_a_doubling_that_removes_a_good_part_is_not_slow(good_part, ending):
    assert doublings_until_loose(0.97 ** np.arange(19), good_part=good_part) == ending


@pytest.mark.parametrize(("least_value", "ending"), [(0.9, None), (0.5, 2)])
def test_without_a_point_the_bound_must_reach_the_least_value(least_value, ending):
    assert doublings_until_loose(falling(0.01)[:10], -math.inf, least_value=least_value) == ending


class Capped(NodeSolver):
    """Its one node stays open with the bound 10, and it learns of a ceiling at its third turn."""

    def __init__(self, value, ceiling):
        self.incumbent, self._later = Incumbent(), ceiling
        self.incumbent.offer(value, "a point")

    def root(self):
        return root_batch(np.zeros(0), np.zeros(0), 0)

    def expand(self, batch, goal):
        if goal.serial == 2:
            self.ceiling = self._later
        return Expansion.blank(batch)._replace(bound=np.array([10.0]), axis=np.array([AGAIN]))


@pytest.mark.parametrize(
    ("value", "ceiling", "ending"),
    [
        (1.0, 20.0, (Stop.NODES, 10.0, 5)),
        (1.0, 1.2, (Stop.NODES, 1.2, 5)),
        (1.0, 1.05, (Stop.OPTIMAL, 1.05, 3)),
        (1.0, 1 - 1e-12, (Stop.OPTIMAL, 1.0, 3)),
        (-math.inf, 1.05, (Stop.NODES, 1.05, 5)),
        (-math.inf, -math.inf, (Stop.INFEASIBLE, -math.inf, 3)),
    ],
)
def test_the_bound_is_the_lower_of_the_ceiling_and_the_trees_own(value, ceiling, ending):
    tree, result = search(Capped(value, ceiling), Settings(gap=Gap(absolute=0.1), node_limit=5))
    assert (result.stop, result.bound, result.nodes) == ending
    assert tree.own_bound == 10
