"""Pyomo's ways to show, store and copy values work for beamformers, covariances and phases."""

import io
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve

ANTENNAS = {"large covariance": 18, "huge covariance": 70}
KINDS = ["beamformer", "beamformers", "small covariance", "surface", *ANTENNAS]


def model_of(kind):
    """The covariances are best at rank two, as their users lie all around."""
    antennas = ANTENNAS.get(kind, 2)
    m, H = pyo.ConcreteModel(), rayleigh(0, 3, antennas)
    if kind == "surface":
        m.t = miso.Phases(2, levels=4)
        m.w = miso.Beamformer(antennas=2)
        gains = [abs((H[0] + m.t @ H[1:]) @ m.w) ** 2]
    elif kind == "beamformers":
        m.w = miso.Beamformer(["a", "b"], antennas=2)
        gains = [m.w["a"].gain(H[0]), m.w["b"].gain(H[1])]
    elif kind == "beamformer":
        m.w = miso.Beamformer(antennas=2)
        gains = [m.w.gain(H[0])]
    else:
        m.w = miso.Covariance(antennas=antennas)
        axes = [[1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j]]
        gains = [m.w.gain(np.pad(h / np.linalg.norm(h), (0, antennas - 2))) for h in axes]
    m.power = pyo.Constraint(expr=sum(w.trace() for w in m.w.values()) <= 10)
    m.rate = pyo.Objective(expr=sum(miso.log2(1 + g) for g in gains), sense=pyo.maximize)
    return m


def values_of(m):
    phases = [m.t.vector()] if hasattr(m, "t") else []
    return np.concatenate([*(w.matrix().ravel() for w in m.w.values()), *phases])


@pytest.mark.parametrize("loaded", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_stored_results_load_into_a_new_model(kind, loaded):
    m, new = model_of(kind), model_of(kind)
    results = solve(m, load_solutions=loaded)
    if not loaded:
        assert pyo.value(m.rate) == 0
        m.solutions.load_from(results)
    m.solutions.store_to(results)
    new.solutions.load_from(results)
    assert pyo.value(new.rate) == pytest.approx(results.problem.lower_bound)
    for copy in (new, m.clone(), pickle.loads(pickle.dumps(new))):
        assert values_of(copy) == pytest.approx(values_of(m))


@pytest.mark.slow
@pytest.mark.parametrize("rename", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_scaled_models_solution_comes_back(kind, rename):
    m, scaling = model_of(kind), pyo.TransformationFactory("core.scale_model")
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.rate] = 2
    m.scaling_factor[m.power] = 0.1
    scaled = scaling.create_using(m, rename=rename)
    solve(scaled)
    scaling.propagate_solution(scaled, m)
    assert pyo.value(m.rate) == pytest.approx(solve(model_of(kind)).problem.lower_bound, abs=2e-3)
    assert pyo.value(m.power.body) == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "name"),
    [("beamformer", "w.handle"), ("large covariance", "w.imag"), ("surface", "t.angle[1]")],
)
def test_scaling_our_own_variables_is_refused(kind, name):
    m = model_of(kind)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.find_component(name)] = 2
    with pytest.raises(miso.ModelError, match=f"'{name[0]}' has the scaling factor 2"):
        solve(pyo.TransformationFactory("core.scale_model").create_using(m))


