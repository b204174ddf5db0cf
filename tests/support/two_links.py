"""Two single-antenna links and an eavesdropper, with goals that need the general form."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

G = np.array([[1.3, 0.4, 0.5], [0.25, 0.9, 0.6]])  # [transmitter, receiver]; 2 eavesdrops
GOALS = {  # of signals s, interference i, eavesdropped powers e and total power p
    "mse": lambda f, s, i, e, p: -sum((1 + b) / (1 + b + a) for a, b in zip(s, i, strict=True)),
    "sinr": lambda f, s, i, e, p: s[0] / (1 + i[0]) + 1.5 * s[1] / (1 + i[1]),
    "price": lambda f, s, i, e, p: _sum_rate(f, s, i) - 0.2 * p,
    "secrecy": lambda f, s, i, e, p: f.log(1 + s[0] / (1 + i[0])) - f.log(1 + e[0] / (0.2 + e[1])),
    "efficiency": lambda f, s, i, e, p: _sum_rate(f, s, i) / (1 + p),
    "convex costs": lambda f, s, i, e, p: _sum_rate(f, s, i) - 0.1 * abs(p - 3) - f.exp(p - 6),
    "coefficient": lambda f, s, i, e, p: f.sqrt(s[0]) * f.exp(-i[0]) + f.sqrt(s[1]) - 0.02 * p**2,
    "helpful": lambda f, s, i, e, p: _sum_rate(f, s, i) + 0.05 * i[0] ** 2 - 1 / (1 + s[0]),
}


def _sum_rate(f, s, i):
    return f.log(1 + s[0] / (1 + i[0])) + f.log(1 + s[1] / (1 + i[1]))


def links(goal, gains=G):
    m, h = pyo.ConcreteModel(), np.sqrt(gains)
    m.Q = miso.Covariance([0, 1], antennas=1)
    m.i = miso.Interference([0, 1], rule=lambda m, k: m.Q[1 - k].gain(h[1 - k, k]))
    m.e = miso.Interference([0, 1], rule=lambda m, j: m.Q[j].gain(h[j, 2]))
    m.power = pyo.Constraint([0, 1], rule=lambda m, j: m.Q[j].trace() <= 5)
    m.s = pyo.Expression([0, 1], rule=lambda m, k: m.Q[k].gain(h[k, k]))
    power = m.Q[0].trace() + m.Q[1].trace()
    expr = goal(pyo, list(m.s.values()), list(m.i.values()), m.e, power)
    m.goal = pyo.Objective(expr=expr, sense=pyo.maximize)
    return m
