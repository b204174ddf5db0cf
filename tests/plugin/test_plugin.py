import io
import signal
import subprocess

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, assert_right, built
from tests.support import COMMANDS, ROOT
from tests.support.clocks import counted_time
from tests.support.reference import nodes, solve

SMALL, LARGE = CASES["bc_k2_n2"], CASES["bc_k8_n8"]


@pytest.mark.parametrize(
    ("keywords", "condition"),
    [
        ({"timelimit": 0}, "maxTimeLimit"),
        ({"time_limit": 0.02}, "maxTimeLimit"),
        ({"options": {"node_limit": 3}}, "maxIterations"),
        ({"options": "memory_limit=0.003"}, "resourceInterrupt"),
    ],
)
@counted_time
def test_a_limit_returns_the_incumbent_and_a_true_bound(keywords, condition):
    m = built(LARGE)
    results = pyo.SolverFactory("misobb").solve(m, **keywords)
    assert results.solver.termination_condition == condition
    assert results.problem.upper_bound < 100
    assert_right(LARGE, m, results, gap=None)


def test_ctrl_c():
    pressed = []

    def press(progress):
        if progress.nodes >= 5 and not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    m = built(LARGE)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        results = solve(m, callback=press)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert results.solver.termination_condition == "userInterrupt"
    assert_right(LARGE, m, results, gap=None)


def test_options_of_a_call_do_not_stay_and_those_of_the_solver_do(capsys, tmp_path):
    solver, m = pyo.SolverFactory("misobb", tee=True), built(SMALL)
    solver.options["abs_gap"] = 1e-5
    assert nodes(solver.solve(m, options={"node_limit": 1})) == 1
    assert_right(SMALL, m, solver.solve(m, logfile=tmp_path / "log"), gap=1e-5)
    assert "incumbent" in (tmp_path / "log").read_text()
    assert (tmp_path / "log").read_text() in capsys.readouterr().out
    assert solver.available() and ".".join(map(str, solver.version())) == miso.__version__


def test_rel_gap_and_threads():
    case = CASES["bc_k4_n4_20dB"]
    m = built(case)
    loose = solve(m, rel_gap=0.05)
    assert_right(case, m, loose, gap=0.05 * case["best_known"])
    assert_right(case, m, tight := solve(m, threads=2))
    assert nodes(loose) < nodes(tight)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"abs_gapp": 1}, "'abs_gapp'. Did you mean 'abs_gap'"),
        ({"abs_gap": float("nan")}, "'abs_gap' cannot be"),
        ({"bound": "chord"}, "'bound' cannot be"),
        ({"backend": "sccs"}, "Unknown backend 'sccs'"),
        ({"backend_options": {"max_itters": 1}}, "max_itters"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(miso.InputError, match=words):
        solve(built(SMALL), **options)


def test_loading_later_and_nothing_else_changes():
    m, texts = built(SMALL), [io.StringIO(), io.StringIO()]
    m.pprint(ostream=texts[0])
    results = pyo.SolverFactory("misobb").solve(m, load_solutions=False)
    m.pprint(ostream=texts[1])
    assert texts[0].getvalue() == texts[1].getvalue()
    m.solutions.load_from(results)
    assert_right(SMALL, m, results)


@pytest.mark.parametrize("bound", ["auto", "monotone"])
def test_warm_start_is_kept(bound):
    case = CASES["ic_k4_n2"]
    m = built(case)
    best = solve(m).problem.lower_bound
    assert solve(m, warmstart=True, time_limit=0, bound=bound).problem.lower_bound >= best - 1e-7


def test_new_factory():
    solver, m = SolverFactory("misobb"), built(SMALL)
    results = solver.solve(m, abs_gap=1e-4, load_solutions=False)
    assert pyo.value(m.utility) == 0
    results.solution_loader.load_vars()
    assert pyo.value(m.utility) == pytest.approx(results.incumbent_objective)
    assert SMALL["best_known"] <= results.objective_bound <= SMALL["best_known"] + 1e-4
    assert results.extra_info.nodes > 1
    with pytest.raises(NoOptimalSolutionError, match="node limit"):
        solver.solve(m, solver_options={"node_limit": 1})
    empty = pyo.ConcreteModel()
    assert solver.solve(empty).termination_condition == TerminationCondition.emptyModel
    assert pyo.check_optimal_termination(solve(empty))


@pytest.mark.slow
def test_pyomo_command(tmp_path):
    script = ROOT / "models/sum_rate.py"
    command = [COMMANDS / "pyomo", "solve", "--solver=misobb", script]
    command += ["--solver-options=abs_gap=0.01 node_limit=500", "--summary"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Solution Summary" in done.stdout and "ERROR" not in done.stdout + done.stderr
    assert "Q[0].real[0,0]" in next(tmp_path.glob("results.*")).read_text()
