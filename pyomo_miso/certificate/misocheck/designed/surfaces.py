"""Lemma 15: the supply of some surfaces, over all the coefficients that a box allows.

Each element's coefficients are a centre plus at most a radius, and Cauchy-Schwarz does the rest.
Any positive shares and any centres give a true bound.
"""

import numpy as np

from ..rounding import EPS, MARGIN, TINY, Array, sum_error, sum_up
from .costs import Costs, Whitening, largest_singular_value, whitening
from .groups import core_of, in_own_directions
from .overlaps import from_farthest
from .panels import Panel
from .problem import Problem
from .search import Search

_LEAST_SHARE = 1e-30


class Surfaces:
    """The paths of a problem in the order: the direct one, the separate elements', the cores'."""

    def __init__(self, problem: Problem, search: Search, reach: Array) -> None:
        self.problem, self.search, self.reach = problem, search, reach
        by_panel = problem.by_panel(problem.paths[1:])
        separate = [panel.on_all_sides(own) for panel, own in by_panel if not panel.is_connected]
        connected = [(panel, own) for panel, own in by_panel if panel.is_connected]
        cores = [core_of(*own, g) for own, g in zip(connected, search.groups, strict=True)]
        parts = [problem.paths[:1], *separate, *(core.paths for core in cores)]
        # [site, receiver, path, antenna]
        self.paths = np.concatenate([part.transpose(1, 2, 0, 3) for part in parts], axis=2)
        self.norms = np.linalg.norm(self.paths, axis=3) + TINY
        self.rest = sum(core.rest for core in cores) + np.zeros(reach.shape)
        self.core_starts = np.cumsum([0, *(len(core.paths) for core in cores)])[:-1]
        self.is_real = all(panel.levels == 2 for panel in problem.panels)

    def supplies(
        self, proof: Array, costs: Costs, lower: Array, upper: Array, enough: Array | float = 0.0
    ) -> Array:
        """Return the supplies [leaf] of some boxes [leaf, axis of the design].

        A supply is -inf if its box holds no choice, and inf unless each Z is definite. No effort is
        made to get under `enough`. The quickest one lets each receiver have its whole reach.
        """
        problem = self.problem
        weights = self.search.weights[proof]
        white = whitening(costs.on_antennas, problem.rows.probes, costs.on_probes)
        centres = self.search.centres[proof]
        centres = centres.real if self.is_real else centres
        radii, element, is_empty = _discs(problem.separate_panels, centres, lower, upper)
        norms = white.most(weights, np.sqrt(self.reach)[problem.site])
        if (norms**2 > enough).any():
            hoped = np.minimum(np.sqrt(enough), norms)
            norms = np.minimum(norms, self._norms(proof, white, centres, radii, element, hoped))
        return np.select([is_empty, white.is_definite.all(1)], [-np.inf, norms**2], np.inf)

    def _norms(
        self,
        proof: Array,
        white: Whitening,
        centres: Array,
        radii: Array,
        element: Array,
        enough: Array,
    ) -> Array:
        """Return the roots of the supplies. Each coefficient belongs to an `element`."""
        weights = self.search.weights[proof]
        rows = self._rows(weights, white)
        separate = slice(1, 1 + len(element))
        kept = np.where(radii > MARGIN, radii, 0.0)  # the others count as rounding errors
        rows[:, :1] += centres[:, None] @ rows[:, separate]
        rows[:, separate] *= kept[..., None]
        root = np.sqrt(self._shared_out(rows, proof, element)) * (1 + MARGIN)

        # The rounding errors in the rows move the sum by at most their own summed norms.
        error = sum_error(sum(self.paths.shape[1:3])) + white.error
        factors = np.full(rows.shape[:2], error)
        factors[:, separate] = error * (abs(centres) + radii) + (radii - kept)
        moved = np.tensordot(factors, self.norms, (1, 2)) + self.rest
        blur = white.most(weights, moved[:, self.problem.site])
        rows = rows.view(float) if self.is_real else rows
        return np.asarray(root * largest_singular_value(rows, (enough - blur) / root) + blur)

    def _shared_out(self, rows: Array, proof: Array, element: Array) -> Array:
        """Divide each of the `rows` by the root of its price, and return the sum [leaf] to pay."""
        of_elements, *cores = np.split(rows, 1 + len(element) + self.core_starts, axis=1)
        turned = [
            in_own_directions(core, groups, proof)
            for core, groups in zip(cores, self.search.groups, strict=True)
        ]
        shares = self.search.shares[proof]
        prices = [part.reshape(len(proof), -1) for _, *both in turned for part in both]
        every = np.hstack([shares, *prices])
        unit = np.maximum(every.max(1, keepdims=True), TINY)
        shares = np.maximum(shares / unit, _LEAST_SHARE)
        of_elements /= np.sqrt(shares[:, np.append(0, 1 + element), None])
        for core, (own, *both) in zip(cores, turned, strict=True):
            a, b = (np.maximum(part / unit[..., None], _LEAST_SHARE) for part in both)
            core[:] = (own / np.sqrt(a[..., None] + b[:, :, None])[..., None]).reshape(core.shape)
        return sum_up(np.maximum(every / unit, _LEAST_SHARE))

    def _rows(self, weights: Array, white: Whitening) -> Array:
        """Return each path's w^H C S for all streams, as one long row [leaf, path, number]."""
        leaves, receivers, streams = weights.shape
        _, _, paths, antennas = self.paths.shape
        rows = np.empty((leaves, streams, paths * antennas), dtype=complex)
        for site in np.unique(self.problem.site):
            own = self.problem.site == site
            columns = weights[..., own].conj().swapaxes(1, 2).reshape(-1, receivers)
            found = columns @ self.paths[site].reshape(receivers, -1)
            rows[:, own] = found.reshape(leaves, -1, paths * antennas)
        rows = white.of(rows.reshape(leaves, streams, paths, antennas))
        return np.ascontiguousarray(rows.swapaxes(1, 2)).reshape(leaves, paths, -1)


