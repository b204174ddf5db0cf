"""The precoders for users with several antennas."""

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import brentq

import pyomo_miso as miso
from pyomo_miso.baselines.block_diagonal import block_diagonalization
from pyomo_miso.baselines.wmmse import updated
from pyomo_miso.scenarios.scenario import Scenario
from tests.support.reference import rayleigh

BC, CELLS = "user,receive,antenna", "transmitter,user,receive,antenna"
SERVING = [0, 0, 1]
CLOSED_FORMS = [miso.matched_filter, miso.regularized_zero_forcing, miso.zero_forcing]
PRECODERS = [*CLOSED_FORMS, miso.wmmse, block_diagonalization]


def filled_rate(gains, weights, power):
    """The weighted sum rate in bits of parallel channels."""

    def powers(level):
        return np.maximum(level * weights - 1 / gains, 0)

    level = brentq(lambda level: powers(level).sum() - power, 0, 1e9, xtol=1e-14)
    return (weights * np.log2(1 + gains * powers(level))).sum()


def rates_of(H, serving, V, noise):
    """By the determinants, for H [transmitter, user, receive, antenna]."""
    rates = []
    for k in range(len(V)):
        heard = [
            H[t, k] @ own @ (H[t, k] @ own).conj().T for t, own in zip(serving, V, strict=True)
        ]
        total = np.diag(noise[k]) + sum(heard)
        rates.append(np.log2((np.linalg.det(total) / np.linalg.det(total - heard[k])).real))
    return np.array(rates)


def powers_of(V):
    return (abs(V) ** 2).sum((1, 2))


@pytest.mark.parametrize("precoder", [miso.wmmse, miso.zero_forcing, block_diagonalization])
@pytest.mark.parametrize(
    ("shape", "power", "streams"), [((3, 4), 0.5, None), ((4, 2), 10, None), ((3, 5), 10, 2)]
)
def test_one_user_gets_water_filling(precoder, shape, power, streams):
    H, noise = rayleigh(1, *shape), np.arange(1, shape[0] + 1)
    gains = scipy.linalg.svdvals(H / np.sqrt(noise)[:, None])[:streams] ** 2
    more = {"tol": 1e-13} if precoder is miso.wmmse else {}
    found = precoder(H, power, axes="receive,antenna", noise=[noise], streams=streams, **more)
    assert found.value == pytest.approx(filled_rate(gains, 1, power), rel=1e-9)
    assert found.precoders.shape == (1, shape[1], len(gains))


@pytest.mark.parametrize("precoder", PRECODERS)
def test_one_receive_antenna_gives_what_no_receive_axis_does(precoder):
    H = rayleigh(2, 2, 3, 4)
    keywords = {"serving": SERVING, "weights": [1, 2, 3], "noise": [2, 1, 0.5]}
    usual = precoder(H, [10, 5], **keywords)
    found = precoder(H[:, :, None], [10, 5], axes=CELLS, **keywords)
    assert found.rates == pytest.approx(usual.rates, rel=1e-8)
    assert abs(found.precoders[..., 0]) == pytest.approx(abs(usual.beamformers), abs=1e-7)


@pytest.mark.parametrize("precoder", PRECODERS)
def test_a_precoder_keeps_to_the_power_and_the_streams_and_tells_its_rates(precoder):
    H, noise = rayleigh(3, 2, 3, 3, 6), 1 + abs(rayleigh(4, 3, 3))
    keywords = {"noise": noise, "weights": [1, 2, 3], "streams": [1, 2, 2], "serving": SERVING}
    found = precoder(H, [40, 20], axes=CELLS, **keywords)
    V = found.precoders
    assert V.shape == (3, 6, 2) and not V[0, :, 1].any()
    assert np.bincount(SERVING, powers_of(V)) == pytest.approx([40, 20])
    assert found.rates == pytest.approx(rates_of(H, SERVING, V, noise))
    assert found.value == pytest.approx(found.rates @ [1, 2, 3])


@pytest.mark.parametrize("precoder", PRECODERS)
def test_an_absent_user_and_a_dead_antenna_take_no_power(precoder):
    H = rayleigh(5, 3, 2, 4)
    H[0] = H[1, 1] = 0
    V = precoder(H, 10, axes=BC).precoders
    assert not V[0].any() and np.linalg.matrix_rank(V[1]) == 1
    assert powers_of(V).sum() == pytest.approx(10)
    assert precoder(0 * H, 10, axes=BC).value == 0


