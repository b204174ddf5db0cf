"""Find good points of an uplink: choose the users that send, and climb to a local optimum."""

import numpy as np

from pyomo_miso.base import clock, mmse
from pyomo_miso.base.arrays import Array, extended_dot
from pyomo_miso.forms.links.engine.problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.scalars import settled
from pyomo_miso.forms.links.engine.uplink.views import View
from pyomo_miso.search.local import Rows, climb, least_step

_POWER_PARTS = 10 ** -np.arange(0.0, 8.0, 0.5)
"""These parts of the full power are tried, as power may have a price."""
_SWAPPED = 5
"""So many of the least useful users that send are tried in exchange for as many that do not."""
_MOST_FLIPPED = 128
"""With more users, one round of flips would take too much time and memory."""
_SILENT = 1e-8
"""A user whose SNR has fallen to this part of its start is better switched off."""
_RESTORING_STEPS = 4
_INSIDE = 1e-10
"""A climb aims this far inside a constraint, in units of its gradient."""


class Points:
    """The local methods of one uplink. A point x is [..., item], and need not be feasible."""

    def __init__(self, view: View, ranges: Ranges) -> None:
        self._view = view
        self.uplink = uplink = view.uplink(ranges)
        self._users = users = len(uplink.boost)
        self.lower = np.append(view.least * view.strength, uplink.floor[users:])
        self.upper = np.append(view.most * view.strength, uplink.top[users:])
        self._loads = np.pad(view.loads, ((0, 0), (0, len(self.upper) - users)))

    def chosen(self) -> Array:
        """Return a point at which some users share a part of the power evenly.

        Flips and swaps choose those users. They count only the objective, and no constraint.
        """
        on = np.ones(self._users, dtype=bool)
        values = self._values(self._shared(on, _POWER_PARTS[:, None]))
        part, value = _POWER_PARTS[values.argmax()], values.max()
        flips = np.eye(self._users, dtype=bool)[self.uplink.floor[: self._users] == 0]
        while len(flips) and self._users <= _MOST_FLIPPED and not clock.is_over():
            sets = on ^ flips
            values = self._values(self._shared(sets, part))
            if not values.max() > value:
                ranked = flips[np.argsort(-values)]
                leaving, joining = (ranked[ranked @ side][:_SWAPPED] for side in (on, ~on))
                sets = np.vstack([on, *(on ^ user ^ joining for user in leaving)])
                values = np.append(value, self._values(self._shared(sets[1:], part)))
            if not values.max() > value:
                break
            on, value = sets[values.argmax()], values.max()
        return self.completed(self._shared(on, part)[: self._users])

    def _shared(self, on: Array, part: Array | float) -> Array:
        """Return the points at which the users `on` [..., user] share a part of the power."""
        x = np.zeros((*on.shape[:-1], len(self.upper)))
        x[..., : self._users] = on * self.upper[: self._users]
        load = (x @ self._loads.T).max(-1, keepdims=True, initial=1.0)
        return np.clip(x * part / load, self.lower, self.upper)

    def _values(self, x: Array) -> Array:
        """Return the objective [...] at some points, quickly and roughly."""
        uplink = self.uplink
        inverse = np.linalg.inv(np.eye(self._users) + x[..., : self._users, None] * uplink.gram)
        errors = np.einsum("...kk->...k", inverse).real
        g = x.copy()
        g[..., : self._users] = uplink.boost * np.maximum(1 / errors - 1, 0.0)
        rows = self.rows(x, g)
        return np.nan_to_num(rows[..., OBJECTIVE] / rows[..., DENOMINATOR], nan=-np.inf)

    def rows(self, x: Array, g: Array) -> Array:
        """Return the rows [..., row] at some points, whose items have these g."""
        uplink, view = self.uplink, self._view
        variables = view.of_variables(np.minimum(g, uplink.top))
        worth = view.of_items(view.prepared.problem.function_values(variables))
        return uplink.constant + extended_dot(worth, uplink.values.T) + x @ uplink.arguments.T

    def completed(self, snr: Array) -> Array:
        """Return the point of these SNRs [user], with the scalars at their best."""
        view = self._view
        x = np.clip(np.append(snr, np.zeros(len(self.upper) - len(snr))), self.lower, self.upper)
        if view.is_scalar.any():
            x[view.is_scalar] = settled(view.prepared.reduced, view.point(x)).scalars
        return x

    def state(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the g [item] of a point, their derivatives [item, item], and f'(g) [item].

        The g are accurate at any SNR, as floors must be met. Their derivatives need not be.
        """
        uplink, view, users = self.uplink, self._view, self._users
        snr = x[:users]
        gains = view.boost / (1 + mmse.residuals(view.channels, snr / view.strength))
        g = np.concatenate([snr * gains, x[users:]])
        of_g = np.eye(len(x))
        inverse = np.linalg.inv(np.eye(users) + uplink.gram * snr)
        leaked = abs(inverse @ uplink.gram / inverse.diagonal()[:, None]) ** 2 * (1 - np.eye(users))
        of_g[:users, :users] = np.diag(gains) - (view.boost * snr)[:, None] * leaked
        slopes = view.of_items(view.prepared.problem.slopes(view.of_variables(g)))
        is_flat = (g > uplink.top) | ~np.isfinite(slopes)
        return g, of_g, np.where(is_flat, 0.0, slopes)

    def smooth(self, x: Array) -> tuple[Array, Array]:
        """Return the objective, the constraints and the floors' slacks, and their Jacobian."""
        uplink = self.uplink
        g, of_g, slopes = self.state(x)
        rows = self.rows(x, g)
        jacobian = (uplink.values * slopes) @ of_g + uplink.arguments
        ratio = rows[OBJECTIVE] / rows[DENOMINATOR]
        of_ratio = (jacobian[OBJECTIVE] - ratio * jacobian[DENOMINATOR]) / rows[DENOMINATOR]
        floored = np.flatnonzero(uplink.floor[: self._users] > 0)
        values = np.concatenate([[ratio], rows[FIRST_CONSTRAINT:], (g - uplink.floor)[floored]])
        return values, np.vstack([of_ratio, jacobian[FIRST_CONSTRAINT:], of_g[floored]])

    def climbed(self, start: Array) -> Array:
        """Return a local optimum near a point. A user that is silent stays so.

        The unknowns are relative to the start. That of a user is the root of its SNR.
        """
        is_user = np.arange(len(start)) < self._users
        width = self.upper - self.lower
        scale = np.where(is_user | (start != 0), abs(start), np.minimum(width, 1.0))
        free = np.flatnonzero((scale > 0) & (width > 0))
        is_root, scale = is_user[free], scale[free]
        values, jacobian = self.smooth(start)
        if not np.isfinite(values).all():
            return start
        norms = np.linalg.norm(jacobian[:, free] * scale, axis=1)
        norms[~(norms > 0)] = 1.0
        equations = int(self.uplink.equal.sum())
        margins = _INSIDE * (np.arange(len(values)) > equations)
        in_range, least = self._range_constraints(free, scale)

        def point(unknowns: Array) -> Array:
            x = start.copy()
            x[free] = scale * np.where(is_root, unknowns**2, unknowns)
            return x

        def rows(unknowns: Array) -> tuple[Array, Array]:
            x = point(unknowns)
            values, jacobian = self.smooth(x)
            values = np.append(values / norms - margins, in_range @ x[free] - least)
            jacobian = np.vstack([jacobian[:, free] / norms[:, None], in_range])
            return values, jacobian * scale * np.where(is_root, 2 * unknowns, 1.0)

        unknowns = climb(rows, np.where(is_root, 1.0, start[free] / scale), equations)
        x = point(_restored(rows, unknowns, equations))
        may_be_silent = is_user & (self.uplink.floor == 0) & (x < _SILENT * start)
        return np.clip(np.where(may_be_silent, 0.0, x), self.lower, self.upper)

    def _range_constraints(self, free: Array, scale: Array) -> tuple[Array, Array]:
        """Return the A and the b of A @ x[free] >= b, which keeps those items in their ranges.

        It leaves out an SNR's end of zero, and any end that a shared limit already implies.
        """
        has_lower = (free >= self._users) | (self.lower[free] > 0)
        has_upper = (self._loads * self.upper).max(0, initial=0.0)[free] < 1 - _INSIDE
        matrix = np.vstack([np.diag(1 / scale)[has_lower], -np.diag(1 / scale)[has_upper]])
        ends = (self.lower[free] / scale)[has_lower], -(self.upper[free] / scale)[has_upper]
        return matrix, np.concatenate(ends)


def _restored(rows: Rows, unknowns: Array, equations: int) -> Array:
    """Step onto the constraints that a climb has missed, as it does by a little in a corner."""
    held: Array | bool = False  # the constraints that have been broken at some step
    for _ in range(_RESTORING_STEPS):
        values, jacobian = (part[1:] for part in rows(unknowns))
        is_equation = np.arange(len(values)) < equations
        missed = np.where(is_equation, abs(values), -values)
        if not (missed.max(initial=0.0) > _INSIDE / 2 and np.isfinite(jacobian).all()):
            break
        held = is_equation | (values < 0) | held
        unknowns = unknowns + least_step(jacobian[held], -values[held])
    return unknowns
