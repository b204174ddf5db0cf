"""Studies, labels and commands for users with several antennas."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from pyomo_miso.sweeps.store import as_blob, from_blob
from tests.support import DATA
from tests.support.reference import rayleigh

DRAWN = miso.rayleigh_channels(2, users=2, antennas=3, receive=2)
H = np.array(list(DRAWN))
V = rayleigh(1, 2, 2, 3, 2) / 8  # [sample, user, antenna, stream], within a power of 1
AXES = "sample,user,receive,antenna"
LOOSE = {"rel_gap": 0.2}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sweep(samples, methods=None, store="study.db", powers=(0,), **keywords):
    keywords = {"options": LOOSE, "workers": 0, "progress": False} | keywords
    return miso.sweep(samples, powers, methods, store=store, **keywords)


def rows(study, method):
    table = study.dataframe()
    return table[table.method == method]


def heard(H, V):
    """Return each user's H V, and the covariance of all that it receives, at a noise of 1."""
    H = np.broadcast_to(H, (len(V), *H.shape[-3:]))  # [sender, user, receive, antenna]
    for k in range(len(V)):
        parts = [H[j, k] @ V[j] for j in range(len(V))]
        yield parts[k], np.eye(H.shape[2]) + sum(part @ part.conj().T for part in parts)


def rates(H, V):
    det = np.linalg.det
    return np.log2([(det(J) / det(J - A @ A.conj().T)).real for A, J in heard(H, V)])


def sum_rates(H, V):
    return pytest.approx([rates(*pair).sum() for pair in zip(H, V, strict=True)], rel=1e-6)


def check_labels(H, value, V, U):
    assert value == pytest.approx(rates(H, V).sum(), rel=1e-6)
    assert U == pytest.approx(np.array([np.linalg.solve(J, A) for A, J in heard(H, V)]), abs=1e-7)


def printed(H, power):
    m = pyo.ConcreteModel()
    m.V = miso.Precoder(range(2), antennas=3, streams=2)
    m.power = pyo.Constraint(expr=m.V[0].trace() + m.V[1].trace() <= power)
    total = 0
    for k in range(2):
        noise = np.eye(2) + m.V[1 - k].received(H[k])
        total += miso.log_det(noise + m.V[k].received(H[k])) - miso.log_det(noise)
    m.objective = pyo.Objective(expr=total / np.log(2), sense=pyo.maximize)
    return m


def run(line):
    return main(line.split())


@pytest.mark.parametrize("model", [None, printed, miso.broadcast_channel])
def test_own_precoders_are_scored_and_exported(model):
    methods = {
        "saved": miso.Beamformers(V.swapaxes(2, 3), "sample,user,stream,antenna"),
        "one": miso.Beamformers(V[..., 0], "sample,user,antenna"),
        "ragged": lambda H, power: [V[0, 0], V[0, 1, :, 0]],
        "silent": lambda H, power: 0 * V[0],
        "baseline": miso.wmmse,
    }
    study = sweep(DRAWN, methods, model=model)
    assert rows(study, "saved").value.tolist() == sum_rates(H, V)
    assert rows(study, "one").value.tolist() == sum_rates(H, V[..., :1])
    assert rows(study, "ragged").value.tolist() == sum_rates(H, [V[0] * [[[1, 1]], [[1, 0]]]] * 2)
    for method in methods:
        labels = study.export(method=method)
        assert (labels["axes"], labels["version"]) == ("sample,power,user,antenna,stream", 3)
        assert labels["beamformers"].shape == (2, 1, 2, 3, 2)
        check_labels(H[1], *(labels[name][1, 0] for name in ("value", "beamformers", "combiners")))


def test_precoders_that_do_not_fit_never_count():
    methods = {"wide": lambda H, p: V[0], "rows": lambda H, p: V[0].swapaxes(1, 2)}
    study = sweep(DRAWN, methods, streams=[2, 1])
    assert rows(study, "wide").message.str.startswith("breaks streams[1]").all()
    assert rows(study, "rows").message.str.contains(r"must be \[user, antenna, stream").all()
    blind = sweep(DRAWN, methods, "blind.db", model=lambda H, p: miso.broadcast_channel(H, p))
    assert rows(blind, "wide").message.str.contains("axes='user,receive,antenna'").all()


def test_labels_are_as_wide_as_the_widest_sample():
    def growing(own, power):
        if own[0, 0, 0] == H[0, 0, 0, 0]:
            return V[0]
        return np.concatenate([V[1], np.eye(3)[[0, 1], :, None] / 8], 2)

    labels = sweep(DRAWN, growing).export(method="growing")
    assert labels["beamformers"].any(3).sum(3).ravel().tolist() == [2, 2, 3, 3]
    assert labels["value"].ravel().tolist() == sum_rates(H, labels["beamformers"][:, 0])


