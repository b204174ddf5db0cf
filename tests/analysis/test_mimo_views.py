"""Solutions and scores of users with several antennas, against NumPy."""

import dataclasses
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

pytestmark = pytest.mark.filterwarnings("error")

AXES = "user,receive,antenna"
H = rayleigh(0, 2, 2, 4)
V = rayleigh(1, 2, 4, 2) / 2
QUICK = {"node_limit": 1}


def disturbance(channel, precoders, k, noise):
    heard = [channel @ own for j, own in enumerate(precoders) if j != k]
    return noise * np.eye(len(channel)) + sum(own @ own.conj().T for own in heard)


def nats(channels, precoders, noise=(1, 1, 1)):
    found = []
    for k, channel in enumerate(channels):
        rest, own = disturbance(channel, precoders, k, noise[k]), channel @ precoders[k]
        found.append(np.linalg.slogdet(rest + own @ own.conj().T)[1] - np.linalg.slogdet(rest)[1])
    return np.array(found)


def check_streams(view, channels, given, noise=(1, 1, 1)):
    """The precoders have the given covariances, and the MMSE combiners reach the SINRs."""
    assert view.beamformers is view.precoders
    for k, (channel, W, U) in enumerate(zip(channels, view.precoders, view.combiners, strict=True)):
        assert W @ W.conj().T == pytest.approx(given[k] @ given[k].conj().T, abs=1e-9)
        rest, own = disturbance(channel, given, k, noise[k]), channel @ W
        assert U == pytest.approx(np.linalg.inv(rest + own @ own.conj().T) @ own, abs=1e-9)
        gains = abs(U.conj().T @ own) ** 2
        assert gains == pytest.approx(np.diag(gains.diagonal()), abs=1e-12)
        assert view.sinr[k] * (U.conj().T @ rest @ U).diagonal().real == pytest.approx(
            gains.diagonal(), abs=1e-9
        )
    assert (np.diff(view.sinr) <= 0).all()
    assert np.log1p(view.sinr).sum(1) == pytest.approx(nats(channels, given, noise))
    in_unit = np.log(2) if view.unit == "bit" else 1
    assert view.rates * in_unit == pytest.approx(nats(channels, given, noise))
    assert view.powers == pytest.approx([np.linalg.norm(own) ** 2 for own in given])


def holding(model, precoders):
    for member, own in zip(model.Q.values(), precoders, strict=True):
        member.set_precoder(own)
    return model


def by_hand(channels, noise, kind, spelling):
    m = pyo.ConcreteModel()
    users = range(len(channels))
    m.Q = (
        miso.Covariance(users, antennas=4)
        if kind == "covariance"
        else miso.Precoder(users, antennas=4, streams=[len(own) for own in channels])
    )

    def rate(m, k):
        heard = [m.Q[j].received(channels[k]) for j in users]
        own, unit = heard.pop(k), np.eye(len(channels[k]))
        rest = sum(heard, noise[k] * unit)
        if spelling == "difference":
            return miso.log_det(rest + own) - miso.log_det(rest)
        return miso.log_det(unit + own @ miso.inverse(rest))

    m.rate = pyo.Expression(users, rule=rate)
    m.power = pyo.Constraint(expr=sum(q.trace() for q in m.Q.values()) <= 10)
    m.sum_rate = pyo.Objective(expr=sum(m.rate.values()), sense=pyo.maximize)
    return m


def test_a_solution_says_how_the_axes_were_read():
    assumed = miso.solution(miso.broadcast_channel(H, 10))
    assert assumed.axes_read == "2 users x 2 carriers x 4 antennas"
    assert assumed.axes_read in str(assumed) and f"axes='{AXES}'" in str(assumed)
    assert assumed.precoders is None and assumed.combiners is None
    named = miso.solution(miso.broadcast_channel(H, 10, axes="user,carrier,antenna"))
    assert "2 carriers" in str(named) and "axes=" not in str(named)
    assert "2 receive antennas" in str(miso.solution(miso.broadcast_channel(H, 10, axes=AXES)))


