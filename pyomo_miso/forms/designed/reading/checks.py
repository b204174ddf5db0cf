"""Check what the engine assumes of a problem, and name the cure where it does not hold."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.engine.bound.limits import is_signed, least_price
from pyomo_miso.forms.designed.engine.bound.supplies.costs import Grouping
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.forms.designed.engine.rows import CONSUMED, COST, LIMITS, Rows
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Matrix
from pyomo_miso.scenarios.limits import MOST_DESIGNED_USERS, MOST_SURFACE_GAINS


def check_size(rows: Rows, users: int, is_fixed: bool, is_surface: bool) -> None:
    """Raise Unfit beyond the sizes at which one Newton step would take many seconds or gigabytes.

    Args:
        rows: Those of the problem.
        users: Their number.
        is_fixed: Whether the bound has only one channel to consider.
        is_surface: Whether the design is a surface.
    """
    _, streams, antennas = rows.on_antennas.shape
    receivers = users + rows.on_listeners.shape[2]
    counted = _counted(users, receivers)
    if receivers * (streams if is_fixed else receivers) > MOST_DESIGNED_USERS**2:
        raise Unfit(f"it has {counted}, and the limit is {MOST_DESIGNED_USERS}")
    if is_surface and receivers * antennas > MOST_SURFACE_GAINS:
        raise Unfit(f"its {counted} times its antennas exceed the limit of {MOST_SURFACE_GAINS:,}")


def check_groups(problem: Problem) -> None:
    """Do the same for the groups of streams beside a surface, which each have their own cost."""
    groups, receivers = len(Grouping(problem).firsts), problem.design.shape[1]
    counted = _counted(problem.users, receivers)
    if groups * receivers**2 > MOST_SURFACE_GAINS:
        raise Unfit(
            f"it has {counted}, and {groups} kinds of beam that differ in their transmitter or "
            f"their limits; the kinds times the receivers squared may be {MOST_SURFACE_GAINS:,}"
        )


def check_power(problem: Problem, streams: list[Matrix], name: str) -> None:
    """Raise Unfit unless limits or a cost hold back the power. `name` is that of the objective."""
    rows = problem.rows
    row = np.arange(len(rows.limit))
    ceilings = (row >= LIMITS.start) & ~is_signed(rows)
    if not problem.rewards and all(_grows(rows, row == COST, j) for j in range(len(streams))):
        return
    for j, matrix in enumerate(streams):
        if not _grows(rows, ceilings, j):
            is_heard = bool(rows.on_listeners[:, j].any())
            raise Unfit(
                f"no constraint limits the total power of '{matrix.name}' for '{name}'; add a "
                "limit on it, which may be generous"
                + " (a limit on a power that depends on the design is not enough)"
                * is_heard
            )


def check_ratio(problem: Problem, name: str) -> None:
    """Raise Unfit if the objective `name` has a denominator, but is no efficiency."""
    rows = problem.rows
    if rows.limit[CONSUMED] >= 0 or (rows.weights_of(CONSUMED) < 0).any():
        raise Unfit(
            f"'{name}' divides by something else than a positive constant plus powers; for an "
            "efficiency, divide by a circuit power plus transmit powers"
        )
    if not problem.is_ratio:
        return
    if not problem.rewards or rows.weights_of(COST).any():
        raise Unfit(f"'{name}' is a ratio with a linear term above; keep only the rates there")
    if problem.constant < 0 or (problem.worth(np.zeros(len(problem.rewards))) < 0).any():
        raise Unfit(f"'{name}' is a ratio whose numerator can be negative; use a sum of rates")


def _counted(users: int, receivers: int) -> str:
    return f"{users} users" + f" and {receivers - users} further receivers" * (receivers > users)


def _grows(rows: Rows, is_chosen: Array, stream: int) -> bool:
    """Return whether the summed usage of some rows grows with a stream's power in any direction."""
    return least_price(rows, 1.0 * is_chosen, stream) > 0
