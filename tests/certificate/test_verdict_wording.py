"""What a verdict says: the problem and its digest, the claim, and the rewritings that it trusts."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases.kinds import KINDS
from pyomo_miso.certificate import checker
from pyomo_miso.certificate.misocheck.archive import Field, digests
from pyomo_miso.certificate.misocheck.verification import verify_arrays
from pyomo_miso.cli.main import main
from tests.support.proofs import sample, unsolved
from tests.support.reference import solve
from tests.support.traps import H


def verdict_on(arrays):
    return verify_arrays({name: np.asarray(array) for name, array in arrays.items()})


def certified(model, folder):
    solve(model, certificate=folder / "proof.npz", backend="native", rel_gap=0.01)
    return miso.verify(folder / "proof.npz", against=model)


@pytest.mark.parametrize(
    "kind, relaxation",
    [
        ("efficiency", None),
        ("logistic_harvester", "function bounded by a table"),
        ("short_packets", "short-packet rate clipped at zero"),
        ("time_slots", "rate in a share of time or bandwidth"),
    ],
)
def test_the_rewritings_are_named_and_a_relaxation_is_called_one(kind, relaxation, tmp_path):
    model = KINDS[kind](np.random.default_rng(0), 2, 2, 10.0)
    verdict = certified(model, tmp_path)
    assert verdict.rewritings == tuple(each.name for each in miso.inspect(model).rewritings)
    assert all(name in verdict.message for name in verdict.rewritings)
    assert verdict.relaxations == ((relaxation,) if relaxation else ())
    assert ("relaxation" in verdict.message) == bool(relaxation)
    assert ("the problem that you gave" in verdict.message) != bool(relaxation)
    assert not miso.verify(tmp_path / "proof.npz").rewritings


def test_a_single_beam_that_is_bounded_at_any_rank_is_a_relaxation(tmp_path):
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=2)
    m.heard = pyo.Constraint([0, 1], rule=lambda m, k: m.w.gain(H[k]) >= 1)
    m.power = pyo.Objective(expr=m.w.trace())
    assert certified(m, tmp_path).relaxations == ("single beam as a covariance of any rank",)


def test_the_command_names_the_rewritings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("H.npy", H)
    certified(miso.broadcast_channel(H, 10), tmp_path)
    assert main("verify proof.npz --against H.npy --axes user,antenna --power 10".split()) == 0
    assert "function of an SINR" in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", ["1-pair", "3-table", "5-surface"])
def test_a_missing_bound_comes_first(name, sense, tmp_path, capsys):
    arrays = sample(name)
    arrays |= {"sense": sense, "value": sense * arrays["value"], "bound": sense * np.inf}
    for claim in (arrays, unsolved(arrays)):
        np.savez(tmp_path / "proof.npz", **claim)
        assert miso.verify(tmp_path / "proof.npz").message.startswith("no bound is claimed")
    assert main(["verify", str(tmp_path / "proof.npz")]) == 0
    assert checker.main([str(tmp_path / "proof.npz")]) == 0
    assert capsys.readouterr().out.count("\nVERIFIED: no bound is claimed") == 2


def test_the_same_bytes_in_other_rows_have_another_digest():
    def digests_with(rows, limits):
        arrays = unsolved(sample("5-switches")) | {"rows": rows, "limits": limits}
        arrays["prices"] = np.zeros((len(arrays["prices"]), len(limits)))
        arrays["choice"] = np.zeros((0, rows.shape[1]))
        return [line.split()[-1] for line in verdict_on(arrays).problem.splitlines()[-2:]]

    numbers = np.arange(12.0)
    bare, whole = digests_with(numbers[:10].reshape(2, 5), numbers[10:])
    other_bare, other_whole = digests_with(numbers[None, :11], numbers[11:])
    assert bare == other_bare and whole != other_whole


def test_a_digest_covers_names_types_and_shapes():
    cases = [
        ("a", "f", np.zeros((2, 3))),
        ("b", "f", np.zeros((2, 3))),
        ("a", "i", np.zeros((2, 3), dtype=int)),
        ("a", "f", np.zeros((3, 2))),
    ]
    found = [digests({name: array}, {name: Field(kind)}) for name, kind, array in cases]
    assert len({each.bare for each in found}) == 1
    assert len({each.whole for each in found}) == len(cases)


@pytest.mark.parametrize(
    "name, earlier, present",
    [
        ("1-pair", "c32418591de58f4f", "3197b88c7faab5eb"),
        ("2", "42591abe9a51ba4e", "d452c705cf8e3938"),
        ("3-table", "329529601c77348a", "5ecc3c1c38738293"),
        ("4-schedules", "13cbc327f5b1ba0d", "8239c5a4fa5c461a"),
        ("5-surface", "dd22438339955228", "e279ef83acc3c402"),
    ],
)
def test_a_digest_that_a_paper_has_cited_is_still_printed(name, earlier, present):
    *_, before_last, last = verdict_on(sample(name)).problem.splitlines()
    assert before_last.split()[-1].startswith(earlier)
    assert last.startswith(f"SHA-256 of the problem: {present}")


@pytest.mark.parametrize("limit", [-2.0, 2.0])
def test_a_row_without_switches_binds_the_point_on_a_surface(limit):
    arrays = sample("5-surface")
    arrays |= {"rows": np.zeros((1, 0)), "limits": [limit]}
    verdict = verdict_on(arrays | {"prices": np.zeros((len(arrays["prices"]), 1))})
    assert verdict.holds == (limit > 0)
    assert ("0 <= 2" if verdict else "breaks a row") in str(verdict)


def test_two_covariances_are_never_printed_as_one():
    arrays = sample("3-table")
    names = np.resize(["Q", "Q #1"], len(arrays["names"]))
    names[-1] = "Q"
    text = verdict_on(arrays | {"names": names}).problem
    printed = {part.split("'")[0] for part in text.split("tr('")[1:] + text.split("gain('")[1:]}
    assert len(printed) == len(names)
