"""What the supply of surfaces needs of each panel.

Its prices give a *centre* and a positive definite matrix D, such that its coefficients less the
centre, u, always have u^H D u at most some number, its *share*. In its *local* coordinates, which
are those of u in a suitable basis, D is diagonal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.batches import ByNode
from pyomo_miso.forms.designed.engine.bound.supplies.supply import Splits
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.curvature import Family


class Local(NamedTuple):
    """A panel's local coordinates at some prices."""

    centre: Array  # [node, coefficient]
    diagonal: Array  # [node, coefficient] of D
    share: Array  # [node]
    taken: Array  # [node] what completing the squares takes from the direct path's price
    logarithms: Array  # [node] the sum of those that keep its prices positive
    turn: Callable[[Array], None]  # it rewrites rows [node, row, coefficient] in these coordinates


class Barriers(NamedTuple):
    """The weights [node, 1] in the smooth supply."""

    smoothing: Array
    weight: Array
    of_taken: Array  # what the smooth supply loses through its logarithms, for each unit taken


class PanelSlopes(NamedTuple):
    """The derivatives of share - weight x logarithms + smoothing x log det D, in own unknowns."""

    families: list[Family]  # by which those enter S; their unknowns count from 0
    gradient: Array
    diagonal: Array  # of the Hessian
    pairs: tuple[Array, Array]  # the rows and columns of its other entries, on one side
    mixed: Array  # those entries
    frozen: Array
    of_prices: Callable[[Array], tuple[Array, Array]]
    """It turns a step into one in the prices, and gives the change [node] of what is `taken`."""

    @classmethod
    def of_direct_path(cls, share: Array, barriers: Barriers) -> "PanelSlopes":
        """Return those in the direct path's share [node, 1], which is its entry of D too."""
        nowhere = np.zeros(0, dtype=int)
        return cls(
            families=[Family(slice(1), (1, 1, 1), (0, 1, 2), slice(0, 1))],
            gradient=1 + barriers.of_taken,
            diagonal=-barriers.of_taken / share,
            pairs=(nowhere, nowhere),
            mixed=share[:, :0],
            frozen=np.zeros(share.shape, dtype=bool),
            of_prices=lambda step: (step, np.zeros(len(step))),
        )


@dataclass(frozen=True)
class PanelBoxes(ByNode, ABC):
    """A panel on a batch of boxes."""

    barriers: Array  # [node] how many logarithms it has

    @abstractmethod
    def start(self, proof: Array, factor: Array, extra: Array) -> tuple[Array, Array]:
        """Return the prices of a `proof` times a `factor`, with an `extra` on the diagonal.

        The last two are [node, 1]. Also return the shares [node] that pass to the direct path.
        """

    @abstractmethod
    def local(self, prices: Array) -> Local:
        """Return its coordinates. They hold NaN if the prices are invalid."""

    @abstractmethod
    def slopes(self, prices: Array, barriers: Barriers, place: slice, paths: int) -> PanelSlopes:
        """Return its derivatives. Its coefficients have this `place` among so many paths."""

    @abstractmethod
    def mixture(self, prices: Array, mean: Array, variance: Array) -> tuple[Array, Splits]:
        """Return the panel's own mean coefficients and its splits, given its local moments."""

    @abstractmethod
    def proof(self, prices: Array) -> Array:
        """Return the prices in a form that does not depend on the box."""


class PanelSupplier(ABC):
    """A panel as the bound sees it."""

    paths: Array  # [coefficient, site, receiver, antenna] perhaps of other coefficients
    added_norm: Array  # [site, receiver] the most that it can add to the norm of a channel
    top: Array  # [axis]
    price_count: int
    first_proof: Array  # [number] for the root, with shares that follow the sizes of the paths

    @abstractmethod
    def on(self, lower: Array, upper: Array) -> PanelBoxes:
        """Return it on the boxes between `lower` and `upper` [node, axis]."""

    @abstractmethod
    def stored(self, proofs: Array) -> dict[str, Array]:
        """Return its parts of a certificate's arrays, which join along their last axes."""
