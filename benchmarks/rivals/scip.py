"""The broadcast sum rate in beamformers, on SCIP.

Every variable is bounded, each own amplitude is made real, and WMMSE's point is the first
incumbent. The only non-convex row of a user is sinr (1 + interference) <= amplitude^2.
"""

import numpy as np
from pyscipopt import Model, log, quicksum

import pyomo_miso as miso
from pyomo_miso.base.arrays import Array


def solve(H: Array, power: float, gap: float, limit: float) -> tuple[float, float]:
    """The best sum rate and the bound, in bits."""
    users = len(H)
    start = miso.wmmse(H, power * (1 - 1e-9)).beamformers
    start = start * np.exp(-1j * np.angle((H * start).sum(1)))[:, None]
    model, values = Model(), []
    model.hideOutput()

    def variable(lower: float, upper: float, first: float) -> object:
        values.append((model.addVar(lb=lower, ub=upper), first))
        return values[-1][0]

    v = [[variable(-(power**0.5), power**0.5, x) for x in beam.view(float)] for beam in start]
    model.addCons(quicksum(x * x for beam in v for x in beam) <= power)
    rates = []
    for k, h in enumerate(H):
        reach, seen = power**0.5 * np.linalg.norm(h), start @ h
        rows = [h.conj().view(float), (1j * h.conj()).view(float)]  # real and imaginary part
        parts = [
            [quicksum(c * x for c, x in zip(r, beam, strict=True)) for r in rows] for beam in v
        ]
        own, leaks = variable(0, reach, abs(seen[k])), []
        model.addCons(own == parts[k][0])
        model.addCons(parts[k][1] == 0)
        for j in set(range(users)) - {k}:
            for part, first in zip(parts[j], (seen[j].real, seen[j].imag), strict=True):
                leaks.append(variable(-reach, reach, first))
                model.addCons(leaks[-1] == part)
        noisy = 1 + (abs(np.delete(seen, k)) ** 2).sum()
        base = variable(1, 1 + reach**2, noisy)
        sinr = variable(0, reach**2, ratio := abs(seen[k]) ** 2 / noisy)
        rates.append(variable(0, np.log2(1 + reach**2), np.log2(1 + ratio)))
        model.addCons(1 + quicksum(x * x for x in leaks) <= base)
        model.addCons(sinr * base <= own * own)
        model.addCons(rates[-1] * np.log(2) <= log(1 + sinr))
    model.setObjective(quicksum(rates), "maximize")
    solution = model.createSol()
    for unknown, first in values:
        model.setSolVal(solution, unknown, first)
    model.addSol(solution)
    model.setParams({"limits/absgap": gap, "limits/time": limit})
    model.optimize()
    return model.getPrimalbound(), model.getDualbound()
