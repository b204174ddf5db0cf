"""The supply of surfaces, by a semidefinite relaxation.

Let t be the coefficients, with t_0 = 1 for the direct path. All the w_j^H H_j Z_j^(-1/2) together
are c t, for a matrix c [row, path]. In the panels' local coordinates u, with a price of its own for
the direct path, u^H D u is at most the summed shares. So they are a supply, if S = D - c^H c is
positive definite.

The smooth supply is the sum of the shares, less the smoothing times log det(S / D), and less weaker
barriers on the prices. Where it is least, the smoothing times S^-1 is nearly the mean of u u^H.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import diagonals, log_dets, shared_among
from pyomo_miso.forms.designed.engine.bound.limits import is_signed
from pyomo_miso.forms.designed.engine.bound.supplies.connected import ConnectedSupplier
from pyomo_miso.forms.designed.engine.bound.supplies.costs import (
    Costs,
    add_barrier,
    bend_in_y,
    groups_of,
)
from pyomo_miso.forms.designed.engine.bound.supplies.curvature import (
    Family,
    add_curvature,
    real_form,
    traces,
)
from pyomo_miso.forms.designed.engine.bound.supplies.elements import ElementSupplier
from pyomo_miso.forms.designed.engine.bound.supplies.panel import (
    Barriers,
    Local,
    PanelBoxes,
    PanelSupplier,
)
from pyomo_miso.forms.designed.engine.bound.supplies.shortcuts import anchors, single_link_norm
from pyomo_miso.forms.designed.engine.bound.supplies.supply import (
    Asked,
    Mixture,
    Moments,
    Slopes,
    Splits,
    Supplied,
    Supplier,
    Supply,
    at_fixed_mixture,
)
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.scenarios.panels import Connected, Elements

_LEAST_SHARE = 1e-13
"""In a proof, each path has at least this part of the summed shares."""


def _places(sizes: list[int], first: int = 0) -> list[slice]:
    """Return where some parts of these sizes stand, one after the other."""
    return [slice(*ends) for ends in pairwise(np.cumsum([first, *sizes]).tolist())]


class SurfaceSupplier(Supplier):
    """Its paths, prices and proofs are those of the direct path, and then those of each panel."""

    reach_may_be_tighter = True

    def __init__(self, problem: Problem, design: Surfaces) -> None:
        rows = problem.rows
        is_anchor = anchors(design, rows.probes)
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
        paths = np.concatenate([design.paths[:1], *(panel.paths for panel in panels)])
        self.paths = np.ascontiguousarray(np.moveaxis(paths, 0, -1), dtype=complex)
        direct = np.linalg.norm(design.paths[0], axis=2)
        norms = direct + sum(panel.reach for panel in panels)
        self.reach = np.minimum(norms, single_link_norm(design)) ** 2
        self.top = np.concatenate([panel.top for panel in panels])
        self.first_proof = np.hstack([np.linalg.norm(direct), *(own.first_proof for own in panels)])
        self.proof_size = len(self.first_proof)
        self.axes = _places([len(panel.top) for panel in panels])
        self.coefficients = _places([len(panel.paths) for panel in panels], 1)
        self.prices = _places([panel.price_count for panel in panels], 1)
        self.proofs = _places([len(panel.first_proof) for panel in panels], 1)

        self.firsts, self.group = groups_of(problem)
        self.site = problem.site
        self.atoms = np.vstack([np.eye(design.shape[2]), rows.probes])
        self.weights = np.concatenate([rows.on_antennas, rows.on_probes], axis=2)
        self.may_be_singular = bool(is_signed(rows).any() or rows.is_equation.any())
        vectors = len(self.firsts) * design.paths[0, 0].size + self.weights[0].size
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


class _Frame(NamedTuple):
    """The local coordinates of all panels, and c in those."""

    locals: list[Local]
    diagonal: Array  # [node, path] of D
    total: Array  # [node] the summed shares
    costs: Costs
    rows: Array  # [node, stream x antenna, path] c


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

    def _frame(self, asked: Asked, prices: Array) -> _Frame:
        supplier = self.supplier
        sites, receivers, antennas, paths = supplier.paths.shape
        locals, direct = self._locals(prices)
        diagonal = np.column_stack([direct, *(local.diagonal for local in locals)])
        of_atoms = np.tensordot(asked.y, supplier.weights[:, supplier.firsts], 1)
        costs = Costs.of(supplier.atoms, of_atoms)
        is_sent = (supplier.site[:, None] == np.arange(sites))[..., None]
        by_site = (adjoint(asked.W)[:, :, None] * is_sent).reshape(-1, sites * receivers)
        rows = by_site @ supplier.paths.reshape(sites * receivers, -1)
        rows = rows.reshape(len(prices), -1, antennas, paths)
        rows = costs.whitener[:, supplier.group].swapaxes(2, 3) @ rows
        rows = self._localise(rows.reshape(len(prices), -1, paths), locals)
        return _Frame(locals, diagonal, direct + sum(own.share for own in locals), costs, rows)

    def _scaled(self, frame: _Frame) -> tuple[Array, Array]:
        """Return c / sqrt(D), and its smaller Gram matrix. S is definite if that is under I."""
        rows = frame.rows * (1 / np.sqrt(frame.diagonal))[:, None]
        if self.supplier.is_real:
            rows = np.concatenate([rows.real, rows.imag], axis=1)
        is_wide = rows.shape[1] < rows.shape[2]
        clock.check_time()
        return rows, rows @ adjoint(rows) if is_wide else adjoint(rows) @ rows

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
        frame = self._frame(asked, scaled(1 + 0 * weight, least))
        factor = _largest(self._scaled(frame)[1])[:, None]
        factor += 2 * (asked.smoothing / frame.total)[:, None]
        return scaled(factor, factor * least + weight)

    def evaluate(self, asked: Asked, prices: Array, sharply: bool) -> Supplied:
        frame = self._frame(asked, prices)
        _, gram = self._scaled(frame)
        barrier = log_dets(np.eye(gram.shape[1]) - gram)
        barrier += self.supplier.may_be_singular * np.log(frame.costs.values).sum((1, 2))
        logarithms = np.log(frame.diagonal[:, 0]) + sum(own.logarithms for own in frame.locals)
        smooth = frame.total - asked.smoothing * barrier - self._weight(asked)[:, 0] * logarithms
        supply = frame.total * _largest(gram) if sharply else frame.total
        return Supplied(smooth, supply, frame.costs.values.min(2)[:, self.supplier.group])

    def _moments(self, asked: Asked, frame: _Frame) -> Array:
        """Return the smoothing times S^-1 [node, path, path]."""
        rows, gram = self._scaled(frame)
        clock.check_time()
        inverse = np.linalg.inv(np.eye(gram.shape[1]) - gram)
        unit = np.sqrt(asked.smoothing[:, None] / frame.diagonal)
        if gram.shape[1] == rows.shape[2]:
            return np.asarray(inverse * unit[:, :, None] * unit[:, None])
        rows *= unit[:, None]
        clock.check_time()
        moments = adjoint(rows) @ (inverse @ rows)
        diagonals(moments)[:] += unit**2
        return np.asarray(moments)

    def _paths(self, frame: _Frame) -> Array:
        """Return the whitened, local paths [node, group x receiver x antenna, path]."""
        supplier = self.supplier
        own = supplier.paths[supplier.site[supplier.firsts]]
        paths = frame.costs.whitener.swapaxes(2, 3)[:, :, None] @ own
        return self._localise(paths.reshape(len(paths), -1, own.shape[3]), frame.locals)

    def _gram(self, paths: Array, paths_times: Array) -> Array:
        """Return `Mixture.gram`, from the `_paths` and their products with the moments."""
        supplier = self.supplier
        shape = len(paths), len(supplier.firsts), supplier.paths.shape[1], -1
        gram = paths_times.reshape(shape) @ adjoint(paths.reshape(shape))
        return np.asarray(gram[:, supplier.group])

    def slopes(self, asked: Asked, prices: Array, frame: Array) -> Slopes:
        supplier = self.supplier
        _, receivers, antennas, count = supplier.paths.shape
        nodes, streams, groups = len(prices), len(supplier.site), len(supplier.firsts)
        at = self._frame(asked, prices)
        moments = self._moments(asked, at)
        mu, weight, direct = asked.smoothing[:, None], self._weight(asked), at.diagonal[:, :1]
        barriers = Barriers(mu, weight, (mu - weight) / direct)
        of_panels = [
            panel.slopes(prices[:, place], barriers, coefficients.start, count)
            for panel, place, coefficients in zip(
                self.panels, supplier.prices, supplier.coefficients, strict=True
            )
        ]
        sizes = [own.gradient.shape[1] for own in of_panels]
        x, y, first, *places = _places([frame[0].size, asked.y.shape[1], 1, *sizes])

        # W enters S through the paths, and y through what the beams put along each atom.
        paths = self._paths(at)
        atoms = supplier.atoms @ at.costs.whitener
        overlaps, atoms = atoms @ adjoint(atoms), atoms[:, supplier.group]
        along = atoms.conj() @ at.rows.reshape(nodes, streams, antennas, count)
        flat_weights = supplier.weights.reshape(len(supplier.weights), -1)
        families = [
            Family((groups, receivers, antennas), paths, x, -self._changes(asked.W, frame)),
            Family(
                (flat_weights.shape[1], 1, 1), along.reshape(nodes, -1, count), y, flat_weights.T
            ),
            Family((1, 1, 1), np.zeros(1, dtype=int), first),
        ]
        for own, place in zip(of_panels, places, strict=True):
            for family in own.families:
                ends = family.unknowns.start or 0, family.unknowns.stop
                families.append(family._replace(unknowns=slice(*np.add(place.start, ends))))
        times = []
        for family in families:
            clock.check_time()
            times.append(family.times(moments))

        along_times = times[1].reshape(along.shape)
        among = along_times @ adjoint(along)
        clock.check_time()
        mixed = (paths @ adjoint(times[1])).reshape(nodes, groups, receivers, antennas, streams, -1)
        mixed = mixed[:, supplier.group, :, :, np.arange(streams)].swapaxes(0, 1)
        means = Moments(
            gram=self._gram(paths, times[0]),
            used=diagonals(among).real,
            mixed=(mixed * adjoint(atoms)[:, :, None]).sum(3),
            bend=bend_in_y(supplier.weights, 2 * (overlaps[:, supplier.group] * among).real),
        )
        gradient, hessian = at_fixed_mixture(asked, frame, means, supplier.weights, 1 + sum(sizes))
        if supplier.may_be_singular:
            by_group = supplier.weights[:, supplier.firsts]
            add_barrier(asked.smoothing, by_group, overlaps, gradient[:, y], hessian[:, y, y])
        gradient[:, first] = 1 + barriers.of_taken
        hessian[:, first, first] = -(barriers.of_taken / direct)[..., None]
        for own, place in zip(of_panels, places, strict=True):
            gradient[:, place], hessian[:, place, place] = own.gradient, own.hessian
        for family in families[2:]:
            gradient[:, family.unknowns] -= traces(family, moments)
        add_curvature(hessian, 1 / asked.smoothing, families, times, supplier.is_real)

        def of_prices(step: Array) -> Array:
            own = zip(of_panels, _places(sizes, 1), strict=True)
            parts, taken = zip(*(panel.of_prices(step[:, at]) for panel, at in own), strict=True)
            return np.column_stack([step[:, 0] + sum(taken), *parts])

        frozen = np.hstack([direct < 0, *(own.frozen for own in of_panels)])
        return Slopes(gradient, hessian, frozen, of_prices)

    def _changes(self, W: Array, frame: Array) -> Array:
        """Return the derivatives [node, direction, x] of each group's sum of w w^H."""
        nodes, receivers, streams = W.shape
        receiver, stream = np.indices((receivers, streams)).reshape(2, -1).repeat(2, axis=1)
        half = frame.reshape(nodes, -1, 1) * adjoint(W)[:, stream]
        changes = np.zeros((nodes, len(stream), len(self.supplier.firsts), receivers, receivers))
        own = slice(None), np.arange(len(stream)), self.supplier.group[stream], receiver
        changes[own] = real_form(half)
        changes.swapaxes(3, 4)[own] += real_form(half.conj())
        return changes.reshape(nodes, len(stream), -1).swapaxes(1, 2)

    def mixture(self, asked: Asked, prices: Array) -> Mixture:
        supplier = self.supplier
        frame = self._frame(asked, prices)
        moments, paths = self._moments(asked, frame), self._paths(frame)
        surplus = (asked.smoothing[:, None] - self._weight(asked)) / frame.diagonal[:, :1]
        mean = moments[:, :, 0] / (moments[:, :1, 0].real - surplus)
        own = zip(self.panels, supplier.prices, supplier.coefficients, strict=True)
        means, splits = zip(
            *(p.mixture(prices[:, at], mean[:, of]) for p, at, of in own), strict=True
        )
        return Mixture(
            gram=self._gram(paths, paths @ moments),
            mean=np.hstack(means),
            inverse_cost=partial(frame.costs.inverse_times, supplier.group),
            splits=Splits._make(map(np.hstack, zip(*splits, strict=True))),
        )

    def proof(self, prices: Array) -> Array:
        own = zip(self.panels, self.supplier.prices, strict=True)
        parts = [panel.proof(prices[:, place]) for panel, place in own]
        return np.column_stack([self._locals(prices)[1], *parts])


def _largest(matrices: Array) -> Array:
    """Return the largest eigenvalues [node], or NaN where a matrix holds no proper numbers."""
    is_proper = np.isfinite(matrices.sum((1, 2)))
    values = np.linalg.eigvalsh(np.where(is_proper[:, None, None], matrices, 0.0))
    return np.where(is_proper, values[:, -1].clip(0), np.nan)