@pytest.mark.parametrize("serving", [[1, 0], "all"])
def test_rescaling_knows_the_transmitters(serving):
    cells = miso.rayleigh_channels(1, 2, 3, receive=2, transmitters=2)
    given = V[0] if serving != "all" else np.concatenate([V[0], V[1] / 2], 1)
    methods = {"own": lambda H, p: given, "saved": miso.Beamformers(given, "user,antenna,stream")}
    study = sweep(cells, methods, serving=serving, rescale=True)
    for method in methods:
        spent = abs(study.export(method=method)["beamformers"][0, 0]) ** 2
        assert (spent[:, :3].sum() if serving == "all" else spent.sum((1, 2))) == pytest.approx(1)


def test_a_study_grows_along_its_receive_antennas():
    noise = [[1, 4], [1, 4]]
    first = sweep(DRAWN, "mf", over={"receive": [1]}, noise=noise).dataframe()
    table = sweep(H, "mf", over={"receive": [1, 2]}, noise=noise, axes=AXES).dataframe()
    assert table[table.receive == 1].seconds.tolist() == first.seconds.tolist()
    assert first.value.tolist() == pytest.approx([miso.matched_filter(h[:, 0], 1).value for h in H])
    labels = miso.SweepResults("study.db").export(method="mf", at={"receive": 2})
    assert labels["value"].ravel().tolist() == sum_rates(
        H / [[1], [2]], labels["beamformers"][:, 0]
    )


def test_receive_antennas_are_never_resumed_as_carriers():
    assert str(sweep(DRAWN, "mf", over={"users": [1]})).startswith("MIMO sum rate")
    with pytest.raises(miso.InputError, match=r"other inputs: model was .*mimo"):
        sweep(H, "mf", over={"users": [2]}, axes="sample,user,carrier,antenna")


@pytest.mark.parametrize(
    ("samples", "keywords", "message"),
    [
        (DRAWN, {"methods": "pricing"}, "pricing is only"),
        (DRAWN, {"alpha": 1}, "no bound for alpha"),
        (DRAWN, {"methods": "bd", "streams": 2}, "bd does not apply"),
        (DRAWN, {"methods": "dpc", "antenna_power": 1}, "dpc is the"),
        (DRAWN, {"methods": "alternating"}, "alternating is for a surface"),
        (DRAWN, {"cascade": np.ones((2, 2, 4, 3))}, "no receive axis"),
        (DRAWN, {"over": {"receive": [3]}}, "fewer than the 3 receive antennas"),
        (DRAWN, {"methods": miso.Beamformers(V, "sample,user,stream,antenna")}, "antenna, stream"),
        (DRAWN, {"methods": miso.Beamformers(V, "sample,user,antenna,carrier")}, "order of the"),
        (H[:, :, 0], {"methods": miso.Beamformers(V, "sample,user,antenna,stream")}, "receive"),
        (H[:, :, 0], {"streams": 1}, "no axis receive"),
    ],
)
def test_a_sweep_refuses(samples, keywords, message):
    with pytest.raises(miso.InputError, match=message):
        sweep(samples, **keywords)


@pytest.mark.parametrize(
    ("keywords", "baselines"),
    [
        ({}, ["wmmse", "bd", "dpc"]),
        ({"over": {"streams": [1, 2]}}, ["wmmse", "dpc"]),
        ({"antenna_power": 1}, []),
    ],
)
def test_default_baselines_that_do_not_apply_are_left_out(keywords, baselines):
    study = sweep(H[:1], axes=AXES, options={"rel_gap": 10}, **keywords)
    assert list(study.inputs["methods"]) == ["misobb", *baselines]
    assert "failed" not in study.dataframe().status.tolist()


def test_solved_labels_have_their_value_and_combiners():
    found = miso.optima(H, 1, axes=AXES, streams=[1, 2], backend="scs", workers=0, **LOOSE)
    assert (found.status == "optimal").all() and not found.precoders[:, 0, :, 1].any()
    for arrays in zip(H, found.value, found.precoders, found.combiners, strict=True):
        check_labels(*arrays)


def test_solved_labels_of_one_receive_antenna_are_those_of_beams():
    quiet = {"backend": "scs", "workers": 0, "progress": False}
    found = miso.optima(H[:1, :, :1], 1, axes=AXES, **quiet)
    assert found.beamformers.shape == (1, 2, 3, 1) and found.status == "optimal"
    assert found.value == pytest.approx(miso.optima(H[:1, :, 0], 1, **quiet).value, abs=2e-3)


