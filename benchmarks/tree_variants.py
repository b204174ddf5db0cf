"""Nodes under other choices of branching, reduction, caps and incumbents, one change at a time.

Every variant bounds nodes with the compiled method, one node at a time. The table gives the
geometric mean of its nodes over those of the shipped choices.
"""

import math

import numpy as np
from common import header, rayleigh, row

import pyomo_miso as miso
from pyomo_miso.arrays import Array
from pyomo_miso.backends.registry import Guarded
from pyomo_miso.native import kernel, newton
from pyomo_miso.native.nodes import NativeNodes
from pyomo_miso.problem.rates import ScaledRates
from pyomo_miso.reading.rates import recognise
from pyomo_miso.reading.walker import read
from pyomo_miso.search.branching import AGAIN, branch, middle
from pyomo_miso.search.conic_nodes import Tools
from pyomo_miso.search.nodes import Batch, Expansion, Goal
from pyomo_miso.search.tree import Limits, Tree

MOST_NODES = 20_000
SETS = {
    "4 x 4": lambda seed: miso.broadcast_channel(rayleigh(seed, 4, 4), 10.0 ** (seed % 4)),
    "8 x 8": lambda seed: miso.broadcast_channel(rayleigh(seed, 8, 8), 10),
    "5 pairs, 2 antennas": lambda seed: miso.interference_channel(rayleigh(seed, 5, 5, 2), 10),
    "12 links": lambda seed: miso.interference_channel(rayleigh(seed, 12, 12, 1), 100),
    "3 x 2, fair": lambda seed: miso.broadcast_channel(rayleigh(seed, 3, 2), 10, alpha=1),
}
VARIANTS = (
    "branch on the widest range",
    "branch by pseudo-costs",
    "split at the arithmetic middle",
    "split at the middle of log(1 + i)",
    "split toward the relaxed point",
    "no box reduction",
    "repeated box reduction",
    "signal caps from each box",
    "no lower interference rows",
    "no local search for incumbents",
    "the optimum known from the start",
)


class Variant(NativeNodes):
    def __init__(self, problem: ScaledRates, name: str) -> None:
        super().__init__(problem, Tools(Guarded(miso.make_backend("scs"))), 60)
        self.name, self.batch_size, self._caps = name, 1, problem.caps.copy()
        self._parents: dict[int, tuple[int, float]] = {}
        self._falls = np.ones((2, problem.streams))  # summed fall of the bound, and of the error

    def start(self, deadline: float) -> None:
        if self.name != "no local search for incumbents":
            super().start(deadline)

    def expand(self, batch: Batch, goal: Goal) -> Expansion:
        if not len(batch.bound):  # the call that compiles the kernel
            return super().expand(batch, goal)
        out, net, work = Expansion.blank(batch), self._network, self._work[0]
        lower, upper, y = out.lower[0], out.upper[0], out.multipliers[0]
        if self.name == "signal caps from each box":
            net.caps[:] = np.minimum(self._caps, self._box_caps(upper))
        for signed in (len(lower) * (self.name != "no lower interference rows"), 0):
            kernel._start(net, work, y, lower, upper)
            bound, excess, done = newton.minimise(
                net, work, y, lower, upper, goal.cutoff, goal.cutoff, goal.gap / 20, 60, signed
            )
            if done:
                break
            y[:] = 0.0
        else:
            self.fill(out, batch, [0], goal)
            return out
        out.bound[0] = bound
        if parent := self._parents.get(int(batch.origin[0] // 2)):
            self._falls[:, parent[0]] += max(batch.bound[0] - max(bound, goal.cutoff), 0), parent[1]
        if bound > goal.cutoff:
            self._branch(out, excess, goal)
            self._try_point(y, goal)
        net.caps[:] = self._caps
        return out

    def _box_caps(self, upper: Array) -> Array:
        problem = self.problem
        if problem.channel.shape[2] == 1:
            leaks = abs(problem.cross[..., 0]) ** 2 + 1e-300
            return abs(problem.direct[:, 0]) ** 2 * (upper / leaks).min(1) + 1e-12
        reach = (abs(problem.direct[:, None] @ problem.whitening(upper)) ** 2).sum((1, 2))
        return reach * ((problem.strength > 0) @ np.append(upper / (1 + upper), problem.budgets))

    def _branch(self, out: Expansion, excess: float, goal: Goal) -> None:
        work, lower, upper, split = self._work[0], out.lower[0], out.upper[0], out.split[0]
        error, widths = work.error, np.log1p(upper) - np.log1p(lower)
        score = {
            "branch on the widest range": widths,
            "branch by pseudo-costs": error * self._falls[0] / self._falls[1],
        }.get(self.name, error)
        relaxed = work.mix * lower + (1 - work.mix) * upper
        excess = math.inf if self.name == "no box reduction" else excess
        out.axis[0] = axis = branch(work.terms, excess, score, lower, upper, split)
        self._parents[goal.serial] = axis, max(error[axis], 0.0)
        if self.name == "split at the arithmetic middle" and split[0] == split[1]:
            split[:] = (lower[axis] + upper[axis]) / 2
        if self.name == "split at the middle of log(1 + i)" and split[0] == split[1]:
            split[:] = middle(lower[axis], upper[axis])
        if self.name == "split toward the relaxed point" and split[0] == split[1]:
            point = np.clip(relaxed[axis], lower[axis], upper[axis])
            split[:] = math.sqrt((1 + split[0]) * (1 + point)) - 1
        if self.name == "repeated box reduction":
            if (np.log1p(upper) - np.log1p(lower)).sum() < 0.8 * widths.sum():
                out.axis[0] = AGAIN

    def _try_point(self, y: Array, goal: Goal) -> None:
        net, work = self._network, self._work[0]
        net.caps[:] = self._caps
        if (found := kernel._feasible_value(net, work)) > goal.value:
            best = work.beams.copy()
            if found > goal.value + goal.gap / 10 and self.name != "no local search for incumbents":
                kernel._dive(net, work, y, found, goal.gap, best)
            self.offer(self.problem.fit(best))


def nodes(problem: ScaledRates) -> list[int]:
    counts, optimum = [], None
    for name in ("shipped", *VARIANTS):
        solver = Variant(problem, name)
        if name == "the optimum known from the start":
            solver.offer(optimum)
        tree = Tree(solver, Limits(nodes=MOST_NODES))
        tree.run()
        counts.append(tree.nodes)
        optimum = solver.incumbent.point if name == "shipped" else optimum
    return counts


table = np.array(
    [[nodes(recognise(read(make(s))).scaled) for s in range(8)] for make in SETS.values()]
)
means = np.exp(np.log(table).mean(1))
header(["Variant", *SETS])
row("shipped (nodes)", *(f"{count:.0f}" for count in means[:, 0]))
for k, name in enumerate(VARIANTS, 1):
    marks = np.where((table[..., k] >= MOST_NODES).any(1), ">", "")
    row(name, *(f"{m}{x:.2f}" for m, x in zip(marks, means[:, k] / means[:, 0], strict=True)))
