"""Seeded channels, a solve on the counted clock, and judges of its answer."""

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

from tests.support.clocks import counted_time


def rayleigh(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@counted_time
def solve(model, **options):
    """With a time limit far beyond need, so that a fault fails a test instead of hanging it."""
    return pyo.SolverFactory("misobb").solve(model, options={"time_limit": 1000} | options)


def nodes(results):
    return results.solver.statistics.branch_and_bound.number_of_bounded_subproblems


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
