"""Turn a recorded search into a certificate. docs/certificates.md gives the format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_miso.arrays import Array, adjoint
from pyomo_miso.certificate.checker import CARRIERS, FORMAT, LEAF
from pyomo_miso.problem.rates import RateProblem, ScaledRates
from pyomo_miso.search.branching import CLOSED
from pyomo_miso.search.carriers import Split
from pyomo_miso.search.nodes import Expansion
from pyomo_miso.search.tree import Steps


class _Trees:
    """Trees in preorder. A reduction becomes a split with a leaf on the side that was cut off."""

    def __init__(self, problem: RateProblem) -> None:
        self._problem = problem
        self.entries: list[tuple[int, float, int]] = []  # axis, point, proof
        self.proofs: list[Array] = []

    def add(
        self, steps: Steps, scaled: ScaledRates, streams: Array, splits: dict[int, int] | None
    ) -> None:
        """`splits` numbers the carrier split of each node, where the nodes were bounded so."""
        nodes: dict[float, Any] = {}  # by origin
        for batch, result in steps:
            for row, origin in enumerate(batch.origin.tolist()):
                nodes[origin] = len(nodes), batch, result, row
        kind, numbers = (LEAF, dict[int, int]()) if splits is None else (CARRIERS, splits)

        def leaf(source: Any) -> tuple[int, float, int]:
            if source is None:
                return LEAF, 0.0, -1
            serial, _, result, row = source
            if splits is None and serial not in numbers:
                numbers[serial] = len(self.proofs)
                self.proofs.append(self._in_full(result.multipliers[row], scaled, streams))
            return kind, 0.0, numbers[serial]

        stack: list[Any] = [(-1.0, None)]  # entries, and (origin, the best ancestor) to unfold
        while stack:
            if len(top := stack.pop()) == 3:
                self.entries.append(top)
            elif (node := nodes.get(top[0])) is None:  # never expanded
                self.entries.append(leaf(top[1]))
            else:
                serial, batch, result, row = node
                best = node if result.bound[row] < batch.bound[row] else top[1]
                if result.axis[row] == CLOSED:
                    self.entries.append(leaf(best))
                    continue
                children = (2.0 * serial, best), (2.0 * serial + 1, best)
                order = _unfold(batch.lower[row], batch.upper[row], result, row, streams, children)
                stack += [leaf(node) if part is None else part for part in reversed(order)]

    def _in_full(self, multipliers: Array, scaled: ScaledRates, streams: Array) -> Array:
        """[level prices, limit prices, rate weights] in the numbering of the whole problem."""
        problem, (count, rows) = self._problem, scaled.strength.shape
        levels, limits = np.zeros(problem.streams), np.zeros(len(problem.budgets))
        levels[streams], limits[problem.budgets > 0] = multipliers[:count], multipliers[count:rows]
        weights = np.zeros(len(problem.weights))
        np.maximum.at(
            weights, problem.user[streams], (scaled.base + multipliers[rows:])[scaled.user]
        )
        return np.concatenate([levels, limits, weights])


def _unfold(
    lower: Array, upper: Array, result: Expansion, row: int, streams: Array, children: Any
) -> list[Any]:
    """A branched node in preorder; None stands for a leaf that its own multipliers close."""
    before: list[Any] = []
    for t in np.flatnonzero(result.lower[row] != lower):
        before += [(streams[t], result.lower[row, t], -1), None]
    tops = np.flatnonzero(result.upper[row] != upper)
    before += [(streams[t], result.upper[row, t], -1) for t in tops]
    axis, (below, above) = streams[result.axis[row]], result.split[row]
    hole = [(axis, above, -1), None] if below < above else []
    return [*before, (axis, below, -1), children[0], *hole, children[1], *[None] * len(tops)]


def write_certificate(
    path: Path,
    problem: RateProblem,
    scaled: ScaledRates,
    steps: Steps,
    splits: dict[int, Split] | None,
    **claim: Any,
) -> None:
    """`claim` holds the arrays `names`, `sense`, `beams`, `value` and `bound`."""
    trees, count, limits = _Trees(problem), problem.streams, len(problem.budgets)
    cited, carrier = list((splits or {}).values()), np.zeros(count, dtype=int)
    prices = np.zeros((len(cited), limits))
    for row, split in zip(prices, cited, strict=True):
        row[problem.budgets > 0] = split.prices
        for label, (streams, part_steps) in enumerate(
            zip(scaled.carriers(), split.steps, strict=True)
        ):
            part = scaled.part(streams, split.prices, split.lower, split.upper)
            trees.add(part_steps, part, streams, None)
            carrier[streams] = label
    numbers = None if splits is None else {serial: k for k, serial in enumerate(splits)}
    trees.add(steps, scaled, np.arange(count), numbers)
    axis, point, proof = zip(*trees.entries, strict=True)
    proofs = np.reshape(trees.proofs, (-1, count + limits + len(problem.weights)))
    boxes = np.reshape([(split.lower, split.upper) for split in cited], (-1, 2, count))
    arrays: dict[str, Any] = {
        "version": FORMAT,
        "channel": problem.channel,
        "size": problem.size,
        "limits": (problem.limits + adjoint(problem.limits)) / 2,
        "budgets": problem.budgets,
        "user": problem.user,
        "share": problem.share,
        "weights": problem.weights,
        "floors": problem.floors,
        "alpha": float(problem.alpha),
        "offset": float(problem.offset),
        "lower": scaled.lower,
        "upper": scaled.upper,
        "axis": np.array(axis, dtype=np.int32),
        "point": np.array(point),
        "proof": np.array(proof),
        "level_prices": proofs[:, :count],
        "limit_prices": proofs[:, count : count + limits],
        "rate_weights": proofs[:, count + limits :],
        "carrier": carrier,
        "split_prices": prices,
        "split_lower": boxes[:, 0],
        "split_upper": boxes[:, 1],
    }
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as stream:
            np.savez_compressed(stream, **arrays | claim)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
