"""With `axes=`, a builder or a baseline reads a channel as `read_channels` does."""

import io
import itertools
import pdb
from functools import partial

import numpy as np
import pytest

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

CASCADE = rayleigh(1, 3, 5, 2)
BUILDERS = {
    "broadcast": (partial(miso.broadcast_channel, weights=[1, 2, 3]), "user antenna", (3, 2)),
    "square": (miso.broadcast_channel, "user antenna", (2, 2)),
    "carriers": (
        partial(miso.broadcast_channel, noise=[[1, 2], [3, 4]]),
        "user carrier antenna",
        (2, 2, 2),
    ),
    "pairs": (miso.interference_channel, "transmitter receiver antenna", (2, 2, 2)),
    "cells": (
        partial(miso.cellular_network, serving=[1, 0, 1], antenna_power=[[1, 2], [3, 4]]),
        "transmitter user carrier antenna",
        (2, 3, 2, 2),
    ),
    "joint": (partial(miso.cellular_network, serving="all"), "transmitter user antenna", (2, 3, 2)),
}
BASELINES = [
    (miso.matched_filter, "user carrier antenna", (3, 2, 2)),
    (partial(miso.regularized_zero_forcing, noise=[1, 2, 3]), "user antenna", (3, 3)),
    (partial(miso.zero_forcing, channel="ic"), "transmitter user antenna", (2, 2, 2)),
    (partial(miso.wmmse, serving=[0, 1, 1]), "transmitter user antenna", (2, 3, 2)),
    (partial(miso.dirty_paper_capacity, weights=[1, 2, 3]), "user antenna", (3, 3)),
    (partial(miso.random_phases, cascade=CASCADE), "user antenna", (3, 2)),
    (partial(miso.alternating_optimization, cascade=CASCADE), "user antenna", (3, 2)),
]


def written(model):
    text = io.StringIO()
    model.pprint(ostream=text)
    return text.getvalue()


def transposed(H, axes):
    """Yield the channel with its axes in each order, and their names."""
    for order in itertools.permutations(range(H.ndim)):
        yield H.transpose(order).copy(), ",".join(axes.split()[axis] for axis in order)


@pytest.mark.parametrize("name", BUILDERS)
def test_any_order_gives_the_same_model(name):
    builder, axes, shape = BUILDERS[name]
    H = rayleigh(0, *shape)
    wanted = written(builder(H, 10))
    assert wanted != written(builder(H[..., ::-1], 10))
    for own, names in transposed(H, axes):
        assert written(builder(own, 10, axes=names)) == wanted, names


@pytest.mark.parametrize(("baseline", "axes", "shape"), BASELINES)
def test_any_order_gives_the_same_baseline(baseline, axes, shape):
    H = rayleigh(0, *shape)
    wanted = np.asarray(baseline(H, 10))
    for own, names in transposed(H, axes):
        assert np.asarray(baseline(own, 10, axes=names)) == pytest.approx(wanted), names


def test_a_cascade_keeps_its_own_order():
    H, beams = rayleigh(0, 3, 2), rayleigh(2, 3, 2)
    model = miso.broadcast_channel(H.T, 100, axes="antenna,user", cascade=CASCADE)
    model.phases.set_vector(phases := np.exp(1j * np.arange(5)))
    for k, beam in enumerate(beams):
        model.Q[k].set_matrix(np.outer(beam, beam.conj()))
    heard = abs((H + phases @ CASCADE) @ beams.T) ** 2
    sinrs = heard.diagonal() / (1 + heard.sum(1) - heard.diagonal())
    assert [sinr() for sinr in model.sinr.values()] == pytest.approx(sinrs)
    with pytest.raises(miso.InputError, match=r"must be \[user, element, antenna\]"):
        miso.broadcast_channel(H.T, 10, axes="antenna,user", cascade=CASCADE.T)


def test_the_spellings_are_those_of_read_channels():
    H = rayleigh(0, 3, 2)
    for given, axes in [
        (H.T, "Antennas Receivers"),
        (H.T.tolist(), ["antenna", "user"]),
        (H[None, :, None], "user, antenna"),
        (H[None], "transmitter,user,antenna"),
        (np.stack([H.real, H.imag], 1), "user,complex,antenna"),
    ]:
        assert np.array_equal(miso.read_channels(given, axes)[0], H)
        model = miso.broadcast_channel(given, 10, axes=axes)
        assert written(model) == written(miso.broadcast_channel(H, 10))


