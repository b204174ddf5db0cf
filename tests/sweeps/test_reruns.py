"""What a study keeps, and says, when it is run again, interrupted or given the wrong thing."""

import importlib
import os
import re
import signal
import subprocess
import sys
import types
from functools import partial
from pathlib import Path

import numba
import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from pyomo_miso.sweeps.fingerprint import fingerprint
from pyomo_miso.sweeps.reruns import merged
from pyomo_miso.sweeps.tasks import HIGH_RANK, Finding
from tests.support import WINDOWS
from tests.support.reference import rayleigh

H = rayleigh(0, 4, 3, 3)
NATIVE = {"backend": "native"}
AXES = "sample,user,antenna"
sweep = partial(miso.sweep, progress=False, workers=0, store="s.db", options=NATIVE)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def column(study, method, name="value"):
    return study.dataframe().query("method == @method")[name].to_numpy()


def test_a_shorter_rerun_changes_no_number_and_says_so(caplog):
    first = sweep(H, 20, options=NATIVE | {"abs_gap": 0.01})
    before = first.export()
    after = sweep(H, 20, options=NATIVE | {"abs_gap": 1e-6, "node_limit": 2}).export()
    assert (after["value"] >= before["value"]).all() and (after["bound"] <= before["bound"]).all()
    assert set(after["status"].flat) == {"optimal"} and "kept the earlier gap" in caplog.text


@pytest.mark.parametrize("sense", [1, -1])
def test_two_runs_give_the_better_point_and_the_better_bound(sense):
    def run(status, value, bound, name):
        own = Finding(status, sense * value, sense * bound, sense, message=name)
        return own._replace(beamformers=name, certificate=name)

    one, other = run("timeout", 2, 9, "a"), run("unfinished", 1, 5, "b")
    for kept in (merged(one, other), merged(other, one)):
        assert (kept.value, kept.bound) == (2 * sense, 5 * sense)
        assert (kept.beamformers, kept.certificate) == ("a", "b")
    assert merged(one, Finding("failed")) == one == merged(Finding("failed"), one)
    assert merged(one, Finding("timeout", message="it hung")) == one


@pytest.mark.parametrize("sense", [1, -1])
def test_a_proved_bound_and_its_status_outlast_a_run_without_a_proof(sense):
    proved = Finding("unfinished", sense, 9 * sense, sense, beamformers="a", certificate="a")
    closed = Finding("optimal", 2 * sense, 2.001 * sense, sense, beamformers="b")
    assert merged(proved, closed) == proved._replace(value=2 * sense, beamformers="b")


@pytest.mark.parametrize("point", [{"message": HIGH_RANK, "beamformers": "b"}, {}])
def test_a_value_that_no_beams_confirm_stays_with_its_certificate(point):
    better_bound = Finding("optimal", 1.9, 2.1, certificate="a", **point)
    better_value = Finding("optimal", 2.0, 2.3, certificate="b", **point)
    for other in (better_value, better_value._replace(certificate=None)):
        assert merged(better_bound, other) == better_bound == merged(other, better_bound)


def test_infeasible_beams_without_a_value_outlast_a_failure():
    infeasible = Finding("infeasible", beamformers="a")
    assert merged(infeasible, Finding("failed")) == infeasible


@pytest.mark.slow
@pytest.mark.parametrize("slower_certifies", [False, True])
def test_a_study_holds_if_either_of_two_runs_at_once_certifies(slower_certifies):
    runs = [
        {"samples": H[:2, :2], "options": {"abs_gap": 1e-5}},
        {"samples": H[: 1 + slower_certifies, :2], "options": {}, "certificates": True},
    ]
    slower, quicker = runs[::-1] if slower_certifies else runs
    waiting = [partial(sweep, powers_db=10, **quicker)]

    def overtake(_):
        while waiting:
            waiting.pop()()

    slower["options"]["callback"] = overtake
    assert "2 bounds are proved" in sweep(powers_db=10, **slower).verify().message and not waiting


@pytest.mark.skipif(WINDOWS, reason="a file's name cannot hold a colon there")
@pytest.mark.parametrize("name", [":memory:", "file:a?mode=memory", "file:b"])
def test_a_name_that_means_more_to_sqlite_is_a_plain_file(name):
    assert len(sweep(H, 0, "mf", store=name).dataframe()) == len(H)
    assert os.listdir() == [name]


