"""The flag --conjugate, alone and with the names of arrays."""

import json

import numpy as np
import pytest

from pyomo_miso.cli.main import main
from tests.support.reference import rayleigh

D, R, G = rayleigh(0, 1, 2), rayleigh(1, 1, 2), rayleigh(2, 2, 2)
DIRECT = "--variable D --axes user,antenna --power 1"
HOPS = f"{DIRECT} --station-to-surface G --surface-to-user R --phase-levels 2 --out o.npz --json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("ris.npz", D=D, R=R, G=G)


@pytest.mark.parametrize(
    "words, arrays",
    [
        ("ris.npz", (D, R, G)),
        ("ris.npz --conjugate", (D.conj(), R.conj(), G.conj())),
        ("--conjugate ris.npz", (D.conj(), R.conj(), G.conj())),
        ("ris.npz --conjugate direct,surface-to-user", (D.conj(), R.conj(), G)),
        ("--conjugate D R ris.npz", (D.conj(), R.conj(), G)),
        ("--conjugate=G ris.npz", (D, R, G.conj())),
    ],
)
def test_the_named_arrays_are_conjugated(words, arrays, capsys):
    assert main(f"solve {words} {HOPS}".split()) == 0
    d, r, g = arrays
    channels = [d + r * signs @ g for signs in ([1, 1], [1, -1], [-1, 1], [-1, -1])]
    best = max(channels, key=np.linalg.norm)
    value = json.loads(capsys.readouterr().out)["value"]
    assert value == pytest.approx(np.log2(1 + np.linalg.norm(best) ** 2))
    assert (best @ np.load("o.npz")["beamformers"].T).item() == pytest.approx(np.linalg.norm(best))


def test_a_bare_flag_leaves_each_command_its_file():
    assert main(f"sweep --conjugate ris.npz {DIRECT} --out s.db --workers 0 --quiet".split()) == 0
    assert main(f"sweep ris.npz {DIRECT} --out s.db --workers 0 --quiet".split()) == 2
    assert main(f"solve ris.npz {DIRECT} --certificate p.npz --conjugate".split()) == 0
    assert main(f"verify --conjugate p.npz --against ris.npz {DIRECT}".split()) == 0


@pytest.mark.parametrize("command", ["solve", "verify", "sweep --out s.db"])
def test_a_missing_file_is_asked_for(command, capsys):
    assert main(f"{command} {DIRECT} --conjugate".split()) == 2
    assert "file of" in capsys.readouterr().err
