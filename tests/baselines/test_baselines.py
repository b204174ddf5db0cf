import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, rates_of
from tests.support.reference import rayleigh

PRECODERS = [miso.matched_filter, miso.regularized_zero_forcing, miso.zero_forcing, miso.wmmse]
PLAIN = [
    name
    for name, case in CASES.items()
    if case["alpha"] == case["min_rate"] == 0
    and (case["kind"] == "interference" or len(case["limits"]) == 1)
]


def arguments(case):
    broadcast = case["kind"] == "broadcast"
    keywords = {"noise": case["noise"], "weights": case["weights"], "unit": "nat"}
    H = case["H"][0] if broadcast else case["H"]
    return H, [P for _, P in case["limits"]], keywords, "bc" if broadcast else "ic"


def water_filling(gains, weights, power):
    low, high = 0.0, (power + (1 / gains).sum()) / weights.min()
    for _ in range(200):
        level = (low + high) / 2
        p = np.maximum(level * weights - 1 / gains, 0)
        low, high = (level, high) if p.sum() < power else (low, level)
    return weights @ np.log2(1 + gains * p)


@pytest.mark.parametrize("name", PLAIN)
def test_precoders_are_feasible_and_report_their_own_rates(name):
    case = CASES[name]
    H, power, keywords, kind = arguments(case)
    for precoder in PRECODERS:
        found = precoder(H, power, channel=kind, **keywords)
        v = np.asarray(found)
        for A, P in case["limits"]:
            assert np.einsum("jca,jab,jcb->", v.conj(), A, v).real <= P * (1 + 1e-12)
        rates = rates_of(case, abs(np.einsum("jkca,jca->jkc", case["H"], v)) ** 2)
        assert found.rates == pytest.approx(rates)
        assert found.value == pytest.approx(np.dot(case["weights"], rates))
        assert 0 < found.value <= case["best_known"] + 1e-3
    if kind == "bc":
        assert miso.dirty_paper_capacity(H, power, **keywords) >= case["best_known"] - 1e-12


@pytest.mark.parametrize("name", ["bc_k4_n4_0dB", "bc_k4_n4_10dB", "ic_k3_n2", "bc_k3_c2"])
def test_many_wmmse_starts_reach_the_optimum(name):
    H, power, keywords, kind = arguments(CASES[name])
    found = miso.wmmse(H, power, channel=kind, starts=10, **keywords)
    assert found.value == pytest.approx(CASES[name]["best_known"], abs=1e-3)


@pytest.mark.parametrize("power", [1e-3, 1, 1e6])
def test_one_user_and_orthogonal_users_get_water_filling(power):
    one = rayleigh(0, 1, 3, 2)
    gains, weights = np.array([2.0, 0.5, 0.1]), np.array([1.0, 3.0, 2.0])
    apart = np.sqrt(gains)[:, None] * np.linalg.qr(rayleigh(1, 4, 4))[0][:3]
    for H, w, best in (
        (one, None, water_filling((abs(one[0]) ** 2).sum(1), np.ones(3), power)),
        (apart, weights, water_filling(gains, weights, power)),
    ):
        assert miso.dirty_paper_capacity(H, power, weights=w) == pytest.approx(best, rel=1e-9)
        assert miso.zero_forcing(H, power, weights=w).value == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_dirty_paper_capacity_matches_a_search_of_the_downlink(seed):
    """Two users, each encoding order, all beams: no duality is used."""
    H, w = rayleigh(seed, 2, 2), np.array([1.0, 1.7])

    def loss(x, a, b):
        v = x.view(complex).reshape(2, 2) * np.sqrt(10) / np.linalg.norm(x)
        g = abs(H @ v.T) ** 2
        return -w[a] * np.log2(1 + g[a, a]) - w[b] * np.log2(1 + g[b, b] / (1 + g[b, a]))

    starts = np.random.default_rng(0).normal(size=(4, 8))
    best = max(-minimize(loss, x, order).fun for x in starts for order in ((0, 1), (1, 0)))
    assert miso.dirty_paper_capacity(H, 10, weights=w) == pytest.approx(best, abs=1e-6)


def test_closed_forms():
    H = rayleigh(2, 3, 4)
    for precoder, columns in (
        (miso.matched_filter, H.conj().T),
        (miso.regularized_zero_forcing, H.conj().T @ np.linalg.inv(H @ H.conj().T + np.eye(3) / 4)),
    ):
        beams = (columns / np.linalg.norm(columns, axis=0)).T * np.sqrt(2)
        assert precoder(H, 6, noise=0.5).beamformers == pytest.approx(beams)


def test_zero_forcing_selects_users():
    H = rayleigh(4, 5, 2)
    sets = [list(s) for n in (1, 2) for s in itertools.combinations(range(5), n)]
    gains = [1 / np.linalg.inv(H[s] @ H[s].conj().T).diagonal().real for s in sets]
    found = miso.zero_forcing(H, 100)
    assert found.value == pytest.approx(max(water_filling(g, np.ones(len(g)), 100) for g in gains))
    assert np.count_nonzero(found.rates) == 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("precoder", PRECODERS)
def test_degenerate_and_bad_input(precoder):
    H = rayleigh(0, 2, 2)
    assert precoder(H, 0).value == precoder(0 * H, 1).value == 0
    assert miso.dirty_paper_capacity(H, 0) == miso.dirty_paper_capacity(0 * H, 1) == 0
    assert precoder(rayleigh(0, 2, 2, 2), [0, 3], channel="ic").rates[0] == 0
    assert precoder(H * 1e-7, 3, noise=1e-14).value == pytest.approx(precoder(H, 3).value)
    with pytest.raises(miso.InputError, match="channel must be"):
        precoder(H, 1, channel="mac")
    with pytest.raises(miso.InputError, match="power must be"):
        precoder(H, -1)