def test_a_store_without_a_name_is_refused_before_any_solve():
    with pytest.raises(miso.InputError, match="is a folder"):
        sweep(H, 0, lambda H, power: Path("solved").touch(), store="")
    assert not os.listdir()


def test_a_loose_optimum_is_tightened_to_the_default_gap():
    sweep(H, 20, options=NATIVE | {"abs_gap": 0.005})
    table = sweep(H, 20).dataframe()
    assert (table.bound - table.value <= 1e-3).all()


def test_the_bound_of_an_open_solve_counts():
    easy_and_hard = np.array([np.eye(3) + 1e-6, H[0]])
    study = sweep(easy_and_hard, 10, ["misobb", "zf"], options=NATIVE | {"node_limit": 4})
    assert list(column(study, "misobb", "status")) == ["optimal", "unfinished"]
    bounds, own = column(study, "misobb", "bound"), column(study, "zf")
    best, zf = study.summary().iloc
    assert zf.mean_distance == pytest.approx((bounds - own).mean())
    assert zf.share == pytest.approx(own.sum() / (column(study, "misobb")[0] + bounds[1]))
    assert (zf.compared, zf.open, best.mean_bound) == (2, 1, pytest.approx(bounds.mean()))
    assert "bound of an open solve on 1 samples" in str(study)
    drawn = {line.get_label(): line.get_xdata()[0] for line in study.plot().axes[0].lines}
    assert drawn["misobb (1 of 2 still open)"] == pytest.approx(column(study, "misobb").mean())
    assert drawn["misobb, bound"] == pytest.approx(bounds.mean())


def test_samples_without_a_bound_are_named():
    sweep(H[:1], 10)
    assert "no bound to be compared with on 3 samples" in str(sweep(H, 10, "zf"))


def test_stored_beamformers_keep_the_solves_that_a_call_does_not_cover(caplog):
    def run(beams, powers):
        net = miso.Beamformers(beams, AXES, rescale=True)
        return len(sweep(H[: len(beams)], powers, {"net": net}).dataframe())

    assert [run(H[:3].conj(), [0, 10]), run(H.conj(), [20]), run(H[:1].conj(), [0])] == [6, 10, 10]
    assert "has changed" not in caplog.text
    assert run(np.ones((1, 3, 3)), [30]) == 1 and "has changed" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_exported_labels_are_scored_at_their_own_powers(suffix):
    study = sweep(H[:1, :2, :2], [30, 0, 10], rate_splitting=True)
    wanted = study.export(f"l.{suffix}")["value"][0]
    back = {"back": miso.Beamformers(f"l.{suffix}", "sample,power,user,antenna")}
    call = partial(sweep, H[:1, :2, :2], methods=back, rate_splitting=True)
    assert column(call([30, 0]), "back") == pytest.approx(wanted[[0, 2]], abs=1e-5)
    assert column(call([40], dbm=True, store="t"), "back") == pytest.approx(wanted[1], abs=1e-5)
    with pytest.raises(miso.InputError, match="for 0, 10, 30 dB, but the sweep has 20 dB"):
        call([0, 10, 20])


def test_fewer_users_keep_the_transmitters_of_cells():
    cells = rayleigh(0, 1, 3, 3, 2)
    axes = "sample,transmitter,user,antenna"
    cut = miso.read_channels(cells, axes, users=2)
    assert cut[0].shape == (2, 2, 2) and "and their transmitters" in str(cut)
    wanted = miso.optima(cells[:, :, :2], 10, axes=axes, serving="all", progress=False).value
    assert column(sweep(cut, 10, serving="all"), "misobb") == pytest.approx(wanted)
    over = sweep(cells, 10, axes=axes, serving="all", over={"users": [2]}, store="t")
    assert column(over, "misobb") == pytest.approx(wanted)


