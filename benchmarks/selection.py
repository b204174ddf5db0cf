"""Four of eight antennas for four users at 10 dB: binary variables beside all 70 subsets."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
from common import header, misobb, rayleigh, row

import pyomo_miso as miso

misobb(miso.broadcast_channel(np.eye(2), 1), backend="native")
header(["Draw", "Value", "Seconds", "Best subset's value", "Seconds for all subsets"])
for seed in range(3):
    m = miso.broadcast_channel(H := rayleigh(seed, 4, 8), 10)
    m.on, m.rows = pyo.Var(range(8), within=pyo.Binary), pyo.ConstraintList()
    m.rows.add(sum(m.on.values()) == 4)
    for n, antenna in enumerate(np.eye(8)):
        m.rows.add(sum(q.gain(antenna) for q in m.Q.values()) <= 10 * m.on[n])
    value, bound, _, seconds = misobb(m, backend="native", time_limit=60)
    each = np.array(
        [
            misobb(miso.broadcast_channel(H[:, subset], 10), backend="native")
            for subset in combinations(range(8), 4)
        ]
    )
    assert each[:, 0].max() <= bound <= value + 1e-3 and value <= each[:, 1].max()
    row(
        seed, f"{value:.4f}", f"{seconds:.2f}", f"{each[:, 0].max():.4f}", f"{each[:, 3].sum():.2f}"
    )