def _discs(
    panels: list[Panel], centres: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """Return the radius [leaf, coefficient] and the number [coefficient] of each coefficient's
    element, and whether [leaf] a box holds no choice.
    """
    leaves = len(centres)
    radii, elements = [np.zeros((leaves, 0))], [np.zeros(0, dtype=int)]
    is_empty = np.zeros(leaves, dtype=bool)
    first = 0
    for panel in panels:
        size, axes = panel.sides * panel.count, (2 * panel.sides - 1) * panel.count
        own, centres = np.split(centres, [size], axis=1)
        (low, lower), (high, upper) = (np.split(ends, [axes], axis=1) for ends in (lower, upper))
        shaped = (part.reshape(leaves, -1, panel.count) for part in (own, low, high))
        radius, is_own_empty = _radii(panel, *shaped)
        is_empty |= is_own_empty
        radii.append(np.tile(radius, panel.sides))
        elements.append(first + np.arange(size) % panel.count)
        first += panel.count
    return np.hstack(radii), np.concatenate(elements), is_empty


def _radii(panel: Panel, centres: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Return the largest distance [leaf, element] from a centre, and whether [leaf] there is none.

    Args:
        panel: The panel.
        centres: [leaf, side, element]
        lower: [leaf, axis, element] The lower ends of the sides' angles, and then of the tilts.
        upper: The upper ends.
    """
    sides = panel.sides
    first, last = lower[:, :sides], upper[:, :sides]
    if panel.levels:
        first, last = np.ceil(first) / panel.levels, np.floor(last) / panel.levels
    seen = from_farthest(centres, first, last)
    along, across = seen.real[:, -1], (seen.imag**2).sum(1)
    for side in reversed(range(sides - 1)):
        ends = lower[:, sides + side] / 4, upper[:, sides + side] / 4
        tilted = from_farthest(seen.real[:, side] + 1j * along, *ends)
        along, across = tilted.real, across + tilted.imag**2
    error = 32 * sides * EPS * (1 + np.linalg.norm(centres, axis=1))
    return np.sqrt((1 - along) ** 2 + across) + error, np.asarray((first > last).any((1, 2)))
