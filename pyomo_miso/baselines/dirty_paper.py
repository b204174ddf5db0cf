"""The weighted sum capacity of a broadcast channel, from its dual uplink.

With the users sorted by falling weight and d_k = w_k - w_(k+1), it is the largest
sum_k d_k sum_c log det(I + sum_(j <= k) p_jc h_jc^H h_jc / n_jc) over powers p that sum to the
budget. That is concave, so max(gradient) - gradient . p bounds what is still to gain.
`dual_uplink.py` does the same for users with several antennas.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.dual_uplink import sum_capacity
from pyomo_miso.scenarios.scenario import Kind, MimoScenario, Scenario, arguments_of

_ACCURACY = 1e-10


def dirty_paper_capacity(
    H: ArrayLike,
    power: ArrayLike,
    *,
    axes: str | Sequence[str] | None = None,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
) -> float:
    """Return the largest weighted sum rate of any coding scheme on a broadcast channel.

    The result errs upward, by about 1e-10 of its size.

    Args:
        H: The channel [user, (carrier,) antenna], or [user, receive, antenna] if `axes` says so.
        power: The limit on the total transmit power, in linear units.
        axes: The names of the axes of `H` if they are others, as for `broadcast_channel`.
        noise: The noise power: one number, one for each user, [user, carrier] or [user, receive].
        weights: The users' weights [user] in the sum rate.
        unit: That of the result, "bit" or "nat".
    """
    arguments = arguments_of(dirty_paper_capacity, locals())
    return dirty_paper_capacity_of(Scenario.of(Kind.BROADCAST, **arguments))


def dirty_paper_capacity_of(scenario: Scenario) -> float:
    """Do as `dirty_paper_capacity`, for a scenario with one transmitter."""
    scenario = scenario.at_unit_noise()
    demands = scenario.demands
    order = np.argsort(-demands.weights, kind="stable")
    steps = -np.diff(demands.weights[order], append=0.0)
    rows = scenario.direct[order].swapaxes(0, 1) * np.sqrt(demands.power[0])
    if not (steps.any() and rows.any()):
        return 0.0
    with one_blas_thread():
        if isinstance(scenario, MimoScenario):
            return sum_capacity(rows.swapaxes(0, 1), demands.weights[order]) / demands.nats
        return _maximise(rows, steps) / demands.nats


def _uplink(rows: Array, steps: Array, shares: Array) -> tuple[float, Array, Array]:
    """Return the objective, and its gradient and negated Hessian [carrier, ...] by log(shares).

    `shares` [carrier, user] are parts of the power. The rest is as for `_maximise`.
    """
    value, gradient = 0.0, np.zeros_like(shares)
    bend = np.zeros((*shares.shape, shares.shape[1]))
    for k in np.flatnonzero(steps):
        scaled = (rows * np.sqrt(shares)[..., None])[:, : k + 1]
        left, values, _ = np.linalg.svd(scaled, full_matrices=False)
        gram = (left * (values**2 / (1 + values**2))[:, None]) @ adjoint(left)
        value += steps[k] * np.log1p(values**2).sum()
        gradient[:, : k + 1] += steps[k] * np.einsum("ckk->ck", gram).real
        bend[:, : k + 1, : k + 1] += steps[k] * abs(gram) ** 2
    return value, gradient, bend


def _maximise(rows: Array, steps: Array) -> float:
    """Return a bound on the capacity in nats, by a barrier method on the shares of the power.

    Args:
        rows: The channels [carrier, user, antenna] at a power and a noise of 1, by falling weight.
        steps: [user] How much each weight exceeds the next.
    """
    shares = np.full(rows.shape[:2], rows.shape[2] / rows.size)
    value, gradient, bend = _uplink(rows, steps, shares)
    barrier, bound = gradient.mean(), np.inf
    for _ in range(500):
        bound = min(bound, value + (gradient / shares).max() - gradient.sum())
        if bound - value <= _ACCURACY * value:
            break
        # The budget's multiplier is taken off first, or it would swamp the step in rounding.
        slope = gradient + barrier - (gradient + barrier).sum() * shares
        system = bend + barrier * np.eye(rows.shape[1])
        free, tied = np.moveaxis(np.linalg.solve(system, np.stack([slope, shares], -1)), -1, 0)
        step = free - tied * (shares * free).sum() / (shares * tied).sum()
        rise, length = (slope * step).sum(), 0.95 / max(-step.min(), 0.95)
        for _ in range(30):
            trial = _uplink(rows, steps, shares * (1 + length * step))
            gain = trial[0] - value + barrier * np.log1p(length * step).sum()
            if gain >= 0.01 * length * rise - 1e-14 * value:
                break
            length /= 2
        shares, (value, gradient, bend) = shares * (1 + length * step), trial
        if rise <= 0.1 * barrier:
            barrier = max(barrier / 10, 0.1 * _ACCURACY * value / shares.size)
    return float(bound)
