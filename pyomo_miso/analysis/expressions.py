"""Look into a model's Pyomo expressions."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_miso.modeling.nodes import LogDet


def operations_in(expressions: Iterable[Any]) -> Iterator[Any]:
    """Yield each operation in some expressions once, but for those inside linear sums."""
    pending, seen = list(expressions), set()
    while pending:
        node = pending.pop()
        if id(node) not in seen and getattr(node, "is_expression_type", bool)():
            seen.add(id(node))
            yield node
            if not isinstance(node, LinearExpression):
                pending += node.args


def active_operations(model: BlockData) -> Iterator[Any]:
    """Do the same for a model's active objective and constraints."""
    parts = model.component_data_objects((pyo.Objective, pyo.Constraint), active=True)
    return operations_in(part.expr for part in parts)


def has_log_det(operations: Iterable[Any]) -> bool:
    """Return whether one of them is the log_det of a matrix, and not of a single number."""
    return any(isinstance(node, LogDet) for node in operations)


def value_or_nan(expression: Any) -> float:
    """Return an expression's present value, or NaN if it has none."""
    try:
        return float(pyo.value(expression, exception=False))
    except (ValueError, ArithmeticError, TypeError):  # it is None, or has no real value here
        return math.nan