def test_older_models_and_views_lack_the_axes():
    model = miso.broadcast_channel(H, 10)
    del model.Q._axes, model.Q._other_axes
    view = miso.solution(model)
    assert view.axes_read is None and "read as" not in str(view)
    older = [getattr(view, field.name) for field in dataclasses.fields(view)][:11]
    assert str(miso.SolutionView(*older)) == str(view)
    for name in ("axes_read", "combiners", "_other_axes"):
        del vars(view)[name]
    assert pickle.loads(pickle.dumps(view)).precoders is None


@pytest.mark.parametrize("weights", [None, [1, 0]])
@pytest.mark.parametrize("receive", [1, 2])
def test_a_builders_streams_agree_with_numpy(receive, weights):
    channels, given = H[:, :receive], V[:, :, :receive]
    noise = np.array([[0.5, 2], [3, 0.1]])[:, :receive]
    model = miso.broadcast_channel(channels, 10, axes=AXES, noise=noise, weights=weights)
    view = miso.solution(holding(model, given))
    assert (view.precoders.shape, view.combiners.shape) == (given.shape, (2, receive, receive))
    check_streams(view, channels, given, noise)


@pytest.mark.parametrize("spelling", ["difference", "inverse"])
@pytest.mark.parametrize("kind", ["covariance", "precoder"])
def test_receivers_of_several_sizes_in_a_model_of_ones_own(kind, spelling):
    channels = [rayleigh(seed, receive, 4) for seed, receive in enumerate((3, 1, 2))]
    given = [rayleigh(5 + len(own), 4, len(own)) / 2 for own in channels]
    noise = (2, 0.3, 1)
    view = miso.solution(holding(by_hand(channels, noise, kind, spelling), given))
    assert view.unit == "nat" and view.precoders.shape == (3, 4, 3)
    assert [own.shape for own in view.combiners] == [(3, 3), (1, 3), (2, 3)]
    assert list(view.table().streams) == [3, 1, 2]
    check_streams(view, channels, given, noise)


@pytest.mark.parametrize(
    ("rank", "streams", "width"), [(0, None, 2), (1, None, 2), (3, None, 3), (1, 1, 1)]
)
def test_the_width_is_that_of_the_streams_unless_the_rank_is_higher(rank, streams, width):
    given = rayleigh(2, 2, 4, rank)
    view = miso.solution(holding(miso.broadcast_channel(H, 10, axes=AXES, streams=streams), given))
    assert view.precoders.shape == (2, 4, width)
    assert list(view.table().streams) == [min(rank, 2)] * 2
    assert str(view).splitlines()[1].split()[3] == str(min(rank, 2))
    check_streams(view, H, given)


def test_antennas_that_hear_nothing():
    channels = H * np.array([[0, 1], [0, 0]])[..., None]
    view = miso.solution(holding(miso.broadcast_channel(channels, 10, axes=AXES), V))
    check_streams(view, channels, V)


def test_a_single_antenna_with_only_a_floor_has_the_sinr_that_is_named():
    h, given = rayleigh(3, 4), [V[0], V[1, :, :1]]
    m = by_hand(H, (1, 1), "covariance", "difference")
    m.sum_rate.expr = m.rate[0].expr
    del m.rate
    m.floor = pyo.Constraint(expr=m.Q[1].gain(h) >= 2 * (1 + m.Q[0].gain(h)))
    assert np.isnan(miso.solution(holding(m, given)).rates[1])
    sinr = m.Q[1].gain(h) / (1 + m.Q[0].gain(h))
    view = miso.solution(m, sinr=[None, sinr], unit="nat")
    assert view.rates == pytest.approx(nats([H[0], h[None]], given))
    with pytest.raises(miso.InputError, match=r"sinr names Q\[0\]"):
        miso.solution(m, sinr=[sinr, sinr])


