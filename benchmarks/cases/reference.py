"""The reference cases as models, and their judgement in plain NumPy."""

import json
from pathlib import Path

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso


def _complex(data):
    return np.array(data["re"]) + 1j * np.array(data["im"])


_FILE = Path(__file__).with_name("reference.json")
CASES = {c["name"]: c for c in json.loads(_FILE.read_text())}
for _case in CASES.values():
    _case.update(H=_complex(_case["H"]), alpha=float(_case["alpha"]))
    _case["limits"] = [(_complex(limit["A"]), limit["P"]) for limit in _case["limits"]]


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
