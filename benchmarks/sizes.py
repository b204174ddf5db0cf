"""One sum rate at a time through its Pyomo model, at 10 dB, building included."""

from typing import Any

import numpy as np
from common import header, row
from one_solve import measure

CASES: dict[str, dict[str, Any]] = {
    "4 x 4, native": {"shape": [4, 4], "draws": 40},
    "8 x 8, native": {"shape": [8, 8], "draws": 10},
    "12 links, native": {"shape": [12, 12, 1], "builder": "interference", "draws": 20},
    "6 pairs, native": {"shape": [6, 6, 3], "builder": "interference", "draws": 20},
    "4 x 4, SCS": {"shape": [4, 4], "backend": "scs", "draws": 10},
    "14 x 14, native": {"shape": [14, 14]},
    "7 x 7, SCS": {"shape": [7, 7], "backend": "scs"},
    "7 x 7, Clarabel": {"shape": [7, 7], "backend": "clarabel"},
    "8 x 256, native": {"shape": [8, 256]},
}

header(["Case", "Draws", "Mean seconds", "Peak MB"])
for name, case in CASES.items():
    found = measure(**case)
    row(name, len(found["values"]), f"{np.mean(found['seconds']):.3g}", f"{found['megabytes']:.0f}")
