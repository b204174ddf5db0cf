"""Views and scores of models with `mmse_sinr`."""

import numpy as np
import pytest

import pyomo_miso as miso
from tests.support.uplinks import H, max_min, sinrs, uplink

POWERS = np.array([1.0, 2.5, 0.5])


@pytest.mark.parametrize("channels", [H, H * [[1], [0], [1]]], ids=["plain", "a zero channel"])
def test_a_view_has_the_sinrs_of_all_users(channels):
    model = uplink(lambda m: m.rate[0], H=channels)
    model.p.set_values(dict(enumerate(POWERS)))
    view = miso.solution(model)
    np.testing.assert_allclose(view.sinr, sinrs(channels, POWERS))
    np.testing.assert_allclose(view.rates, np.log2(1 + view.sinr))
    np.testing.assert_allclose(view.powers, POWERS)
    np.testing.assert_allclose(view.beamformers[:, 0] ** 2, POWERS)
    assert view.value == pytest.approx(view.rates[0]) and view.unit == "bit"


@pytest.mark.parametrize("free", [[0, 1, 2], [0, 2]], ids=["all free", "one fixed"])
def test_a_score_completes_the_smallest_rate(free):
    model = max_min()
    if 1 not in free:
        model.p[1].fix(POWERS[1])
    score = miso.score(model, np.sqrt(POWERS[free]), node_limit=1, backend="scs")
    g = sinrs(H, POWERS)
    assert score.feasible and score.value == pytest.approx(np.log2(1 + g).min())
    np.testing.assert_allclose(score.sinr, g[free])
    assert score.bound >= score.best >= score.value - 1e-9
    assert model.p[0].value is None
