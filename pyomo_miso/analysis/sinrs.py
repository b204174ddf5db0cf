"""The SINRs beside a point: those that are named or stated, or else written out."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.expr import DivisionExpression, UnaryFunctionExpression
from pyomo.core.expr.visitor import identify_variables

from pyomo_miso.analysis.expressions import active_operations, operations_in, value_or_nan
from pyomo_miso.analysis.precoders import Target, places_of
from pyomo_miso.analysis.ratios import Ratios, written_ratios
from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.components import BuilderCovariance


def named_sinrs(model: BlockData, targets: list[Target], given: Any) -> dict[int, Any]:
    """Return the expressions of a user's `sinr=` by the place of their target.

    Raises:
        InputError: They do not fit the targets, or are no expressions of this model.
    """
    if given is None:
        return {}
    if isinstance(given, Mapping) or getattr(given, "is_indexed", bool)():
        places = places_of(targets)
        named = {}
        for key, expression in given.items():
            label = getattr(key, "name", key)
            if len(places.get(label, ())) != 1:
                raise InputError(
                    f"sinr has the key {label!r}, which is not the index or the name of exactly "
                    f"one beam. Use names such as '{targets[0].name}', or give a list."
                )
            named[places[label].pop()] = expression
    else:
        named = dict(enumerate(_flattened(given)))
        if len(named) != len(targets):
            raise InputError(
                f"sinr needs one expression for each of the {len(targets)} beams, but has "
                f"{len(named)}. Put None for a beam that has no SINR."
            )
    for place, expression in named.items():
        if expression is not None and not _is_expression_of(model, expression):
            raise InputError(
                f"sinr for {targets[place].name} must be None or an expression in this model's "
                "variables, such as signal / (noise + interference)."
            )
    return named


def _flattened(given: Any) -> list[Any]:
    if isinstance(given, str) or hasattr(given, "is_indexed") or not isinstance(given, Iterable):
        return [given]
    return [entry for part in given for entry in _flattened(part)]


def _is_expression_of(model: BlockData, expression: Any) -> bool:
    if isinstance(expression, Real):  # a silent channel leaves the number 0 of an expression
        return expression == 0
    if not getattr(expression, "is_numeric_type", bool)() or expression.is_indexed():
        return False
    return all(variable.model() is model.model() for variable in identify_variables(expression))


@np.errstate(all="ignore")
def sinrs_of(model: BlockData, targets: list[Target], named: Mapping[int, Any]) -> Array:
    """Return the SINRs [target] at the model's present values, and NaN where one is not sure."""
    found = {place: value_or_nan(expression) for place, expression in named.items()}
    stated = _stated_sinrs(model, targets)
    used = _used(model, stated.values())
    for place, expression in stated.items():
        if _is_built(targets[place]) and id(expression) in used:
            found.setdefault(place, value_or_nan(expression))
    if len(found) < len(targets):
        for place, ratios in enumerate(written_ratios(model, targets)):
            own = stated.get(place)
            holds = own is not None and _agrees(value_or_nan(own), ratios, id(own) in used)
            found.setdefault(place, value_or_nan(own) if holds else ratios.least())
    return np.array([found[place] for place in range(len(targets))])


def _is_built(target: Target) -> bool:
    return isinstance(target.parent_component(), BuilderCovariance)


def _stated_sinrs(model: BlockData, targets: list[Target]) -> dict[int, Any]:
    """Return by place the members of a builder's `sinr`, or of a like Expression of the user's."""
    one_component = len({id(target.parent_component()) for target in targets}) == 1
    found = {}
    for place, target in enumerate(targets):
        own = (target.parent_block() if _is_built(target) else model).component("sinr")
        if own is not None and own.ctype is pyo.Expression and target.index() in own.keys():
            expression = own[target.index()]
            if _is_built(target) or (one_component and _has_signal_of(expression, target)):
                found[place] = expression
    return found


def _has_signal_of(expression: Any, target: Target) -> bool:
    """Return whether it has only this beam above its fraction bar, and is not in decibels."""
    while getattr(expression, "is_named_expression_type", bool)():
        expression = expression.expr
    signal = expression.args[0] if isinstance(expression, DivisionExpression) else expression
    functions = (
        node for node in operations_in([signal]) if isinstance(node, UnaryFunctionExpression)
    )
    if signal is None or any(node.getname().startswith("log") for node in functions):
        return False
    owners = (own for v in identify_variables(signal) for own in (v, v.parent_block()))
    beams = {id(own) for own in owners if own.parent_component() is target.parent_component()}
    return beams == {id(target)}


def _agrees(stated: float, ratios: Ratios, is_used: bool) -> bool:
    """Return whether a stated SINR stands: it is no eavesdropper's, and none has replaced it."""
    served = ratios.wanted + ratios.two_sided
    if any(math.isclose(stated, sinr) for sinr in served):
        return True
    if any(math.isclose(stated, sinr) for sinr in ratios.unwanted):
        return False
    return is_used or not (served or ratios.doubtful)


def _used(model: BlockData, expressions: Iterable[Any]) -> set[int]:
    """Return the ids of those named expressions that the active objective or constraints hold."""
    wanted = set(map(id, expressions))
    return wanted and wanted.intersection(map(id, active_operations(model)))
