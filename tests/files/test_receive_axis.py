"""Channels with a receive axis, and precoders with a stream axis."""

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.files.saving import save_arrays
from tests.support.reference import rayleigh

H = rayleigh(0, 2, 3, 4, 2, 5)  # [sample, transmitter, user, receive, antenna]


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_the_axes_may_have_any_order(suffix, tmp_path):
    save_arrays(path := tmp_path / f"H.{suffix}", {"H": H.transpose(3, 4, 0, 2, 1)})
    channels = miso.read_channels(path, "receive,antenna,sample,receiver,transmitter")
    assert channels.kind == "ic" and np.array_equal(list(channels), H)
    assert "2 receive antennas x 5 antennas x 2 samples x 4 users" in str(channels)


def test_a_table_of_results_is_not_taken_for_five_axes(tmp_path):
    np.savez(path := tmp_path / "data.npz", H=H, rates=np.ones((7, 2)))
    assert np.array_equal(miso.read_channels(path, "sample,transmitter,user,receive,antenna"), H)


def test_a_table_is_one_user(tmp_path):
    (tmp_path / "H.csv").write_text("1+1j,0.5,2.5\n3.5,4j,0.25\n")
    (sample,) = miso.read_channels(tmp_path / "H.csv", "antenna,receive")
    assert sample.tolist() == [[[1 + 1j, 3.5], [0.5, 4j], [2.5, 0.25]]]


def test_a_receive_axis_of_one_stays():
    channels = miso.read_channels(H[:, 0, :, :1], "sample,user,receive,antenna", users=3)
    assert channels.kind == "bc" and channels[1].shape == (3, 1, 5)


@pytest.mark.parametrize("keywords", [{}, {"channel": "ic"}, {"transmitters": 4}])
def test_a_further_antenna_keeps_the_draws_of_the_others(keywords):
    one, two, three = (
        miso.rayleigh_channels(2, 2, 5, receive=count, **keywords)[1] for count in (None, 2, 3)
    )
    assert np.array_equal(three[..., :2, :], two) and np.array_equal(two[..., 0, :], one)
    assert len(np.unique(three)) == three.size


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: miso.read_channels(H[0], "carrier,user,receive,antenna"), "axis carrier cannot"),
        (lambda: miso.read_channels([[1, 2]], "user,receive", gains="power"), "no phases"),
        (lambda: miso.read_channels(H[0, 0], "user,receiver,antenna"), "is named receive"),
        (lambda: miso.rayleigh_channels(1, 2, 2, receive=2, carriers=2), "axis carrier cannot"),
        (lambda: miso.rayleigh_channels(1, 2, 2, receive=2, channel="uplink"), "no axis receive"),
        (lambda: miso.rayleigh_channels(1, 2, 2, receive=0), "receive"),
        (lambda: miso.rayleigh_channels(1, 2, 2, receive=10**9), "over the limit"),
        (lambda: miso.Beamformers(H[0], "user,carrier,antenna,stream"), "no carriers"),
    ],
)
def test_what_cannot_stand_beside_it_is_refused(call, message):
    with pytest.raises(miso.InputError, match=message):
        call()


def test_saved_precoders_have_their_streams_last():
    V = H[:, 0]  # [sample, user, stream, antenna]
    saved = miso.Beamformers(V, "sample,user,stream,antenna", rescale=True)
    norms = np.linalg.norm(V[1], axis=(1, 2), keepdims=True)
    assert saved.at(1, 0, 4.0, kind="ic") == pytest.approx((2 * V[1] / norms).swapaxes(1, 2))
