"""A stop rule for a search whose gap will not close in any useful time."""

import math

from pyomo_miso.base.endings import Stop
from pyomo_miso.search.tree import Tree


class Pace:
    """It expects each doubling of the nodes to lower the bound as much as the last one did.

    A doubling is slow if that promises no closed gap within the horizon. Two in a row end a search.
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
        self._earlier = first_look / 2, math.inf  # the nodes and the bound at the last look
        self._slow_doublings = 0

    def __call__(self, tree: Tree) -> Stop | None:
        nodes, earlier = self._earlier
        if tree.nodes >= 2 * nodes:
            bound, horizon = tree.own_bound, self._horizon
            self._earlier = tree.nodes, bound
            if horizon < tree.limits.nodes < math.inf:
                horizon = tree.limits.nodes
            left = bound - tree.cutoff
            if tree.value == -math.inf:
                left = min(abs(bound), bound - self._least_value)
            steps = math.log(horizon / tree.nodes) / math.log(tree.nodes / nodes)
            gain = earlier - bound
            is_slow = not (gain * steps >= left or gain > self._good_part * left)
            self._slow_doublings = (self._slow_doublings + 1) * is_slow
        return Stop.LOOSE if self._slow_doublings >= 2 else None
