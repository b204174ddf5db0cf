"""The supply of surfaces, by a semidefinite relaxation.

Let t be the coefficients, with t_0 = 1 for the direct path. All the w_j^H H_j Z_j^(-1/2) together
are G t, for a matrix G [row, path]. In the panels' local coordinates u, with a price of its own for
the direct path, u^H D u is at most the summed shares. So they are a supply, if S = D - G^H G is
positive definite.

The smooth supply is the sum of the shares, less the smoothing times log det(S / D), and less weaker
barriers on the prices. Where it is least, the smoothing times S^-1 is nearly the mean of u u^H.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import (
    diagonals,
    inverse_factors,
    log_dets,
    product,
    shared_among,
)
from pyomo_miso.forms.designed.engine.bound.supplies.costs import Costs, Grouping
from pyomo_miso.forms.designed.engine.bound.supplies.supply import (
    Asked,
    Mixture,
    Slopes,
    Splits,
    Supplied,
    Supplier,
    Supply,
)
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.connected import ConnectedSupplier
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.derivatives import Derivatives
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.elements import ElementSupplier
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.panel import (
    Barriers,
    Local,
    PanelBoxes,
    PanelSlopes,
    PanelSupplier,
)
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.shortcuts import (
    anchors,
    single_link_norm,
)
from pyomo_miso.forms.designed.engine.designs.design import TINY, places_of
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.scenarios.panels import Connected, Elements

_LEAST_SHARE = 1e-13
"""In a proof, each path has at least this part of the summed shares."""
_MOST_DECOMPOSED = 700
"""All eigenvalues of a larger matrix would take seconds."""
_EXTRA = 4
"""A start adds so many times the barriers' weight to each price, which keeps S from singularity."""


class SurfaceSupplier(Supplier):
    """Its paths, prices and proofs are those of the direct path, and then those of each panel."""

    reach_may_be_tighter = True

    def __init__(self, problem: Problem, design: Surfaces) -> None:
        is_anchor = anchors(design, problem.rows.probes)
        self.panels: list[PanelSupplier] = []
        for panel, place in zip(design.panels, design.places, strict=True):
            if isinstance(panel, Elements):
                self.panels.append(
                    ElementSupplier(panel, design.paths[1:][place], is_anchor[place])
                )
            else:
                assert isinstance(panel, Connected)
                self.panels.append(ConnectedSupplier(panel, design.paths[1:][place]))
        panels = self.panels
        # With phases of 1 and -1 the relaxation is real too, and much tighter.
        self.is_real = all(isinstance(own, Elements) and own.levels == 2 for own in design.panels)
        self.has_only_levels = all(
            isinstance(own, ElementSupplier) and own.panel.levels and own.sides == 1
            for own in panels
        )
        paths = np.concatenate([design.paths[:1], *(panel.paths for panel in panels)])
        self.paths = np.ascontiguousarray(np.moveaxis(paths, 0, -1), dtype=complex)
        direct = np.linalg.norm(design.paths[0], axis=2)
        norms = direct + sum(panel.added_norm for panel in panels)
        self.reach = np.minimum(norms, single_link_norm(design)) ** 2
        self.top = np.concatenate([panel.top for panel in panels])
        self.first_proof = np.hstack([np.linalg.norm(direct), *(own.first_proof for own in panels)])
        self.proof_size = len(self.first_proof)
        self.axes = places_of([len(panel.top) for panel in panels])
        self.coefficients = places_of([len(panel.paths) for panel in panels], 1)
        self.prices = places_of([panel.price_count for panel in panels], 1)
        self.proofs = places_of([len(panel.first_proof) for panel in panels], 1)

        self.grouping, self.site, self.sends = Grouping(problem), problem.site, problem.sends
        vectors = (
            len(self.grouping.firsts) * design.paths[0, 0].size + self.grouping.weights[0].size
        )
        self.step_size = max(len(paths), self.prices[-1].stop / 2) + vectors / 4

    def on(self, lower: Array, upper: Array, least_sinr: Array) -> "SurfaceSupply":
        own = zip(self.panels, self.axes, strict=True)
        boxes = [panel.on(lower[:, axes], upper[:, axes]) for panel, axes in own]
        return SurfaceSupply(np.zeros(len(lower), dtype=bool), self, boxes)

    def stored(self, proofs: Array) -> dict[str, Array]:
        parts = [{"shares": proofs[:, :1]}]
        parts += [
            own.stored(proofs[:, at]) for own, at in zip(self.panels, self.proofs, strict=True)
        ]
        names = {name for part in parts for name in part}
        found = {n: np.concatenate([own[n] for own in parts if n in own], -1) for n in names}
        found["shares"] += _LEAST_SHARE * found["shares"].sum(1, keepdims=True)
        return found


