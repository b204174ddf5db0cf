"""Valid multipliers for Newton's method to start from."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.batches import shared_among
from pyomo_miso.forms.designed.engine.bound.dual import Dual, Proof
from pyomo_miso.forms.designed.engine.bound.limits import is_signed, least_price
from pyomo_miso.forms.designed.engine.bound.region import Region
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST, LIMITS


def start(dual: Dual, proofs: Array, smoothing: Array, cutoff: float = -np.inf) -> Array:
    """Return unknowns near the parents' `proofs` [node, number], which are zero at the root."""
    region, problem, brackets = dual.region, dual.region.problem, dual.brackets
    parent = Proof.of(region, proofs)
    typical = brackets.knots[:, brackets.knots.shape[1] // 2].clip(TINY)
    first_y, price = _first_y(region, typical, smoothing, cutoff)
    y = np.where(parent.y.any(1, keepdims=True), parent.y, first_y)

    # What lowers Z is itself lowered a little, which moves Z away from being singular.
    is_lowering = is_signed(problem.rows) & region.scales.has_barrier
    worth = (y * is_lowering) @ abs(problem.rows.limit)
    worth += (parent.lifts * brackets.needed[:, 0, : parent.lifts.shape[1]]).sum(1)
    kept = np.maximum(worth / (worth + 2 * smoothing).clip(TINY), 0.5)[:, None]
    y *= np.where(is_lowering, kept, 1.0)

    unit = price[:, None] / region.own_reach.clip(TINY)  # the least that a unit of SINR costs
    affordable = (typical * problem.slopes(typical)) @ problem.members / unit
    sinr = np.maximum(np.fmin(problem.needed(typical), affordable), problem.floor).clip(TINY)
    x = brackets.start(parent.W[:, : problem.users], unit * np.sqrt(sinr))
    if parent.lifts.size:
        first_lifts = unit / (4 * problem.users)
        x[:, brackets.is_lift] = np.where(parent.lifts, kept * parent.lifts, first_lifts)
    listener_W = parent.W[:, problem.users :].reshape(len(x), -1).view(float)
    at = np.hstack([x.reshape(len(x), -1), listener_W, y])
    return np.hstack([at, dual.supply.start(dual.asked(at, smoothing), parent.of_supply)])


def _first_y(
    region: Region, targets: Array, smoothing: Array, cutoff: float
) -> tuple[Array, Array]:
    """Return a y for the root, whose rewards have about these targets.

    Also return a price [node] such that each Z is at least about that price times I.
    """
    problem, rows, scales = region.problem, region.problem.rows, region.scales
    y = shared_among(smoothing, len(rows.limit)) / scales.sizes
    y[:, COST], y[:, CONSUMED] = 1.0, 0.0
    of_cost, of_consumed = (
        min(least_price(rows, alone, j) for j in range(problem.streams))
        for alone in np.eye(len(rows.limit))[: LIMITS.start]
    )
    price = np.full(len(y), of_cost)
    # Beside switches, a probe can lower Z by up to the antennas times its strength.
    lowering = scales.strength * (problem.design.shape[2] if len(rows.probes) else 1)
    if region.budget.any(1).all():
        worth_of_power = np.maximum((targets * problem.slopes(targets)).sum(1), smoothing)
        added = worth_of_power / region.most_power.max().clip(TINY)
        added += 2 * lowering[COST] * is_signed(rows)[COST]
        y += added[:, None] * region.budget.max(0)
        price = np.maximum(price + added, added / 2)
    if problem.is_ratio:
        denominator = region.most_usage[CONSUMED] / problem.streams - rows.limit[CONSUMED]
        guess = (problem.constant + problem.worth(targets).sum(1)) / denominator
        y[:, CONSUMED] = np.maximum(guess, cutoff)
        price += y[:, CONSUMED] * of_consumed
    signed = LIMITS.start + np.flatnonzero(is_signed(rows)[LIMITS])
    y[:, signed] = np.minimum(y[:, signed], price[:, None] / (4 * len(signed) * lowering[signed]))
    return y, price
