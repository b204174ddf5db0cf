"""Pair the parts of a certificate's designed problem with those of a given one.

Nothing here is trusted: the claim is then checked on the given numbers (module `pairing`).
"""

from collections.abc import Hashable

import numpy as np

from ..comparison import TOLERANCE, close, match
from ..rounding import Array
from ..verdict import Different
from .pairing import Pairing
from .problem import Problem


def compare(stored: Problem, given: Problem) -> Pairing:
    """Raise Different unless the certificate's problem, `stored`, looks like the `given` one."""
    if stored.paths.shape != given.paths.shape or stored.wants.shape != given.wants.shape:
        raise Different(f"it has {_sizes(stored)}, and yours has {_sizes(given)}")
    if stored.phase_levels != given.phase_levels:
        raise Different("its phases have other levels")
    if not close(stored.budget, given.budget):
        budgets = f"{stored.budget:.15g} there and {given.budget:.15g} in yours"
        raise Different(f"the limit on the power is {budgets}")
    partners = _partners(stored, given)
    for theirs, yours in (
        (stored.stream[partners], given.stream),
        (stored.reward[partners], given.reward),
    ):
        if ((theirs[:, None] == theirs) != (yours[:, None] == yours)).any():
            raise Different("its users share their beams or their rewards in another way")
    numbers = [(own.sense, own.price, own.constant) for own in (stored, given)]
    if not close(*map(np.array, numbers)):
        raise Different("the objective differs, for example in its sense or its unit")
    if (stored.switch != given.switch).any() or stored.rows.shape != given.rows.shape:
        raise Different("its antennas have other switches, or other rows on them")
    rows, factors = _pair_rows(stored, given)
    users = np.argsort(partners)
    return Pairing(
        users=users,
        streams=given.stream[users[stored.wants.argmax(0)]],
        rewards=given.reward[users[stored.members.argmax(1)]],
        rows=rows,
        factors=factors,
        angles=np.angle((stored.paths.conj() * given.paths[:, users]).sum((0, 2))),
    )


def _pair_rows(stored: Problem, given: Problem) -> tuple[Array, Array]:
    """Return the partner of each stored row on the switches, and the factor on its prices."""
    tables = [np.column_stack([own.rows, own.limits]) for own in (stored, given)]
    sizes = [np.where(table.any(1), abs(table).max(1), 1.0) for table in tables]
    theirs, yours = (table / size[:, None] for table, size in zip(tables, sizes, strict=True))

    def keys(table: Array) -> dict[int, Hashable]:
        return {r: (row != 0).tobytes() for r, row in enumerate(table)}

    partners, left, _ = match(keys(theirs), keys(yours), lambda r, s: close(theirs[r], yours[s]))
    if left:
        raise Different("the rows on its switches have other numbers")
    rows = np.argsort([partners[r] for r in range(len(yours))])
    return rows, sizes[0] / sizes[1][rows]


def _sizes(problem: Problem) -> str:
    _, users, antennas = problem.paths.shape
    beams = problem.wants.shape[1]
    return f"{users} users, {beams} beams, {antennas} antennas and {problem.elements} elements"


def _partners(stored: Problem, given: Problem) -> Array:
    """Return for each given user a stored one that is the same."""
    left = list(range(len(stored.stream)))
    partners = []
    for yours, name in enumerate(given.names):
        alike = [k for k in left if _same_channel(stored.paths[:, k], given.paths[:, yours])]
        if not alike:
            raise Different(f"user {yours}, in {name!r}, has another channel or another noise")
        same = [k for k in alike if _same_demands(stored, k, given, yours)]
        if not same:
            raise Different(f"user {yours}, in {name!r}, has another floor, weight or utility")
        partners.append(same[0])
        left.remove(same[0])
    return np.array(partners)


def _same_channel(stored: Array, given: Array) -> bool:
    """Whether a user's paths [path, antenna] are the same, up to one phase for all."""
    turned = stored * np.exp(1j * np.angle(np.vdot(stored, given)))
    apart = np.linalg.norm(turned - given, axis=1)
    return bool((apart <= TOLERANCE * np.linalg.norm(given, axis=1)).all())


def _same_demands(stored: Problem, theirs: int, given: Problem, yours: int) -> bool:
    def demands(problem: Problem, k: int) -> tuple[str, Array]:
        j = problem.reward[k]
        if j < 0:
            return "", np.array([problem.floor[k]])
        of_reward = problem.functions.parameter[j], problem.weight[j], problem.top[j]
        numbers = problem.floor[k], problem.scale[k], problem.exponent[k], *of_reward
        return str(problem.functions.name[j]), np.array(numbers)

    their_function, their_numbers = demands(stored, theirs)
    function, numbers = demands(given, yours)
    return their_function == function and close(their_numbers, numbers)