def test_an_axis_that_is_not_named_has_length_one():
    gains = rayleigh(0, 3, 3)
    model = miso.interference_channel(gains.T, 10, axes="receiver,transmitter")
    assert written(model) == written(miso.interference_channel(gains[..., None], 10))


@pytest.mark.parametrize(
    ("H", "axes"),
    [
        (np.ones((2, 3, 4)), "user,antenna"),
        (np.ones(3), "user,antenna"),
        (np.ones((1, 3, 1)), "user,antenna"),
        (np.ones((2, 3)), "user,receiver"),
        (np.ones((3, 3)), "user,complex"),
        (np.ones((0, 3)), "user,antenna"),
        ([[1, np.nan]], "antenna,user"),
        ([[1], [1, 2]], "antenna,user"),
        (np.ones((2, 300)), "antenna,user"),
    ],
)
def test_the_errors_are_those_of_optima(H, axes):
    with pytest.raises(miso.InputError) as of_batch:
        miso.optima(H, 10, axes=axes)
    with pytest.raises(miso.InputError) as of_builder:
        miso.broadcast_channel(H, 10, axes=axes)
    assert str(of_builder.value) == str(of_batch.value)


@pytest.mark.parametrize(
    ("axes", "message"),
    [
        ("sample,user,antenna", "name sample, but H is a single channel.*miso.optima"),
        ("user,beam,antenna", "unknown name 'beam'. Choose from: transmitter, user"),
        ((2, 0, 1), "unknown name 2"),
        (2, "unknown name '2'"),
        ("transmitter,user,antenna", "read as 2 transmitters.*Use interference_channel"),
    ],
)
@pytest.mark.parametrize("function", [miso.broadcast_channel, miso.wmmse])
def test_an_axis_that_cannot_be_used_is_refused_by_name(function, axes, message):
    with pytest.raises(miso.InputError, match=message):
        function(np.ones((2, 2, 3)), 10, axes=axes)


def test_the_model_keeps_its_own_copy_of_the_channel():
    H = rayleigh(0, 2, 2)
    wanted = solve(miso.broadcast_channel(H.T, 10)).problem.lower_bound
    model = miso.broadcast_channel(H, 10, axes="antenna,user")
    H[:] = 0
    assert solve(model).problem.lower_bound == pytest.approx(wanted)


@pytest.mark.parametrize("model", [None, miso.broadcast_channel])
def test_the_axes_of_a_sweep_are_applied_once_and_do_not_change_its_study(tmp_path, model):
    H, calls = rayleigh(0, 2, 3, 3), tmp_path / "calls"

    def precoder(H, power):
        with calls.open("a") as file:
            file.write("x")
        return miso.matched_filter(H, power)

    def values(name, channels, **axes):
        settings = {"store": tmp_path / name, "model": model, "workers": 0, "progress": False}
        return miso.sweep(channels, 10, precoder, **settings, **axes).dataframe().value.tolist()

    swapped = values("a.db", H.swapaxes(1, 2), axes="sample,antenna,user")
    assert swapped == pytest.approx([miso.matched_filter(own, 10).value for own in H])
    assert values("a.db", H) == swapped
    assert calls.read_text() == "xx"


def test_a_sweep_keeps_the_beams_of_a_model_with_other_axes(tmp_path):
    H = rayleigh(0, 2, 3)
    model = partial(miso.broadcast_channel, axes="antenna,user")
    study = miso.sweep([H.T], 10, model=model, store=tmp_path / "study", workers=0)
    study.export(tmp_path / "labels.npz")
    beams = np.load(tmp_path / "labels.npz")["beamformers"][0, 0]
    achieved = miso.score(miso.broadcast_channel(H, 10), beams).value
    assert achieved == pytest.approx(study.dataframe().value[0])


@pytest.mark.parametrize(
    "function",
    [
        miso.broadcast_channel,
        miso.interference_channel,
        partial(miso.cellular_network, serving="all"),
        miso.matched_filter,
        miso.regularized_zero_forcing,
        miso.zero_forcing,
        miso.dirty_paper_capacity,
    ],
)
def test_a_variable_set_in_a_debugger_is_no_keyword(function):
    typed = io.StringIO("shape = H.shape\ncontinue\n")
    debugger = pdb.Pdb(stdin=typed, stdout=io.StringIO(), nosigint=True, readrc=False)
    assert debugger.runcall(function, rayleigh(0, 2, 2, 2), 1) is not None
