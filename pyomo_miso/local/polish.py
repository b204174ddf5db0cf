"""Climb from some beams to a nearby local optimum of a rate problem."""

import numpy as np

from pyomo_miso.arrays import Array
from pyomo_miso.problem.rates import ScaledRates
from pyomo_miso.search.slsqp import climb


def polish(problem: ScaledRates, beams: Array, deadline: float) -> Array:
    """Fitted beams, usually better ones. A beam that is zero stays zero."""
    live = np.flatnonzero(beams.any(1))
    if not len(live):
        return beams
    white = problem.whitening(problem.powers(beams)[1])[live]
    channel, limits = problem.channel[live] @ white, white @ problem.limits[:, live] @ white
    other = live[:, None] != np.arange(problem.streams)
    first = np.maximum(problem.rates(beams), 1e-30)
    max_min, floored = problem.alpha == np.inf, problem.floors > 0
    alpha = 0.0 if max_min else problem.alpha
    unit = first.min() if max_min else max((problem.weights * first ** (1 - alpha)).max(), 1e-100)
    unit = unit if problem.alpha else min(unit, (problem.weights * problem.share.max()).max() or 1)

    def real(gradients: Array) -> Array:
        flat = np.ascontiguousarray(gradients).reshape(len(gradients), count // 2).view(float)
        return np.pad(flat, ((0, 0), (0, 1))) if max_min else flat

    def rows(x: Array) -> tuple[Array, Array]:
        v = np.ascontiguousarray(x[:count]).view(complex).reshape(len(live), -1, 1)
        amplitude = (channel @ v)[..., 0]
        power = abs(amplitude) ** 2
        base, signal = 1 + (power * other).sum(0), (power * ~other).sum(0)
        slope = np.where(other, -signal / base, 1.0) / (base + signal)
        by_stream = real((2 * (slope * amplitude)[..., None] * channel.conj()).swapaxes(0, 1))
        rates = np.log1p(signal / base) @ problem.membership + 1e-100
        by_user = problem.membership.T @ by_stream
        images = limits @ v
        usage, by_limit = (v.conj() * images).real.sum((1, 2, 3)), real(2 * images)
        values = [1 - usage, rates[floored] / problem.floors[floored] - 1 - 1e-10]
        gradients = [-by_limit, by_user[floored] / problem.floors[floored, None]]
        if max_min:
            last = np.eye(1, count + 1, count)
            values = [x[-1:], *values, rates / unit - x[-1]]
            return np.concatenate(values), np.vstack([last, *gradients, by_user / unit - last])
        gain = problem.utility(rates) - problem.offset - problem.prices @ usage
        ascent = (problem.weights * rates**-alpha) @ by_user - problem.prices @ by_limit
        return np.concatenate([[gain / unit], *values]), np.vstack([ascent / unit, *gradients])

    start = np.linalg.solve(white, beams[live, :, None]).ravel().view(float)
    count = len(start)
    end = climb(rows, np.append(start, [1.0] * max_min), deadline)[:count]
    polished = np.zeros_like(beams)
    polished[live] = (white @ end.copy().view(complex).reshape(len(live), -1, 1))[..., 0]
    return problem.fit(polished)