def test_wmmse_never_falls_and_ends_where_the_gradient_is_along_the_precoders():
    H, weights = rayleigh(6, 2, 3, 2, 3), np.array([1, 2, 1.5])
    scenario = Scenario.of_sample("mimo-ic", H, 4, {"serving": SERVING, "weights": weights})

    def value(V):
        return weights @ rates_of(H, SERVING, V, np.ones((3, 2)))

    path = [0.3 * rayleigh(7, 3, 3, 2)]
    for _ in range(300):
        path.append(updated(scenario, path[-1]))
    assert (np.diff([value(V) for V in path]) > -1e-10).all()
    for seed in range(3):
        ends = [path[-1] + step * rayleigh(seed, 3, 3, 2) for step in (1e-5, -1e-5)]
        scales = [np.sqrt(4 / np.bincount(SERVING, powers_of(V)))[SERVING] for V in ends]
        up, down = (value(V * own[:, None, None]) for V, own in zip(ends, scales, strict=True))
        assert abs(up - down) / 2e-5 < 1e-4


def test_further_starts_of_wmmse_can_gain_and_follow_the_seed():
    H = rayleigh(0, 3, 3, 2, 2)
    one, many, again, other = (
        miso.wmmse(H, 100, axes=CELLS, channel="ic", streams=1, starts=n, seed=seed, max_iter=30)
        for n, seed in [(1, 0), (6, 0), (6, 0), (6, 1)]
    )
    assert one.value < many.value == again.value != other.value


@pytest.mark.parametrize(("antennas", "streams"), [(8, None), (5, None), (8, 1)])
def test_block_diagonalization_fills_the_null_spaces(antennas, streams):
    H, weights = rayleigh(8, 3, 2, antennas) * [[[1]], [[1e-3]], [[30]]], np.array([1, 2, 3])
    found = block_diagonalization(H, 1e7, axes=BC, weights=weights, streams=streams)
    spaces = [scipy.linalg.null_space(np.vstack(np.delete(H, k, 0))) for k in range(3)]
    gains = np.array([scipy.linalg.svdvals(H[k] @ spaces[k])[:streams] ** 2 for k in range(3)])
    assert found.value == pytest.approx(filled_rate(gains, weights[:, None], 1e7))
    assert abs(H @ found.precoders[:, None])[~np.eye(3, dtype=bool)].max() < 1e-9


def test_block_diagonalization_spares_other_cells_and_works_on_carriers():
    H = rayleigh(9, 2, 3, 2, 6)
    others = ~np.eye(3, dtype=bool)
    V = block_diagonalization(H, 10, axes=CELLS, serving=SERVING).precoders
    assert abs(H[SERVING] @ V[:, None])[others].max() < 1e-12 < powers_of(V).min()
    found = block_diagonalization(H[0], 10)
    gains = np.array([1 / (abs(np.linalg.pinv(H[0, :, c])) ** 2).sum(0) for c in range(2)])
    assert found.value == pytest.approx(filled_rate(gains, 1, 10))
    assert found.beamformers.shape == (3, 2, 6)


def test_with_few_antennas_block_diagonalization_frees_the_strongest_modes():
    H = rayleigh(10, 3, 4, 6)
    V = block_diagonalization(H, 100, axes=BC, streams=2).precoders
    modes = np.linalg.svd(H)[0][..., :2].conj().swapaxes(1, 2) @ H
    assert abs(modes @ V[:, None])[~np.eye(3, dtype=bool)].max() < 1e-12 < powers_of(V).min()
    for streams in (None, 3):
        with pytest.raises(miso.InputError, match="3 users x 4 receive antennas.*fewer streams"):
            block_diagonalization(H, 100, axes=BC, streams=streams)
    with pytest.raises(miso.InputError, match="Give fewer users, or take zero_forcing"):
        block_diagonalization(rayleigh(10, 3, 2), 100)


def test_the_other_baselines_refuse_a_receive_axis():
    H = rayleigh(11, 2, 2, 3)
    with pytest.raises(miso.InputError, match="uplink has no axis receive"):
        miso.full_power(H, 1, axes=BC)
    for baseline in (miso.random_phases, miso.alternating_optimization):
        with pytest.raises(miso.InputError, match="cascade cannot stand beside a receive axis"):
            baseline(H, 1, rayleigh(12, 2, 4, 3), axes=BC)
