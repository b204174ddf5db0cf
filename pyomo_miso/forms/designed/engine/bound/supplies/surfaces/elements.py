"""The prices of a panel of single elements.

An element's coefficients t, one for each side, are a unit vector. An absorbing one has a further
side that nobody hears. Its price d is the multiplier of |t|^2 = 1. A box confines t to a *cap*
Re(z^H t) >= cosine around a unit vector z, which with one side is an arc, and e is the multiplier
of that. Completing the square in d |t|^2 - 2 e Re(z^H t) puts t in a ball with the centre z e / d.
The element's share is d times the squared radius.

The axes are the angles [side, element], in turns or in phase levels, and then the *tilts*
[side - 1, element]. A tilt s leaves its side the part cos(s pi / 2) of the amplitude that the
earlier sides have left.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.supplies.supply import Splits
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.curvature import Family
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.panel import (
    Barriers,
    Local,
    PanelBoxes,
    PanelSlopes,
    PanelSupplier,
)
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.scenarios.panels import Elements

_OF_DOUBT = 0.3
"""A split of an element gains about this part of its price, times its doubt 1 - |mean t|^2."""
_OF_WHOLE_CIRCLE = 0.4
_LEAST_DOUBT = 1e-3
_NARROWEST = 1e-6
_LEAST_OFFSET = 0.1
"""A new cap starts with its centre so far from the origin."""


class ElementSupplier(PanelSupplier):
    """Its proof has the shares [element], and then the centres [side, element]."""

    def __init__(self, panel: Elements, paths: Array, is_anchor: Array) -> None:
        """`is_anchor` [coefficient] says whose angle a symmetry fixes."""
        self.panel = panel
        self.sides = panel.sides + panel.absorbing
        unheard = panel.elements * panel.absorbing
        self.paths = np.concatenate([paths, np.zeros((unheard, *paths.shape[1:]))])
        by_side = self.paths.reshape(self.sides, panel.elements, *paths.shape[1:])
        self.is_heard = by_side.any((2, 3, 4))  # [side, element]
        norms = np.linalg.norm(np.linalg.norm(by_side, axis=4), axis=0)
        self.added_norm = norms.sum(0)
        self.step = 2 * np.pi / (panel.levels or 1)  # the radians in one unit of an angle
        self.whole = panel.levels - 1.0 if panel.levels else 1.0
        angles = np.append(self.whole * ~is_anchor, np.zeros(unheard))
        self.top = np.append(angles, np.ones(len(angles) - panel.elements))
        self.price_count = 2 * panel.elements
        self.first_proof = np.append(np.linalg.norm(norms, axis=(1, 2)), np.zeros(2 * len(angles)))

    def on(self, lower: Array, upper: Array) -> "ElementBoxes":
        sides, levels = self.sides, self.panel.levels
        lower, upper = (
            ends.reshape(len(ends), 2 * sides - 1, -1).copy() for ends in (lower, upper)
        )
        first, last = lower[:, :sides], upper[:, :sides]
        if levels:
            first[:], last[:] = np.ceil(first), np.floor(last)
        is_narrowed = (last - first < self.whole) | (first == last)
        tilts = np.pi / 2 * lower[:, sides:], np.pi / 2 * upper[:, sides:]
        amplitudes = _amplitudes((tilts[0] + tilts[1]) / 2) * is_narrowed
        amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True).clip(TINY)
        middle = np.exp(0.5j * self.step * (first + last))
        axis = amplitudes * (middle.real.round() if levels == 2 else middle)
        cosine = _least_sum(amplitudes * np.cos(self.step * (last - first) / 2), *tilts)

        free = np.asarray((upper > lower).any(1))
        says_something = (is_narrowed & self.is_heard).any(1) | (upper - lower < 1)[:, sides:].any(
            1
        )
        on_cap = free & amplitudes.any(1) & says_something
        return ElementBoxes(free.sum(1), self, lower, upper, free, on_cap, axis, cosine)

    def stored(self, proofs: Array) -> dict[str, Array]:
        shares, centres = np.split(proofs, [self.panel.elements], axis=1)
        return {"shares": shares, "centres": centres.copy().view(complex)}


@dataclass(frozen=True)
class ElementBoxes(PanelBoxes):
    """Its prices are d [node, element], followed by e. Those that are not in use are zero."""

    supplier: ElementSupplier
    lower: Array  # [node, angle or tilt, element]
    upper: Array
    free: Array  # [node, element] whether it has several values left
    on_cap: Array  # [node, element] whether it is free, but has a cap
    axis: Array  # [node, side, element] z
    cosine: Array  # [node, element]

    def _balls(self, prices: Array) -> tuple[Array, Array, Array]:
        """Return d, the centre's distance from the origin, and the squared radius."""
        d, e = np.split(prices, 2, axis=1)
        d = np.where(self.free, d, 1.0)
        offset = np.where(self.free, e / d, 1.0)
        return d, offset, self.free * self._squared_radius(offset)

    def _squared_radius(self, offset: Array) -> Array:
        return np.asarray((1 - offset) ** 2 + 2 * offset * (1 - self.cosine + 1e-15))

    def start(self, proof: Array, factor: Array, extra: Array) -> tuple[Array, Array]:
        shares, centres = self.supplier.stored(proof).values()
        along = (centres.reshape(self.axis.shape) * self.axis.conj()).real.sum(1)
        offset = np.maximum(along, _LEAST_OFFSET) * self.on_cap
        d = (factor * shares / self._squared_radius(offset).clip(1e-12) + extra) * self.free
        return np.hstack([d, d * offset]), (factor * shares * ~self.free).sum(1)

    def local(self, prices: Array) -> Local:
        d, offset, squared_radius = self._balls(prices)
        sides = self.supplier.sides
        e = prices[:, d.shape[1] :]
        node, fixed = np.nonzero(~np.tile(self.free, sides))

        def turn(rows: Array) -> None:
            rows[node, :, fixed] = 0.0

        return Local(
            centre=(offset[:, None] * self.axis).reshape(len(d), -1),
            diagonal=np.tile(d, sides),
            share=(d * squared_radius).sum(1),
            taken=(e * offset).sum(1),
            logarithms=(np.log(d) + np.log(np.where(self.on_cap, e, 1.0))).sum(1),
            turn=turn,
        )

    def slopes(self, prices: Array, barriers: Barriers, place: slice, paths: int) -> PanelSlopes:
        """Its unknowns change d at a fixed centre, and e of the elements `caps` at a fixed d."""
        d, offset, squared_radius = self._balls(prices)
        (nodes, sides, elements), weight = self.axis.shape, barriers.weight
        caps = np.flatnonzero(self.on_cap.any(0))
        of_d, of_e = slice(0, elements), slice(elements, elements + len(caps))
        families = [Family(place, shape=(sides, 1, elements), axes=(2, 1, 0), unknowns=of_d)]
        if len(caps):  # each enters S as -2 Re(z^H u) times the direct path's coefficient
            vectors = np.zeros((nodes, len(caps), 2, paths), dtype=self.axis.dtype)
            vectors[:, :, 0, 0] = 1.0
            own = place.start + caps + elements * np.arange(sides)[:, None]
            vectors[:, np.arange(len(caps)), 1, own] = self.axis[..., caps].conj()
            changes = np.kron(np.eye(len(caps)), [[0], [-1], [-1], [0]])
            flat = vectors.reshape(nodes, -1, paths)
            families.append(Family(flat, (len(caps), 2, 1), (0, 1, 2), of_e, changes))

        inverse_e = self.on_cap / np.where(self.on_cap, d * offset, 1.0)
        surplus = sides * barriers.smoothing - weight
        in_d = squared_radius + surplus / d - weight * offset * inverse_e
        in_e = 2 * (offset - self.cosine) - weight * inverse_e
        bend = weight * inverse_e**2
        twice = bend * offset**2 - surplus / d**2, (bend - 2 * barriers.of_taken / d)[:, caps]

        def of_prices(step: Array) -> tuple[Array, Array]:
            more_d, more_e = step[:, of_d], np.zeros((nodes, elements))
            more_e[:, caps] = step[:, of_e]
            taken = (offset * (offset * more_d + 2 * more_e)).sum(1)
            return np.hstack([more_d, offset * more_d + more_e]), taken

        return PanelSlopes(
            families=families,
            gradient=np.hstack([in_d, in_e[:, caps]]),
            diagonal=np.hstack(twice),
            pairs=(caps, np.arange(of_e.start, of_e.stop)),
            mixed=(bend * offset)[:, caps],
            frozen=~np.hstack([self.free, self.on_cap[:, caps]]),
            of_prices=of_prices,
        )

    def mixture(self, prices: Array, mean: Array, variance: Array) -> tuple[Array, Splits]:
        supplier, panel = self.supplier, self.supplier.panel
        sides = supplier.sides
        mean = (self.local(prices).centre + mean).reshape(self.axis.shape)
        variance = variance.reshape(mean.shape).sum(1) * self.free
        squared_norm = (abs(mean) ** 2).sum(1) + variance  # it is 1 only at the best prices
        mean /= np.sqrt(squared_norm)[:, None]
        coefficients = mean.reshape(len(mean), -1)[:, : panel.size]
        doubt = variance / squared_norm
        middle = (self.lower + self.upper) / 2
        if panel.levels:
            off_level = abs(coefficients - panel.nearest(np.nan_to_num(coefficients))) ** 2
            doubt = np.maximum(doubt, off_level.reshape(-1, *panel.shape).sum(1).clip(0, 1))
            middle[:, :sides] = np.floor(middle[:, :sides]) + 0.5
        else:  # a first split leaves two half circles, which hardly confine a mixture
            doubt *= np.where(self.on_cap, 1.0, _OF_WHOLE_CIRCLE)
        doubt += _LEAST_DOUBT * np.where(self.on_cap, 1 - self.cosine, 2.0)

        # Of an element's axes, the one that spans the longest way is split.
        widths = self.upper - self.lower
        tilts = np.pi / 2 * self.lower[:, sides:], np.pi / 2 * self.upper[:, sides:]
        amplitudes = np.maximum(*map(_amplitudes, tilts)).clip(1e-3)
        ways = np.hstack([supplier.step * amplitudes, np.full(tilts[0].shape, np.pi / 2)]) * widths
        is_longest = (ways == ways.max(1, keepdims=True)) & (widths > _NARROWEST)
        gain = (_OF_DOUBT * prices[:, : panel.elements] * doubt)[:, None]
        gain = np.where(is_longest, gain, -np.inf)
        return coefficients, Splits(gain.reshape(len(gain), -1), middle.reshape(len(gain), -1))

    def proof(self, prices: Array) -> Array:
        d, _, squared_radius = self._balls(prices)
        return np.hstack([d * squared_radius, (self.local(prices).centre + 0j).view(float)])


def _amplitudes(tilts: Array) -> Array:
    """Return the amplitudes [node, side, element] for tilts in radians."""
    ones = np.ones((len(tilts), 1, tilts.shape[2]))
    left = np.hstack([ones, np.sin(tilts)]).cumprod(1)
    return np.asarray(left * np.hstack([np.cos(tilts), ones]))


def _least_sum(weights: Array, lower: Array, upper: Array) -> Array:
    """Return the least [node, element] of the amplitudes times `weights` [node, side, element].

    The tilts lie between `lower` and `upper`, in radians.
    """
    least = weights[:, -1]
    for side in reversed(range(lower.shape[1])):
        own, low, high = weights[:, side], lower[:, side], upper[:, side]
        tried = np.array([low, high, np.arctan2(-least, -own).clip(low, high)])
        least = (own * np.cos(tried) + least * np.sin(tried)).min(0)
    return np.asarray(least)
