"""The commands with `--channel uplink`."""

import json

import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main
from tests.support.reference import rayleigh
from tests.support.uplink_rates import best_sum_rate, rates_at

H = rayleigh(0, 3, 2)
FILE = "H.npy --axes antenna,user"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", H.T)


def run(line):
    return main(line.split())


def test_solved_report_and_saved_amplitudes(capsys):
    assert run(f"solve {FILE} --channel uplink --power 10,20,5 --json --out p.npz") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["channel"] == "uplink"
    assert best_sum_rate(H, [10, 20, 5]) <= report["bound"] + 1e-12 <= report["value"] + 1.1e-3
    assert report["rates"] == pytest.approx(rates_at(H, report["powers"]))
    saved = miso.read_array("p.npz", "beamformers")
    assert saved == pytest.approx(np.sqrt(report["powers"])[:, None])
    assert run(f"solve {FILE} --channel uplink --power 10 --alpha inf") == 0
    assert "Uplink with MMSE receivers, power 10, noise 1" in capsys.readouterr().out


def test_solved_certificate_is_not_about_the_broadcast_channel():
    assert run(f"solve {FILE} --channel uplink --power 10 --certificate proof.npz") == 0
    assert run(f"verify proof.npz --against {FILE} --channel uplink --power 10") == 0
    assert run(f"verify proof.npz --against {FILE} --channel uplink --power 11") == 1
    assert run(f"verify proof.npz --against {FILE} --power 10") == 1


def test_solved_sweep_has_full_power_by_default():
    draws = "--rayleigh 1 --users 2 --antennas 2 --channel uplink"
    assert run(f"sweep {draws} --power-db 0 --workers 0 --certificates --out s.db") == 0
    assert list(miso.SweepResults("s.db").inputs["methods"]) == ["misobb", "full_power"]
    assert run("verify s.db") == 0


def test_a_sweep_and_its_labels(capsys):
    study = f"sweep {FILE} --power-db 10 --noise 2 --workers 0 --out s.db"
    assert run(f"{study} --channel uplink --methods full_power") == 0
    assert "2 antennas x 3 users; an uplink" in capsys.readouterr().out
    assert run("export s.db --method full_power --out labels.npz") == 0
    saved = "--beamformers labels.npz --beam-axes sample,power,user,antenna"
    assert run(f"{study} --channel uplink --methods full_power {saved}") == 0
    found = miso.SweepResults("s.db").dataframe().value.tolist()
    assert found == pytest.approx([rates_at(H, [10] * 3, 2).sum()] * 2)
    assert run(f"{study} --methods mf") == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"solve {FILE} --antenna-power 1", "antenna_power has no meaning"),
        (f"solve {FILE} --serving all", "serving has no meaning"),
        (f"solve {FILE} --noise 1,2,3", "noise is one number"),
        ("solve H.npy --axes carrier,user", "no axis carrier"),
        ("solve H.npy --axes receiver,transmitter", "no axis transmitter"),
        (f"sweep {FILE} --out s.db --methods zf", "baseline is full_power"),
        ("sweep --rayleigh 1 --users 2 --antennas 2 --out s.db --elements 2", "no uplink"),
        ("sweep --rayleigh 1 --users 2 --antennas 2 --out s.db --transmitters 2", "transmitters"),
    ],
)
def test_what_an_uplink_lacks_is_refused(line, message, capsys):
    assert run(f"{line} --channel uplink --power 1") == 2
    assert message in capsys.readouterr().err
