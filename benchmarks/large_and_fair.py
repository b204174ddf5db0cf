"""Large arrays, many carriers and proportional fairness on native, building included."""

from typing import Any

import numpy as np
from common import header, row
from one_solve import measure

CASES: dict[str, dict[str, Any]] = {
    "Sum rate, 8 users, 256 antennas": {"shape": [8, 256]},
    "Sum rate, 8 users, 2,560 antennas": {"shape": [8, 2560]},
    "Sum rate, 4 users, 256 carriers, 32 antennas": {"shape": [4, 256, 32], "limit": 55},
    "The same with 2,560 carriers": {"shape": [4, 2560, 32], "limit": 55},
    "Fair, 20 links, 20 dB": {
        "shape": [20, 20, 1],
        "builder": "interference",
        "power": 100,
        "alpha": 1,
    },
    "Fair, 6 users, 3 antennas, 20 dB": {"shape": [6, 3], "power": 100, "alpha": 1},
    "Fair, 8 users, 8 antennas": {"shape": [8, 8], "alpha": 1},
    "Fair, 4 users, 16 carriers, 4 antennas": {"shape": [4, 16, 4], "alpha": 1},
}

header(["Case", "Draws", "Median seconds", "Longest seconds", "Widest gap", "Peak MB"])
for name, case in CASES.items():
    found = measure(**{"limit": 20} | case)
    times, gap = found["seconds"], np.subtract(found["bounds"], found["values"]).max()
    cells = (
        f"{np.median(times):.3g}",
        f"{max(times):.3g}",
        f"{gap:.2g}",
        f"{found['megabytes']:.0f}",
    )
    row(name, len(times), *cells)
