import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, built, by_hand
from pyomo_miso.certificate import checker
from pyomo_miso.cli.main import main
from tests.support import DATA
from tests.support.proofs import certified, judge
from tests.support.reference import rayleigh, solve
from tests.support.two_links import GOALS, links

STORED = DATA / "certificate-1.npz"


@pytest.mark.slow_except(every=4)
@pytest.mark.parametrize("name", CASES)
def test_reference_cases_and_a_bound_just_under_the_optimum(name, tmp_path):
    proof = certified(built(CASES[name]), tmp_path)
    unsolved = {"beams": proof["beams"][:0], "value": -np.inf}  # so that only the tree can object
    assert judge(proof, tmp_path, **unsolved)
    assert not judge(proof, tmp_path, **unsolved, bound=CASES[name]["best_known"] - 1e-6)


@pytest.mark.slow_except(every=3)
@pytest.mark.parametrize("backend", ["scs", "clarabel"])
@pytest.mark.parametrize(
    "name", ["bc_k4_n4_60dB", "bc_cognitive", "bc_alpha_inf", "bc_min_rate", "ic_alpha_2_c2"]
)
def test_hand_written_models_on_conic_backends(name, backend, tmp_path):
    assert certified(by_hand(CASES[name]), tmp_path, backend=backend)["bound"] < np.inf


@pytest.mark.parametrize("nodes", [0, 1, 20])
@pytest.mark.parametrize("name", ["bc_k6_n6", "ic_k2_c4"])
def test_an_unfinished_search(name, nodes, tmp_path):
    proof = certified(built(CASES[name]), tmp_path, node_limit=nodes, threads=2)
    assert proof["bound"] > CASES[name]["best_known"] + 1e-3


def test_infeasible_minimised_and_switched_off(tmp_path):
    H = rayleigh(0, 3, 2)
    proof = certified(miso.broadcast_channel(H, 100, min_rate=2), tmp_path)
    assert proof["bound"] == -np.inf and not judge(proof, tmp_path, floor=proof["floor"] / 30)
    model = miso.broadcast_channel(H, 10)
    model.utility.expr, model.utility.sense = 3 - model.utility.expr, pyo.minimize
    model.null = pyo.Constraint(expr=model.Q[0, 0].gain([1, 1j]) <= 0)
    proof = certified(model, tmp_path)
    assert proof["bound"] < proof["value"] < 0
    certified(miso.interference_channel(rayleigh(1, 3, 3, 2), [0, 1, 5]), tmp_path)


def test_other_models_are_refused_before_the_solve(tmp_path):
    path, model = tmp_path / "proof.npz", links(GOALS["price"])
    model.x = pyo.Var()
    model.beyond_the_link_form = pyo.Constraint(expr=model.x**2 <= 1)
    with pytest.raises(miso.ModelError, match="'certificate' covers"):
        solve(model, certificate=path)
    with pytest.raises(miso.InputError, match="folder that exists"):
        solve(built(CASES["bc_k8_n8"]), certificate=tmp_path / "no/proof.npz")
    assert not path.exists() and pyo.value(model.Q[0].trace()) == 0


def test_the_commands_and_truncated_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", rayleigh(0, 2, 2))
    assert main("solve H.npy --axes user,antenna --power 7 --certificate p.npz".split()) == 0
    assert main(["verify", "p.npz"]) == 0
    assert "'power': 7 - tr('Q[0,0]') - tr('Q[1,0]') >= 0" in capsys.readouterr().out
    whole = Path("p.npz").read_bytes()
    for length in (0, 1, 100, len(whole) // 2, len(whole) - 1):
        Path("p.npz").write_bytes(whole[:length])
        assert main(["verify", "p.npz"]) == 1
    assert main(["verify", "H.npy"]) == main(["verify", "none.npz"]) == 1


def test_the_checker_imports_only_numpy():
    names = set()
    for path in Path(checker.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                names |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level < len(path.relative_to(Path(checker.__file__).parent).parts) + (
                    path.name == "checker.py"
                )
                names |= set() if node.level else {node.module.split(".")[0]}
    assert names - sys.stdlib_module_names == {"numpy", "misocheck"}


@pytest.mark.parametrize("whole_folder", [True, False])
def test_a_copy_of_the_checker_opens_format_1(whole_folder, tmp_path):
    """A copy of checker.py by itself finds the rest in the installed package."""
    if whole_folder:
        shutil.copytree(Path(checker.__file__).parent, tmp_path, dirs_exist_ok=True)
    else:
        shutil.copy(checker.__file__, tmp_path)
    command = [sys.executable, "-X", "importtime", "checker.py", os.fspath(STORED)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "VERIFIED" in done.stdout
    assert not re.search(r"\| +(pyomo|pyomo_miso|scipy)$", done.stderr, re.M)
    assert miso.verify(STORED).value == pytest.approx(CASES["ic_k2_c4"]["best_known"], abs=1e-3)


def test_stored_format_2_verifies():
    verdict = miso.verify(STORED.with_name("certificate-2.npz"))
    assert verdict and verdict.value == pytest.approx(CASES["ic_k2_c4"]["best_known"], abs=1e-3)


def test_a_covariance_that_only_interferes_through_its_trace(tmp_path):
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance([0, 1], antennas=2)
    m.power = pyo.Constraint(expr=m.Q[0].trace() + m.Q[1].trace() <= 1)
    m.served = pyo.Constraint(expr=7 * m.Q[1].gain([1, 0.5j]) >= 0.1 + m.Q[0].trace())
    m.cost = pyo.Objective(expr=m.Q[1].trace())
    proof = certified(m, tmp_path)
    assert proof["bound"] <= 0.1 / 7 / 1.25 <= proof["value"]


def test_a_point_on_a_steep_table_never_costs_the_bound_its_certificate(tmp_path):
    m = miso.broadcast_channel([[1, 0.5j], [0.3, 1]], 10)
    m.utility.expr = 1 / (0.2 + pyo.sqrt(1 - (1 + m.sinr[0, 0]) ** -2))
    results = solve(m, certificate=tmp_path / "proof.npz")
    assert miso.verify(tmp_path / "proof.npz", against=m).bound == results.problem.upper_bound >= 5
