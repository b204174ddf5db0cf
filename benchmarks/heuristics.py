"""Pricing and WMMSE beside misobb: share of the optimum and seconds, in one run."""

import numpy as np
import pyomo.environ as pyo
from cases.reference import CASES
from common import header, rayleigh, row, timed

import pyomo_miso as miso

SOLVERS = {
    "misobb, native": pyo.SolverFactory("misobb", backend="native"),
    "misobb, SCS": pyo.SolverFactory("misobb"),
    "pricing, default": pyo.SolverFactory("misopricing"),
    "pricing, printed": pyo.SolverFactory("misopricing", mode="printed"),
}


def measure(H: np.ndarray, power: object, kind: str, **keywords: object) -> list[tuple]:
    build = miso.broadcast_channel if kind == "bc" else miso.interference_channel
    runs = [timed(solver.solve, build(H, power, **keywords)) for solver in SOLVERS.values()]
    found, seconds = timed(miso.wmmse, H, power, channel=kind, **keywords)
    return [*((r.problem.lower_bound, s) for r, s in runs), (found.value, seconds)]


def reference_case(case: dict) -> list[tuple]:
    kind = "bc" if case["kind"] == "broadcast" else "ic"
    H, power = case["H"][0] if kind == "bc" else case["H"], [P for _, P in case["limits"]]
    return measure(H, power, kind, noise=case["noise"], weights=case["weights"], unit="nat")


measure(rayleigh(0, 2, 2), 10, "bc")
small = [
    case
    for case in CASES.values()
    if case["alpha"] == case["min_rate"] == 0
    and len(case["H"]) <= 4
    and case["H"].shape[2] == 1
    and (case["kind"] == "interference" or len(case["limits"]) == 1)
]
draws = [(rayleigh(seed, 4, 4), 10.0 ** (seed % 5), "bc") for seed in range(50)]
for title, table in (
    (f"{len(small)} reference cases", np.array([reference_case(case) for case in small])),
    ("50 draws, 0 to 40 dB", np.array([measure(*draw) for draw in draws])),
):
    header([title, "Mean share", "Worst share", "Median ms", "Total time over WMMSE's"])
    for name, (values, seconds) in zip([*SOLVERS, "WMMSE"], table.transpose(1, 2, 0), strict=True):
        share, ratio = values / table[:, 0, 0], seconds.sum() / table[:, -1, 1].sum()
        cells = f"{share.mean():.2%}", f"{share.min():.1%}", f"{1e3 * np.median(seconds):.0f}"
        row(name, *cells, f"{ratio:.2f}")
