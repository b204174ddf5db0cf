"""Sum rates at 10 dB beside another checkout of pyomo-miso, building included."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from common import header, row
from one_solve import measure

CASES: dict[str, dict[str, Any]] = {
    "4 x 4, native": {"shape": [4, 4], "draws": 40},
    "8 x 8, native": {"shape": [8, 8], "draws": 10},
    "12 links, native": {"shape": [12, 12, 1], "pairs": True, "draws": 20},
    "6 pairs, native": {"shape": [6, 6, 3], "pairs": True, "draws": 20},
    "4 x 4, SCS": {"shape": [4, 4], "backend": "scs", "draws": 10},
    "14 x 14, native": {"shape": [14, 14]},
    "7 x 7, SCS": {"shape": [7, 7], "backend": "scs"},
    "7 x 7, Clarabel": {"shape": [7, 7], "backend": "clarabel"},
    "8 x 256, native": {"shape": [8, 256]},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("checkout", type=Path, help="as made by `git worktree add FOLDER f2d49db`")
parser.add_argument("cases", nargs="*", default=CASES, help="some of the table's rows")
arguments = parser.parse_args()
header(["Case", "Draws", "Mean seconds", "Other's seconds", "Speed-up", "Peak MB", "Other's MB"])
for name in arguments.cases:
    ours, other = measure(**CASES[name]), measure(arguments.checkout, **CASES[name])
    for one, another in ((ours, other), (other, ours)):
        assert np.all(np.array(one["values"]) <= another["bounds"]), "they contradict each other"
    times = [float(np.mean(found["seconds"])) for found in (ours, other)]
    memory = (f"{found['megabytes']:.0f}" for found in (ours, other))
    row(
        name,
        len(ours["values"]),
        *(f"{t:.3g}" for t in times),
        f"{times[1] / times[0]:.1f}",
        *memory,
    )
