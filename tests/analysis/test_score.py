import io
import re

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, built, by_hand
from tests.support.reference import rayleigh
from tests.support.two_links import GOALS, G, links

H = rayleigh(0, 3, 3)


def text(model):
    """Without the Stale column, which Pyomo keeps for all models of a process together."""
    stream = io.StringIO()
    model.pprint(ostream=stream)
    return re.sub(r"(True|False) : +(True|False) :", r"\1 :", stream.getvalue()).splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("make", [built, by_hand])
@pytest.mark.parametrize("name", ["bc_k4_n4_10dB", "bc_alpha_inf", "bc_alpha_2", "bc_k2_c2"])
def test_distance_brackets_the_known_optimum(name, make):
    case, model = CASES[name], make(CASES[name])
    own = miso.matched_filter(case["H"][0], case["limits"][0][1], noise=case["noise"], unit="nat")
    before, found = text(model), miso.score(model, own, unit="nat")
    assert text(model) == before
    assert found.feasible and found.status == "optimal"
    assert found.rates == pytest.approx(own.rates)
    utility = {0: own.rates, 2: -1 / own.rates}.get(case["alpha"])
    value = own.rates.min() if utility is None else np.dot(case["weights"], utility)
    assert found.value == pytest.approx(value)
    least, most = found.distance
    assert least - 1e-6 <= case["best_known"] - value <= most <= least + 1e-3


def test_covariances_mappings_and_units():
    model, own = miso.broadcast_channel(H, 10, unit="nat"), miso.wmmse(H, 10, unit="nat")
    v = own.beamformers
    for given in (
        {"beamformers": v.astype(np.complex64)},
        {"beamformers": {(k, 0): v[k] for k in range(3)}},
        {"covariances": v[:, :, None] * v[:, None].conj()},
    ):
        found = miso.score(model, **given)
        assert found.feasible and found.unit == "nat"
        assert np.log1p(found.sinr) == pytest.approx(own.rates, abs=1e-5)
        assert found.rates == pytest.approx(own.rates, abs=1e-5)
    assert "proven distance" in str(found)


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_infeasible_points_name_what_they_break(scale):
    v = miso.matched_filter(H, 10 * scale).beamformers
    model = miso.broadcast_channel(H, 10 * scale, noise=scale, min_rate=[0, 0, 3])
    found = miso.score(model, v * 1.001)
    assert not found.feasible and found.distance is None
    assert set(found.violations) == {"power", "min_rate[2]"}
    assert found.violations["power"] == pytest.approx(10 * scale * (1.001**2 - 1))
    indefinite = scale * np.array([np.diag([1, -0.01, 1])] * 3)
    assert "Q[0,0].semidefinite" in miso.score(model, covariances=indefinite).violations


def test_a_general_model_with_variables_of_its_own():
    model, p = links(GOALS["mse"]), np.array([4.0, 1.0])
    model.excess = pyo.Var(bounds=(0, 2))
    model.over = pyo.Constraint(expr=model.excess >= model.Q[0].trace() - 2.5)
    model.goal.expr = -model.goal.expr + 0.1 * model.excess
    model.goal.sense = pyo.minimize
    sinr = G.diagonal() * p / (1 + np.array([G[1, 0] * p[1], G[0, 1] * p[0]]))
    found = miso.score(model, np.sqrt(p))
    assert found.sinr == pytest.approx(sinr)
    assert found.value == pytest.approx((1 / (1 + sinr)).sum() + 0.15)
    assert found.distance == pytest.approx((found.value - found.best, found.value - found.bound))
    assert list(miso.score(model, np.sqrt([4.9, 1])).violations) == ["the constraints on excess"]


def test_a_vanishing_rate_breaks_no_constraint():
    case = CASES["bc_k2_n2"]
    assert miso.score(by_hand(case), [[1, 0], [0, 1e-9]]).feasible


def test_a_silent_user_under_fairness_is_infinitely_far():
    found = miso.score(miso.broadcast_channel(H, 10, alpha=1), np.diag([1, 1, 0]))
    assert found.feasible and found.distance == (np.inf, np.inf)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "either"),
        ({"beamformers": np.ones((3, 2))}, r"shape \(3, 2\).*needs \(3, 3\)"),
        ({"beamformers": np.full((3, 3), np.nan)}, "NaN"),
        ({"covariances": rayleigh(0, 3, 3, 3)}, "not Hermitian"),
    ],
)
def test_bad_precoders(given, words):
    with pytest.raises(miso.InputError, match=words):
        miso.score(miso.broadcast_channel(H, 10), **given)


def test_a_non_convex_region_has_one_link_at_full_power(tmp_path):
    gains = np.array([[1.0, 0.9], [0.7, 1.2]])
    model = miso.interference_channel(np.sqrt(gains)[..., None], 20)
    before, region = text(model), miso.rate_region(model, steps=8)
    assert text(model) == before

    def largest_power(rates):
        target = (2**rates - 1) / gains.diagonal()
        return np.linalg.solve(
            np.eye(2) - target[:, None] * gains.T * (1 - np.eye(2)), target
        ).max()

    for inner, outer in zip(region.rates, region.bounds, strict=True):
        assert largest_power(inner) <= 20 * (1 + 1e-7) and largest_power(outer) >= 20
        assert np.linalg.norm(outer - inner) <= 1e-3
    assert (region.rates[4] / region.rates.max(0)).sum() < 0.7  # well under time sharing
    region.plot(tmp_path / "region.pdf")
    assert (tmp_path / "region.pdf").read_bytes().startswith(b"%PDF")


def test_three_orthogonal_users_share_the_power(tmp_path):
    model = miso.broadcast_channel(np.diag([1, 2, 0.5]), 10)
    region = miso.rate_region(model, [2 * model.rate[k] for k in model.K], steps=3)
    assert (2 ** (region.rates / 2) - 1) @ [1, 0.25, 4] == pytest.approx([10] * 10, abs=0.01)
    assert region.plot(tmp_path / "region.png").axes[0].name == "3d"
    with pytest.raises(miso.InputError, match="two or three"):
        miso.rate_region(miso.broadcast_channel(np.eye(4), 1))