def test_paths_with_equals_signs_and_rescaled_functions():
    np.save("H.npy", H)
    np.save("P=1.npy", H.conj())
    Path("K=3.py").write_text("def f(H, power):\n    return H.conj()\n")
    line = f"sweep H.npy --axes {AXES} --power-db 0 --workers 0 --out s.db --rescale"
    assert main(f"{line} --methods K=3.py:f g=K=3.py:f".split()) == 0
    stored = f"--methods mf --beam-axes {AXES} --beamformers P=1.npy a=b=P=1.npy"
    assert main(f"{line} {stored}".split()) == 0
    study = miso.SweepResults("s.db")
    for label in ("g", "P=1", "a=b"):
        assert column(study, label) == pytest.approx(column(study, "f"))
    assert set(column(sweep(H, 0, {"f": lambda H, power: H.conj()}), "f", "status")) == {
        "infeasible"
    }


def test_a_function_that_changes_its_channel_in_place_harms_no_other_method():
    def careless(H, power):
        H *= 100
        return np.zeros_like(H)

    study = sweep(H, 10, [careless, "mf"])
    assert column(study, "mf") == pytest.approx([miso.matched_filter(h, 10).value for h in H])


@pytest.mark.parametrize(
    ("spoil", "words"),
    [(np.transpose, "are transposed,"), (np.conj, "are conjugated,"), (np.array, None)],
)
def test_beams_in_another_convention_get_a_warning(spoil, words, caplog):
    def own(H, power):
        return spoil(miso.regularized_zero_forcing(H, power).beamformers)

    stored = miso.Beamformers([own(h, 100) for h in H], AXES)
    study = sweep(H, 20, {"own": own, "stored": stored})
    miso.score(miso.broadcast_channel(H[0], 100), own(H[0], 100), node_limit=1)
    assert (
        caplog.text.count("far better")
        == caplog.text.count(words or "far better")
        == 3 * bool(words)
    )
    assert column(study, "own") == pytest.approx(column(study, "stored"))


def test_a_transposed_matrix_is_refused_with_rate_splitting():
    study = sweep(rayleigh(0, 1, 2, 4), 10, lambda H, power: H.T, rate_splitting=True)
    assert "has shape (4, 2)" in study.dataframe().message[0]


