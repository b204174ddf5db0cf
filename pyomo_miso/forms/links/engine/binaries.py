"""What the constraints on binary variables alone say about a box, such as sum(on) == 4.

A variable that they force leaves a relaxation no interior, and its multipliers then run away. So
such a variable is split before the box is bounded, and the wrong half is closed at once.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.links.engine.problem import LinkProblem
from pyomo_miso.forms.links.engine.ranges import Ranges


class Verdicts(NamedTuple):
    """What the rows say of some boxes."""

    broken: Array  # [box] a row that cannot hold, or -1
    must_be_on: Array  # [box, binary] of those that are still free
    must_be_off: Array


class Binaries:
    """The binary variables of a problem, and the rows that hold nothing else."""

    def __init__(self, problem: LinkProblem) -> None:
        self.variables = np.flatnonzero(problem.binary)
        self.axes = problem.levels + np.flatnonzero(problem.binary[problem.axes])
        rows = np.flatnonzero(only_binaries(problem) & ~problem.has_covariances)
        equations = rows[problem.equal[rows]]
        # An equation counts as two inequalities.
        self._sign = np.repeat([1.0, -1.0], [len(rows), len(equations)])
        rows = np.append(rows, equations)
        self._quantity = problem.rows.start + rows
        self._quantities = problem.quantities
        self._factors = self._sign[:, None] * problem.arguments[rows][:, self.variables]
        constant = self._sign * problem.constant[rows]
        self._constant = constant + 2 * FEASIBILITY * (abs(constant) + abs(self._factors).sum(1))

    def ends(self, ranges: Ranges, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the least and the largest values [..., binary] in some boxes [..., axis]."""
        least = np.maximum(lower[..., self.axes], ranges.floor[self.variables])
        most = np.minimum(upper[..., self.axes], ranges.top[self.variables])
        return np.ceil(least), np.floor(most)

    def verdicts(self, least: Array, most: Array) -> Verdicts:
        """Return what follows for the `ends` [box, binary] of some boxes, row by row."""
        factors = self._factors
        slack = self._constant + most @ factors.clip(0).T + least @ factors.clip(None, 0).T
        with_none = np.hstack([slack < 0, np.ones((len(slack), 1), dtype=bool)])
        broken = with_none.argmax(1)
        broken[broken == len(factors)] = -1
        free = least < most
        must_be_on = (factors > slack[..., None]).any(1) & free
        return Verdicts(broken, must_be_on, (-factors > slack[..., None]).any(1) & free)

    def proof_of(self, broken: Array) -> Array:
        """Return multipliers [box, quantity] that prove boxes empty, by their `broken` rows."""
        multipliers = np.zeros((len(broken), self._quantities))
        multipliers[np.arange(len(broken)), self._quantity[broken]] = self._sign[broken]
        return multipliers

    def propagated(self, least: Array, most: Array) -> tuple[Array, Array] | None:
        """Return the ends [binary] of one box with all that is forced, or None if it is empty."""
        while (least <= most).all():
            broken, on, off = (part[0] for part in self.verdicts(least[None], most[None]))
            if broken >= 0:
                break
            if not (on.any() or off.any()):
                return least, most
            least, most = least + on, most - off
        return None


def only_binaries(problem: LinkProblem) -> Array:
    """[row] Whether it is a constraint with binary variables, and no other variable."""
    has_others = problem.values.any(1) | problem.arguments[:, ~problem.binary].any(1)
    return np.asarray(problem.enforced & problem.arguments.any(1) & ~has_others)
