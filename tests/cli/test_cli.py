import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyomo_miso as miso
from benchmarks.cases.reference import CASES
from pyomo_miso.cli.main import main
from tests.support import COMMANDS
from tests.support.reference import rayleigh

CASE = CASES["bc_k4_n2"]
H, POWER = CASE["H"][0, :, 0], CASE["limits"][0][1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", H.T)
    np.save("many.npy", rayleigh(0, 3, 2, 2))


def run(line):
    return main(line.split())


@pytest.mark.slow
@pytest.mark.parametrize("out", ["v.npz", "v.MAT"])
def test_json_and_saved_beamformers(out):
    command = [COMMANDS / "pyomo-miso", "solve", "H.npy", "--json", "--tee"]
    command += f"--channel bc --axes antenna,user --power {POWER} --out {out}".split()
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    report, best = json.loads(done.stdout), CASE["best_known"] / np.log(2)
    assert best - 1e-3 <= report["value"] and best <= report["bound"] <= report["value"] + 1e-3
    assert "2 antennas x 4 users" in done.stderr
    got = abs(H @ miso.read_array(out, "beamformers").T) ** 2
    rates = np.log2(1 + got.diagonal() / (1 + got.sum(1) - got.diagonal()))
    assert rates == pytest.approx(report["rates"], abs=1e-7)


def test_table_in_dbm(capsys):
    np.savetxt("g.txt", [[1e-9, 0], [0, 3e-9]])
    flags = "--axes receiver,transmitter --power-gains --power-dbm 0 10 --noise-dbm -90"
    assert run(f"solve g.txt {flags} --weights 1,2 --unit nat") == 0
    text = capsys.readouterr().out
    assert f"Weighted sum rate (nat/s/Hz): {np.log(2) + 2 * np.log(31):.4f}"[:-1] in text
    assert "2 users x 2 transmitters" in text and f"{10 * np.log10(30):.2f}" in text


@pytest.mark.parametrize(
    ("flags", "code", "status"),
    [("--node-limit 1", 1, "maxIterations"), ("--min-rate 5", 3, "infeasible")],
)
def test_exit_codes(flags, code, status, capsys):
    assert run(f"solve H.npy --axes antenna,user --power-db 20 --json {flags}") == code
    assert json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["status"] == status


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve none.npy --axes user --power 1", "No such file"),
        ("solve H.npy --power 1", "shape (2, 4)"),
        ("solve H.npy --axes user,antenna --channel ic --power 1", "transmitter axis"),
        ("solve many.npy --axes sample,user,antenna --power 1", "--sample 0 to 2"),
        ("solve H.npy --axes user,antenna --power-dbm 1", "noise too"),
        ("solve H.npy --axes user,antenna --power-db 1e9", "infinite"),
        ("solve H.npy --axes user,antenna --power 1 --weights 1,2,3", "weights has shape"),
        ("solve H.npy --axes user,antenna --power 1 --out H.npy", "would overwrite"),
        ("solve H.npy --axes user,antenna --power 1 --out no/v.npz", "folder that exists"),
        ("solve H.npy --axes user,antenna --power 1 --backend x", "Unknown backend"),
        ("sweep --rayleigh 2 --power 1 --out s.db", "--antennas"),
        ("sweep H.npy --axes user,antenna --power 1 --out many.npy", "not a database"),
        ("sweep H.npy --axes user,antenna --power 1 --out s.db --methods best", "'best'"),
        ("plot s.db", "no sweep"),
    ],
)
def test_user_errors(line, words, capsys):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(line) == 2
    assert words in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.slow
def test_from_files_to_a_figure():
    np.save("v.npy", np.load("many.npy").conj().swapaxes(0, 2))
    Path("own.py").write_text("def first(H, power):\n    return [[power**0.5, 0], [0, 0]]\n")
    line = "sweep many.npy --axes sample,user,antenna --power-db -10:10:10 --out s.db --csv s.csv"
    line += " --methods misobb,rzf dpc own.py:first --beamformers net=v.npy --rescale"
    assert run(f"{line} --beam-axes antenna,user,sample") == 0
    table = pd.read_csv("s.csv").set_index(["method", "power_db", "sample"]).sort_index()
    alone = np.log2(1 + 10 * abs(np.load("many.npy")[:, 0, 0]) ** 2)
    assert table.value["first", 10].tolist() == pytest.approx(alone)
    assert len(table) == 45 and (table.value["dpc"] >= table.value["misobb"] - 1e-9).all()
    assert table.distance["net"].tolist() == pytest.approx(
        (table.bound["misobb"] - table.value["net"]).tolist()
    )
    assert run(f"{line} --beam-axes antenna,user,sample --noise 1") == 0
    assert run(f"{line} --beam-axes antenna,user,sample --noise 2") == 2
    assert run("plot s.db") == 0
    assert Path("s.png").read_bytes()[1:4] == b"PNG" and Path("s.pdf").read_bytes()[1:4] == b"PDF"
