"""Scenarios whose users have several antennas."""

import itertools

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.base.arrays import adjoint
from pyomo_miso.forms.links.direct.sum_rate import is_plain_sum_rate
from pyomo_miso.scenarios.judge import can_judge, judge_beams
from pyomo_miso.scenarios.scenario import Kind, MimoScenario, Scenario
from tests.support.reference import rayleigh

BC = "user,receive,antenna"
H = rayleigh(0, 3, 2, 4)
V = rayleigh(1, 3, 4, 2)
NOISE = 1 + abs(rayleigh(2, 3, 2))


def broadcast(H=H, power=10, axes=BC, **keywords):
    return Scenario.of(Kind.BROADCAST, H, power, axes=axes, **keywords)


def errors(V, U):
    """[user, stream, stream] The covariance of U^H y less the user's symbols."""
    heard = H @ np.hstack(V)
    total = heard @ adjoint(heard) + NOISE[..., None] * np.eye(2)
    gain = adjoint(U) @ H @ V
    return adjoint(U) @ total @ U - gain - adjoint(gain) + np.eye(2)


def test_the_axes_may_come_in_any_order():
    parts, names = np.stack([H.real, H.imag], -1), [*BC.split(","), "complex"]
    for order in itertools.permutations(range(4)):
        scenario = broadcast(parts.transpose(order), axes=[names[axis] for axis in order])
        assert np.array_equal(scenario.channel, [H] * 3)
    assert np.array_equal(broadcast(H[0], axes="receive,antenna").channel, [H[:1]])


@pytest.mark.parametrize(
    ("held", "shape", "keywords", "text"),
    [
        ("bc", (3, 2, 4), {}, "3 users x 2 carriers x 4 antennas"),
        ("ic", (2, 2, 1), {}, "2 transmitters x 2 users x 1 antenna"),
        ("uplink", (3, 4), {}, "3 users x 4 antennas"),
        ("mimo-bc", (3, 1, 4), {}, "3 users x 1 receive antenna x 4 antennas"),
        (
            "mimo-ic",
            (2, 1, 3, 4),
            {"serving": "all"},
            "2 transmitters x 1 user x 3 receive antennas x 4 antennas",
        ),
    ],
)
def test_a_scenario_says_how_its_axes_were_read(held, shape, keywords, text):
    first = Scenario.of_sample(held, np.ones(shape), 1, keywords)
    further = Scenario.of_further_sample(held, np.ones(shape), first.demands)
    assert first.axes_read == further.axes_read == text
    assert isinstance(further, MimoScenario) == ("receive" in text)


def test_only_a_named_axis_is_one_of_receive_antennas():
    assert not isinstance(broadcast(axes=None), MimoScenario)
    assert is_plain_sum_rate(broadcast(H[:, :1], axes=None))
    assert not is_plain_sum_rate(broadcast(H[:, :1]))


def test_the_combiners_have_the_least_error_and_that_gives_the_rates():
    scenario = broadcast(noise=NOISE)
    U = scenario.combiners(V)
    least = errors(V, U)
    assert scenario.rates(V) == pytest.approx(-np.log2(np.linalg.det(least).real))
    assert (np.linalg.eigvalsh(errors(V, U + 1e-4 * rayleigh(3, 3, 2, 2)) - least) > 0).all()


def test_a_weak_noise_is_not_lost_beside_strong_interference():
    scenario = broadcast(np.array([np.eye(2), np.eye(2)]))
    precoders = np.array([[[0.6], [0.8]], [[0.8e9], [-0.6e9]]])
    assert scenario.rates(precoders)[0] == pytest.approx(1, rel=1e-6)


def test_precoders_in_phase_depend_only_on_the_covariances():
    scenario = broadcast(noise=NOISE)
    turned = scenario.in_phase(V)
    assert turned @ adjoint(turned) == pytest.approx(V @ adjoint(V))
    assert scenario.in_phase(V @ np.linalg.qr(rayleigh(4, 3, 2, 2))[0]) == pytest.approx(turned)
    error = errors(turned, scenario.combiners(turned))
    assert abs(error[:, 0, 1]).max() < 1e-12 and (error[:, 0, 0] < error[:, 1, 1]).all()
    assert not scenario.in_phase(V * [0, 1])[..., 1].any()


def test_the_judge_counts_streams_by_the_rank():
    scenario = broadcast(power=100, streams=[1, 1, 2], weights=[1, 2, 3])
    precoders = V.copy()
    precoders[0, :, 1] = 2j * V[0, :, 0]
    value, broken = judge_beams(scenario, precoders)
    left, values, _ = np.linalg.svd(V[1])
    precoders[1] = left[:, :2] * [values[0], 0]
    assert can_judge(scenario) and value == pytest.approx(scenario.rates(precoders) @ [1, 2, 3])
    assert broken == pytest.approx({"streams[1]": values[1] ** 2})
    assert "power" in judge_beams(scenario, V * np.nan)[1]


def test_the_judge_knows_the_antennas_of_a_joint_transmission():
    keywords = {"serving": "all", "antenna_power": [[99, 99], [1, 99]], "min_rate": [0, 50, 0]}
    scenario = Scenario.of_sample("mimo-ic", np.array(np.split(H, 2, 2)), [1, 99], keywords)
    spent, rates = (abs(V) ** 2).sum((0, 2)), broadcast().rates(V)
    assert judge_beams(scenario, V)[1] == pytest.approx(
        {
            "power[0]": spent[:2].sum() - 1,
            "antenna_power[1,0]": spent[2] - 1,
            "min_rate[1]": 50 - rates[1],
        }
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"axes": None, "streams": 1}, "streams is for users with several antennas"),
        ({"axes": "user,receiver,antenna"}, "own antennas is named receive"),
        ({"streams": 0}, "streams must be whole numbers"),
        ({"streams": 1.5}, "streams must be whole numbers"),
        ({"streams": [1, 2]}, "streams has shape"),
        ({"streams": 3}, "a user has 2 receive antennas"),
        ({"noise": np.ones((3, 4))}, r"noise has shape .* \(3, 2\)"),
        ({"rate_splitting": True}, "rate_splitting cannot stand beside a receive axis"),
        ({"cascade": np.ones((3, 5, 4))}, "cascade cannot stand beside a receive axis"),
        ({"axes": "carrier,receive,antenna"}, "carrier cannot stand beside a receive axis"),
        ({"H": np.ones((3, 64, 2))}, r"12,288 users x receive antennas\^2, over the limit"),
        ({"H": np.broadcast_to(1.0, (3, 2, 10**9))}, "antennas, over the limit of 1,024"),
    ],
)
def test_what_cannot_be_is_refused_by_name(keywords, message):
    with pytest.raises(miso.InputError, match=message):
        broadcast(**keywords)


def test_the_limits_allow_large_arrays_but_no_absurd_snr():
    for shape in [(30, 2, 64), (10, 4, 64), (12, 4, 128), (4, 16, 128)]:
        broadcast(np.ones(shape)).check_snr()
    with pytest.raises(miso.InputError, match="SNR of 159 dB"):
        broadcast(np.ones((3, 2, 4)), 1e14, noise=0.1).check_snr()
