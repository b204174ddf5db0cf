"""Evaluate expressions at a random point, to tell whether two of them are the same function."""

from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr.numeric_expr import NumericValue

from pyomo_miso.base.arrays import Array, Factored
from pyomo_miso.modeling.nodes import CovarianceGain, PhasedGain, gain_of
from pyomo_miso.modeling.values import ValuedBlock


class Probe:
    """A random point of all free variables, drawn as they are met. The model keeps its values."""

    def __init__(self, seed: int, size: float = 1.0) -> None:
        self._size = size  # about that of the scalars and of the covariances' entries
        self._rng = np.random.default_rng(seed)
        self._values: dict[int, Any] = {}  # by the id of a variable or an expression
        self._vectors: dict[int, Array] = {}  # by the id of a block

    def value(self, expression: Any) -> float:
        """Return an expression's value. The expression must stay alive: values are cached by id."""
        if not isinstance(expression, NumericValue):
            return float(expression)
        known = self._values
        pending = [expression]
        while pending:  # no recursion, as an expression can be deep
            node = pending[-1]
            if id(node) in known:
                pending.pop()
            elif not (node.is_expression_type() and node.is_potentially_variable()):
                known[id(node)] = self._leaf(node)
            elif new := [
                a for a in node.args if isinstance(a, NumericValue) and id(a) not in known
            ]:
                pending += new
            else:
                known[id(node)] = self._operation(node, [known.get(id(a), a) for a in node.args])
        return float(known[id(expression)])

    def _leaf(self, leaf: Any) -> float:
        if not leaf.is_variable_type() or leaf.fixed:
            return float(value(leaf))
        if isinstance(block := leaf.parent_block(), ValuedBlock) and id(block) not in self._vectors:
            pairs = block._assignments(self._covariance(block))  # these agree with its gains
            self._values.update((id(v), number) for v, number in pairs if not v.fixed)
        return self._values.get(id(leaf)) or self._size * self._rng.uniform(0.5, 1)

    def _operation(self, node: Any, args: list[float]) -> float:
        if isinstance(node, CovarianceGain):
            return gain_of(node.factored, self._covariance(node.args[0].parent_block()))
        if isinstance(node, PhasedGain):
            channel = node.channel(lambda block: self._vector(block, block._panel.size))
            return gain_of(channel, self._covariance(node.args[0].parent_block()))
        try:
            return float(node._apply_operation(args))
        except (ValueError, ArithmeticError, TypeError):  # the point is outside its domain
            return sum(args)

    def _covariance(self, block: ValuedBlock) -> Factored:
        if block._all_fixed():
            return block._factored()
        return Factored.from_columns(self._size**0.5 * self._vector(block, block.antennas)[:, None])

    def _vector(self, block: Any, size: int) -> Array:
        if id(block) not in self._vectors:
            self._vectors[id(block)] = self._rng.normal(size=(size, 2)) @ [1, 1j]
        return self._vectors[id(block)]
