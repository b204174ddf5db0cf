"""The prices of a panel of connected groups.

The channels meet a group's unitary matrix T only in a block X = L^T T R, for orthonormal bases L
and R of what the receivers and the antennas see of it. X is a contraction: X X^H and X^H X are at
most I. The prices are positive definite multipliers A and B of those two inequalities, so D is
A (x) I + I (x) B, and the share is trace A + trace B. Such a panel has no axes to split.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import diagonals, spectra
from pyomo_miso.forms.designed.engine.bound.supplies.supply import Splits
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.curvature import (
    Family,
    hermitian_form,
    real_form,
)
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.panel import (
    Barriers,
    Local,
    PanelBoxes,
    PanelSlopes,
    PanelSupplier,
)
from pyomo_miso.scenarios.panels import Connected

_NEGLIGIBLE = 1e-14
"""A direction is left out of a basis if its singular value is under this part of the largest."""
_MOST_SYMMETRIC = 256
"""Symmetry tightens the bound but widens the bases. It is used up to so many entries of all X."""


class ConnectedSupplier(PanelSupplier):
    """Its proof is its prices: the `real_form` of each A [group, p, p], and then of each B."""

    def __init__(self, panel: Connected, paths: Array) -> None:
        of_groups = paths.reshape(*panel.shape, -1)
        norms = np.linalg.norm(paths.reshape(panel.groups, -1, *paths.shape[1:]), axis=(1, 4))
        self.added_norm = np.sqrt(panel.group_size) * norms.sum(0)
        self.left, self.right = _bases(of_groups)
        self.is_symmetrised = False
        if panel.symmetric:  # a symmetric T sees only the symmetric part of its paths
            symmetric = (of_groups + of_groups.swapaxes(1, 2)) / 2
            left, right = _bases(symmetric)
            most = max(_MOST_SYMMETRIC / panel.groups, self.left.shape[2] * self.right.shape[2])
            if left.shape[2] * right.shape[2] <= most:
                of_groups, self.left, self.right, self.is_symmetrised = symmetric, left, right, True
        half = (adjoint(self.right)[:, None] @ of_groups).reshape(*panel.shape[:2], -1)
        self.paths = (adjoint(self.left) @ half).reshape(-1, *paths.shape[1:])
        self.shape = groups, p, q = panel.groups, self.left.shape[2], self.right.shape[2]
        self.top = np.zeros(0)
        self.price_count = groups * (p * p + q * q)
        self.identity = self.joined(*(np.tile(np.eye(n), (1, groups, 1, 1)) for n in (p, q)))[0]
        shares = np.sqrt(min(p, q)) * np.linalg.norm(norms, axis=(1, 2))[None, :, None, None] / 2
        self.first_proof = self.joined(shares * np.eye(p) / p, shares * np.eye(q) / q)[0]

    def on(self, lower: Array, upper: Array) -> "ConnectedBoxes":
        groups, p, q = self.shape
        return ConnectedBoxes(np.full(len(lower), groups * (p + q)), self)

    def parted(self, prices: Array) -> list[Array]:
        """Return the two real matrices [node, group, n, n] that some prices hold."""
        groups, p, q = self.shape
        parts = zip(np.split(prices, [groups * p * p], axis=1), (p, q), strict=True)
        return [part.reshape(len(prices), groups, n, n) for part, n in parts]

    @staticmethod
    def joined(*matrices: Array) -> Array:
        """The inverse of `parted`."""
        return np.hstack([own.reshape(len(own), np.prod(own.shape[1:])) for own in matrices])

    def stored(self, proofs: Array) -> dict[str, Array]:
        """A certificate whitens the conjugates of the rows here, so it has the conjugate prices."""
        return {
            "group_prices": self.joined(*map(hermitian_form, self.parted(proofs))).conj(),
            "bases": np.append(self.left, self.right),
            "ranks": np.array(self.shape[1:]),
            "symmetrised": np.array([int(self.is_symmetrised)]),
        }


@dataclass(frozen=True)
class ConnectedBoxes(PanelBoxes):
    """Its local coordinates are those of X in the eigenvectors of A and of B."""

    supplier: ConnectedSupplier

    def _spectra(self, prices: Array) -> tuple[Array, Array, Array, Array]:
        A, B = map(hermitian_form, self.supplier.parted(prices))
        return *spectra(A), *spectra(B)

    def start(self, proof: Array, factor: Array, extra: Array) -> tuple[Array, Array]:
        return factor * proof + extra * self.supplier.identity, np.zeros(len(proof))

    def local(self, prices: Array) -> Local:
        a, of_a, b, of_b = self._spectra(prices)
        diagonal = (a[..., None] + b[..., None, :]).reshape(len(a), -1)
        both = np.concatenate([a, b], axis=2)

        def turn(rows: Array) -> None:
            blocks = rows.reshape(*rows.shape[:2], *self.supplier.shape)
            rows[:] = (of_a.swapaxes(2, 3)[:, None] @ blocks @ of_b[:, None]).reshape(rows.shape)

        share, logarithms = both.sum((1, 2)), np.log(both).sum((1, 2))
        return Local(0 * diagonal, diagonal, share, 0 * share, logarithms, turn)

    def slopes(self, prices: Array, barriers: Barriers, place: slice, paths: int) -> PanelSlopes:
        """Its unknowns change A and B, in the bases of their eigenvectors."""
        supplier = self.supplier
        a, of_a, b, of_b = self._spectra(prices)
        mu, weight = barriers.smoothing[..., None, None], barriers.weight[..., None, None]
        inverse = 1 / (a[..., None] + b[..., None, :])
        once, twice = [], []
        for values, own in ((a[..., None], inverse), (b[..., None], inverse.swapaxes(2, 3))):
            slope = 1 - weight / values + mu * own.sum(3, keepdims=True)
            once.append(slope * np.eye(values.shape[2]))
            twice.append(weight / (values * values.swapaxes(2, 3)) - mu * own @ own.swapaxes(2, 3))
        of_A, of_B = (own[0] for own in supplier.parted(np.arange(supplier.price_count)[None]))

        def of_prices(step: Array) -> tuple[Array, Array]:
            own = zip((of_a, of_b), supplier.parted(step), strict=True)
            turned = (real_form(U @ hermitian_form(part) @ adjoint(U)) for U, part in own)
            return supplier.joined(*turned), np.zeros(len(step))

        return PanelSlopes(
            families=[
                Family(place, supplier.shape, (0, 1, 2), slice(0, of_A.size)),
                Family(place, supplier.shape, (0, 2, 1), slice(of_A.size, supplier.price_count)),
            ],
            gradient=supplier.joined(*once),
            diagonal=supplier.joined(*twice),
            pairs=(diagonals(of_A)[..., None], diagonals(of_B)[:, None]),
            mixed=-mu * inverse**2,
            frozen=np.zeros(prices.shape, dtype=bool),
            of_prices=of_prices,
        )

    def mixture(self, prices: Array, mean: Array, variance: Array) -> tuple[Array, Splits]:
        supplier = self.supplier
        _, of_a, _, of_b = self._spectra(prices)
        X = of_a @ mean.reshape(-1, *supplier.shape) @ of_b.swapaxes(2, 3)
        T = supplier.left.conj() @ X @ adjoint(supplier.right)
        none = np.zeros((len(T), 0))  # it has no axes
        return T.reshape(len(T), -1), Splits(none, none)

    def proof(self, prices: Array) -> Array:
        return prices


def _bases(paths: Array) -> tuple[Array, Array]:
    """Return L and R [group, element, direction] for paths [group, element, element, entry]."""
    # An entry is one receiver's and one antenna's, and a weak one counts as much as a strong one.
    sizes = abs(paths).max((1, 2), keepdims=True)
    paths = paths / np.where(sizes, sizes, 1.0)
    return _basis(paths), _basis(paths.swapaxes(1, 2))


def _basis(paths: Array) -> Array:
    triangle = np.asarray(np.linalg.qr(adjoint(paths.reshape(*paths.shape[:2], -1)), mode="r"))
    vectors, values, _ = np.linalg.svd(adjoint(triangle))
    rank = (values > _NEGLIGIBLE * values[:, :1]).sum(1).max()
    return np.asarray(vectors[..., : max(rank, 1)] + 0j)
