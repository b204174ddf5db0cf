"""Build and solve one kind of problem in a fresh process, for its time and its peak memory."""

import json
import subprocess
import sys
import tempfile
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
    builder: str = "broadcast",
    draws: int = 3,
    limit: float = 300,
    certified: bool = False,
    numba: bool = True,
) -> dict[str, Any]:
    import resource

    if not numba:
        sys.modules["numba"] = None  # so it cannot be imported
    build = getattr(miso, f"{builder}_channel")
    misobb(miso.broadcast_channel(rayleigh(0, 3, 3), 10), backend=backend)
    if len(shape) == 2 and shape[0] > 8:
        misobb(miso.uplink_channel(rayleigh(0, 6, 12), 10))
    options = {"backend": backend, "time_limit": limit, "abs_gap": 1e-3}
    found = []
    with tempfile.TemporaryDirectory() as folder:
        proof = f"{folder}/proof.npz" if certified else None
        for seed in range(draws):
            model, building = timed(build, rayleigh(seed, *shape), power, alpha=alpha)
            value, bound, nodes, seconds = misobb(model, certificate=proof, **options)
            if proof:
                verdict, verifying = timed(miso.verify, proof, against=model)
                assert verdict, verdict.message
                seconds += verifying
            found.append((value, bound, nodes, building + seconds))
            del model
    columns = zip(
        ("values", "bounds", "nodes", "seconds"), np.transpose(found).tolist(), strict=True
    )
    return dict(columns, megabytes=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


if __name__ == "__main__":
    print(json.dumps(run(**json.loads(sys.argv[1]))))
