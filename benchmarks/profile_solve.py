"""Where the whole solve() call spends its time on the native backend."""

import time
from collections import Counter
from collections.abc import Callable
from functools import wraps
from typing import Any

from common import header, misobb, rayleigh, row

import pyomo_miso as miso
from pyomo_miso.native import kernel, nodes
from pyomo_miso.plugin import solver
from pyomo_miso.search.tree import Tree

spent: Counter[str] = Counter()


def clock(owner: Any, name: str, label: str) -> None:
    function: Callable[..., Any] = getattr(owner, name)

    @wraps(function)
    def clocked(*args: Any) -> Any:
        started = time.perf_counter()
        answer = function(*args)
        spent[label] += time.perf_counter() - started
        return answer

    clocked.signatures = getattr(function, "signatures", None)
    setattr(owner, name, clocked)


misobb(miso.broadcast_channel(rayleigh(0, 2, 2), 10), backend="native")
PARTS = "Reading", "Recognising and scaling", "First heuristic", "Compiled nodes", "Tree in Python"
targets = (solver, "read"), (solver, "classify"), (nodes, "starting_beams"), (kernel, "expand")
for target, label in zip((*targets, (Tree, "_step")), PARTS, strict=True):
    clock(*target, label)
header(["Size", "Mean ms", *PARTS, "Options, results, loading"])
for users, draws in ((4, 100), (8, 20), (12, 3)):
    spent.clear()
    models = [miso.broadcast_channel(rayleigh(seed, users, users), 10) for seed in range(draws)]
    total = sum(misobb(model, backend="native")[3] for model in models)
    spent["Tree in Python"] -= spent["Compiled nodes"]
    shares = [spent[part] / total for part in PARTS]
    cells = (f"{share:.0%}" for share in (*shares, 1 - sum(shares)))
    row(f"{users} x {users}", f"{1e3 * total / draws:.1f}", *cells)
