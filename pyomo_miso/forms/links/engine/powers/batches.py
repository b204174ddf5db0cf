"""How many nodes the searches for single antennas take at a time."""

from pyomo_miso.search.nodes import Goal

SMALLEST_BATCH = 16


def growing_batch(goal: Goal, largest: int) -> int:
    """Return a small part of the nodes so far, which wastes few and saves most of the overhead."""
    return min(max(goal.serial // 16, SMALLEST_BATCH), largest)
