"""Two threads beside one on a 14 x 14 broadcast channel at 10 dB, taking turns."""

from common import header, misobb, rayleigh, row

import pyomo_miso as miso

misobb(miso.broadcast_channel(rayleigh(0, 2, 2), 10), backend="native")
header(["Round", "One thread, s", "Two threads, s", "Speed-up"])
for turn in (1, 2, 3):
    model = miso.broadcast_channel(rayleigh(0, 14, 14), 10)
    one, two = (misobb(model, backend="native", threads=threads)[3] for threads in (1, 2))
    row(turn, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")
