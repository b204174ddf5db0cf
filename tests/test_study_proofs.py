"""A study's certificates, and changes to its file that `verify` must notice."""

import shutil
import sqlite3
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import rayleigh

import pyomo_miso as miso
from pyomo_miso.cli.main import main

H = rayleigh(0, 2, 2, 2)
sweep = partial(miso.sweep, progress=False, workers=0, options={"backend": "native"})
FIRST = "sample = 0 AND power_db = 0"


@pytest.fixture(scope="module")
def honest(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "s.db"
    return sweep(H, [0, 10], ["misobb", "zf", "dpc"], store=path, certificates=True, noise=0.5)


def test_a_whole_study_holds_and_is_about_its_channels(honest, tmp_path, capsys):
    np.save(tmp_path / "H.npy", H)
    np.save(tmp_path / "other.npy", H.conj())
    assert main(["verify", str(honest.path)]) == 0
    assert "4 bounds are proved, and 12 values are confirmed" in capsys.readouterr().out
    against = ["verify", str(honest.path), "--axes", "sample,user,antenna", "--against"]
    assert main([*against, str(tmp_path / "H.npy")]) == 0
    assert main([*against, str(tmp_path / "other.npy")]) == 1
    assert main([*against, str(tmp_path / "H.npy"), "--noise", "2"]) == 2
    assert "SweepResults" in miso.verify(honest.path).message


def other(column, table="solves", method="AND method = 'misobb'"):
    return f"{column} = (SELECT {column} FROM {table} WHERE sample = 1 {method})"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (f"solves SET bound = bound - 1e-9 WHERE {FIRST}", "proves only"),
        (f"solves SET value = value + 1e-4 WHERE {FIRST} AND method = 'misobb'", "stored as"),
        (f"solves SET value = value - 1e-4 WHERE {FIRST} AND method = 'zf'", "stored as"),
        (f"solves SET value = value - 1e-4 WHERE {FIRST} AND method = 'dpc'", "stored as"),
        (f"solves SET status = 'optimal' WHERE {FIRST} AND method = 'zf'", "no certificate"),
        (f"solves SET status = 'capacity' WHERE {FIRST} AND method = 'zf'", "is none"),
        (f"solves SET sense = -1, bound = 0 WHERE {FIRST} AND method = 'misobb'", "sense"),
        (f"solves SET certificate = NULL WHERE {FIRST}", "no certificate"),
        (f"solves SET certificate = x'00' WHERE {FIRST}", "cannot be read"),
        (f"solves SET beamformers = x'00' WHERE {FIRST}", "on sample 0"),
        (f"solves SET {other('certificate')} WHERE {FIRST}", "another problem"),
        (f"samples SET {other('channel', 'samples', '')}", "another problem"),
        ("sweep SET inputs = replace(inputs, '0.5', '0.4')", "another problem"),
        ("sweep SET inputs = replace(inputs, 'bit/s', 'nat/s')", "its objective is not"),
        ("sweep SET inputs = json_set(inputs, '$.samples', 1)", "leave it out"),
        (f"solves SET status = 'infeasible' WHERE {FIRST} AND method = 'misobb'", "has a value"),
        (f"solves SET status = 'infeasible' WHERE {FIRST} AND method = 'zf'", "but is not"),
        ("solves SET value = value / 2, beamformers = NULL WHERE method = 'misobb'", "stored as"),
        ("solves SET power_db = 5 WHERE power_db = 10", "another problem"),
    ],
)
def test_a_changed_file_is_rejected(change, words, honest, tmp_path):
    path = shutil.copy(honest.path, tmp_path)
    with closing(sqlite3.connect(path)) as file, file:
        file.execute(f"UPDATE {change}")
    verdict = miso.SweepResults(path).verify()
    assert not verdict and words in verdict.message


def test_certificates_can_be_added_later_and_then_stay_on(tmp_path):
    call = partial(sweep, powers_db=10, store=tmp_path / "s")
    channels = rayleigh(1, 9, 3, 3)
    before = (study := call(channels[:8])).dataframe()
    assert "--certificates" in study.verify().message
    after = call(channels[:8], certificates=True).dataframe()
    assert (after.value >= before.value).all() and (after.bound <= before.bound).all()
    assert "9 bounds are proved" in call(channels).verify().message


def test_open_infeasible_and_minimised_solves_are_proved_too(tmp_path):
    def model(H, power, floor):
        m = miso.broadcast_channel(H, power, min_rate=floor)
        m.utility.expr, m.utility.sense = -m.utility.expr, pyo.minimize
        return m

    options = {"backend": "native", "node_limit": 3}
    keywords = {"over": {"floor": [0, 9]}, "model": model, "certificates": True}
    study = sweep(rayleigh(2, 1, 3, 3), 10, store=tmp_path / "s", options=options, **keywords)
    assert study.dataframe().status.tolist() == ["unfinished", "infeasible"]
    assert "leave out 2" in study.verify(model=model).message
    assert not study.verify(model=lambda H, power, floor: model(H, 2 * power, floor))


def test_pricing_is_confirmed_by_its_beams(tmp_path):
    pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")
    channels = miso.rayleigh_channels(3, 3, 3)
    study = sweep(channels, 0, ["misobb", "pricing"], store=tmp_path / "s", certificates=True)
    assert study.verify() and set(study.export(method="pricing")["status"].flat) == {"feasible"}


def test_a_model_that_can_have_no_certificate_is_still_solved(tmp_path, caplog):
    options = {"bound": "monotone", "load_solutions": False}
    study = sweep(H[:1, :1], 0, store=tmp_path / "s", certificates=True, options=options)
    assert (abs(study.export()["beamformers"]) ** 2).sum() == pytest.approx(1, rel=1e-2)
    assert "without a certificate" in caplog.text and not study.verify()


def test_a_stored_study_of_format_3_still_holds():
    assert miso.SweepResults(Path(__file__).parent / "data/sweep-3.db").verify()
