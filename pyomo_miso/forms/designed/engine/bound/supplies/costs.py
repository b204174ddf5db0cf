"""The cost matrices Z that the rows' multipliers give the streams.

Each is a sum of terms price x g^H g over some row vectors g, the *atoms*. Those are the single
antennas and the probes. Streams of one site with the same weights in all rows are a *group*, and
share their Z.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import diagonals, spectra
from pyomo_miso.forms.designed.engine.problem import Problem

_ROUNDING = 1e-11
"""The eigenvalues of Z are lowered by this part of the sizes of its terms."""


class Costs(NamedTuple):
    """The cost matrices of a batch of nodes. They hold NaN unless they are positive definite."""

    values: Array  # [node, group, antenna] the eigenvalues
    whitener: Array  # [node, group, antenna, antenna] F, with F F^H = Z^-1

    @classmethod
    def of(cls, atoms: Array, prices: Array) -> "Costs":
        """Return them for atoms [atom, antenna] with these prices [node, group, atom].

        The first atoms are the antennas.
        """
        antennas = atoms.shape[1]
        values, vectors = prices, np.eye(antennas, dtype=complex)
        if len(atoms) > antennas:
            probes, on_probes = atoms[antennas:], prices[..., antennas:]
            matrices = (adjoint(probes) * on_probes[..., None, :]) @ probes
            diagonals(matrices)[:] += prices[..., :antennas]
            values, vectors = spectra(matrices)
            size = abs(prices[..., :antennas]).max(2) + abs(on_probes) @ (abs(probes) ** 2).sum(1)
            values -= _ROUNDING * size[..., None]
        values = np.where(values > 0, values, np.nan)
        return cls(values, vectors / np.sqrt(values)[..., None, :])

    def inverse_times(self, group: Array, beams: Array) -> Array:
        """Return Z^-1 times beams [node, stream, antenna] of streams in these groups."""
        own = self.whitener[:, group]
        return np.asarray(own @ (adjoint(own) @ beams[..., None]))[..., 0]


class Grouping:
    """The atoms of a problem, and the groups of its streams."""

    def __init__(self, problem: Problem) -> None:
        rows = problem.rows
        self.atoms = rows.atoms
        self.weights = np.concatenate([rows.on_antennas, rows.on_probes], 2)  # [row, stream, atom]
        keys = [(site, self.weights[:, j].tobytes()) for j, site in enumerate(problem.site)]
        # The first stream of each group, and the group of each stream.
        self.firsts, self.group = np.unique([keys.index(key) for key in keys], return_inverse=True)
        self.by_group = self.weights[:, self.firsts]
        self.may_be_singular = bool((self.weights < 0).any() or rows.is_equation.any())

    def costs(self, y: Array) -> Costs:
        """Return the cost matrices for the multipliers y [node, row]."""
        prices = y @ self.by_group.reshape(len(self.by_group), -1)
        return Costs.of(self.atoms, prices.reshape(len(y), len(self.firsts), -1))


def bend_in_y(on_atoms: Array, second: Array) -> Array:
    """Return second derivatives in y, from those [node, stream, atom, atom] in atoms' prices.

    `on_atoms` is [..., y, stream, atom].
    """
    by_stream = on_atoms.swapaxes(-3, -2)
    return np.asarray((by_stream @ second @ by_stream.swapaxes(-2, -1)).sum(1))


def add_barrier(
    weight: Array, on_atoms: Array, atom_gram: Array, gradient: Array, hessian: Array
) -> None:
    """Add the derivatives in y of -weight log det Z, summed over the groups.

    Args:
        weight: [node]
        on_atoms: [..., y, group, atom]
        atom_gram: [node, group, atom, atom] g Z^-1 g^H for each two atoms.
        gradient: [node, y]
        hessian: [node, y, y]
    """
    gradient -= weight[:, None] * (on_atoms * diagonals(atom_gram).real[:, None]).sum((2, 3))
    hessian += weight[:, None, None] * bend_in_y(on_atoms, abs(atom_gram) ** 2)
