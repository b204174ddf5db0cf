"""Refuse a model that Pyomo cannot copy."""

import sys
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_miso.modeling.refusal import ModelError

_CALLS_PER_LEVEL = 8
"""Pyomo's copying recurses through at most this many calls for each level of an expression."""


def check_copyable(model: BlockData) -> None:
    """Raise a ModelError if an expression is nested so deep that copying it would never end."""
    deepest = sys.getrecursionlimit() // _CALLS_PER_LEVEL
    for part in model.component_data_objects((pyo.Objective, pyo.Constraint, pyo.Expression)):
        level = _operations([part.expr])
        for _ in range(deepest):
            if not level:
                break
            level = _operations([argument for node in level for argument in node.args])
        if level:
            raise ModelError(
                f"'{part.name}' nests over {deepest} operations, so Pyomo cannot copy the model. "
                "Write a running total as one sum(), or each of its steps as a pyo.Expression."
            )


def _operations(nodes: list[Any]) -> list[Any]:
    """Return the nodes that can be deep, once each. A named expression is copied by itself."""
    deep = {
        id(node): node
        for node in nodes
        if getattr(node, "is_expression_type", bool)()
        and not (node.is_named_expression_type() or isinstance(node, LinearExpression))
    }
    return list(deep.values())
