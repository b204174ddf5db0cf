"""The objective and the constraints, as smooth functions of the powers at the taps.

The *taps* are the antennas, the probes, the users and the listeners, in this order. A constraint's
*slack* is the logarithm of what it has over what it needs, so it has no unit. A reward of one user
is a function of that user's SINR. Any other is *shared*, and its target's logarithm is an unknown.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.designs.design import TINY
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST, LIMITS

_CUSHION = 1e-3
"""With this c, the slack of an SINR is log((given + c asked) / (asked + c given)).

That has the sign of log(given / asked), but stays finite where either is 0.
"""
_FAINTEST = 1e-30

_Pull = Callable[[Array, Array], tuple[Array, Array]]


class Standing(NamedTuple):
    """How some points do.

    `pull` takes weights on the values [point] and on the slacks. It returns the slopes of that sum
    in the powers, and in the logarithms of the shared targets.
    """

    value: Array  # [point]
    slacks: Array  # [point, constraint] of the limits, the floors, the sharing users and the tops
    pull: _Pull


class Criteria:
    """What one problem asks of the powers [point, tap, stream].

    Each step of `at` also returns its *pull*. That takes weights `on_...` its results, and returns
    the slopes of their weighted sum `in_...` its arguments.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        rows = problem.rows
        self.fixed_taps = rows.atoms + 0j
        self.users = slice(len(self.fixed_taps), len(self.fixed_taps) + problem.users)
        weights = np.insert(rows.on_powers, [self.users.start] * problem.users, 0.0, axis=1)
        weights = weights.swapaxes(0, 1).reshape(-1, len(rows.limit))
        self._uses, self._gives = weights.clip(0), (-weights).clip(0)

        tops = np.array([reward.top for reward in problem.rewards])
        self._shared = np.flatnonzero((problem.members.sum(1) > 1) | (tops < np.inf))
        self._alone = 1.0 * problem.members
        self._alone[self._shared] = 0.0
        self._floored = np.flatnonzero(problem.floor)
        reward, sharing = problem.members[self._shared].nonzero()
        self._topped = np.flatnonzero(tops[self._shared] < np.inf)
        self._log_tops = np.log(tops[self._shared][self._topped] + _FAINTEST)
        # Each floor and each sharing user is one *ask* for an SINR.
        self._asking = np.append(self._floored, sharing)
        self._of_user = np.eye(problem.users)[self._asking]
        self._of_target = np.eye(len(self._shared))[reward]
        others = np.zeros(len(self._asking) + len(self._topped), dtype=bool)
        self.is_equation = np.append(rows.is_equation[LIMITS], others)
        counts = len(rows.limit[LIMITS]), len(others)
        self.first_prices = np.repeat(1 / np.maximum(counts, 1), counts)  # [constraint] a guess

    def room(self, choices: Array) -> Array:
        """Return what the choices leave of the limits [point, row] for the beams."""
        return self.problem.rows.room(self.problem.design.switches(choices))

    def tightness(self, room: Array) -> Array:
        """Return the parts [point, tap, stream] of the ceilings that a unit of power takes."""
        uses, gives = self._uses[:, LIMITS], self._gives[:, LIMITS]
        per_room = 1 / (abs(room[:, LIMITS]) + TINY)
        is_equation = self.problem.rows.is_equation[LIMITS]
        parts = (per_room * ~gives.any(0)) @ uses.T
        parts += (per_room * (is_equation & ~uses.any(0))) @ gives.T
        return np.asarray(parts.reshape(len(room), -1, self.problem.streams))

    def logarithms(self, sinr: Array) -> Array:
        """Return those [point, shared reward] of the targets that the SINRs reach."""
        return np.asarray(np.log(self.problem.targets(sinr)[:, self._shared] + _FAINTEST))

    def size(self, powers: Array, room: Array) -> Array:
        """Return about how much [point] the objective changes if the powers grow by a factor e."""
        problem = self.problem
        sinr = problem.sinr(np.sqrt(powers[:, self.users]))
        targets = problem.targets(sinr + _CUSHION * np.minimum(sinr.mean(1, keepdims=True), 1.0))
        targets += _FAINTEST
        terms = powers.reshape(len(powers), -1) @ (self._uses + self._gives)[:, : CONSUMED + 1]
        size = (targets * problem.slopes(targets)).sum(1) + terms[:, COST]
        return np.asarray(np.where(size > 0, size, 1.0) / (terms[:, CONSUMED] - room[:, CONSUMED]))

    def at(self, powers: Array, logarithms: Array, room: Array) -> Standing:
        """Return the standing. A ceiling of zero has the slack 0: the caller has to keep it."""
        excess, row_slacks, pull_rows = self._of_rows(powers, room)
        gained, sinr_slacks, pull_users = self._of_users(powers[:, self.users], logarithms)
        denominator, cut = excess[:, CONSUMED], row_slacks.shape[1]
        value = (gained - excess[:, COST]) / denominator

        def pull(on_value: Array, on_slacks: Array) -> tuple[Array, Array]:
            on_gain = (on_value / denominator)[:, None]
            on_excess = -np.hstack([on_gain, on_gain * value[:, None]])
            in_powers = pull_rows(on_excess, on_slacks[:, :cut])
            in_users, in_logarithms = pull_users(on_gain, on_slacks[:, cut:])
            in_powers[:, self.users] += in_users
            return in_powers, in_logarithms

        return Standing(value, np.hstack([row_slacks, sinr_slacks]), pull)

    def _of_rows(
        self, powers: Array, room: Array
    ) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """Return the usage less the limit of COST and of CONSUMED, and the limits' slacks."""
        flat = powers.reshape(len(powers), -1)
        used = flat @ self._uses + np.maximum(-room, 0.0)
        had = flat @ self._gives + np.maximum(room, 0.0)
        counts = ((had > 0) & ((used > 0) | (room != 0)))[:, LIMITS]
        used += TINY
        had += TINY

        def pull(on_excess: Array, on_slacks: Array) -> Array:
            on_slacks = on_slacks * counts
            in_flat = np.hstack([-on_excess, on_slacks / had[:, LIMITS]]) @ self._gives.T
            in_flat -= np.hstack([-on_excess, on_slacks / used[:, LIMITS]]) @ self._uses.T
            return np.asarray(in_flat.reshape(len(in_flat), *powers.shape[1:]))

        return (used - had)[:, : LIMITS.start], np.log(had / used)[:, LIMITS] * counts, pull

    def _of_users(self, powers: Array, logarithms: Array) -> tuple[Array, Array, _Pull]:
        """Return the constant plus the rewards, and the slacks of the SINRs and of the tops."""
        problem = self.problem
        base = 1 + (powers * ~problem.wants).sum(2)
        sinr = (powers * problem.wants).sum(2) / base
        reached = problem.reached(sinr)
        targets = reached @ self._alone.T + _FAINTEST
        targets[:, self._shared] = shared = np.exp(logarithms)
        slacks, pull_asks = self._of_asks(sinr, reached, logarithms)

        def pull(on_gain: Array, on_slacks: Array) -> tuple[Array, Array]:
            in_targets = on_gain * problem.slopes(targets)
            in_sinr, in_reached, in_logarithms = pull_asks(on_slacks)
            steepness = (1 + reached) / (1 / problem.scale + sinr) / problem.exponent
            in_sinr = in_sinr + (in_reached + in_targets @ self._alone) * steepness
            in_powers = (in_sinr / base)[..., None] * np.where(problem.wants, 1.0, -sinr[..., None])
            return in_powers, in_logarithms + in_targets[:, self._shared] * shared

        return problem.constant + problem.worth(targets).sum(1), slacks, pull

    def _of_asks(
        self, sinr: Array, reached: Array, logarithms: Array
    ) -> tuple[Array, Callable[[Array], tuple[Array | float, ...]]]:
        """Return the slacks of the floors, of the sharing users and of the tops."""
        cut, asks = len(self._floored), len(self._asking)
        if not asks:
            return sinr[:, :0], lambda _: (0.0, 0.0, 0.0)
        floors = np.tile(self.problem.floor[self._floored], (len(sinr), 1))
        asked = np.hstack([floors, np.exp(logarithms) @ self._of_target.T])
        given = np.hstack([sinr[:, self._floored], reached[:, self._asking[cut:]]])
        given += 2 * _FAINTEST  # so a stream that is off reaches its target
        over, under = given + _CUSHION * asked, asked + _CUSHION * given
        below_tops = self._log_tops - logarithms[:, self._topped]

        def pull(on_slacks: Array) -> tuple[Array, Array, Array]:
            in_given = on_slacks[:, :asks] * (1 / over - _CUSHION / under)
            in_logarithms = -(in_given * given)[:, cut:] @ self._of_target
            in_logarithms[:, self._topped] -= on_slacks[:, asks:]
            in_sinr = in_given[:, :cut] @ self._of_user[:cut]
            return in_sinr, in_given[:, cut:] @ self._of_user[cut:], in_logarithms

        return np.hstack([np.log(over / under), below_tops]), pull
