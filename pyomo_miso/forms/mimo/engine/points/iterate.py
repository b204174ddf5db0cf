"""The rows at some beams, with their slopes and a model of their curvature."""

from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.forms.mimo.engine.points.space import Space
from pyomo_miso.forms.mimo.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE

_LEAST_PRICE = 1e-2
"""In the curvature, power costs at least this part of the objective. That keeps steps short."""
_UNUSED = 0.9
"""A limit gets no first price if this part of it is left."""


class Iterate:
    """Some beams, and what holds there. *Prices* are the multipliers of the constraints.

    It computes the rates itself, because the slopes and the curvature reuse what the receivers
    hear, and two determinants are cheaper than `Problem.rates_at`. That is more exact at a low SNR,
    and judges each point that is kept.
    """

    def __init__(self, space: Space, beams: Array) -> None:
        problem = space.problem
        users, receive = problem.users, problem.receive
        self.space, self.beams = space, beams
        probed = space.probes @ beams.swapaxes(1, 2)  # [sender, probe, stream]
        self._on_terms = probed[:, users * receive :]
        heard = probed[:, : users * receive].swapaxes(0, 1).reshape(users, receive, -1)
        is_foreign = np.arange(heard.shape[2]) // beams.shape[1] != np.arange(users)[:, None, None]
        self._heard = np.array([heard, heard * is_foreign])  # [2, receiver, receive, any stream]
        self._covariances = self._heard @ adjoint(self._heard) + np.eye(receive)
        with_signal, without = np.linalg.slogdet(self._covariances)[1]
        self._earned = problem.rates @ (with_signal - without)
        self._costs = problem.traces[problem.site] * (abs(beams) ** 2).sum((1, 2))[:, None]
        if self._on_terms.size:
            gains = (abs(self._on_terms) ** 2).sum(2, keepdims=True)
            self._costs += (problem.weights[problem.site] @ gains)[..., 0]
        self._rows = problem.constant + self._earned - self._costs.sum(0)
        self.value = self._rows[OBJECTIVE] / self._rows[DENOMINATOR]
        self.slack = self._rows[FIRST_CONSTRAINT:]  # [constraint] negative if it is broken

    @cached_property
    def _terms(self) -> Array:
        return abs(self._earned) + abs(self._costs).sum(0)

    @property
    def scale(self) -> float:
        """The size of the objective's terms, or 1 if it has none."""
        moving = self._terms[OBJECTIVE] + abs(self.value) * self._terms[DENOMINATOR]
        return float(moving / self._rows[DENOMINATOR]) or 1.0

    @property
    def sizes(self) -> Array:
        """[constraint] The size of its terms, or 1 if it has none."""
        sizes = np.maximum(self._terms, abs(self.space.problem.constant))[FIRST_CONSTRAINT:]
        return np.where(sizes > 0, sizes, 1.0)

    @property
    def violation(self) -> float:
        """The most by which a constraint is broken, as a part of its size."""
        return float((-self.slack / self.sizes).max(initial=0.0))

    @cached_property
    def inverses(self) -> Array:
        """[2, user, receive, receive] Of what each user hears, with and without its signal."""
        return np.linalg.inv(self._covariances)

    def multipliers(self, prices: Array) -> Array:
        """Return [row] the weights of the rows in the slope of the Lagrangian."""
        denominator = self._rows[DENOMINATOR]
        return np.concatenate([[1 / denominator, -self.value / denominator], prices])

    def first_prices(self) -> Array:
        """Return equal prices on the limits that are in use, at which more power gains nothing."""
        shares = self.space.problem.budget[FIRST_CONSTRAINT:]
        gain = self.slope(self.multipliers(0 * shares)) @ flat(self.beams) / 2
        shares = shares * (shares * self.slack < _UNUSED)
        return max(gain, 0.0) * shares / max(np.count_nonzero(shares), 1)

    def slope(self, multipliers: Array) -> Array:
        """Return [..., unknown] the real gradients of the rows with the weights [..., row]."""
        problem = self.space.problem
        users, width, size = self.beams.shape
        weights = np.atleast_2d(multipliers)
        with_signal, without = self.inverses @ self._heard
        on_heard = (weights @ problem.rates)[..., None, None] * (with_signal - without)
        on_probes = on_heard.reshape(-1, users * problem.receive, users, width).transpose(
            2, 0, 3, 1
        )
        if self._on_terms.size:  # [user, weighting, stream, probe]
            on_terms = (weights @ problem.weights)[problem.site, :, None]
            on_probes = np.concatenate(
                [on_probes, -on_terms * self._on_terms.swapaxes(1, 2)[:, None]], 3
            )
        slopes = on_probes.reshape(users, -1, on_probes.shape[3]) @ self.space.conjugate_probes
        slopes = slopes.reshape(users, -1, width, size)
        slopes -= (problem.traces @ weights.T)[problem.site, :, None, None] * self.beams[:, None]
        return 2 * flat(slopes.swapaxes(0, 1)).reshape(*multipliers.shape[:-1], 2 * self.beams.size)

    def price_of_power(self, prices: Array) -> Array:
        """Return [site, direction, direction] positive matrices that count rewards as costs."""
        problem = self.space.problem
        on_limits = problem.budget[FIRST_CONSTRAINT:] * self.space.shares
        multipliers = self.multipliers(np.maximum(prices, _LEAST_PRICE * self.scale * on_limits))
        on_terms = abs(multipliers @ problem.weights)[..., None] * problem.vectors
        least = _LEAST_PRICE * self.scale / max((abs(self.beams) ** 2).sum(), 1e-100)
        on_power = (abs(problem.traces @ multipliers) + least)[:, None, None]
        return adjoint(problem.vectors) @ on_terms + on_power * np.eye(problem.antennas)

    def curvature(self, prices: Array) -> Array:
        """Return [user, direction, direction] positive matrices that are like the curvature.

        They price a beam's power, what it leaks to others, and its own signal. WMMSE's matrices
        count that signal as a leak too, which is why its steps are so short at a high SNR.
        """
        problem, own = self.space.problem, self.space.own
        worth = abs(self.multipliers(prices) @ problem.rates)
        with_signal, without = worth[:, None, None] * self.inverses
        shape = len(problem.channels), -1, problem.antennas
        leaks = ((without - with_signal) @ problem.channels).reshape(shape)
        shared = adjoint(problem.channels.reshape(shape)) @ leaks + self.price_of_power(prices)
        shared += 1e-14 * np.einsum("sii->s", shared)[:, None, None] * np.eye(problem.antennas)
        return 2 * (shared[problem.site] + adjoint(own) @ (2 * with_signal - without) @ own)

    def moved(self, step: Array) -> "Iterate":
        return Iterate(self.space, self.beams + step.view(complex).reshape(self.beams.shape))


def flat(beams: Array) -> Array:
    """Return the real *unknowns* of some beams, in which steps and slopes are given."""
    return np.ascontiguousarray(beams).reshape(-1).view(float)