class _Localised(NamedTuple):
    """The local coordinates of all panels, and G in those."""

    locals: list[Local]
    diagonal: Array  # [node, path] of D
    total: Array  # [node] the summed shares
    costs: Costs
    rows: Array  # [node, stream x antenna, path] G


@dataclass(frozen=True)
class SurfaceSupply(Supply):
    """The relaxation on a batch of boxes."""

    supplier: SurfaceSupplier
    panels: list[PanelBoxes]

    def _weight(self, asked: Asked) -> Array:
        """Return that [node, 1] of each barrier on the prices."""
        return shared_among(asked.smoothing, sum(panel.barriers for panel in self.panels))

    def _locals(self, prices: Array) -> tuple[list[Local], Array]:
        """Return the panels' coordinates, and the direct path's share [node]."""
        own = zip(self.panels, self.supplier.prices, strict=True)
        found = [panel.local(prices[:, place]) for panel, place in own]
        return found, prices[:, 0] - sum(local.taken for local in found)

    def _localise(self, rows: Array, locals: list[Local]) -> Array:
        """Rewrite rows [node, row, path] in local coordinates. The centres join the direct path."""
        for local, place in zip(locals, self.supplier.coefficients, strict=True):
            rows[..., :1] += rows[..., place] @ local.centre[..., None]
            local.turn(rows[..., place])
        return rows

    def _localised(self, asked: Asked, prices: Array) -> _Localised:
        supplier = self.supplier
        sites, receivers, antennas, paths = supplier.paths.shape
        locals, direct = self._locals(prices)
        diagonal = np.column_stack([direct, *(local.diagonal for local in locals)])
        costs = supplier.grouping.costs(asked.y)
        is_sent = supplier.sends.T[..., None]
        by_site = (adjoint(asked.W)[:, :, None] * is_sent).reshape(-1, sites * receivers)
        rows = by_site @ supplier.paths.reshape(sites * receivers, -1)
        rows = rows.reshape(len(prices), -1, antennas, paths)
        rows = costs.whitener[:, supplier.grouping.group].swapaxes(2, 3) @ rows
        rows = self._localise(rows.reshape(len(prices), -1, paths), locals)
        return _Localised(locals, diagonal, direct + sum(own.share for own in locals), costs, rows)

    def _scaled(self, localised: _Localised) -> tuple[Array, Array]:
        """Return G / sqrt(D), and I less its smaller Gram matrix, which is definite if S is."""
        rows = localised.rows * (1 / np.sqrt(localised.diagonal))[:, None]
        if self.supplier.is_real:
            rows = np.concatenate([rows.real, rows.imag], axis=1)
        is_wide = rows.shape[1] < rows.shape[2]
        gram = product(rows, -adjoint(rows)) if is_wide else product(-adjoint(rows), rows)
        diagonals(gram)[:] += 1
        return rows, gram

    def start(self, asked: Asked, proof: Array) -> Array:
        """The parents' shares are scaled until S is just singular, and then a little more."""
        proof = np.where(proof.any(1, keepdims=True), proof, self.supplier.first_proof)
        weight = self._weight(asked)

        def scaled(factor: Array, extra: Array) -> Array:
            own = zip(self.panels, self.supplier.proofs, strict=True)
            parts, passed = zip(
                *(p.start(proof[:, at], factor, extra) for p, at in own), strict=True
            )
            prices = np.hstack([0 * factor, *parts])
            share = (factor * proof[:, :1] + extra)[:, 0] + sum(passed)
            prices[:, 0] = share - self._locals(prices)[1]
            return prices

        least = _LEAST_SHARE * proof.max(1, keepdims=True) + TINY
        localised = self._localised(asked, scaled(1 + 0 * weight, least))
        factor = _largest(self._scaled(localised)[1])[:, None]
        factor += (asked.smoothing / localised.total)[:, None]
        return scaled(factor, factor * least + _EXTRA * weight)

    def evaluate(self, asked: Asked, prices: Array, sharply: bool) -> Supplied:
        localised = self._localised(asked, prices)
        _, gram = self._scaled(localised)
        barrier = log_dets(gram)
        barrier += self.supplier.grouping.may_be_singular * np.log(localised.costs.values).sum(
            (1, 2)
        )
        logarithms = np.log(localised.diagonal[:, 0]) + sum(
            own.logarithms for own in localised.locals
        )
        smooth = (
            localised.total - asked.smoothing * barrier - self._weight(asked)[:, 0] * logarithms
        )
        is_sharp = sharply and gram.shape[1] <= _MOST_DECOMPOSED
        supply = localised.total * _largest(gram) if is_sharp else localised.total
        return Supplied(
            smooth, supply, localised.costs.values.min(2)[:, self.supplier.grouping.group]
        )

    def _moments(self, asked: Asked, localised: _Localised) -> Array:
        """Return the smoothing times S^-1 [node, path, path]."""
        rows, gram = self._scaled(localised)
        inverse = inverse_factors(gram)
        unit = np.sqrt(asked.smoothing[:, None] / localised.diagonal)
        is_wide = gram.shape[1] < rows.shape[2]
        factor = (product(inverse, rows) if is_wide else inverse) * unit[:, None]
        moments = product(adjoint(factor), factor)
        diagonals(moments)[:] += is_wide * unit**2
        return np.asarray(moments)

    def _paths(self, localised: _Localised) -> Array:
        """Return the whitened, local paths [node, group x receiver x antenna, path]."""
        supplier = self.supplier
        own = supplier.paths[supplier.site[supplier.grouping.firsts]]
        paths = localised.costs.whitener.swapaxes(2, 3)[:, :, None] @ own
        return self._localise(paths.reshape(len(paths), -1, own.shape[3]), localised.locals)

    def slopes(self, asked: Asked, prices: Array, frame: Array) -> Slopes:
        supplier = self.supplier
        localised = self._localised(asked, prices)
        mu, weight, direct = (
            asked.smoothing[:, None],
            self._weight(asked),
            localised.diagonal[:, :1],
        )
        barriers = Barriers(mu, weight, (mu - weight) / direct)
        panels = [PanelSlopes.of_direct_path(direct, barriers)]
        own = zip(self.panels, supplier.prices, supplier.coefficients, strict=True)
        count = supplier.paths.shape[3]
        panels += [panel.slopes(prices[:, of], barriers, place, count) for panel, of, place in own]
        paths, moments = self._paths(localised), self._moments(asked, localised)
        return Derivatives(
            supplier.grouping, asked, frame, localised.costs.whitener, paths, moments
        ).slopes(panels)

    def mixture(self, asked: Asked, prices: Array) -> Mixture:
        supplier = self.supplier
        localised = self._localised(asked, prices)
        moments, paths = self._moments(asked, localised), self._paths(localised)
        surplus = (asked.smoothing[:, None] - self._weight(asked)) / localised.diagonal
        squares = diagonals(moments).real - surplus
        mean = moments[:, :, 0] / squares[:, :1]
        variance = (squares / squares[:, :1] - abs(mean) ** 2).clip(0)
        own = zip(self.panels, supplier.prices, supplier.coefficients, strict=True)
        found = [
            panel.mixture(prices[:, at], mean[:, of], variance[:, of]) for panel, at, of in own
        ]
        means, splits = zip(*found, strict=True)
        shape = len(paths), len(supplier.grouping.firsts), asked.W.shape[1], -1
        gram = product(paths, moments).reshape(shape) @ adjoint(paths.reshape(shape))
        return Mixture(
            gram=gram[:, supplier.grouping.group],
            mean=np.hstack(means),
            inverse_cost=partial(localised.costs.inverse_times, supplier.grouping.group),
            splits=Splits._make(map(np.hstack, zip(*splits, strict=True))),
        )

    def proof(self, prices: Array) -> Array:
        own = zip(self.panels, self.supplier.prices, strict=True)
        parts = [panel.proof(prices[:, place]) for panel, place in own]
        return np.column_stack([self._locals(prices)[1], *parts])


def _largest(gaps: Array) -> Array:
    """Return the largest eigenvalues [node] of I less some matrices, or NaN for improper ones.

    Beyond `_MOST_DECOMPOSED` they are estimates from below, which must not enter a bound.
    """
    from scipy.sparse.linalg import eigsh

    is_proper = np.isfinite(gaps.sum((1, 2)))
    gaps = np.where(is_proper[:, None, None], gaps, 0.0)
    if gaps.shape[1] <= _MOST_DECOMPOSED:
        least = np.linalg.eigvalsh(gaps)[:, 0]
    else:
        start = np.random.default_rng(0).normal(size=gaps.shape[1])
        least = np.array([eigsh(gap, 1, which="SA", v0=start, tol=1e-7)[0][0] for gap in gaps])
    return np.where(is_proper, (1 - least).clip(0) + 1e-14, np.nan)
