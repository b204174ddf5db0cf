import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from reference import CASES, built, by_hand, rayleigh, solve
from test_general import GOALS, links

import pyomo_miso as miso
from pyomo_miso.certificate import checker
from pyomo_miso.cli.main import main

STORED = Path(__file__).parent / "data/certificate-1.npz"


def certified(model, folder, **options):
    """The certificate's arrays, after checking that it proves what the solve reported."""
    results = solve(model, certificate=folder / "proof.npz", **{"backend": "native"} | options)
    verdict = miso.verify(folder / "proof.npz")
    assert verdict, verdict.message
    ends = results.problem.lower_bound, results.problem.upper_bound
    assert (verdict.value, verdict.bound) == ends[:: int(-results.problem.sense)]
    if pyo.check_optimal_termination(results):
        assert abs(verdict.bound - verdict.value) <= 1e-3
    return dict(np.load(folder / "proof.npz"))


def judge(arrays, folder, **changes):
    np.savez(folder / "forged.npz", **arrays | changes)
    return miso.verify(folder / "forged.npz")


@pytest.mark.parametrize("name", CASES)
def test_reference_cases_and_a_bound_just_under_the_optimum(name, tmp_path):
    proof = certified(built(CASES[name]), tmp_path)
    unsolved = {"beams": proof["beams"][:0], "value": -np.inf}  # so that only the tree can object
    assert judge(proof, tmp_path, **unsolved)
    assert not judge(proof, tmp_path, **unsolved, bound=CASES[name]["best_known"] - 1e-6)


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
    assert proof["bound"] == -np.inf and not judge(proof, tmp_path, floors=proof["floors"] / 4)
    model = miso.broadcast_channel(H, 10)
    model.utility.expr, model.utility.sense = 3 - model.utility.expr, pyo.minimize
    model.null = pyo.Constraint(expr=model.Q[0, 0].gain([1, 1j]) <= 0)
    proof = certified(model, tmp_path)
    assert proof["bound"] < proof["value"] < 0
    certified(miso.interference_channel(rayleigh(1, 3, 3, 2), [0, 1, 5]), tmp_path)


def spliced(proof, start, end, /, **entry):
    """With entries start to end replaced by one or none."""
    return {
        name: np.concatenate(
            [proof[name][:start], [entry[name]] if entry else proof[name][:0], proof[name][end:]]
        )
        for name in ("axis", "point", "proof")
    }


FORGERIES = {
    "lower bound": (lambda p: {"bound": p["value"] + 1e-9}, "prove only"),
    "higher value": (lambda p: {"value": p["value"] + 1e-4}, "is worth"),
    "louder beams": (lambda p: {"beams": p["beams"] * 1.001}, "power limit"),
    "missed floor": (lambda p: {"floors": p["floors"] + 50}, "rate floor"),
    "shrunk root": (lambda p: {"upper": p["upper"] * 0.999}, "root box"),
    "raised root": (lambda p: {"lower": p["lower"] + 1e-3}, "root box"),
    "stronger channel": (lambda p: {"channel": p["channel"] * 1.01}, "is worth"),
    "larger budget": (lambda p: {"budgets": p["budgets"] * 1.1}, "root box"),
    "indefinite limit": (lambda p: {"limits": -p["limits"]}, "not PSD"),
    "dear power": (lambda p: {"limit_prices": p["limit_prices"] + 1}, "prove only"),
    "negative prices": (lambda p: {"limit_prices": -p["limit_prices"]}, "negative"),
    "no rate weights": (lambda p: {"rate_weights": 0 * p["rate_weights"]}, "prove only"),
    "huge prices": (lambda p: {"level_prices": p["level_prices"] * 1e140}, "prove only|free"),
    "NaN prices": (lambda p: {"level_prices": p["level_prices"] * np.nan}, "no number"),
    "NaN bound": (lambda p: {"bound": np.nan}, "no number"),
    "moved splits": (lambda p: {"point": p["point"] * 1e9}, "outside"),
    "no tree": (lambda p: spliced(p, 0, len(p["axis"])), "do not cover"),
    "one leaf": (
        lambda p: spliced(p, 0, len(p["axis"]), axis=-1, point=0.0, proof=0),
        "prove|cover",
    ),
    "pickle": (lambda p: {"names": np.array([{}])}, "cannot be read"),
    "wrong shape": (lambda p: {"upper": p["upper"][1:]}, "misshapen"),
    "newer format": (lambda p: {"version": 2}, "only format 1"),
}


@pytest.fixture(scope="module", params=["bc_k4_n4_10dB", "ic_k2_c4"])
def proof(request, tmp_path_factory):
    return certified(built(CASES[request.param]), tmp_path_factory.mktemp("proof"))


@pytest.mark.parametrize("name", FORGERIES)
def test_forgeries(proof, name, tmp_path):
    change, words = FORGERIES[name]
    verdict = judge(proof, tmp_path, **change(proof))
    assert not verdict and any(word in verdict.message for word in words.split("|")), verdict


def test_every_dropped_leaf_is_missed(proof, tmp_path):
    for leaf in np.flatnonzero(proof["axis"] < 0)[-40:]:
        assert not judge(proof, tmp_path, **spliced(proof, leaf, leaf + 1))


def test_a_better_channel_that_the_solution_does_not_use(tmp_path):
    proof = certified(built(CASES["ic_k8_n1"]), tmp_path)
    silent, channel = np.argmin(abs(proof["beams"][:, 0])), proof["channel"].copy()
    channel[silent, silent] *= 100
    assert "prove only" in judge(proof, tmp_path, channel=channel).message


def test_forged_carrier_splits(tmp_path):
    proof = certified(built(CASES["ic_k2_c4"]), tmp_path)
    assert len(proof["split_prices"])
    for change in (
        {"carrier": np.arange(8)},
        {"split_prices": proof["split_prices"] / 2},
        {"split_upper": proof["split_upper"] * 0.999},
    ):
        assert not judge(proof, tmp_path, **change)


def test_other_models_are_refused_before_the_solve(tmp_path):
    path, model = tmp_path / "proof.npz", links(GOALS["mse"])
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
    assert "tr('Q[0,0]') + tr('Q[1,0]') <= 7" in capsys.readouterr().out
    whole = Path("p.npz").read_bytes()
    for length in (0, 1, 100, len(whole) // 2, len(whole) - 1):
        Path("p.npz").write_bytes(whole[:length])
        assert main(["verify", "p.npz"]) == 1
    assert main(["verify", "H.npy"]) == main(["verify", "none.npz"]) == 1


def test_the_checker_stands_alone_and_opens_format_1(tmp_path):
    source = Path(checker.__file__).read_text()
    imports = [n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.Import | ast.ImportFrom)]
    names = {getattr(node, "module", node.names[0].name).split(".")[0] for node in imports}
    assert names - sys.stdlib_module_names == {"numpy"}
    (tmp_path / "checker.py").write_text(source)
    command = [sys.executable, "checker.py", os.fspath(STORED)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "VERIFIED" in done.stdout
    assert miso.verify(STORED).value == pytest.approx(CASES["ic_k2_c4"]["best_known"], abs=1e-3)
