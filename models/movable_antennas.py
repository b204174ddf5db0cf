"""The sum rate of four movable antennas, on a grid and at least half a wavelength apart."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

rng = np.random.default_rng(1)
places = np.arange(40) / 10  # in wavelengths
# Each of the three users has six paths, with a gain and the sine of an angle.
gains, sines = rng.normal(size=(3, 6, 2)) @ [1, 1j] / np.sqrt(12), rng.uniform(-1, 1, (3, 6))
H = np.einsum("kp,kpn->kn", gains, np.exp(2j * np.pi * sines[..., None] * places))

model = m = miso.broadcast_channel(H, power=10)
m.on = pyo.Var(range(40), within=pyo.Binary)
m.antennas = pyo.Constraint(expr=sum(m.on.values()) == 4)
m.switched = pyo.Constraint(
    range(40), rule=lambda m, n: sum(q.gain(np.eye(40)[n]) for q in m.Q.values()) <= 10 * m.on[n]
)
# Any five neighbouring places hold at most one antenna.
m.apart = pyo.Constraint(range(36), rule=lambda m, n: sum(m.on[n + k] for k in range(5)) <= 1)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    chosen = places[[on.value == 1 for on in m.on.values()]]
    print(f"The optimum lies in [{low:.4f}, {high:.4f}], with antennas at {chosen}")
