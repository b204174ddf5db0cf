"""The largest square broadcast channels that the native backend closes in 60 s.

Each size has five draws. A size ends early once three are open, which decides its median.
"""

import argparse

import numpy as np
from common import header, misobb, rayleigh, row

import pyomo_miso as miso

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sizes", type=int, nargs="+")
parser.add_argument("--rate-splitting", action="store_true", help="at 20 dB, in place of 10 dB")
arguments = parser.parse_args()
splitting = arguments.rate_splitting
misobb(miso.broadcast_channel(np.eye(2), 1), backend="native")
misobb(miso.uplink_channel(rayleigh(0, 6, 12), 10))
header(["Size", "Seconds for each draw, or the gap left", "Median seconds"])
for size in arguments.sizes:
    times: list[float] = []
    cells = []
    while len(times) < 5 and times.count(np.inf) < 3:
        H = rayleigh(len(times), size, size)
        model = miso.broadcast_channel(H, 100 if splitting else 10, rate_splitting=splitting)
        value, bound, _, seconds = misobb(model, backend="native", time_limit=60)
        times.append(seconds if bound - value <= 1e-3 else np.inf)
        cells.append(f"{seconds:.1f}" if times[-1] < np.inf else f"gap {bound - value:.2g}")
    median = np.median(times)
    row(f"{size} x {size}", ", ".join(cells), f"{median:.1f}" if median < np.inf else "over 60")
