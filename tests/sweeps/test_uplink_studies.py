"""Studies and labels of an uplink, which is never taken for a broadcast channel."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import pyomo_miso as miso
from tests.support.uplink_rates import best_sum_rate, rates_at

DOWN = miso.rayleigh_channels(2, users=3, antennas=2)
UP = miso.rayleigh_channels(2, users=3, antennas=2, channel="uplink")
H = np.array(list(DOWN))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sweep(samples, methods=None, store="study.db", **keywords):
    return miso.sweep(samples, [10], methods, store=store, workers=0, progress=False, **keywords)


def values(study, method):
    table = study.dataframe()
    return table[table.method == method].value.tolist()


def sum_rates(powers, channels=H, noise=1):
    return pytest.approx([rates_at(own, powers, noise).sum() for own in channels])


def first_only(H, power):
    return np.eye(len(H))[0]


def test_all_ways_to_state_an_uplink_give_one_study():
    seconds = sweep(UP, "full_power", noise=2).dataframe().seconds.tolist()
    for samples, keywords in [
        (H, {"channel": "uplink"}),
        (DOWN, {"model": miso.uplink_channel}),
        (miso.read_channels(H.T, "antenna,user,sample", channel="uplink"), {}),
    ]:
        study = sweep(samples, "full_power", noise=2, **keywords)
        assert study.dataframe().seconds.tolist() == seconds
    assert values(study, "full_power") == sum_rates([10] * 3, noise=2)
    assert str(study).startswith("Uplink sum rate (bit/s/Hz)")


def test_own_powers_are_scored_as_amplitudes():
    saved = miso.Beamformers([[1, 0, -2j]] * 2, "sample,user")
    methods = {"saved": saved, "lifted": saved, "own": first_only, "loud": lambda H, p: [p, 0, 0]}
    study = sweep(UP, methods, rescale=["lifted"])
    assert values(study, "saved") == sum_rates([1, 0, 4])
    assert values(study, "lifted") == sum_rates([10, 0, 10])
    assert values(study, "own") == sum_rates([1, 0, 0])
    assert set(study.dataframe().query("method == 'loud'").message) == {"breaks power[0] by 90"}
    assert study.export(method="saved")["beamformers"].tolist() == [[[[1], [0], [2]]]] * 2
    lifted = miso.Beamformers([[1, 0, 2]], "sample,user", rescale=True).at(0, 0, 9, kind="uplink")
    assert lifted.ravel().tolist() == [3, 0, 3]


def test_named_axes_keep_the_kind():
    study = sweep(H, "full_power", channel="uplink", over={"users": [2], "antennas": [1]})
    assert values(study, "full_power") == sum_rates([10, 10], H[:, :2, :1])


@pytest.mark.parametrize(("first", "second"), [(UP, DOWN), (DOWN, UP)])
@pytest.mark.parametrize("users", [2, 3], ids=["same case", "further case"])
def test_a_study_keeps_its_direction(first, second, users):
    methods = {"own": lambda H, power: np.ones((len(H), 1))}
    sweep(first, methods, over={"users": [2], "antennas": [1]})
    with pytest.raises(miso.InputError, match=r"other inputs: model was .*uplink"):
        sweep(second, methods, over={"users": [users], "antennas": [1]})


@pytest.mark.parametrize("method", ["wmmse", "zf", "rzf", "mf", "dpc", "pricing", "alternating"])
def test_a_method_of_the_downlink_is_refused(method):
    with pytest.raises(miso.InputError, match=f"{method} cannot choose .* full_power"):
        sweep(UP, method)


@pytest.mark.parametrize(
    ("samples", "keywords", "message"),
    [
        (DOWN, {"methods": "full_power"}, "full_power is for an uplink"),
        (UP, {"channel": "bc"}, "cannot have channel='bc'"),
        (H, {"channel": "ic"}, "has a transmitter axis"),
        (H, {"channel": "up"}, "channel must be"),
        (H, {"channel": "bc", "model": miso.uplink_channel}, "cannot have channel='bc'"),
        (2, {"channel": "uplink", "model": first_only}, "no `channel`"),
        (UP, {"cascade": np.ones((2, 3, 4, 2))}, "no uplink"),
        (UP, {"over": {"rate_splitting": [False, True]}}, "rate_splitting has no meaning"),
        (UP, {"methods": "full_power", "model": first_only}, r"miso\.full_power\(H"),
        (miso.rayleigh_channels(1, 2, 2, carriers=2), {"channel": "uplink"}, "no axis carrier"),
        (miso.rayleigh_channels(1, 2, 2, channel="ic"), {"channel": "uplink"}, "transmitter"),
    ],
)
def test_what_is_no_uplink_is_refused(samples, keywords, message):
    with pytest.raises(miso.InputError, match=message):
        sweep(samples, **keywords)


def test_solved_study_has_full_power_beside_the_optimum():
    study = sweep(UP)
    assert list(study.inputs["methods"]) == ["misobb", "full_power"]
    labels = study.export()
    assert labels["beamformers"].shape == (2, 1, 3, 1) and (labels["status"] == "optimal").all()
    for own, value, beams in zip(H, labels["value"], labels["beamformers"], strict=True):
        assert value[0] == pytest.approx(rates_at(own, beams.real.ravel() ** 2).sum())
        assert value[0] >= best_sum_rate(own, [10] * 3) - 1e-3


def test_solved_labels_have_a_limit_for_each_user():
    found = miso.optima(H, [10, 20, 5], channel="uplink", backend="scs", workers=0, progress=False)
    assert found.beamformers.shape == (2, 3, 1) and (found.status == "optimal").all()
    for own, value, bound, beams in zip(
        H, found.value, found.bound, found.beamformers, strict=True
    ):
        assert value == pytest.approx(rates_at(own, beams.real.ravel() ** 2).sum())
        assert best_sum_rate(own, [10, 20, 5]) <= bound + 1e-12 <= value + 1.1e-3


def test_own_model_is_scored_through_the_reader():
    def model(H, power):
        return miso.uplink_channel(H, power, noise=2)

    study = sweep(UP, [miso.full_power, first_only], model=model, rescale=True)
    assert values(study, "full_power") == sum_rates([10] * 3, noise=2)
    assert values(study, "first_only") == sum_rates([10, 0, 0], noise=2)


def test_solved_study_is_verified_as_an_uplink():
    verdict = sweep(UP, certificates=True).verify(UP)
    assert verdict and "Uplink sum rate" in str(verdict)


def test_verification_tells_the_directions_apart():
    up = sweep(UP, "full_power", certificates=True)
    down = sweep(DOWN, "mf", "down.db", certificates=True)
    assert "an uplink, so read yours with --channel" in up.verify(DOWN).message
    assert "no uplink, so read yours without --channel" in down.verify(UP).message
    inputs = down.inputs | {name: up.inputs[name] for name in ("model", "objective")}
    with closing(sqlite3.connect("down.db")) as file, file:
        file.execute("UPDATE sweep SET inputs = ?", (json.dumps(inputs),))
    assert "marked as an uplink" in down.verify().message
