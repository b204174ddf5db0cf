"""How far the usual precoders and interference pricing are from the proven optimum."""

import numpy as np
import pyomo.environ as pyo

import pyomo_miso as miso

H = np.random.default_rng(3).normal(size=(4, 4, 2)) @ [1, 1j] / np.sqrt(2)  # [user, antenna]
model = miso.broadcast_channel(H, power=30)

if __name__ == "__main__":
    results = pyo.SolverFactory("misobb").solve(model)
    bound = results.problem.upper_bound
    rates = {"optimum": pyo.value(model.utility)}
    if (pricing := pyo.SolverFactory("misopricing")).available():
        pricing.solve(model)
        rates["pricing"] = pyo.value(model.utility)
    for precoder in (
        miso.wmmse,
        miso.zero_forcing,
        miso.regularized_zero_forcing,
        miso.matched_filter,
    ):
        rates[precoder.__name__] = precoder(H, 30).value
    print(f"dirty-paper capacity {miso.dirty_paper_capacity(H, 30):.3f} bit/s/Hz")
    for name, rate in rates.items():
        print(f"{name:25} {rate:7.3f} bit/s/Hz, at most {bound - rate:.3f} under the optimum")
