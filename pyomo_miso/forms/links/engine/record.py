"""What a search of the link form did, as its certificate needs it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.certificate.misocheck.tree import LAGRANGIAN, TreeEntry
from pyomo_miso.forms.links.engine.carriers import CarrierNodes, Split
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.search.nodes import Expansion, root_batch
from pyomo_miso.search.preorder import Trees
from pyomo_miso.search.tree import Steps


class Record(NamedTuple):
    """What a search did."""

    upper: Array  # [axis] of the root box
    steps: Steps
    carriers: CarrierNodes | None = None
    leaf: int = LAGRANGIAN  # the kind of its leaves
    axes: Array | None = None
    """If its own boxes have no levels, the variables that they have. `upper` has the levels too.

    For an uplink they are the users' covariances, and `upper` has only their SNRs.
    """
    stored: Callable[[Array], Array] | None = np.asarray
    """It turns a node's multipliers into the numbers of a proof. It is None if there are none."""

    @classmethod
    def of_root(cls, prepared: Prepared, proof: Array, leaf: int) -> "Record":
        """Return the record of one leaf of this kind, whose multipliers `proof` close the root."""
        upper = np.append(prepared.ranges.upper, prepared.ranges.highest[prepared.reduced.axes])
        root = root_batch(np.zeros_like(upper), upper, len(proof))
        closed = Expansion.blank(root)._replace(bound=np.array([-np.inf]), multipliers=proof[None])
        return cls(upper, [(root, closed)], leaf=leaf)

    @property
    def splits(self) -> dict[int, Split]:
        """The carrier splits, by the serial number of the node that each one bounds."""
        return (self.carriers.splits or {}) if self.carriers else {}

    def trees(self) -> Trees:
        """Return the trees of the carrier splits, followed by the main tree."""
        trees = Trees()
        for split in self.splits.values():
            for steps in split.steps:
                trees.add(steps)
        numbers = {serial: k for k, serial in enumerate(self.splits)}
        trees.add(self.steps, numbers if self.carriers else None, self.leaf)
        if self.axes is not None:
            levels = len(self.upper) - len(self.axes)
            trees.entries = [
                entry if entry.axis < 0 else TreeEntry(levels + entry.axis, entry.point, -1)
                for entry in trees.entries
            ]
        trees.proofs = list(map(self.stored, trees.proofs)) if self.stored else []
        return trees
