"""Surfaces in baselines, scores, batches, sweeps, labels and on the command line."""

import json
import shutil

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from tests.support import DATA
from tests.support.reference import rayleigh, solve

H, R, G = rayleigh(0, 2, 2, 3), rayleigh(1, 2, 2, 4), rayleigh(2, 2, 4, 3)
C = R[..., None] * G[:, None]
QUIET = {"workers": 0, "progress": False}


def sum_rate(H, C, beams, phases):
    heard = abs((H + phases @ C) @ beams.T) ** 2
    return np.log2((1 + heard.sum(1)) / (1 + heard.sum(1) - heard.diagonal())).sum()


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize("levels", [None, 2, 4])
def test_the_baselines_are_feasible_and_in_order(levels):
    model = miso.broadcast_channel(H[0], 2, cascade=C[0], phase_levels=levels)
    values = []
    for baseline in (miso.random_phases, miso.alternating_optimization):
        found = baseline(H[0], 2, C[0], phase_levels=levels)
        assert found.value == pytest.approx(sum_rate(H[0], C[0], found.beamformers, found.phases))
        scored = miso.score(model, found, node_limit=50)
        assert scored.feasible and scored.value == pytest.approx(found.value)
        values.append(found.value)
    assert values[0] + 0.1 < values[1] <= scored.best + 1e-9 <= scored.bound


def test_alternating_optimization_aligns_the_paths_of_one_user():
    paths = rayleigh(0, 9) / 9
    found = miso.alternating_optimization([paths[:1]], 1, paths[None, 1:, None], tol=1e-12)
    assert found.value == pytest.approx(np.log2(1 + abs(paths).sum() ** 2))


@pytest.mark.slow
def test_a_score_judges_the_phases():
    model = miso.broadcast_channel(H[0], 2, cascade=C[0], phase_levels=2, alpha=np.inf)
    beams = miso.matched_filter(H[0], 2).beamformers
    scored = miso.score(model, beams, phases=[1, -1, -1, 1])
    assert scored.feasible and scored.value == pytest.approx(scored.rates.min(), rel=1e-6)
    assert scored.rates.sum() == pytest.approx(
        sum_rate(H[0], C[0], beams, np.array([1, -1, -1, 1]))
    )
    assert list(miso.score(model, beams, phases=[1, 1, 1, 1j]).violations) == [
        "the levels of phases"
    ]
    assert list(miso.score(model, beams, phases=[1, 1, 1, 2]).violations) == [
        "the modulus of phases"
    ]
    with pytest.raises(miso.InputError, match="give their phases"):
        miso.score(model, beams)
    with pytest.raises(miso.InputError, match="has no surface"):
        miso.score(miso.broadcast_channel(H[0], 2), beams, phases=[1])


def test_a_batch_has_the_phases_of_its_values():
    found = miso.optima(H, 2, cascade=C, phase_levels=2, **QUIET)
    assert (found.status == "optimal").all() and set(found.phases.ravel()) <= {1, -1}
    values = list(map(sum_rate, H, C, found.beamformers, found.phases))
    assert found.value == pytest.approx(values)
    own = np.einsum(
        "skn,skn->sk", H + np.einsum("sm,skmn->skn", found.phases, C), found.beamformers
    )
    assert own.imag == pytest.approx(0, abs=1e-9) and (own.real >= 0).all()


def mine(H, power, cascade):
    phases = np.ones(cascade.shape[1])
    return miso.zero_forcing(H + phases @ cascade, power).beamformers, phases


