"""Both solvers keep the conventions of both of Pyomo's interfaces."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import pyomo_miso as miso

H = np.array([[1, 0.5j], [0.3, 1]])


@pytest.fixture(params=["misobb", "misopricing"])
def name(request):
    if request.param == "misopricing":
        pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")
    return request.param


@pytest.fixture(params=["legacy", "new"])
def solver(request, name):
    if request.param == "legacy":
        return pyo.SolverFactory(name)
    return SolverFactory(name, raise_exception_on_nonoptimal_result=False)


@pytest.fixture
def m():
    model = pyo.ConcreteModel()
    model.w = miso.Beamformer(antennas=2)
    model.power = pyo.Constraint(expr=miso.norm(model.w) ** 2 <= 4)
    model.rate = pyo.Objective(expr=miso.log2(1 + model.w.gain(H[0])), sense=pyo.maximize)
    return model


def test_only_variables_without_a_new_value_are_stale(solver, m):
    m.spare = pyo.Var(initialize=1)
    m.idle = miso.Beamformer(antennas=2)
    solver.solve(m)
    assert m.spare.stale and m.idle.real_part[0].stale
    assert not any(variable.stale for variable in m.w.component_data_objects(pyo.Var))


def test_old_duals_go_when_a_solution_is_loaded(solver, m):
    m.inner = pyo.Block()
    for block in (m, m.inner):
        block.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        block.dual[m.power] = 7.0
    solver.solve(m, load_solutions=False)
    assert m.dual[m.power] == 7
    solver.solve(m)
    assert not len(m.dual) and not len(m.inner.dual)


def test_a_timer_gets_the_steps(solver, m):
    timer = HierarchicalTimer()
    results = solver.solve(m, timer=timer)
    assert sorted(timer.get_timers()) == ["read", "solve"] and results.timing_info.timer is timer
    m.second = pyo.Objective(expr=m.w.trace())
    with pytest.raises(miso.ModelError):
        solver.solve(m, timer=timer)
    assert not timer.stack


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_a_timer_can_go_to_the_factory(factory, m):
    timer = HierarchicalTimer()
    factory("misobb", timer=timer).solve(m)
    assert timer.get_num_calls("solve") == 1


def test_options_without_effect_are_named(solver, m, tmp_path, caplog):
    solver.solve(m, working_dir=tmp_path, threads=2)
    assert "'working_dir' is not used" in caplog.text
    assert ("'threads' is not used" in caplog.text) == (solver.name == "misopricing")


def test_a_loader_has_a_view_and_still_says_whether_it_has_a_solution(name, m):
    solver = SolverFactory(name, raise_exception_on_nonoptimal_result=False, load_solutions=False)
    loader = solver.solve(m).solution_loader
    assert len(loader.solution.factors) == 1
    with loader.solution(*loader.get_solution_ids()) as view:
        assert view.get_vars()[m.w.real[0, 0]] == pytest.approx(3.2, rel=1e-2)
        view.load_vars()
    assert pyo.value(m.rate) == pytest.approx(np.log2(6), abs=1e-3)
    m.too_much = pyo.Constraint(expr=m.w.gain(H[0]) >= 6)
    assert solver.solve(m).solution_loader.solution is None


def test_the_legacy_interface_raises_and_labels_if_asked(m):
    solver = pyo.SolverFactory("misobb")
    results = solver.solve(m, load_solutions=False, symbolic_solver_labels=True)
    assert "w.real_part[0]" in results.solution(0).variable
    m.too_much = pyo.Constraint(expr=m.w.gain(H[0]) >= 6)
    assert solver.solve(m).solver.termination_condition == "infeasible"
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)


@pytest.mark.parametrize(
    ("written", "read"),
    [
        (r"D:\runs\new.log", r"D:\runs\new.log"),
        (r'"D:\my runs\a.log"', r"D:\my runs\a.log"),
        (r"\\host\share\a.log", r"\\host\share\a.log"),
        (r"my\ runs/a.log", "my runs/a.log"),
    ],
)
def test_paths_in_a_string_of_options(written, read):
    solver = pyo.SolverFactory("misobb")
    solver.set_options(f"logfile={written} node_limit=3")
    assert dict(solver.options) == {"logfile": read, "node_limit": "3"}


@pytest.mark.parametrize("code", ["err_flexlm", "err_license_expired", "err_platform_not_licensed"])
def test_mosek_is_unavailable_after_any_fault_of_its_licence(code, monkeypatch):
    mosek = pytest.importorskip("mosek")

    def refuse(task):
        raise mosek.Error(getattr(mosek.rescode, code), "No licence.")

    monkeypatch.setattr(mosek.Task, "optimize", refuse)
    assert not pyo.SolverFactory("misobb", backend="mosek").available()
