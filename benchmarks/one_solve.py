"""Build and solve one kind of problem in a fresh process, for its time and its peak memory."""

import json
import subprocess
import sys
from typing import Any

import numpy as np
from common import misobb, rayleigh, timed

import pyomo_miso as miso


def measure(**case: Any) -> dict[str, Any]:
    """`run` names the keywords."""
    command = [sys.executable, __file__, json.dumps(case)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return dict(json.loads(done.stdout.splitlines()[-1]))


def run(
    shape: list[int],
    backend: str = "native",
    power: float = 10,
    alpha: float = 0,
    pairs: bool = False,
    draws: int = 3,
    limit: float = 300,
) -> dict[str, Any]:
    import resource

    build = miso.interference_channel if pairs else miso.broadcast_channel
    misobb(miso.broadcast_channel(rayleigh(0, 3, 3), 10), backend=backend)
    found = []
    for seed in range(draws):
        model, building = timed(build, rayleigh(seed, *shape), power, alpha=alpha)
        value, bound, _, seconds = misobb(model, backend=backend, time_limit=limit, abs_gap=1e-3)
        found.append((value, bound, building + seconds))
        del model
    values, bounds, times = np.transpose(found).tolist()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return {"values": values, "bounds": bounds, "seconds": times, "megabytes": peak}


if __name__ == "__main__":
    print(json.dumps(run(**json.loads(sys.argv[1]))))
