"""Turn a recorded search into a certificate. docs/certificates.md gives the format."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.certificate.checker import CARRIERS, FORMAT, LEAF
from pyomo_miso.links.carriers import CarrierNodes
from pyomo_miso.links.functions import FUNCTIONS
from pyomo_miso.links.prepared import Prepared
from pyomo_miso.links.problem import Point
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion, root_batch
from pyomo_miso.search.tree import Steps

_COPIED = (
    "size",
    "vectors",
    "whole",
    "form",
    "level",
    "steady",
    "binary",
    "parameter",
    "floor",
    "top",
    "values",
    "arguments",
    "constant",
    "equal",
    "ratio",
)


class Claim(NamedTuple):
    """Of the problem as it is maximised."""

    point: Point | None
    value: float
    bound: float
    sense: int


class Record(NamedTuple):
    """What a search did."""

    upper: Array  # of the root box
    steps: Steps
    carriers: CarrierNodes | None = None
    leaf: int = LEAF

    @classmethod
    def of_root(cls, prepared: Prepared, proof: Array, leaf: int) -> "Record":
        """One leaf that closes the whole problem."""
        upper = np.append(prepared.ranges.upper, prepared.ranges.highest[prepared.reduced.axes])
        root = root_batch(np.zeros_like(upper), upper, len(proof))
        closed = Expansion.blank(root)._replace(bound=np.array([-np.inf]), multipliers=proof[None])
        return cls(upper, [(root, closed)], leaf=leaf)


class _Entry(NamedTuple):
    axis: int
    point: float
    proof: int


class _Node(NamedTuple):
    serial: int
    batch: Batch
    result: Expansion
    row: int


class _Pending(NamedTuple):
    """A subtree that is still to be written, and its ancestor with the lowest bound."""

    origin: float
    best: _Node | None


class _Trees:
    """Trees in preorder. A reduction becomes a split with a leaf on the side that was cut off."""

    def __init__(self) -> None:
        self.entries: list[_Entry] = []
        self.proofs: list[Array] = []

    def add(self, steps: Steps, splits: dict[int, int] | None = None, kind: int = LEAF) -> None:
        """`splits` numbers the carrier split of each node, where the nodes were bounded so."""
        nodes: dict[float, _Node] = {}  # by origin
        for batch, result in steps:
            for row, origin in enumerate(batch.origin.tolist()):
                nodes[origin] = _Node(len(nodes), batch, result, row)
        kind, numbers = (kind, dict[int, int]()) if splits is None else (CARRIERS, splits)

        def leaf(node: _Node | None) -> _Entry:
            if node is None or (splits is None and node.result.bound[node.row] == np.inf):
                return _Entry(LEAF, 0.0, -1)
            if splits is None and node.serial not in numbers:
                numbers[node.serial] = len(self.proofs)
                self.proofs.append(node.result.multipliers[node.row])
            return _Entry(kind, 0.0, numbers[node.serial])

        stack: list[_Entry | _Pending] = [_Pending(-1.0, None)]
        while stack:
            if isinstance(top := stack.pop(), _Entry):
                self.entries.append(top)
            elif (node := nodes.get(top.origin)) is None:  # never expanded
                self.entries.append(leaf(top.best))
            else:
                best = (
                    node if node.result.bound[node.row] < node.batch.bound[node.row] else top.best
                )
                if node.result.axis[node.row] == CLOSED:
                    self.entries.append(leaf(best))
                else:
                    stack += [part or leaf(node) for part in reversed(_unfold(node, best))]


def _unfold(node: _Node, best: _Node | None) -> list[_Entry | _Pending | None]:
    """A branched node in preorder; None stands for a leaf that its own multipliers close."""
    serial, batch, result, row = node
    order: list[_Entry | _Pending | None] = []
    for k in np.flatnonzero(result.lower[row] != batch.lower[row]).tolist():
        order += [_Entry(k, result.lower[row, k], -1), None]
    tops = np.flatnonzero(result.upper[row] != batch.upper[row]).tolist()
    order += [_Entry(k, result.upper[row, k], -1) for k in tops]
    axis, (below, above) = result.axis[row], result.split[row]
    if axis == AGAIN:
        order.append(_Pending(2.0 * serial, best))
    else:
        hole = [_Entry(axis, above, -1), None] if below < above else []
        order += [
            _Entry(axis, below, -1),
            _Pending(2.0 * serial, best),
            *hole,
            _Pending(2.0 * serial + 1, best),
        ]
    return order + [None] * len(tops)


def write_certificate(path: Path, prepared: Prepared, claim: Claim, record: Record) -> None:
    problem, trees, carriers = prepared.problem, _Trees(), record.carriers
    splits = (carriers.splits or {}) if carriers else {}
    for split in splits.values():
        for own in split.steps:
            trees.add(own)
    trees.add(
        record.steps,
        {serial: k for k, serial in enumerate(splits)} if carriers else None,
        record.leaf,
    )
    block_carrier, level_carrier = (
        np.zeros(len(problem.size), dtype=int),
        np.zeros(problem.levels, dtype=int),
    )
    for label, carrier in enumerate(carriers.carriers if carriers else ()):
        block_carrier[carrier.blocks] = level_carrier[carrier.levels] = label
    empty = Point(np.zeros((0, problem.vectors.shape[2], 1), dtype=complex), np.zeros(0))
    point = claim.point and Point(
        prepared.reduced.restore(claim.point.factors), claim.point.scalars
    )
    axis, at, proof = zip(*trees.entries, strict=True)

    def of_splits(name: str, width: int) -> Array:
        return np.reshape([getattr(split, name) for split in splits.values()], (len(splits), width))

    arrays: dict[str, Any] = {name: getattr(problem, name) for name in _COPIED} | {
        "version": FORMAT,
        "offset": float(problem.offset),
        "sense": claim.sense,
        "function": np.array([FUNCTIONS[kind].name for kind in problem.kind], dtype=str),
        "names": prepared.names.covariances,
        "variable_names": np.array(prepared.names.variables, dtype=str),
        "row_names": prepared.names.rows,
        "weights": problem.weight,
        "upper": record.upper,
        "axes": prepared.reduced.axes,
        "beams": (point or empty).factors,
        "scalars": (point or empty).scalars,
        "value": claim.sense * claim.value,
        "bound": claim.sense * claim.bound,
        "axis": np.array(axis, dtype=np.int32),
        "point": np.array(at),
        "proof": np.array(proof),
        "multipliers": np.concatenate([np.zeros(0), *trees.proofs]),
        "starts": np.cumsum([0, *map(len, trees.proofs)])[:-1],
        "covariance_carrier": block_carrier,
        "level_carrier": level_carrier,
        "split_prices": of_splits("prices", len(problem.constant)),
        "split_lower": of_splits("lower", problem.levels),
        "split_upper": of_splits("upper", problem.levels),
    }
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as stream:
            np.savez_compressed(stream, **arrays)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
