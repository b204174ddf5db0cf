"""The sum rate under a floor on the power at a harvester, or toward a radar target."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

# The channel is [user, antenna].
H = np.random.default_rng(1).normal(size=(3, 3, 2)) @ [1, 1j] / np.sqrt(2)

model = m = miso.broadcast_channel(H, power=10)
toward = np.exp(1j * np.pi * np.arange(3) * np.sin(np.radians(20)))
m.floor = pyo.Constraint(expr=sum(q.gain(toward) for q in m.Q.values()) >= 15)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]")
