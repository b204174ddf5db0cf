"""The sum rate of two users from 12 antennas on two chains, whose shifters have four phases."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(0).normal(size=(2, 12, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]
model = miso.broadcast_channel(H, power=10, chains=2, phase_levels=4)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    baseline = miso.phased_zero_forcing(H, 10, chains=2, phase_levels=4)
    print(f"The optimum lies in [{low:.4f}, {high:.4f}]. The baseline has {baseline.value:.4f}.")
