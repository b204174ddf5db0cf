"""The reference cases as models, and their judgement in plain NumPy."""

import json

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_miso as miso
from tests.support import DATA
from tests.support.clocks import counted_time


def _complex(data):
    return np.array(data["re"]) + 1j * np.array(data["im"])


CASES = {c["name"]: c for c in json.loads((DATA / "cases.json").read_text())}
for _case in CASES.values():
    _case.update(H=_complex(_case["H"]), alpha=float(_case["alpha"]))
    _case["limits"] = [(_complex(limit["A"]), limit["P"]) for limit in _case["limits"]]


def rayleigh(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@counted_time
def solve(model, **options):
    """With a time limit far beyond need, so that a fault fails a test instead of hanging it."""
    return pyo.SolverFactory("misobb").solve(model, options={"time_limit": 1000} | options)


def nodes(results):
    return results.solver.statistics.branch_and_bound.number_of_bounded_subproblems


def _add_limits(m, case):
    m.limits = pyo.ConstraintList()
    for A, P in case["limits"]:
        m.limits.add(sum(m.Q[j, c].trace(A[j]) for j, c in m.Q) <= P)
    return m


def built(case):
    keywords = {key: case[key] for key in ("noise", "weights", "alpha", "min_rate")}
    budgets = [P for _, P in case["limits"]]
    if case["kind"] == "interference":
        return miso.interference_channel(case["H"], budgets, unit="nat", **keywords)
    m = miso.broadcast_channel(case["H"][0], budgets[0], unit="nat", **keywords)
    if len(budgets) > 1:
        m.power.deactivate()
        _add_limits(m, case)
    return m


def by_hand(case):
    """The form with rate variables."""
    H, alpha, w = case["H"], case["alpha"], case["weights"]
    K, C = range(H.shape[0]), range(H.shape[2])
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(K, C, antennas=H.shape[3])
    m.i = miso.Interference(
        K, C, rule=lambda m, k, c: sum(m.Q[j, c].gain(H[j, k, c]) for j in K if j != k)
    )
    m.r, m.rows = pyo.Var(K, bounds=(case["min_rate"], None)), pyo.ConstraintList()
    for k in K:
        sinr = [m.Q[k, c].gain(H[k, k, c]) / (case["noise"][k][c] + m.i[k, c]) for c in C]
        m.rows.add(m.r[k] <= sum(pyo.log(1 + x) for x in sinr))
    if alpha == np.inf:
        m.t = goal = pyo.Var()
        for k in K:
            m.rows.add(m.t <= m.r[k])
    else:
        fair = pyo.log if alpha == 1 else lambda r: r ** (1 - alpha) / (1 - alpha)
        goal = sum(w[k] * fair(m.r[k]) for k in K)
    m.utility = pyo.Objective(expr=goal, sense=pyo.maximize)
    return _add_limits(m, case)


def rates_of(case, power):
    """From the received powers [stream, receiver, carrier]."""
    leak = (power * (1 - np.eye(len(power)))[..., None]).sum(0)
    return np.log1p(np.einsum("kkc->kc", power) / (case["noise"] + leak)).sum(1)


def utility_of(case, r):
    if (alpha := case["alpha"]) == np.inf:
        return r.min()
    return np.dot(case["weights"], np.log(r) if alpha == 1 else r ** (1 - alpha) / (1 - alpha))


def assert_right(case, model, results, gap=1e-3):
    """A feasible point of the reported value and a true bound; both within `gap`, if given."""
    H = case["H"]
    Q = np.array([[model.Q[j, c].matrix() for c in range(H.shape[2])] for j in range(len(H))])
    assert np.linalg.eigvalsh(Q).min() >= -1e-8 * abs(Q).max()
    for A, P in case["limits"]:
        assert np.einsum("jab,jcba->", A, Q).real <= P * (1 + 1e-8)
    r = rates_of(case, np.einsum("jkca,jcab,jkcb->jkc", H, Q, H.conj()).real)
    assert r.min() >= case["min_rate"] - 1e-6
    value = utility_of(case, r)
    assert abs(value - results.problem.lower_bound) <= 1e-7
    assert abs(value - pyo.value(model.utility)) <= 1e-7
    assert results.problem.upper_bound >= max(case["best_known"], value - 1e-7)
    if gap:
        assert pyo.check_optimal_termination(results)
        assert value >= case["best_known"] - gap
        assert results.problem.upper_bound <= value + gap


def kkt_residual(case, model):
    """How much a first-order step could gain, relative to what the beams are worth.

    Multipliers are fitted by a linear program over the cuts v^H (gradient - prices) v <= 0, until
    the matrices are negative semidefinite. The rest is the complementarity gap.
    """
    H, alpha, noise = case["H"], case["alpha"], np.array(case["noise"])
    K, C = len(H), H.shape[2]
    Q = np.array([[model.Q[j, c].matrix() for c in range(C)] for j in range(K)])
    power = np.einsum("jkca,jcab,jkcb->jkc", H, Q, H.conj()).real
    base = noise + (power * (1 - np.eye(K))[..., None]).sum(0)
    total = base + np.einsum("kkc->kc", power)
    r = np.log(total / base).sum(1)
    slope = 1 / total - (1 - np.eye(K))[..., None] / base
    by_user = np.einsum("jkc,jkca,jkcb->kjcab", slope, H.conj(), H)
    by_limit = np.array([-np.repeat(A[:, None], C, 1) / P for A, P in case["limits"]])
    parts = np.concatenate([by_user, by_limit])  # weighed by [rate weights, prices]
    fixed = np.zeros(K) if alpha == np.inf else case["weights"] * np.maximum(r, 1e-300) ** -alpha
    slack = r - (r.min() if alpha == np.inf else case["min_rate"])
    cost = np.append(slack - np.einsum("kjcab,jcba->k", by_user, Q).real, np.ones(len(by_limit)))
    scale = np.einsum("jcaa->", Q).real
    extra = None if alpha == np.inf or case["min_rate"] else 0
    bounds = [(w, None if extra is None else w) for w in fixed] + [(0, None)] * len(by_limit)
    simplex = ([[1] * K + [0] * len(by_limit)], [1]) if alpha == np.inf else (None, None)
    y, cuts = np.append(fixed + (alpha == np.inf) / K, np.zeros(len(by_limit))), []
    for _ in range(100):
        values, vectors = np.linalg.eigh(np.tensordot(y, parts, 1))
        worth = y[:K] @ (1 - base / total).sum(1)
        if cuts and values.max() * scale <= 1e-5 * worth:
            break
        top = vectors[..., -1]
        cuts += list(
            np.einsum("jca,pjcab,jcb->jcp", top.conj(), parts, top).real.reshape(K * C, -1)
        )
        y = linprog(cost, scale * np.array(cuts), np.zeros(len(cuts)), *simplex, bounds).x
    return (y @ cost - fixed @ slack + max(values.max(), 0) * scale) / worth


def holds(model, optimum, **options):
    results = solve(model, **options)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    slack = 1e-7 * abs(optimum)
    return pyo.check_optimal_termination(results) and low - slack <= optimum <= high + slack
