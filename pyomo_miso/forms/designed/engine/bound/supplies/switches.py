"""The supply of an antenna selection.

With diagonal cost matrices, it is a sum over the antennas that are on. So it is a linear program
in the switches, and its prices are the multipliers of the rows on the switches. For prices >= 0,
it is limits . prices plus all that the switches can gain at those prices.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.designed.engine.bound.batches import diagonals, shared_among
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
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.problem import Problem

_ROOM = 1e-5
"""The smooth supply widens each row by this part, so that an equation too has an inside."""
_OF_FRACTION = 0.3
"""A split of a switch gains about this part of what its fraction brings in."""
_ROUNDING = 1e-11
"""A cost is lowered by this part of the sizes of its terms."""


class SwitchSupplier(Supplier):
    """Its atoms are the antennas alone, as a diagonal matrix under each probe stands for that."""

    def __init__(self, problem: Problem, design: Selection) -> None:
        rows = problem.rows
        self.design, self.on_switches = design, rows.on_switches
        self.top, self.proof_size = np.ones(design.count), len(design.limits)
        self.step_size = len(design.limits) / 3 + len(rows.limit)
        self.reach = (abs(design.channel) ** 2).sum(2)
        self.channel = design.channel[problem.site]  # [stream, receiver, antenna]
        self.turns_on = design.turns_on[:, problem.site]  # [switch, stream, antenna]
        self.is_always_on = design.switch[problem.site] < 0  # [stream, antenna]
        # By Cauchy and Schwarz, |a v|^2 is at most sum |a_n| times sum |a_n| |v_n|^2.
        over_probes = abs(rows.probes) * abs(rows.probes).sum(1, keepdims=True)
        self.weights = rows.on_antennas + rows.on_probes.clip(None, 0) @ over_probes
        self.may_be_singular = bool((self.weights < 0).any() or rows.is_equation.any())

    def on(self, lower: Array, upper: Array, least_sinr: Array) -> "SwitchSupply":
        design = self.design
        lower, upper, empty = design.implied(np.ceil(lower), np.floor(upper))
        most = upper @ design.rows.clip(0).T + lower @ design.rows.clip(None, 0).T
        return SwitchSupply(empty, self, lower, upper > lower, most > design.tolerated)

    def stored(self, proofs: Array) -> dict[str, Array]:
        return {"prices": proofs}

    def by_switch(self, terms: Array) -> Array:
        """Return the sums [..., switch] of terms [..., stream, antenna] over their switches."""
        return np.asarray(np.tensordot(terms, self.turns_on, ((-2, -1), (1, 2))))


class _Market(NamedTuple):
    """What the switches bring in at some prices."""

    costs: Array  # [node, stream, antenna] the diagonal of Z
    beams: Array  # [node, stream, antenna] Z^-1 H^H w, with all antennas on
    received: Array  # [node, switch] what it adds to the supply
    profits: Array  # [node, switch] that, less its prices
    base: Array  # [node] the supply with all free switches off


@dataclass(frozen=True)
class SwitchSupply(Supply):
    """The linear program on a batch of boxes."""

    supplier: SwitchSupplier
    lower: Array  # [node, switch] 1 where it is fixed on
    free: Array  # [node, switch]
    binding: Array  # [node, row] whether some choice in the box would break it

    def _market(self, asked: Asked, prices: Array) -> _Market:
        supplier, design = self.supplier, self.supplier.design
        costs = np.tensordot(asked.y, supplier.weights, 1)
        if supplier.may_be_singular:
            costs -= _ROUNDING * np.tensordot(abs(asked.y), abs(supplier.weights), 1)
        costs[~(costs > 0)] = np.nan
        beams = (adjoint(asked.W).swapaxes(0, 1) @ supplier.channel).swapaxes(0, 1).conj() / costs
        by_antenna = abs(beams) ** 2 * costs
        received = supplier.by_switch(by_antenna)
        profits = received - prices @ design.rows - asked.y @ supplier.on_switches
        base = (by_antenna * supplier.is_always_on).sum((1, 2)) + prices @ design.tolerated
        return _Market(costs, beams, received, profits, base + (profits * self.lower).sum(1))

    def _weights(self, asked: Asked) -> tuple[Array, Array, Array]:
        """Return those [node, 1] of the barriers on the switches, the prices and the costs."""
        costs = shared_among(asked.smoothing, self.supplier.is_always_on.size)
        return (
            shared_among(asked.smoothing, self.free.sum(1)),
            shared_among(asked.smoothing, self.binding.sum(1)),
            costs * self.supplier.may_be_singular,
        )

    def start(self, asked: Asked, proof: Array) -> Array:
        sizes = abs(self.supplier.design.rows).sum(1) + 1e-300
        return np.asarray(np.maximum(proof, self._weights(asked)[1] / sizes) * self.binding)

    def evaluate(self, asked: Asked, prices: Array, sharply: bool) -> Supplied:
        costs, _, _, profits, base = self._market(asked, prices)
        mu, of_prices, of_costs = self._weights(asked)
        fraction = _fraction_on(profits, mu)
        soft = profits * fraction + mu * np.log(4 * fraction * _fraction_on(-profits, mu))
        barrier = of_prices * np.log(np.where(self.binding, prices, 1.0))
        of_rows = (_ROOM * self.supplier.design.row_sizes * prices - barrier).sum(1)
        smooth = base + (soft * self.free).sum(1) + of_rows
        smooth -= of_costs[:, 0] * np.log(costs).sum((1, 2))
        return Supplied(smooth, base + (profits.clip(0) * self.free).sum(1), costs.min(2))

    def _mixed(self, market: _Market, mu: Array) -> tuple[Array, Array, Array]:
        """Return how far each switch is on, how far [node, stream, antenna] each antenna, and the
        Gram matrices.
        """
        supplier = self.supplier
        choice = np.where(self.free, _fraction_on(market.profits, mu), self.lower)
        on = np.tensordot(choice, supplier.turns_on, 1) + supplier.is_always_on
        gram = (supplier.channel * (on / market.costs)[:, :, None]) @ adjoint(supplier.channel)
        return choice, on, gram

    def slopes(self, asked: Asked, prices: Array, frame: Array) -> Slopes:
        supplier, design = self.supplier, self.supplier.design
        market = costs, beams, _, profits, _ = self._market(asked, prices)
        mu, of_prices, of_costs = self._weights(asked)
        choice, on, gram = self._mixed(market, mu)
        powers = abs(beams) ** 2
        of_barrier = of_costs[..., None] / costs
        flat = supplier.weights.reshape(len(supplier.weights), -1)
        second = ((2 * on * powers + of_barrier) / costs).reshape(len(on), 1, -1)
        moments = Moments(
            gram=gram,
            used=on * powers + of_barrier,
            mixed=supplier.channel * (on * beams / costs)[:, :, None],
            bend=(flat * second) @ flat.T,
        )
        priced = np.flatnonzero(self.binding.any(0))
        gradient, hessian = at_fixed_mixture(asked, frame, moments, supplier.weights, len(priced))
        first_y = frame[0].size
        y, own = slice(first_y, first_y + len(flat)), slice(first_y + len(flat), None)
        gradient[:, y] -= choice @ supplier.on_switches.T
        inverse = self.binding / np.where(self.binding, prices, 1.0)
        slack = design.tolerated + _ROOM * design.row_sizes - choice @ design.rows.T
        gradient[:, own] = (slack - of_prices * inverse)[:, priced]
        diagonals(hessian)[:, own] = (of_prices * inverse**2)[:, priced]

        # A free switch's fraction follows its profit.
        moving = np.flatnonzero(self.free.any(0))
        rises = self._rises(market, frame, moving, priced)
        fraction, rest = _fraction_on(profits, mu), _fraction_on(-profits, mu)
        bend = self.free * (fraction * rest) ** 2 / (fraction**2 + rest**2) / mu
        hessian += (rises * bend[:, None, moving]) @ rises.swapaxes(1, 2)
        spread = np.eye(len(design.limits))[priced]
        return Slopes(gradient, hessian, ~self.binding[:, priced], lambda step: step @ spread)

    def _rises(self, market: _Market, frame: Array, switches: Array, rows: Array) -> Array:
        """Return the derivatives [node, unknown, switch] of some switches' profits.

        The unknowns are x, y, and the prices of these rows.
        """
        supplier = self.supplier
        nodes, streams, _ = market.beams.shape
        turns_on = supplier.turns_on[switches].transpose(1, 2, 0)  # [stream, antenna, switch]

        def summed(terms: Array) -> Array:
            """From [node, stream, any, antenna] to [node, any, stream, switch]."""
            by_stream = terms.swapaxes(0, 1).reshape(streams, -1, terms.shape[3]) @ turns_on
            return by_stream.reshape(streams, nodes, terms.shape[2], -1).transpose(1, 2, 0, 3)

        heard = supplier.channel * market.beams[:, :, None]
        entry = frame.reshape(nodes, -1, streams, 2, 1)
        in_x = entry.real * summed(heard.real)[:, :, :, None]
        in_x += entry.imag * summed(heard.imag)[:, :, :, None]
        in_y = summed(supplier.weights.swapaxes(0, 1) * abs(market.beams[:, :, None]) ** 2).sum(2)
        in_y += supplier.on_switches[:, switches]
        in_prices = supplier.design.rows[np.ix_(rows, switches)] * np.ones((nodes, 1, 1))
        in_x = in_x.reshape(nodes, frame[0].size, -1)
        return np.concatenate([2 * in_x, -in_y, -in_prices], axis=1)

    def mixture(self, asked: Asked, prices: Array) -> Mixture:
        market = self._market(asked, prices)
        choice, _, gram = self._mixed(market, self._weights(asked)[0])
        worth = np.maximum(market.received, abs(market.received - market.profits))
        gain = np.where(self.free, _OF_FRACTION * worth * np.minimum(choice, 1 - choice), -np.inf)
        mean = np.where(self.free, choice.clip(1e-12, 1 - 1e-12), choice)
        splits = Splits(gain, np.full(gain.shape, 0.5))
        return Mixture(gram, mean, lambda beams: beams / market.costs, splits)

    def narrowed(self, asked: Asked, prices: Array, excess: Array) -> tuple[Array, Array]:
        """A switch that is set against its profit takes that profit's size off the supply."""
        profits = self._market(asked, prices).profits
        is_settled = self.free & (abs(profits) > excess[:, None])
        return 0.5 * (is_settled & (profits > 0)), 1 - 0.5 * (is_settled & (profits < 0))


def _fraction_on(profits: Array, smoothing: Array) -> Array:
    """Return the x between 0 and 1 that maximises profit x + smoothing log(x (1 - x))."""
    radius = np.hypot(profits, 2 * smoothing)
    excess = np.where(profits > 0, 4 * smoothing**2 / (radius + abs(profits)), radius - profits)
    return np.asarray(2 * smoothing / (2 * smoothing + excess))
