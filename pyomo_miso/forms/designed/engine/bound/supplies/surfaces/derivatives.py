"""The slopes of the smooth supply of surfaces, in the terms of relaxation.py.

W enters S through the paths, y through what the beams put along each atom, and the prices through
D. Each of these is a family of curvature.py.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import diagonals, product
from pyomo_miso.forms.designed.engine.bound.supplies.costs import Grouping, add_barrier, bend_in_y
from pyomo_miso.forms.designed.engine.bound.supplies.supply import (
    Asked,
    Moments,
    Slopes,
    at_fixed_mixture,
)
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.curvature import (
    Family,
    curvature,
    real_form,
    traces,
)
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.panel import PanelSlopes
from pyomo_miso.forms.designed.engine.designs.design import places_of

_IN_ORDER = 0, 1, 2
_NO_VECTORS = slice(0)
"""The products of x and of y come from `Derivatives._products`, which is quicker."""


@dataclass(frozen=True)
class Derivatives:
    """What the slopes at a batch of nodes are made of."""

    grouping: Grouping
    asked: Asked
    frame: Array  # as in `supply.Slopes`
    whitener: Array  # as in `costs.Costs`
    paths: Array  # [node, group x receiver x antenna, path] whitened, in local coordinates
    M: Array  # [node, path, path] the smoothing times S^-1

    def slopes(self, panels: list[PanelSlopes]) -> Slopes:
        """Return them, given those of the direct path and of each panel."""
        asked, grouping = self.asked, self.grouping
        sizes = [panel.gradient.shape[1] for panel in panels]
        x, y, *places = places_of([self.frame[0].size, asked.y.shape[1], *sizes])
        paths_times = product(self.paths, self.M)
        products = self._products(product(paths_times, adjoint(self.paths)), adjoint)
        conjugated: tuple[Array | None, ...] = None, None, None
        if np.isrealobj(self.M):
            conjugated = self._products(product(paths_times, _transposed(self.paths)), _transposed)

        atom_gram = self._atoms @ adjoint(self._atoms)
        means = self._means(products, atom_gram[:, grouping.group])
        gradient, hessian = at_fixed_mixture(asked, self.frame, means, grouping.weights, sum(sizes))
        if grouping.may_be_singular:
            add_barrier(
                asked.smoothing, grouping.by_group, atom_gram, gradient[:, y], hessian[:, y, y]
            )
        families = []
        for panel, place in zip(panels, places, strict=True):
            gradient[:, place], diagonals(hessian)[:, place] = panel.gradient, panel.diagonal
            block = hessian[:, place, place]
            block[:, *panel.pairs] = block[:, *panel.pairs[::-1]] = panel.mixed
            families += [family.moved(place.start) for family in panel.families]

        def add(
            one: Family, other: Family, products: Array, conjugated: Array | None = None
        ) -> None:
            block = curvature(one, other, products, conjugated) / asked.smoothing[:, None, None]
            hessian[:, one.unknowns, other.unknowns] += block
            if one is not other:
                hessian[:, other.unknowns, one.unknowns] += _transposed(block)

        of_x, of_y = self._families(x, y)
        pairs = (of_x, of_x), (of_y, of_x), (of_y, of_y)
        for pair, plain, of_conjugates in zip(pairs, products, conjugated, strict=True):
            add(*pair, plain, of_conjugates)
        atoms_times = self._along_atoms(paths_times)
        for number, family in enumerate(families):
            add(of_x, family, family.against(paths_times))
            add(of_y, family, family.against(atoms_times))
            times = family.times(self.M)
            gradient[:, family.unknowns] -= traces(family, family.against(times))
            for other in families[number:]:
                add(family, other, other.against(times))

        def of_prices(step: Array) -> Array:
            own = zip(panels, places_of(sizes), strict=True)
            parts, taken = zip(*(panel.of_prices(step[:, at]) for panel, at in own), strict=True)
            return np.column_stack([parts[0][:, 0] + sum(taken), *parts[1:]])

        return Slopes(gradient, hessian, np.hstack([panel.frozen for panel in panels]), of_prices)

    @cached_property
    def _atoms(self) -> Array:
        """[node, group, atom, antenna] The whitened atoms."""
        return np.asarray(self.grouping.atoms @ self.whitener)

    @cached_property
    def _of_streams(self) -> tuple[Array, Array]:
        """Each stream's w^H [node, stream, group x receiver], and the conjugates of its atoms."""
        group, W = self.grouping.group, self.asked.W
        is_member = (group[:, None] == np.arange(len(self.grouping.firsts)))[..., None]
        by_group = (adjoint(W)[:, :, None] * is_member).reshape(len(W), len(group), -1)
        return by_group, self._atoms[:, group].conj()

    def _along_atoms(self, rows: Array) -> Array:
        """Combine rows that are arranged like the `paths` into one for each stream and atom."""
        by_group, atoms = self._of_streams
        clock.check_time()
        summed = by_group @ rows.reshape(*by_group.shape[::2], -1)
        found = atoms @ summed.reshape(*by_group.shape[:2], -1, rows.shape[2])
        return np.asarray(found.reshape(len(rows), -1, rows.shape[2]))

    def _products(self, of_paths: Array, turned: Callable[[Array], Array]) -> tuple[Array, ...]:
        """Return the products of the paths, those of the atoms with them, and of the atoms."""
        mixed = self._along_atoms(of_paths)
        return of_paths, mixed, self._along_atoms(turned(mixed))

    def _means(self, products: tuple[Array, ...], atom_gram: Array) -> Moments:
        """Return the means over the mixture, which are the products of each stream with itself."""
        group, (of_paths, mixed, of_atoms) = self.grouping.group, products
        nodes, groups, atoms, antennas = self._atoms.shape
        shape, stream = (groups, self.asked.W.shape[1], antennas), np.arange(len(group))
        gram = np.einsum("bgkngln->bgkl", of_paths.reshape(nodes, *shape, *shape))
        mixed = mixed.reshape(nodes, -1, atoms, *shape)[:, stream, :, group].swapaxes(0, 1)
        among = np.einsum("bsfsg->bsfg", of_atoms.reshape(nodes, *(len(group), atoms) * 2))
        return Moments(
            gram=gram[:, group],
            used=diagonals(among).real,
            mixed=adjoint((mixed @ self._atoms[:, group, :, :, None])[..., 0]),
            bend=bend_in_y(self.grouping.weights, 2 * (atom_gram * among).real),
        )

    def _families(self, x: slice, y: slice) -> tuple[Family, Family]:
        """Return those of x and y, without vectors. An x changes its group's sum of w w^H."""
        grouping, W = self.grouping, self.asked.W
        (nodes, receivers, streams), groups = W.shape, len(grouping.firsts)
        receiver, stream = np.indices((receivers, streams)).reshape(2, -1).repeat(2, axis=1)
        half = -self.frame.reshape(nodes, -1, 1) * adjoint(W)[:, stream]
        changes = np.zeros((nodes, len(stream), groups, receivers, receivers))
        own = slice(None), np.arange(len(stream)), grouping.group[stream], receiver
        changes[own] = real_form(half)
        _transposed(changes)[own] += real_form(half.conj())
        changes = _transposed(changes.reshape(nodes, len(stream), -1))
        weights = grouping.weights.reshape(len(grouping.weights), -1).T
        return (
            Family(
                _NO_VECTORS, (groups, receivers, grouping.atoms.shape[1]), _IN_ORDER, x, changes
            ),
            Family(_NO_VECTORS, (len(weights), 1, 1), _IN_ORDER, y, weights),
        )


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
