"""The least power that gives an SINR of 2 for every channel error of norm up to 0.1."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(2, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, len(H) - 1)
m.Q = miso.Covariance(m.K, antennas=H.shape[1])
m.sent = pyo.Expression(expr=sum(q.trace() for q in m.Q.values()))
m.power = pyo.Constraint(expr=m.sent <= 100)
m.weight = pyo.Var(m.K, bounds=(0, 1000))


def worst_case(m: pyo.ConcreteModel, k: int) -> object:
    """The S-procedure turns the ball of errors into a linear matrix inequality."""
    rows = np.vstack([np.eye(3), H[k]])
    margin = rows @ (m.Q[k].entries() / 2 - m.Q[1 - k].entries()) @ rows.conj().T
    for n in range(4):
        margin[n, n] += m.weight[k] if n < 3 else -1 - 0.1**2 * m.weight[k]
    return miso.semidefinite(margin)


m.robust = pyo.Constraint(m.K, rule=worst_case)
m.cost = pyo.Objective(expr=m.sent)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
