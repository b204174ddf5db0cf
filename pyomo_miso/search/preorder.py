"""Turn the steps of a search into the trees of a certificate."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.tree import CARRIERS, LAGRANGIAN, TreeEntry
from pyomo_miso.search.nodes import AGAIN, CLOSED, Batch, Expansion
from pyomo_miso.search.tree import Steps

_ABOVE_ZERO = 1e-99
"""A range that shrinks to zero is cut here, or the part that is cut off would hold zero too."""


class _Node(NamedTuple):
    serial: int
    batch: Batch
    result: Expansion
    row: int


class _Pending(NamedTuple):
    """A subtree that is still to be written, and its ancestor with the lowest bound."""

    origin: float  # the name of its root node, as in Batch.origin
    best: _Node | None


class Trees:
    """Trees in preorder.

    The search does more with a node than split it. On one axis, it may leave this:

        | cut off | lower child | cut out | upper child | cut off |

    Each border becomes a split. The parts that were cut become leaves with the node's own
    multipliers, because those proved them worthless. A node that was closed or never expanded takes
    the multipliers of itself or of an ancestor, whichever proved the lowest bound.
    """

    def __init__(self) -> None:
        self.entries: list[TreeEntry] = []
        self.proofs: list[Array] = []

    def add(
        self, steps: Steps, splits: dict[int, int] | None = None, kind: int = LAGRANGIAN
    ) -> None:
        """Append the tree of one search.

        Args:
            steps: Its batches of nodes, each with its expansion.
            splits: If carrier splits bounded the nodes, the number of each node's split.
            kind: That of its leaves otherwise.
        """
        nodes: dict[float, _Node] = {}  # by origin
        for batch, result in steps:
            for row, origin in enumerate(batch.origin.tolist()):
                nodes[origin] = _Node(len(nodes), batch, result, row)
        numbers: dict[int, int] = {}  # the proof that a node's leaves cite, by its serial
        if splits is not None:
            kind = CARRIERS
            numbers = splits

        def leaf(node: _Node | None) -> TreeEntry:
            if node is None or (splits is None and node.result.bound[node.row] == np.inf):
                return TreeEntry(LAGRANGIAN, 0.0, -1)
            if splits is None and node.serial not in numbers:
                numbers[node.serial] = len(self.proofs)
                self.proofs.append(node.result.multipliers[node.row])
            return TreeEntry(kind, 0.0, numbers[node.serial])

        stack: list[TreeEntry | _Pending] = [_Pending(-1.0, None)]
        while stack:
            top = stack.pop()
            if isinstance(top, TreeEntry):
                self.entries.append(top)
                continue
            node = nodes.get(top.origin)
            if node is None:  # it was never expanded
                self.entries.append(leaf(top.best))
                continue
            beats_ancestors = node.result.bound[node.row] < node.batch.bound[node.row]
            best = node if beats_ancestors else top.best
            if node.result.axis[node.row] == CLOSED:
                self.entries.append(leaf(best))
            else:
                stack += [part or leaf(node) for part in reversed(_unfold(node, best))]


def _unfold(node: _Node, best: _Node | None) -> list[TreeEntry | _Pending | None]:
    """Return a branched node in preorder. None is a leaf that its own multipliers close."""
    serial, batch, result, row = node
    order: list[TreeEntry | _Pending | None] = []
    for k in np.flatnonzero(result.lower[row] != batch.lower[row]).tolist():
        order += [TreeEntry(k, result.lower[row, k], -1), None]
    tops = np.flatnonzero(result.upper[row] != batch.upper[row]).tolist()
    cuts = np.maximum(result.upper[row], np.minimum(batch.upper[row], _ABOVE_ZERO))
    order += [TreeEntry(k, cuts[k], -1) for k in tops]
    axis = result.axis[row]
    below, above = result.split[row]
    if axis == AGAIN:  # the reduced box was bounded once more, as an only child
        order.append(_Pending(2.0 * serial, best))
    else:
        cut_out = [TreeEntry(axis, above, -1), None] if below < above else []
        order += [
            TreeEntry(axis, below, -1),
            _Pending(2.0 * serial, best),
            *cut_out,
            _Pending(2.0 * serial + 1, best),
        ]
    return order + [None] * len(tops)