@pytest.mark.parametrize("how", ["display", "pprint"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_values_are_shown(kind, how):
    m, text = model_of(kind), io.StringIO()
    w = next(m.w.values())
    beam = np.r_[1.25, 0.5j, np.zeros(w.antennas - 2)]
    if "covariance" in kind:
        w.set_matrix(np.outer(beam, beam.conj()))
    else:
        w.set_vector(beam)
    getattr(m, how)(ostream=text)
    printed = [float(word) for word in re.findall(r"\d+\.\d+", text.getvalue())]
    has_entries = kind in ("small covariance", "large covariance")
    assert pytest.approx(0.625 if has_entries else 1.25) in printed
    assert ("angle" in text.getvalue()) == (kind == "surface")


@pytest.mark.slow
def test_pyomo_solve_saves_and_shows_a_beamformer(tmp_path):
    (tmp_path / "model.py").write_text(
        "import pyomo.environ as pyo, pyomo_miso as miso\n"
        "model = pyo.ConcreteModel()\n"
        "model.w = miso.Beamformer(antennas=2)\n"
        "model.heard = pyo.Constraint(expr=model.w.gain([3, 4j]) >= 25)\n"
        "model.power = pyo.Objective(expr=model.w.trace())\n"
    )
    command = [sys.executable, "-c", "from pyomo.scripting.pyomo_main import main; main()", "solve"]
    words = ["--solver=misobb", "--save-results=out.json", "--json", "--summary"]
    printed = subprocess.check_output([*command, *words, "model.py"], cwd=tmp_path, text=True)
    saved = json.loads((tmp_path / "out.json").read_text())["Solution"][1]["Variable"]
    parts = [
        [saved.get(f"w.{p}_part[{n}]", {"Value": 0}) for n in (0, 1)] for p in ("real", "imag")
    ]
    beam = np.array([1, 1j]) @ [[entry["Value"] for entry in part] for part in parts]
    assert abs(beam @ [3, 4j]) == pytest.approx(5, rel=1e-3)
    assert "imag_part" in printed


def test_a_beamformers_vector_and_entries_follow_each_other():
    m = model_of("beamformer")
    m.w.set_vector([1, 2j])
    assert (m.w.imag_part[1].value, m.w.imag[1, 0].value) == pytest.approx((2, 2))
    m.w.real_part[0].value = 3
    assert m.w.vector() == pytest.approx([3, 2j]) and m.w.real[0, 0].value == pytest.approx(9)
    m.w.real[0, 0].value = m.w.imag[1, 0].value = 0
    assert abs(m.w.vector()) == pytest.approx([0, 2])
    assert m.w.real_part[0].value == pytest.approx(0)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.w.real_part[0].fix(1),
        lambda m: m.w.imag_part[1].setub(1),
        lambda m: m.add_component("row", pyo.Constraint(expr=m.w.real_part[0] <= 1)),
    ],
)
def test_the_variables_of_a_vector_only_show_it(change):
    change(m := model_of("beamformer"))
    with pytest.raises(miso.ModelError, match=r"'w\.\w+_part\[\d\]'"):
        solve(m)


def test_a_beamformer_is_fixed_with_all_its_variables():
    m = model_of("beamformers")
    m.w["a"].set_vector([1, 2j])
    for variable in m.w["a"].component_data_objects(pyo.Var):
        variable.fix()
    solve(m)
    assert m.w["a"].vector() == pytest.approx([1, 2j])
    assert pyo.value(m.w["b"].trace()) == pytest.approx(5, rel=1e-3)


def test_solving_fixing_and_scoring_make_no_entries(tmp_path):
    m = miso.broadcast_channel(rayleigh(0, 2, 40), 1)
    results = solve(m, certificate=tmp_path / "proof.npz")
    SolverFactory("misobb").solve(m)
    miso.score(m, miso.solution(m, results).beamformers)
    assert miso.verify(tmp_path / "proof.npz", against=m)
    m.Q[0].fix_all_vars()
    assert not any(q._has_entries() for q in m.clone().Q.values())


@pytest.mark.parametrize("rank", [8, 9])
def test_a_huge_covariance_lists_its_entries_only_for_a_high_rank(rank):
    m = model_of("huge covariance")
    results = solve(m)
    beams = rayleigh(1, 70, rank)
    m.w.set_matrix(beams @ beams.conj().T)
    m.solutions.store_to(results)
    assert ("w.real[0,0]" in results.solution(0).variable) == (rank > 8)
    m.w.set_matrix(np.outer(beams[:, 0], beams[:, 0].conj()))
    m.solutions.load_from(results)
    assert m.w.matrix() == pytest.approx(beams @ beams.conj().T)
