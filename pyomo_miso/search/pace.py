"""A stop rule for a search whose gap will not close in any useful time."""

import math

from pyomo_miso.base.endings import Stop
from pyomo_miso.search.tree import Tree


class Pace:
    """A stop rule that ends a search after two slow doublings of its nodes in a row.

    A doubling is slow if further ones like it would not close the gap within the horizon.
    """

    def __init__(
        self, first_look: float, horizon: float, least_value: float, good_part: float = math.inf
    ) -> None:
        """Set the rule up.

        Args:
            first_look: The first doubling that counts starts at so many nodes.
            horizon: In nodes. A node limit that is higher takes its place.
            least_value: Without a point, the bound has to fall to this.
            good_part: A doubling that removes this part of the open gap is never slow.
        """
        self._horizon = horizon
        self._least_value = least_value
        self._good_part = good_part
        self._last_nodes, self._last_bound = first_look / 2, math.inf
        self._slow_doublings = 0

    def __call__(self, tree: Tree) -> Stop | None:
        if tree.nodes >= 2 * self._last_nodes:
            self._slow_doublings = self._slow_doublings + 1 if self._was_slow(tree) else 0
            self._last_nodes, self._last_bound = tree.nodes, tree.own_bound
        return Stop.LOOSE if self._slow_doublings >= 2 else None

    def _was_slow(self, tree: Tree) -> bool:
        bound, horizon = tree.own_bound, self._horizon
        if horizon < tree.limits.nodes < math.inf:
            horizon = tree.limits.nodes
        open_gap = bound - tree.cutoff
        if tree.value == -math.inf:
            open_gap = min(abs(bound), bound - self._least_value)
        doublings_left = math.log(horizon / tree.nodes) / math.log(tree.nodes / self._last_nodes)
        gain = self._last_bound - bound
        return not (gain * doublings_left >= open_gap or gain > self._good_part * open_gap)
