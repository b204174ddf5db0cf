"""What the paths of some surfaces show without a search: their symmetries, and one link's best."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.scenarios.panels import Elements

_DIRECTIONS = 4096


def anchors(design: Surfaces, probes: Array) -> Array:
    """Return whether [coefficient] its angle may be taken to be zero.

    If some antennas have no direct path, and no probe or coefficient ties them to others, then
    turning all their coefficients one way and their beams the other way changes nothing. So
    one of those coefficients can stay put, and the strongest is the best to measure the others by.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sites = design.shape[0]
    reaches = design.paths.any(2).reshape(len(design.paths), -1)
    panels = design.panels
    is_mixed = len({panel.levels for panel in panels if isinstance(panel, Elements)}) > 1
    is_tied = np.repeat(
        [not isinstance(own, Elements) for own in panels], [own.size for own in panels]
    )
    is_tied |= is_mixed & reaches[1:].any(1)

    # The vertices are the paths, the probes and the antennas. The direct path cannot be turned.
    ties = np.vstack([reaches, np.tile(probes != 0, sites)])
    first, antenna = ties.nonzero()
    tied = 1 + np.flatnonzero(is_tied)
    edges = np.append(first, tied), np.append(len(ties) + antenna, 0 * tied)
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(sum(ties.shape),) * 2)
    parts = connected_components(graph, directed=False)[1][: len(reaches)]
    strengths = np.linalg.norm(design.paths[1:].reshape(len(parts) - 1, -1), axis=1)
    order = np.append(0, 1 + np.argsort(-strengths, kind="stable"))
    return np.isin(np.arange(1, len(parts)), order[np.unique(parts[order], return_index=True)[1]])


def single_link_norm(design: Surfaces) -> float:
    """Return a bound on the norm of a lone receiver's channel through phase levels, or inf.

    It is exact if all reflected paths are parallel, as with one antenna. Whichever direction their
    sum is to have, each element then takes the level that brings it nearest to that.
    """
    panels = [own for own in design.panels if isinstance(own, Elements) and own.sides == 1]
    levels = [panel.levels for panel in panels if panel.levels]
    if design.shape[:2] != (1, 1) or len(levels) < len(design.panels):
        return np.inf
    paths = design.paths[:, 0, 0]
    common = np.linalg.svd(paths[1:], full_matrices=False)[2][0]
    along = paths @ common.conj()
    rest = np.linalg.norm(paths - along[:, None] * common, axis=1).sum()
    step = 2 * np.pi / np.repeat(levels, [panel.elements for panel in panels])
    angles = np.angle(along) - np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)[:, None]
    missed = (angles[:, 1:] + step / 2) % step - step / 2
    support = abs(along[0]) * np.cos(angles[:, 0]) + np.cos(missed).clip(0) @ abs(along[1:])
    return float(np.hypot(support.max() / np.cos(np.pi / _DIRECTIONS), rest) * (1 + 1e-6))