@pytest.mark.slow
def test_a_study_is_stored_verified_and_exported(tmp_path):
    methods = ["misobb", "alternating", "random_phases", "no_surface", mine]
    given = {"cascade": C, "phase_levels": 2, "over": {"elements": [2, 4]}} | QUIET
    study = miso.sweep(H, [3], methods, store=tmp_path / "s.db", certificates=True, **given)
    table = study.dataframe().set_index(["method", "elements", "sample"]).sort_index()
    assert set(table.status) == {"optimal", "feasible"}
    assert table.value["no_surface", 4, 1] == pytest.approx(miso.wmmse(H[1], 10**0.3).value)
    assert table.value["mine", 2, 0] == pytest.approx(
        sum_rate(H[0], C[0, :, :2], *mine(H[0], 10**0.3, C[0, :, :2]))
    )
    assert study.verify(H, cascade=C) and not study.verify(H, cascade=2 * C)

    labels = study.export(tmp_path / "labels.npz", at={"elements": 4})
    assert labels["version"] == 2 and labels["phases"].shape == (2, 1, 4)
    stored = miso.Beamformers(tmp_path / "labels.npz", "sample,power,user,antenna")
    again = miso.sweep(H, [3], stored, store=tmp_path / "t.db", cascade=C, phase_levels=2, **QUIET)
    assert again.dataframe().value.tolist() == pytest.approx(labels["value"].ravel())
    with pytest.raises(miso.InputError, match="other data"):
        miso.sweep(H, [3], store=tmp_path / "s.db", **given | {"cascade": 2 * C})


@pytest.mark.parametrize(
    "methods, cascade, words",
    [
        ("wmmse", C, "cannot choose the phases"),
        ("alternating", None, "give its cascade"),
        ("misobb", C[0], r"\[sample, user, element, antenna\]"),
        ("misobb", C[:1], "1 sample x"),
        (miso.Beamformers(H, "sample,user,antenna"), C, "need phases"),
    ],
)
def test_a_sweep_refuses(methods, cascade, words, tmp_path):
    with pytest.raises(miso.InputError, match=words):
        miso.sweep(H, [0], methods, store=tmp_path / "s.db", cascade=cascade, **QUIET)


def test_a_stored_study_of_format_4_opens_and_grows(tmp_path):
    study = miso.SweepResults(shutil.copy(DATA / "sweep-4.db", tmp_path))
    assert study.verify(H, cascade=C) and study.export()["phases"].shape == (2, 1, 4)
    before, methods = study.dataframe(), ["misobb", "alternating", "no_surface"]
    miso.sweep(H, [0], methods, store=study.path, cascade=C, phase_levels=2, **QUIET)
    assert study.dataframe().query("method != 'no_surface'").reset_index(drop=True).equals(before)


@pytest.mark.slow
@pytest.mark.parametrize(
    "surface",
    [
        "--cascade C",
        "--cascade T.npy --cascade-axes antenna,element,user,sample",
        "--station-to-surface all.npz:G --surface-to-user R",
    ],
)
def test_the_command_line(surface, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("all.npz", H=H, C=C, R=R, G=G)
    np.save("T.npy", C.T)
    flags = f"all.npz --variable H --axes sample,user,antenna --power 2 --phase-levels 2 {surface}"
    assert main(f"solve {flags} --sample 1 --json --out o.npz --certificate p.npz".split()) == 0
    value = json.loads(capsys.readouterr().out)["value"]
    model = miso.broadcast_channel(H[1], 2, cascade=C[1], phase_levels=2)
    assert value == pytest.approx(solve(model).problem.lower_bound)
    saved = np.load("o.npz")
    assert sum_rate(H[1], C[1], saved["beamformers"], saved["phases"]) == pytest.approx(value)
    assert main(f"verify p.npz --against {flags} --sample 1".split()) == 0
    assert main(f"verify p.npz --against {flags} --sample 0".split()) == 1
    assert main(f"sweep {flags} --out s.db --workers 0 --quiet".split()) == 0
    assert miso.SweepResults("s.db").export()["value"][1] == pytest.approx(value)


@pytest.mark.parametrize(
    "surface, words",
    [
        ("--surface-to-user R", "Give either"),
        ("--cascade R", "--cascade-axes"),
        ("--station-to-surface R --surface-to-user R", "needs 3 on its antenna axis"),
        ("--cascade C --fully-connected", "needs --station-to-surface"),
        ("--cascade C --chains 2", "chains cannot stand beside a surface"),
        ("--cascade C --conjugate surface-to-user", "name some of: direct, cascade"),
        ("--phase-levels 2", "phase_levels"),
    ],
)
def test_the_command_line_refuses(surface, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("all.npz", H=H, C=C, R=R, G=G)
    flags = f"all.npz --variable H --axes sample,user,antenna --power 2 --sample 0 {surface}"
    assert main(f"solve {flags}".split()) == 2
    assert words in capsys.readouterr().err
