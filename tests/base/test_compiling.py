"""The cache of compiled code, and the versions of numba that may fill it."""

from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.base import compiling
from pyomo_miso.cli.main import main
from tests.support.reference import solve


def double(x):
    return 2 * x


def loaded(*folders):
    """Load `double` as a new process would. Return what the user is told."""
    function = compiling.cached(double, digest=7)
    function._cache.folders = list(folders)
    told = []
    compiling.load(function, lambda: function(1.0), "Compiling.", told.append)
    assert function(21.0) == 42
    return " ".join(told)


def test_a_cache_is_read_where_it_cannot_be_written(tmp_path, monkeypatch):
    assert "Compiling" in loaded(tmp_path / "shared")

    def read_only(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "mkdir", read_only)  # permissions would not stop root
    assert loaded(tmp_path / "own", tmp_path / "shared") == ""
    assert "No cache can be written" in loaded(tmp_path / "own")


@pytest.mark.parametrize(
    "damage",
    [
        lambda own: own[: len(own) // 2],
        lambda own: b"",
        lambda own: own[:99] + bytes([own[99] ^ 1]) + own[100:],
    ],
    ids=["cut short", "empty", "one byte"],
)
def test_a_damaged_cache_is_named_and_compiled_again(damage, tmp_path):
    loaded(tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    told = loaded(tmp_path)
    assert str(file) in told and "Compiling" in told
    assert loaded(tmp_path) == ""


def test_the_compile_command_fills_the_cache(capsys):
    from pyomo_miso.forms.links.engine.native import kernel
    from pyomo_miso.forms.links.engine.powers import compiled
    from pyomo_miso.forms.links.engine.uplink import compiled as of_uplink
    from pyomo_miso.forms.mimo.engine.levels import compiled as of_levels

    assert main(["compile"]) == 0
    assert capsys.readouterr().out.count("is kept in") == 4
    assert of_levels.bound_node.signatures
    assert kernel.expand.signatures and compiled.expand.signatures and of_uplink.expand.signatures


@pytest.mark.parametrize("version", ["0.59.1", "0.69.0rc1", "1.0.0"])
def test_an_untested_numba_is_refused(version, monkeypatch, capsys):
    monkeypatch.setattr("numba.__version__", version)
    with pytest.raises(miso.UnavailableError, match=f"0.60 to 0.68, and {version} is installed"):
        solve(miso.broadcast_channel([[1]], 1), backend="native")
    assert not pyo.SolverFactory("misobb", backend="native").available()
    assert main(["compile"]) == 2 and "pip install" in capsys.readouterr().err


def test_the_package_asks_for_the_tested_numba():
    from importlib.metadata import requires

    (oldest_major, oldest), (newest_major, newest) = compiling.NUMBA_VERSIONS
    (asked,) = [line for line in requires("pyomo-miso") if line.startswith("numba")]
    assert f">={oldest_major}.{oldest}" in asked and f"<{newest_major}.{newest + 1}" in asked
