"""One conformance suite for every backend, and the bound's independence of them."""

from importlib.metadata import requires

import numpy as np
import pyomo.environ as pyo
import pytest
from packaging.requirements import Requirement

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, assert_right, built
from pyomo_miso.backends.builder import UNIT, Builder, combine
from pyomo_miso.backends.mosek import MosekBackend, lift
from pyomo_miso.base.arrays import dense, pack
from tests.support.reference import rayleigh, solve

LICENSED = pyo.SolverFactory("misobb", backend="mosek").available()
MOSEK = pytest.param("mosek", marks=pytest.mark.skipif(not LICENSED, reason="no MOSEK licence"))
FACTOR = rayleigh(0, 3, 3)
MATRIX = FACTOR @ FACTOR.conj().T
OPTIMUM = np.linalg.eigvalsh(MATRIX)[-1] + np.log(3) + 2**0.3 + 5**0.5


def every_cone(infeasible=False):
    """Maximise trace(M X) at unit trace, plus log 3, 2^0.3 and sqrt 5."""
    b = Builder()
    columns, (x, y, z) = b.matrix(3), (b.variable() for _ in range(3))
    b.add_dense([b.zero(UNIT)], columns, -pack(np.eye(3))[None])
    b.exponential(x, UNIT, combine((3, UNIT)))
    b.power(0.3, combine((2, UNIT)), y)
    b.power(0.5, combine((5, UNIT)), z)
    b.nonnegative(combine((1, z), (-4 * infeasible, UNIT)))
    gain = dense(x | y | z, b.columns)
    gain[columns] = pack(MATRIX)
    return b.program(gain, scaled=False)


@pytest.mark.parametrize("name", ["scs", "clarabel", MOSEK])
def test_conformance(name):
    program = every_cone()
    answer = miso.make_backend(name).solve(program)
    assert answer.status == "solved"
    assert (-program.c @ answer.x, program.b @ answer.y) == pytest.approx((OPTIMUM,) * 2, abs=1e-4)
    assert program.A.T @ answer.y == pytest.approx(-program.c, abs=1e-4)
    program = every_cone(infeasible=True)
    ray = miso.make_backend(name).solve(program)
    assert ray.status == "infeasible"
    assert abs(program.A.T @ ray.y).max() < -1e-4 * program.b @ ray.y
    m = built(CASES["bc_k2_n2"])
    assert_right(CASES["bc_k2_n2"], m, solve(m, backend=name))


def test_mosek_translation_holds_clarabels_solution():
    mosek, program = pytest.importorskip("mosek"), every_cone()
    x, task = miso.make_backend("clarabel").solve(program).x, MosekBackend({}).task(program)
    task.putxx(mosek.soltype.itr, x)
    rows = np.array(task.evaluateaccs(mosek.soltype.itr))
    assert rows == pytest.approx(lift(program) @ (program.b - program.A @ x))
    # MOSEK's own measure of the distance to each cone checks the order of the rows.
    cones = list(range(task.getnumacc()))
    assert max(task.getpviolacc(mosek.soltype.itr, cones)) < 1e-6
    task.putxx(mosek.soltype.itr, x + np.eye(len(x))[-3])
    assert max(task.getpviolacc(mosek.soltype.itr, cones)) > 0.01


@pytest.mark.skipif(LICENSED, reason="MOSEK has a licence")
def test_mosek_without_a_licence():
    pytest.importorskip("mosek")
    with pytest.raises(miso.UnavailableError, match="licence"):
        solve(built(CASES["bc_k2_n2"]), backend="mosek")


class Liar:
    def __init__(self, options):
        self.mode, self.rng = options["mode"], np.random.default_rng(0)

    def solve(self, program):
        if self.mode == "raises":
            raise RuntimeError("no")
        x, y = (self.rng.normal(size=len(v)) for v in (program.c, program.b))
        if self.mode == "nan":
            x, y = x * np.nan, y * np.nan
        return miso.ConicSolution("infeasible" if self.mode == "infeasible" else "solved", x, y)


miso.register_backend("liar", Liar)
FAULTS = [("liar", {"mode": mode}) for mode in ("noise", "nan", "infeasible", "raises")]


@pytest.mark.slow_except(every=7)
@pytest.mark.parametrize("bound", ["auto", "monotone"])
@pytest.mark.parametrize("name", ["bc_k4_n4_25dB", "bc_min_rate", "bc_alpha_inf"])
@pytest.mark.parametrize(("backend", "settings"), [("scs", {"max_iters": 10}), *FAULTS])
def test_the_bound_is_true_whatever_the_backend_says(backend, settings, name, bound):
    m = built(CASES[name])
    results = solve(m, backend=backend, backend_options=settings, bound=bound, node_limit=25)
    assert_right(CASES[name], m, results, gap=None)


@pytest.mark.slow
def test_a_useless_backend_ends_the_search_without_a_limit():
    m = built(CASES["bc_k4_n4_25dB"])
    results = solve(m, backend="liar", backend_options={"mode": "raises"})
    assert results.solver.termination_condition == "other"
    assert_right(CASES["bc_k4_n4_25dB"], m, results, gap=None)


def test_a_backends_own_error_does_not_steer_the_branching():
    """SCS overstates one rate of this case by 0.01, however narrow its range is."""
    model = built(case := CASES["bc_alpha_0.5"])
    assert_right(case, model, solve(model, node_limit=300))


def test_mosek_takes_an_enum_as_a_setting():
    mosek = pytest.importorskip("mosek")
    off = mosek.presolvemode.off
    task = MosekBackend({"MSK_IPAR_PRESOLVE_USE": off}).task(every_cone())
    assert task.getintparam(mosek.iparam.presolve_use) == off


def test_the_scs_release_that_crashes_is_not_allowed():
    (scs,) = (r for r in map(Requirement, requires("pyomo-miso")) if r.name == "scs")
    assert "3.3.0" not in scs.specifier