def test_a_run_stops_when_another_has_changed_its_method():
    def new(H, power):
        return 0.1 * np.eye(3)

    def old(H, power):
        if len(miso.SweepResults("s.db").dataframe()) == 1:
            miso.sweep(rayleigh(0, 4, 3, 3), 0, {"f": new, "mf": "mf"}, store="s.db", workers=0)
        return 0.5 * np.eye(3)

    with pytest.raises(miso.InputError, match="Another run on s.db has changed the method 'f'"):
        sweep(H, 0, {"f": old})
    assert abs(miso.SweepResults("s.db").export(method="f")["beamformers"]).max() == pytest.approx(
        0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.csv", "a.png", "a.pdf", "a.npz", "a.mat"])
def test_a_full_disk_leaves_the_earlier_file_whole(name):
    resource = pytest.importorskip("resource", reason="only POSIX can limit the size of a file")
    study = sweep(rayleigh(0, 30, 2, 2), [0, 10], "mf")
    writers = {"csv": study.to_csv, "png": study.plot, "pdf": study.plot}
    write = writers.get(name[2:], partial(study.export, method="mf"))
    write(name)
    before, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(miso.InputError, match="Cannot write"):
            write(name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert Path(name).read_bytes() == before and sorted(os.listdir()) == [name, "s.db"]


@pytest.mark.parametrize("place", ["my-packages/own_net", "site-packages/own_net", "code/turtle"])
def test_an_edited_function_is_another_one_wherever_it_lies(place, monkeypatch):
    path = Path(f"{place}.py").resolve()
    path.parent.mkdir()
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    path.write_text("def f(H, power):\n    return H + power\n")
    module = importlib.import_module(path.stem)
    first = fingerprint(module.f)
    path.write_text("def f(H, power):\n    return H * power  # edited\n")
    not_reloaded = fingerprint(module.f)
    edited = fingerprint(importlib.reload(module).f)
    del sys.modules[path.stem]
    assert edited not in (first, not_reloaded)


def test_failures_are_explained_and_their_cause_can_be_mended(caplog):
    study = sweep(H[:2], 10, model=lambda H, power: miso.broadcast_channel(H, -power))
    assert "2 solves of 'misobb' failed" in caplog.text and "not negative" in caplog.text
    assert "not negative" in str(study)
    assert sweep(H[2:], 10, model=miso.broadcast_channel).summary().counted[0] == 2


@pytest.mark.slow
def test_a_kill_during_a_chunk_loses_nothing_that_was_reported():
    flags = "--rayleigh 20000 --users 3 --antennas 3 --power-db 10 --backend native --out s.db"
    command = [sys.executable, "-m", "pyomo_miso", "sweep", *flags.split(), "--workers", "1"]
    said = ""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as run:
        while not re.search(r"\d{3}/20000", said) and (more := run.stderr.read1()):
            said += more.decode(errors="ignore")
        run.kill()
    reported = max(map(int, re.findall(r"(\d+)/20000", said)))
    labels = miso.SweepResults("s.db").export()
    done = np.flatnonzero(labels["status"][:, 0] == "optimal")
    assert 100 <= reported <= len(done) < 20000
    channels = miso.rayleigh_channels(20000, 3, 3)
    again = miso.optima([channels[n] for n in done], 10, workers=0, progress=False)
    assert np.array_equal(labels["beamformers"][done, 0], again.beamformers)


def test_the_methods_of_beamformers_take_the_arguments_of_both_releases():
    beams = miso.Beamformers(H, AXES, rescale=True)
    beams.check(4, 1, (3, 1, 3))
    for own, total in ((beams.at(0, 0, 2.0, "ic"), 6), (beams.at(0, 0, 2.0, kind="ic"), 6)):
        assert (abs(own) ** 2).sum() == pytest.approx(total)
    assert (abs(beams.at(0, 0, 2.0, network=None)) ** 2).sum() == pytest.approx(2)


def test_a_function_in_a_submodule_counts():
    package, module = types.ModuleType("own_nets"), types.ModuleType("own_nets.linear")
    package.linear, module.own_nets = module, package

    def method(H, power):
        return package.linear.own_nets.linear.beams(H)

    digests = []
    for module.beams in (np.conj, np.real, np.conj):
        digests.append(fingerprint(method))
    assert digests[0] == digests[2] != digests[1]


@pytest.mark.parametrize("size", [1e-170, 1e170])
def test_beams_of_any_size_are_rescaled(size):
    methods = {"plain": lambda H, power: H.conj(), "far": lambda H, power: size * H.conj()}
    study = sweep(H, 0, methods, rescale=True)
    assert column(study, "far") == pytest.approx(column(study, "plain"))


def test_a_module_that_a_function_imports_itself_counts(tmp_path, monkeypatch):
    def method(H, power):
        import scipy.linalg
        from lazy_nets import linear

        return linear.beams(scipy.linalg.pinv(H))

    (tmp_path / "lazy_nets").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    digests = []
    for text in ("beams = abs", "beams = sum", "beams = abs"):
        Path("lazy_nets/linear.py").write_text(text)
        digests.append(fingerprint(method))
    assert digests[0] == digests[2] != digests[1] and "lazy_nets" not in sys.modules


def test_a_module_that_is_passed_around_counts():
    settings = types.ModuleType("own_settings")

    def helper(H, own):
        return own.scale * H

    digests = []
    for settings.scale in (1, 2, 1):
        digests.append(fingerprint(lambda H, power: helper(H, settings)))
    assert digests[0] == digests[2] != digests[1]


def test_a_module_that_was_edited_after_its_import_is_refused(tmp_path, monkeypatch):
    def method(H, power):
        import edited_net

        return edited_net.beams(H)

    monkeypatch.syspath_prepend(tmp_path)
    Path("edited_net.py").write_text("def beams(H):\n    return H\n")
    importlib.invalidate_caches()
    before = fingerprint(method)
    assert method(1, 1) == 1 and fingerprint(method) == before
    Path("edited_net.py").write_text("def beams(H):\n    return 2 * H\n")
    with pytest.raises(miso.InputError, match="importlib.reload on edited_net"):
        fingerprint(method)
    del sys.modules["edited_net"]


def test_a_compiled_helper_is_known_by_its_source():
    assert fingerprint(numba.njit(column)) == fingerprint(numba.njit(column))