@pytest.mark.parametrize("receive", [1, 2])
def test_a_solved_model_has_its_value_and_its_figures(receive):
    model = miso.broadcast_channel(H[:, :receive], 10, axes=AXES)
    view = miso.solution(model, solve(model, backend="native", **QUICK))
    assert view.precoders.shape == (2, 4, receive)
    assert nats(H[:, :receive], view.precoders).sum() / np.log(2) == pytest.approx(view.value)
    steering = np.exp(1j * np.pi * np.arange(4))  # at 90 degrees
    sent = [line.get_ydata()[-1] for line in view.plot_beams().axes[0].lines]
    assert sent == pytest.approx(10 * np.log10((abs(steering @ view.precoders) ** 2).sum(1)))
    assert view.plot_course().axes[0].lines[0].get_ydata()[-1] == view.bound


WIDE = np.concatenate([V, V], 2) / np.sqrt(2)
WMMSE = miso.wmmse(H, 10, axes=AXES)


@pytest.mark.parametrize(
    ("given", "precoders"),
    [
        ({"beamformers": V}, V),
        ({"beamformers": WIDE}, V),
        ({"beamformers": V[:, :, 0]}, V[:, :, :1]),
        ({"beamformers": [V[0], V[1, :, 0]]}, [V[0], V[1, :, :1]]),
        ({"beamformers": {1: V[1], "Q[0,0]": V[0]}}, V),
        ({"beamformers": WMMSE}, WMMSE.precoders),
        ({"covariances": V @ V.conj().swapaxes(1, 2)}, V),
    ],
)
def test_a_score_takes_precoders_in_any_container(given, precoders):
    model = miso.broadcast_channel(H, 10, axes=AXES, streams=2, unit="nat")
    score = miso.score(model, **given, **QUICK)
    assert score.feasible and score.sinr.shape == (2, 2)
    assert score.rates == pytest.approx(nats(H, precoders))
    assert score.value == pytest.approx(nats(H, precoders).sum())
    assert score.distance[1] == pytest.approx(score.bound - score.value)
    assert not model.Q[0].matrix().any()


def test_one_users_matrix_is_scored_against_water_filling():
    gains = np.linalg.svd(H[0], compute_uv=False) ** 2
    capacity = np.log2(gains * (10 + (1 / gains).sum()) / 2).sum()
    score = miso.score(miso.broadcast_channel(H[:1], 10, axes=AXES), V[0])
    short = capacity - nats(H[:1], V[:1])[0] / np.log(2)
    assert score.distance == pytest.approx((short, short), abs=0.01)


def test_too_many_streams_are_a_violation_and_are_still_counted():
    model = miso.broadcast_channel(H, 10, axes=AXES, streams=[2, 1], unit="nat")
    score = miso.score(model, V, **QUICK)
    assert list(score.violations) == ["the rank of Q[1,0]"] and score.distance is None
    assert score.rates == pytest.approx(nats(H, V))
    assert score.value == pytest.approx(nats(H, V).sum())


@pytest.mark.parametrize("order", [(0, 2, 1), (1, 2, 0), (1, 0, 2)])
def test_precoders_in_another_order_are_refused(order):
    with pytest.raises(miso.InputError, match=r"\[user, antenna, stream\].*[Tt]ranspose"):
        miso.score(miso.broadcast_channel(H, 10, axes=AXES), V.transpose(order))


def test_square_precoders_are_scored_as_given_with_a_warning(caplog):
    channels = rayleigh(4, 3, 2, 2)
    given = miso.wmmse(channels, 1000, axes=AXES).precoders.swapaxes(1, 2)
    score = miso.score(miso.broadcast_channel(channels, 1000, axes=AXES), given, **QUICK)
    assert score.value == pytest.approx(nats(channels, given).sum() / np.log(2))
    assert "far better when they are transposed," in caplog.text


def test_a_rate_region_is_refused_by_name():
    with pytest.raises(miso.ModelError, match="rate_region does not take receivers with several"):
        miso.rate_region(miso.broadcast_channel(H, 10, axes=AXES))
