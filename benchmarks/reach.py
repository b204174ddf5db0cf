"""How far the native backend goes at 10 dB: users, carriers and memory."""

import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import header, misobb, rayleigh, row

import pyomo_miso as miso


def measure(kind: str, shape: tuple[int, ...], seed: int) -> list[float]:
    """Seconds (inf if still open after 60), nodes and this process's peak megabytes."""
    misobb(miso.broadcast_channel(np.eye(2), 1), backend="native")
    build = miso.broadcast_channel if kind == "broadcast" else miso.interference_channel
    model = build(rayleigh(seed, *shape), 10)
    value, bound, nodes, seconds = misobb(model, backend="native", time_limit=60)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return [seconds if bound - value <= 1e-3 else np.inf, nodes, peak]


if __name__ == "__main__":
    cases = [("broadcast", (2, 16, 2)), ("interference", (2, 2, 16, 2))]
    cases += [("interference", (2, 2, 16, 1)), *(("broadcast", (k, k)) for k in range(12, 19))]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        header(["Channel", "Shape of H", "Closed of 5", "Median s", "Median nodes", "Peak MB"])
        for kind, shape in cases:
            runs = [fresh.submit(measure, kind, shape, seed) for seed in range(5)]
            seconds, nodes, peak = np.transpose([run.result() for run in runs])
            cells = f"{np.median(seconds):.2f}", f"{np.median(nodes):.0f}", f"{peak.max():.0f}"
            row(kind, shape, np.isfinite(seconds).sum(), *cells)
            if len(shape) == 2 and np.median(seconds) == np.inf:
                break