def test_solved_open_gap_is_no_optimum_until_a_rerun_closes_it():
    one = miso.read_channels(H[:1], AXES)
    study = sweep(one, ["misobb", "mf"], options={"node_limit": 1, "rel_gap": 1e-6})
    optimum, rival = study.summary().itertuples()
    assert (optimum.counted, optimum.left_out, rival.open) == (0, "1 unfinished", 1)
    assert study.export()["status"] == "unfinished"
    labels = sweep(one, "misobb", certificates=True).export()
    assert labels["status"] == "optimal" and study.verify(one)
    check_labels(H[0], *(labels[name][0, 0] for name in ("value", "beamformers", "combiners")))


def test_solved_study_of_an_own_model_is_verified():
    study = sweep(1, ["misobb"], model=lambda n, p: printed(H[n], p), certificates=True)
    assert study.verify(model=lambda n, p: printed(H[n], p))
    labels = study.export()
    check_labels(H[0], *(labels[name][0, 0] for name in ("value", "beamformers", "combiners")))


def test_a_stored_study_of_format_5_opens_and_grows():
    study = miso.SweepResults(shutil.copy(DATA / "sweep-5.db", "study.db"))
    before = study.dataframe()
    assert study.verify(DRAWN) and study.export()["combiners"].shape == (1, 1, 2, 2, 2)
    as_carriers = miso.read_channels(H, "sample,user,carrier,antenna")
    assert "it has a receive axis" in study.verify(as_carriers).message
    after = sweep(H[:1], [*study.inputs["methods"], "mf"], axes=AXES).dataframe()
    assert after[after.method != "mf"].seconds.tolist() == before.seconds.tolist()


@pytest.mark.parametrize("edit", [lambda U: None, lambda U: U.conj(), lambda U: U[..., :1]])
def test_verification_checks_the_combiners(edit):
    study = miso.SweepResults(shutil.copy(DATA / "sweep-5.db", "study.db"))
    with closing(sqlite3.connect("study.db")) as file, file:
        (blob,) = file.execute("SELECT combiners FROM solves WHERE method = 'wmmse'").fetchone()
        edited = edit(from_blob(blob))
        blob = None if edited is None else as_blob(edited)
        file.execute("UPDATE solves SET combiners = ? WHERE method = 'wmmse'", [blob])
    verdict = study.verify()
    assert not verdict and "combiners" in verdict.message


@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_solved_file_is_saved_and_scored_again(suffix, capsys):
    np.save("H.npy", H[0].T)
    problem = "H.npy --axes antenna,receive,user --power 1 --streams 1"
    assert run(f"solve {problem} --rel-gap 0.2 --json --out V.{suffix}") == 0
    report = json.loads(capsys.readouterr().out)
    V, U = (miso.read_array(f"V.{suffix}", name) for name in ("beamformers", "combiners"))
    check_labels(H[0], report["value"], V, U)
    assert report["rates"] == pytest.approx(rates(H[0], V), abs=1e-6)
    assert report["streams"] == V.any(1).sum(1).tolist()
    assert miso.read_array(f"V.{suffix}", "version") == 3
    saved = f"--beamformers V.{suffix} --beam-axes user,antenna,stream"
    assert run(f"sweep {problem} --methods bd {saved} --workers 0 --out s.db") == 0
    assert rows(miso.SweepResults("s.db"), "V").value.item() == pytest.approx(report["value"])


def test_solved_cells_and_their_certificate(capsys):
    np.save("H.npy", H)
    problem = "H.npy --axes transmitter,user,receive,antenna --serving 1,0 --power 0.1"
    assert run(f"solve {problem} --rel-gap 0.2 --certificate proof.npz") == 0
    text = capsys.readouterr().out
    assert "2 users x 2 receive antennas x 3 antennas" in text and "streams" in text
    assert run(f"verify proof.npz --against {problem}") == 0
    assert run(f"verify proof.npz --against {problem.replace('1,0', '0,1')}") == 1


def test_solved_draws_go_through_all_commands():
    draws = "--rayleigh 1 --users 2 --antennas 3 --over receive=1,2 --power-db 0 --rel-gap 0.2"
    assert run(f"sweep {draws} --workers 0 --certificates --out s.db") == 0
    assert list(miso.SweepResults("s.db").inputs["methods"]) == ["misobb", "wmmse", "bd", "dpc"]
    np.save("H.npy", H)
    assert run(f"verify s.db --against H.npy --axes {AXES}") == 0
    assert run("export s.db --at receive=2 --out labels.npz") == 0
    assert miso.read_array("labels.npz", "combiners").shape == (1, 1, 2, 2, 2)
