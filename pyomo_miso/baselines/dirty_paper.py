"""The weighted sum capacity of a broadcast channel, from its dual uplink.

With the users sorted by falling weight and d_k = w_k - w_(k+1), it is the largest
sum_k d_k sum_c log det(I + sum_(j <= k) p_jc h_jc^H h_jc / n_jc) over powers p that sum to the
budget. That is concave, so max(gradient) - gradient . p bounds what is still to gain.
"""

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.base.threads import one_blas_thread
from pyomo_miso.baselines.scenario import Scenario

_ACCURACY = 1e-10


def dirty_paper_capacity(
    H: ArrayLike,
    power: ArrayLike,
    *,
    noise: ArrayLike = 1,
    weights: ArrayLike | None = None,
    unit: str = "bit",
) -> float:
    """The largest weighted sum rate of any coding scheme; H is [user, (carrier,) antenna].

    The result errs upward, by about 1e-10 of its size.
    """
    scenario = Scenario.of(H, power, "bc", noise, weights, unit)
    order = np.argsort(-scenario.weights, kind="stable")
    steps = -np.diff(scenario.weights[order], append=0.0)
    rows = scenario.direct[order].swapaxes(0, 1) * np.sqrt(scenario.budgets[0])
    if not (steps.any() and rows.any()):
        return 0.0
    with one_blas_thread():
        return _maximise(rows, steps) / scenario.nats


def _uplink(rows: Array, steps: Array, shares: Array) -> tuple[float, Array, Array]:
    """The objective, and its gradient and negated Hessian [carrier, ...] by log(shares)."""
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
    """A barrier method on the users' shares [carrier, user] of the power."""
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
