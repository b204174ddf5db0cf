"""Each stop rule ends a search with its own reason, and a hand-over ends no solve."""

import numpy as np
import pytest

from pyomo_miso.base.endings import Stop
from pyomo_miso.search.nodes import AGAIN, Expansion, Incumbent, NodeSolver, root_batch
from pyomo_miso.search.run import Settings, search
from tests.support import devices
from tests.support.reference import nodes, solve


class Endless(NodeSolver):
    """A node solver whose one node stays open."""

    def __init__(self):
        self.incumbent = Incumbent()

    def root(self):
        return root_batch(np.zeros(0), np.zeros(0), 0)

    def expand(self, batch, goal):
        return Expansion.blank(batch)._replace(axis=np.array([AGAIN]))


def after(count, reason):
    return lambda tree: reason if tree.nodes >= count else None


@pytest.mark.parametrize(
    ("rules", "ending"),
    [
        ((after(3, Stop.CALLBACK), after(2, Stop.LOOSE)), (Stop.LOOSE, 2)),
        ((after(2, Stop.CALLBACK), after(2, Stop.LOOSE)), (Stop.CALLBACK, 2)),
        ((after(5, Stop.CALLBACK),), (Stop.NODES, 5)),
    ],
)
def test_the_trees_own_reason_goes_first_and_then_that_of_the_first_rule(rules, ending):
    _, result = search(Endless(), Settings(node_limit=5, rules=rules))
    assert (result.stop, result.nodes) == ending


def test_a_stop_at_the_batch_of_a_hand_over_keeps_its_reason(monkeypatch):
    def ending(**options):
        results = solve(devices.power_control(devices.layout(0, 6)), backend="native", **options)
        return results.solver.termination_message, nodes(results)

    searches = "pyomo_miso.forms.links.engine.searches"
    asked = []
    monkeypatch.setattr(f"{searches}._TRIAL_NODES", 1)
    monkeypatch.setattr(f"{searches}.suits_log_powers", lambda *_: asked.append(1) or True)
    assert ending(callback=lambda _: True) == (Stop.CALLBACK.value, 1) and not asked
    assert ending(node_limit=1) == (Stop.NODES.value, 1) and asked
    assert ending()[0] == Stop.OPTIMAL.value
