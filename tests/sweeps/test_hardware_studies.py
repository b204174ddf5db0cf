"""Each kind of surface and hybrid array in batches, sweeps, labels and on the command line."""

import itertools
import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from tests.support import DATA
from tests.support.reference import rayleigh

H, R, G = rayleigh(0, 1, 2, 3), rayleigh(1, 1, 2, 2), rayleigh(2, 1, 2, 3)
H2, G2 = rayleigh(3, 1, 2, 2, 3), rayleigh(4, 1, 2, 2, 3)
QUIET = {"workers": 0, "progress": False}
BRIEF = {"options": {"node_limit": 2}} | QUIET
FEEDS = np.array([[1, 0], [1, 0], [0, 2**0.5]]) / 2**0.5
ONE = "--variable H --axes sample,user,antenna"
HOPS = f"{ONE} --station-to-surface G --surface-to-user R"
TWO = "--variable H2 --axes sample,transmitter,user,antenna --station-to-surface G2"
TWO += " --surface-to-user R"
OF_TWO = {"axes": "sample,transmitter,user,antenna", "hops": (R, G2)}

KINDS = {  # the flags, the keywords, and the amplitudes [user, stream] for phases t and beams v
    "pairs": (
        TWO,
        OF_TWO,
        lambda t, v: np.einsum("jkn,jn->kj", H2[0] + R[0] * t @ G2[0], v),
    ),
    "cell-free": (
        f"{TWO} --serving all",
        OF_TWO | {"serving": "all"},
        lambda t, v: np.hstack(H2[0] + R[0] * t @ G2[0]) @ v.T,
    ),
    "star": (
        f"{HOPS} --sides 1,0",
        {"cascade": R[..., None] * G[:, None], "sides": [1, 0]},
        lambda t, v: (H[0] + R[0] * t[::-1] @ G[0]) @ v.T,
    ),
    "absorbing": (
        f"{HOPS} --absorbing",
        {"hops": (R, G), "absorbing": True},
        lambda t, v: (H[0] + R[0] * t @ G[0]) @ v.T,
    ),
    "connected": (
        f"{HOPS} --fully-connected --symmetric",
        {"hops": (R, G), "fully_connected": True, "symmetric": True},
        lambda t, v: (H[0] + R[0] @ t @ G[0]) @ v.T,
    ),
    "subarrays": (f"{ONE} --chains 2", {"chains": 2}, lambda t, v: H[0] * t @ FEEDS @ v.T),
    "connected array": (
        f"{ONE} --chains 2 --fully-connected",
        {"chains": 2, "fully_connected": True},
        lambda t, v: H[0] @ t @ v.T,
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("all.npz", H=H, R=R, G=G, H2=H2, G2=G2)


def sum_rate(amplitudes):
    heard = abs(amplitudes) ** 2
    return np.log2((1 + heard.sum(1)) / (1 + heard.sum(1) - heard.diagonal())).sum()


def format_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.slow_except(every=4)
@pytest.mark.parametrize("kind", KINDS)
def test_a_study_is_verified_and_its_labels_have_their_values(kind):
    flags, keywords, amplitudes = KINDS[kind]
    direct = H2 if "axes" in keywords else H
    methods = ["misobb", "random_phases", "phased_zf" if "chains" in keywords else "alternating"]
    study = miso.sweep(direct, [0], methods, store="s.db", certificates=True, **keywords, **BRIEF)
    assert format_of("s.db") == 6
    assert study.verify()
    bound = study.export()["bound"].item()
    for method in methods:
        labels = study.export("labels.mat", method)
        found = amplitudes(labels["phases"][0, 0], labels["beamformers"][0, 0])
        assert labels["value"].item() == pytest.approx(sum_rate(found)) and sum_rate(found) <= bound
        assert found.diagonal() == pytest.approx(abs(found.diagonal()))
    assert labels["version"] == (2 if kind in ("pairs", "cell-free", "absorbing") else 4)

    stored = miso.Beamformers("labels.mat", labels["axes"])
    again = miso.sweep(direct, [0], stored, store="t.db", **keywords, **QUIET).dataframe()
    assert again.status[0] == "feasible" and again.value[0] == pytest.approx(sum_rate(found))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_command_line_saves_and_proves_its_point(kind, capsys):
    flags, _, amplitudes = KINDS[kind]
    flags = f"all.npz {flags} --power 1 --antenna-power 0.3"
    main(f"solve {flags} --node-limit 2 --json --out o.npz --certificate p.npz".split())
    report, saved = json.loads(capsys.readouterr().out), np.load("o.npz")
    found = amplitudes(saved["phases"], saved["beamformers"])
    assert report["value"] == pytest.approx(sum_rate(found))
    shown = np.array(report.get("amplitudes", 1)) * np.exp(1j * np.array(report["angles"]))
    assert shown == pytest.approx(saved["phases"])
    assert main(f"verify p.npz --against {flags}".split()) == 0
    assert main(f"verify p.npz --against {flags} --antenna-power 0.4".split()) == 1


def test_a_batch_of_hybrid_arrays_agrees_with_enumeration():
    found = miso.optima(H[:, :1], 2, chains=2, phase_levels=2, **QUIET)
    signs = np.array(list(itertools.product([1, -1], repeat=3)))
    gain = (abs(H[0, 0] * signs @ FEEDS) ** 2).sum(1).max()
    assert found.value == pytest.approx([np.log2(1 + 2 * gain)])
    assert found.beamformers.shape == (1, 1, 2) and found.phases.shape == (1, 3)


def test_rescaling_goes_by_the_power_on_the_antennas():
    F, v = np.array([[1, 1], [1, 1j], [-1, 1]]), rayleigh(5, 2, 2)
    methods = {
        "function": lambda H, power: (v, F),
        "stored": miso.Beamformers(v, "user,chain", phases=F),
    }
    keywords = {"chains": 2, "fully_connected": True, "rescale": True}
    table = miso.sweep(H, [0], methods, store="s.db", **keywords, **QUIET).dataframe()
    expected = sum_rate(H[0] @ F @ v.T / np.linalg.norm(F @ v.T))
    assert set(table.status) == {"feasible"} and list(table.value) == pytest.approx([expected] * 2)


def test_a_function_gets_the_hops_as_the_axes_cut_them():
    def mirror(H, power, hops):
        return miso.matched_filter(H, power).beamformers, np.eye(len(hops[1]))[::-1]

    given = {"hops": (R, G), "fully_connected": True, "over": {"elements": [1], "antennas": [2]}}
    table = miso.sweep(H, [0], [mirror, "no_surface"], store="s.db", **given, **QUIET).dataframe()
    values, D = table.set_index("method").value, H[0, :, :2]
    beams = miso.matched_filter(D, 1).beamformers
    assert values["mirror"] == pytest.approx(sum_rate((D + R[0, :, :1] @ G[0, :1, :2]) @ beams.T))
    assert values["no_surface"] == pytest.approx(miso.wmmse(D, 1).value)


def two_surfaces(H, power, cascade):
    m = pyo.ConcreteModel()
    m.Q, m.near, m.far = miso.Covariance(antennas=3), miso.Phases(1, 2), miso.Phases(1, 2)
    h = H[0] + m.near @ cascade[0, :1] + m.far @ cascade[0, 1:]
    m.power = pyo.Constraint(expr=m.Q.trace() <= power)
    m.rate = pyo.Objective(expr=miso.log2(1 + m.Q.gain(h)), sense=pyo.maximize)
    return m


def test_the_phases_of_several_surfaces_are_stored_as_one_vector():
    def by_name(H, power, cascade):
        return [1, 0, 0], {"far": [-1], "near": [1]}

    C = R[..., None] * G[:, None]
    given = {"cascade": C, "model": two_surfaces, "certificates": True}
    study = miso.sweep(H, [0], ["misobb", by_name], store="s.db", **given, **QUIET)
    assert study.verify(model=two_surfaces)
    assert study.export(method="by_name")["phases"].tolist() == [[[1, -1]]]
    labels = study.export()
    gain = np.linalg.norm(H[0, 0] + labels["phases"][0, 0] @ C[0, 0]) ** 2
    assert labels["value"].item() == pytest.approx(np.log2(1 + gain))


def test_a_study_from_flags_keeps_its_hops_only_if_it_connects_them():
    line = f"sweep all.npz {HOPS} --power 1 --certificates --node-limit 1 --workers 0 --quiet"
    main(f"{line} --out a.db".split())
    main(f"{line} --out b.db --over group_size=1,2".split())
    assert (format_of("a.db"), format_of("b.db")) == (5, 6)
    for path in ("a.db", "b.db"):
        assert main(f"verify {path} --against all.npz {HOPS}".split()) == 0
        assert miso.SweepResults(path).verify(H, hops=(R, G))
    assert not miso.SweepResults("b.db").verify(H, hops=(2 * R, G / 2))
    assert "two hops" in str(miso.SweepResults("b.db").verify(H, cascade=R[..., None] * G))


def test_a_stored_study_of_format_6_opens_and_grows():
    study = miso.SweepResults(shutil.copy(DATA / "sweep-6.db", "s.db"))
    assert study.verify(H, hops=(R, G)) and study.export()["phases"].shape == (1, 1, 2, 2)
    before = study.dataframe()
    miso.sweep(H, [0], "no_surface", store="s.db", **KINDS["connected"][1], **QUIET)
    assert study.dataframe().query("method != 'no_surface'").reset_index(drop=True).equals(before)


@pytest.mark.parametrize(
    "method, keywords, words",
    [
        ("zf", {"chains": 2}, "phases of a hybrid array. Its baselines are .*phased_zf"),
        ("no_surface", {"chains": 2}, "no_surface is for a surface"),
        ("phased_zf", {"hops": (R, G)}, "give its chains"),
        ("no_surface", {"hops": (R, G), "antenna_power": 1}, "cannot honour antenna_power"),
        ("misobb", {"hops": (G, R)}, "but the second of the hops has"),
        ("misobb", {"hops": (R, G[:, :1])}, "different numbers of elements"),
        ("misobb", {"hops": (R, G[0])}, r"must be \[sample, element, antenna\]"),
        ("misobb", {"hops": R}, "the pair"),
        ("misobb", {"hops": (R, G), "cascade": R[..., None] * G}, "either"),
        (miso.Beamformers(R, "sample,user,chain"), {"chains": 2}, "need phases"),
        (miso.Beamformers(R, "sample,user,chain", phases=[1, 1]), {"chains": 2}, r"power,\) 3"),
    ],
)
def test_a_sweep_refuses(method, keywords, words):
    with pytest.raises(miso.InputError, match=words):
        miso.sweep(H, [0], method, store="s.db", **keywords, **QUIET)
