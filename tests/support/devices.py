"""Single-antenna links at 60 to 90 dB, their models, and their optima by brute force."""

import itertools
from unittest.mock import patch

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import pyomo_miso as miso


def layout(seed, links):
    """Power gains [receiver, transmitter] of short links in a square, for a noise of 1."""
    rng = np.random.default_rng(seed)
    senders = rng.uniform(0, 60 * links**0.5, (links, 2)) @ [1, 1j]
    receivers = senders + rng.uniform(5, 30, links) * np.exp(2j * np.pi * rng.random(links))
    return 1e11 / (1 + abs(receivers[:, None] - senders)) ** 3


def sinrs(G, p):
    return p * G.diagonal() / (1 + p @ (G - np.diag(G.diagonal())).T)


def rates(G, p):
    return np.log2(1 + sinrs(G, p))


def _with_rates(m, G, weights, marked=True):
    K = range(len(G))
    leaks = {k: sum(G[k, j] * m.p[j] for j in K if j != k) for k in K}
    m.i = (miso.Interference if marked else pyo.Expression)(K, rule=leaks)
    m.rate = pyo.Expression(K, rule={k: miso.log2(1 + G[k, k] * m.p[k] / (1 + m.i[k])) for k in K})
    weights = np.ones(len(G)) if weights is None else weights
    m.goal = pyo.Objective(expr=sum(weights[k] * m.rate[k] for k in K), sense=pyo.maximize)
    return m


def power_control(G, weights=None, least=0.0, budget=None, price=0.0, min_rate=0.0):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(len(G)), bounds=(least, 1))
    _with_rates(m, G, weights)
    m.goal.expr -= price * sum(m.p.values())
    if budget:
        m.budget = pyo.Constraint(expr=sum(m.p.values()) <= budget)
    if min_rate:
        m.floors = pyo.Constraint(range(len(G)), rule=lambda m, k: m.rate[k] >= min_rate)
    return m


def worth(G, p, weights=None, least=0.0, budget=None, price=0.0, min_rate=0.0):
    """The objective of `power_control` at the powers [..., link], or -inf where they break it."""
    own = rates(G, p)
    fits = (p >= least).all(-1) & (p <= 1).all(-1) & (p.sum(-1) <= (budget or np.inf))
    value = own @ (np.ones(len(G)) if weights is None else weights) - price * p.sum(-1)
    return np.where(fits & (own >= min_rate).all(-1), value, -np.inf)


def sampled_powers(rng, count, links):
    powers = 10 ** -rng.uniform(0, rng.choice([1, 3, 8], (count, 1)), (count, links))
    return powers * (rng.random((count, links)) < rng.choice([0.6, 2], (count, 1)))


def best_powers(G, **keywords):
    """The best value of a local search from the best samples."""
    samples = sampled_powers(np.random.default_rng(0), 20000, len(G))
    samples = np.maximum(samples, keywords.get("least", 0.0))

    def loss(x):
        return -worth(G, np.exp(np.minimum(x, 0)), **keywords).clip(-1e9)

    starts = np.log(samples[np.argsort(-worth(G, samples, **keywords))[:3]] + 1e-30)
    return max(-minimize(loss, x, method="Nelder-Mead").fun for x in starts)


def scheduling(G, weights=None, spelling="tied"):
    """`spelling` is "tied" for p == on, and "marked" or "plain" for binary powers."""
    m, K = pyo.ConcreteModel(), range(len(G))
    m.p = pyo.Var(K, within=pyo.NonNegativeReals if spelling == "tied" else pyo.Binary)
    if spelling == "tied":
        m.on = pyo.Var(K, within=pyo.Binary)
        m.tied = pyo.Constraint(K, rule=lambda m, k: m.p[k] == m.on[k])
    return _with_rates(m, G, weights, marked=spelling != "plain")


def all_schedules(links):
    return np.array(list(itertools.product([0.0, 1.0], repeat=links)))


def in_log_powers():
    """During this block, log powers take over after the root wherever they can."""
    chosen = {"_TRIAL_NODES": 1, "suits_log_powers": lambda *_: True}
    return patch.multiple("pyomo_miso.forms.links.engine.searches", **chosen)
