"""One binary variable as the power of several links, against the enumeration of all schedules."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import solve


@pytest.mark.parametrize("price", [0, 1.5])
@pytest.mark.parametrize("switch", [[0, 1, 0], [0, 1, 1, 0, 2], [0, 0, 0, 1]])
def test_links_that_share_a_switch_and_hear_each_other(switch, price, tmp_path):
    links, count = range(len(switch)), max(switch) + 1
    rng = np.random.default_rng(len(switch))
    gains = rng.exponential(4, (len(links),) * 2) + np.diag(rng.uniform(5, 40, len(links)))

    def worth(on, log2):
        heard = [[gains[k, j] * on[switch[j]] for j in links] for k in links]
        sinrs = [row[k] / (1 + sum(row[:k] + row[k + 1 :])) for k, row in enumerate(heard)]
        return sum(log2(1 + sinr) for sinr in sinrs) - price * on[0]

    m = pyo.ConcreteModel()
    m.on = pyo.Var(range(count), within=pyo.Binary)
    m.worth = pyo.Objective(expr=worth(m.on, miso.log2), sense=pyo.maximize)
    results = solve(m, certificate=tmp_path / "proof.npz")
    best = max(worth(on, math.log2) for on in itertools.product((0, 1), repeat=count))
    assert pyo.check_optimal_termination(results)
    assert pyo.value(m.worth) == pytest.approx(best)
    assert results.problem.upper_bound >= best * (1 - 1e-12)
    assert miso.verify(tmp_path / "proof.npz", against=m)
