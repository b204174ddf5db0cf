"""Two users with two antennas each, served with two streams each from four antennas."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, receive, antenna].
H = np.random.default_rng(0).normal(size=(2, 2, 4, 2)) @ [1, 1j] / np.sqrt(2)

model = m = pyo.ConcreteModel()
m.K = pyo.RangeSet(0, 1)
m.V = miso.Precoder(m.K, antennas=4, streams=2)


def rate(m, k):
    heard = {j: H[k] @ m.V[j] @ m.V[j].conj().T @ H[k].conj().T for j in m.K}
    disturbance = np.eye(2) + sum(heard[j] for j in m.K if j != k)
    return miso.log_det(np.eye(2) + heard[k] @ miso.inverse(disturbance)) / np.log(2)


m.rate = pyo.Expression(m.K, rule=rate)
m.power = pyo.Constraint(expr=sum(miso.norm(m.V[k]) ** 2 for k in m.K) <= 10)
m.sum_rate = pyo.Objective(expr=sum(m.rate.values()), sense=pyo.maximize)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    print(miso.solution(model, results))
    axes = "user,receive,antenna"
    print(f"WMMSE gives {miso.wmmse(H, 10, axes=axes).value:.4f}")
    print(f"Block diagonalisation gives {miso.block_diagonalization(H, 10, axes=axes).value:.4f}")
    print(f"The dirty-paper capacity is {miso.dirty_paper_capacity(H, 10, axes=axes):.4f}")
