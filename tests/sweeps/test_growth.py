"""Studies that grow, and their labels."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from tests.support import DATA

sweep = partial(miso.sweep, progress=False, workers=0)


def channels(samples):
    return miso.rayleigh_channels(samples, 2, 2)


def kept(before, after):
    """Solves that were not run again still have the very same seconds."""
    return len(after.dataframe().merge(before))


def test_only_what_is_missing_is_solved(tmp_path):
    before = sweep(channels(2), [10], store=tmp_path / "s").dataframe()
    grow = partial(sweep, channels(3), [0, 10], ["misobb", "zf"])
    grown = grow(store=tmp_path / "s", time_limit=1e6, options={"backend": "clarabel"})
    assert kept(before, grown) == 2
    whole = grow(store=tmp_path / "whole").dataframe()
    assert grown.dataframe().value.tolist() == pytest.approx(whole.value.tolist(), abs=1e-3)


def test_open_solves_are_mended_and_loose_ones_tightened(tmp_path):
    call = partial(sweep, channels(2), [20], store=tmp_path / "s")
    assert set(call(options={"node_limit": 0}).dataframe().status) == {"unfinished"}
    assert set(call(options={"abs_gap": 1}).dataframe().status) == {"optimal"}
    table = call(options={"abs_gap": 1e-4}).dataframe()
    assert (table.bound - table.value <= 1e-4).all()


def test_new_checkpoint_keeps_the_optima(tmp_path, caplog):
    def checkpoint(beams):
        net = miso.Beamformers(beams, "sample,user,antenna", rescale=True)
        return sweep(channels(3), [10], {"misobb": "misobb", "net": net}, store=tmp_path / "s")

    before = checkpoint(np.ones((3, 2, 2))).dataframe()
    after = checkpoint(np.conj(list(channels(3))))
    assert kept(before, after) == 3 and "has changed" in caplog.text
    table, summary = after.dataframe(), after.summary().set_index("method")
    means = table.groupby("method").value.mean()
    assert means.net > before[before.method == "net"].value.mean()
    assert summary.share["net"] == pytest.approx(means.net / means.misobb)


class Slotted:
    __slots__ = ("noise",)

    def __init__(self, noise):
        self.noise = noise


@pytest.mark.parametrize(
    "hold, take",
    [
        (lambda x: pd.Series({"noise": x}), lambda held: held["noise"]),
        (lambda x: np.array([x], dtype=object), lambda held: held[0]),
        (lambda x: range(x, 50), lambda held: held.start),
        (Slotted, lambda held: held.noise),
    ],
)
def test_changed_data_of_any_type_is_refused(hold, take, tmp_path):
    def run(held):
        def model(H, power):
            return miso.broadcast_channel(H, power, noise=take(held))

        return sweep(channels(1), [10], model=model, store=tmp_path / "s")

    assert kept(run(hold(1)).dataframe(), run(hold(1))) == 1
    with pytest.raises(miso.InputError, match="model was"):
        run(hold(9))


def test_precoder_of_a_minimising_model_keeps_its_sense(tmp_path):
    def model(H, power):
        m = miso.broadcast_channel(H, power)
        m.utility.expr, m.utility.sense = -m.utility.expr, pyo.minimize
        return m

    methods = {"misobb": "misobb", "half": lambda H, p: miso.zero_forcing(H, p / 2)}
    half, best = (
        sweep(channels(1), [10], methods, model=model, store=tmp_path / "s").dataframe().iloc
    )
    assert half.distance == pytest.approx(half.value - best.bound) and half.distance > 0.1


@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_formats_open_grow_and_give_labels(version, tmp_path):
    path = shutil.copy(DATA / f"sweep-{version}.db", tmp_path)
    before, gains = miso.SweepResults(path).dataframe(), miso.read_channels([1, 2, 3], "sample")
    assert kept(before, sweep(gains, [0, 10, 20], ["misobb", "zf", "mf"], store=path)) == 8
    labels = sweep(gains, [0, 10, 20], store=path, retry=True).export()
    assert labels["value"] == pytest.approx(np.log2(1 + np.outer([1, 4, 9], [1, 10, 100])))
    assert labels["beamformers"].squeeze() == pytest.approx(np.sqrt([[1, 10, 100]] * 3), rel=1e-6)
    with pytest.raises(miso.InputError, match="channels was"):
        sweep(miso.read_channels([1, 5], "sample"), [0], store=path)


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_labels_have_their_value_and_phase(suffix, tmp_path):
    H = np.array(list(own := miso.rayleigh_channels(2, 2, 3, carriers=2)))
    study = sweep(own, [10, 0], store=tmp_path / "s", options={"backend": "native"})
    assert main(["export", str(study.path), "--out", str(out := tmp_path / f"l.{suffix}")]) == 0
    beams = miso.read_array(out, "beamformers")
    heard = np.einsum("skca,spjca->spckj", H, beams)
    signal, total = np.einsum("spckk->spck", heard), 1 + (abs(heard) ** 2).sum(4)
    assert signal == pytest.approx(abs(signal), abs=1e-9)
    rates = np.log2(total / (total - abs(signal) ** 2)).sum((2, 3))
    assert rates == pytest.approx(miso.read_array(out, "value").real, abs=1e-6)


def test_labels_of_rate_splitting_have_the_common_beam(tmp_path):
    H = np.array([[[1, 0.2], [0.9, 0.3j]]])
    own = miso.read_channels(H, "sample,user,antenna")
    study = sweep(own, [20], ["misobb", "zf"], store=tmp_path / "s", rate_splitting=True)
    labels = study.export()
    private, common = abs(H[0] @ labels["beamformers"][0, 0].T) ** 2, labels["common"][0, 0]
    total = 1 + private.sum(1)
    rate = np.log2(total / (total - private.diagonal())).sum()
    rate += np.log2(1 + abs(H[0] @ common) ** 2 / total).min()
    assert rate == pytest.approx(labels["value"][0, 0], abs=1e-5)
    assert study.export(method="zf")["value"] == pytest.approx(miso.zero_forcing(H[0], 100).value)


@pytest.mark.parametrize("keywords", [{"antenna_power": 3}, {"serving": "all"}])
def test_baseline_that_cannot_honour_a_limit_says_so(keywords, tmp_path):
    with pytest.raises(miso.InputError, match="zf cannot honour"):
        sweep(
            miso.rayleigh_channels(1, 2, 2, channel="ic"),
            [10],
            "zf",
            store=tmp_path / "s",
            **keywords,
        )


@pytest.mark.parametrize("keywords", [{}, {"circuit_power": 2}])
def test_baselines_in_cells_stay_under_the_optimum(keywords, tmp_path):
    own, methods = (
        miso.rayleigh_channels(2, 3, 2, transmitters=2),
        ["misobb", "wmmse", "zf", "rzf", "mf"],
    )
    study = sweep(own, [10], methods, store=tmp_path / "s", serving=[0, 0, 1], **keywords)
    assert (study.summary().counted == 2).all() and study.summary().share.between(0.1, 1.001).all()
