"""Sum rates of many users, with the default options. Each size runs in a fresh process.

A time covers building the model, solving it and loading the solution.
"""

from typing import Any

import numpy as np
from common import header, row
from one_solve import measure

CASES: dict[str, dict[str, Any]] = {
    "16 x 16": {"shape": [16, 16]},
    "32 x 64": {"shape": [32, 64]},
    "32 x 64, with a certificate that is then verified": {"shape": [32, 64], "certified": True},
    "24 x 32": {"shape": [24, 32], "limit": 60},
    "64 x 128, with a limit of 10 s": {"shape": [64, 128], "limit": 10},
    "48 x 64, with a limit of 10 s": {"shape": [48, 64], "limit": 10},
    "32 x 64 at 0 dB, with a limit of 10 s": {"shape": [32, 64], "power": 1, "limit": 10},
    "32 x 64, proportional fairness": {"shape": [32, 64], "alpha": 1, "limit": 10},
    "10 x 10, without numba": {"shape": [10, 10], "numba": False},
    "32 x 64, without numba": {"shape": [32, 64], "numba": False},
    "A real uplink, 16 x 32, 10 dB for each user": {"shape": [16, 32], "builder": "uplink"},
    "A real uplink, 16 x 16": {"shape": [16, 16], "builder": "uplink", "limit": 60},
}

header(["Case", "Seconds for each draw", "Nodes", "Gaps", "Peak MB"])
for name, case in CASES.items():
    found = measure(backend="scs", **case)
    gaps = np.subtract(found["bounds"], found["values"])
    shares = gaps / np.abs(found["values"])
    row(
        name,
        ", ".join(f"{seconds:.2g}" for seconds in found["seconds"]),
        ", ".join(f"{nodes:,.0f}" for nodes in found["nodes"]),
        "closed" if gaps.max() <= 1e-3 else ", ".join(f"{share:.2%}" for share in shares),
        f"{found['megabytes']:.0f}",
    )
