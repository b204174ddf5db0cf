"""Robust and sensing designs for large arrays, each in a fresh process, at a gap of 0.1%.

A model that is shrunk is solved beside its *twin*, which is written in the span of its channels by
hand. With a limit on each antenna, a model cannot be shrunk.
"""

import json
import resource
import subprocess
import sys
from typing import Any

import numpy as np
import pyomo.environ as pyo
from cases import matrix_models as models
from common import header, misobb, rayleigh, row, timed

import pyomo_miso as miso
from pyomo_miso.base.arrays import Array

CASES = [
    *(
        (kind, 4, n, b)
        for kind in ("robust", "sensing")
        for n in (32, 64)
        for b in ("scs", "native")
    ),
    ("robust", 8, 32, "scs"),
    ("sensing", 8, 32, "native"),
    *((kind, 4, n, "scs") for kind in ("robust, limited", "floors, limited") for n in (16, 32, 64)),
]


def with_floors(H: Array) -> pyo.ConcreteModel:
    """The least Cramer-Rao bound with SINRs of 10 dB."""
    m = models.rate_and_sensing(H)
    m.floors = pyo.Constraint(
        range(len(H)), rule=lambda m, k: m.Q[k].gain(H[k]) >= 10 + 10 * m.i[k]
    )
    m.goal.expr, m.goal.sense = miso.trace_inverse(models.waveform(m)), pyo.minimize
    return m


def build(kind: str, H: Array) -> pyo.ConcreteModel:
    antennas = H.shape[1]
    if kind.startswith("floors"):
        return models.with_antenna_limits(with_floors(H), np.full(antennas, 10 / antennas))
    m = models.rate_and_sensing(H) if kind == "sensing" else models.robust(H, target=3)
    if kind.endswith("limited"):  # that is about 1.5 times the mean power of an antenna
        models.with_antenna_limits(m, np.full(antennas, 22 / antennas**2))
    return m


def twin(kind: str, H: Array) -> pyo.ConcreteModel:
    """For sensing, the antennas that no user hears share one further power equally."""
    m = build(kind, np.linalg.qr(H.conj().T)[1].conj().T)
    if kind == "sensing":
        m.rest = pyo.Var(bounds=(1e-3, 10))
        m.power.set_value(models.spent(m) + m.rest <= 10)
        m.goal.expr -= 0.02 * (H.shape[1] - len(H)) ** 2 / m.rest
    return m


def measure(kind: str, users: int, antennas: int, backend: str) -> list[Any]:
    H, options = rayleigh(0, users, antennas), {"backend": backend, "rel_gap": 1e-3}
    model, building = timed(build, kind, H)
    low, high, _, seconds = misobb(model, time_limit=120, **options)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    agrees = ""
    if not kind.endswith("limited"):
        small = misobb(twin(kind, H), time_limit=120, **options)
        agrees = "yes" if max(low, small[0]) <= min(high, small[1]) + 1e-7 * high else "NO"
    return [
        f"{building:.1f}",
        f"{seconds:.1f}",
        f"{megabytes:.0f}",
        f"{high / low - 1:.3%}" if np.isfinite([low, high]).all() else "open",
        agrees,
    ]


if len(sys.argv) > 1:
    print(json.dumps(measure(*json.loads(sys.argv[1]))))
else:
    header(["Model", "Size", "Backend", "Building, s", "Solving, s", "MB", "Gap", "Twin agrees"])
    for case in CASES:
        command = [sys.executable, __file__, json.dumps(case)]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        kind, users, antennas, backend = case
        row(kind, f"{users} x {antennas}", backend, *json.loads(done.stdout.splitlines()[-1]))
