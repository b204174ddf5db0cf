"""Collect a model's active components, and refuse those that a solve would not honour."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData

from pyomo_miso.base.arrays import FEASIBILITY
from pyomo_miso.modeling.beamformer import BeamformerData
from pyomo_miso.modeling.components import CovarianceData
from pyomo_miso.modeling.nodes import CovarianceEigenvalue
from pyomo_miso.modeling.phases import Tunable
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.modeling.values import part_of

_PASSIVE = {
    pyo.Block,
    pyo.Var,
    pyo.BooleanVar,
    pyo.Param,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.Expression,
    pyo.BuildAction,
    pyo.BuildCheck,
    pyo.ExternalFunction,
}
_SET_SUFFIXES = ("sosno", "ref", "sos", "sosref")
"""To solvers that read NL files, these suffixes state special ordered sets."""
_BY_BIG_M = (
    "Turn it into binary variables and linear rows first, with "
    "TransformationFactory('gdp.bigm').apply_to(model, bigM=M) for a large enough M."
)
_CURES = {
    "Disjunct": _BY_BIG_M,
    "Disjunction": _BY_BIG_M,
    "LogicalConstraint": (
        "Turn it into linear rows first, with "
        "TransformationFactory('core.logical_to_linear').apply_to(model)."
    ),
}
"""For each kind of component, a way to state the same problem without it."""


class Parts(NamedTuple):
    """The active components that state a model's problem."""

    objective: ObjectiveData | None
    constraints: list[ConstraintData]
    ordered_sets: list[SOSConstraintData]
    covariances: list[CovarianceData]
    notes: list[str]  # on what does not change the problem, and goes unused


def check_model(model: BlockData) -> None:
    """Raise a ModelError unless this is a Pyomo model or block that has been constructed."""
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo ConcreteModel, not {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract; solve model.create_instance().")


def active_parts(model: BlockData) -> Parts:
    """Return a model's parts. Raises ModelError for a component that would not be honoured."""
    check_model(model)
    _check_scaling(model)
    constraints = []
    objectives = []
    ordered_sets = []
    covariances = []
    notes = []
    for block in _active_blocks(model):
        if isinstance(block, CovarianceData):
            covariances.append(block)
        for component, _ in block._decl_order:
            if component is None or component.ctype in _PASSIVE or not component.active:
                continue
            if component.ctype is pyo.Constraint:
                constraints += [c for c in component.values() if c.active]
            elif component.ctype is pyo.Objective:
                objectives += [o for o in component.values() if o.active]
            elif component.ctype is pyo.SOSConstraint:
                ordered_sets += [s for s in component.values() if s.active]
            elif component.ctype is pyo.Suffix:
                notes += _suffix_notes(component)
            else:
                raise _unsupported(component)
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ModelError(f"Several objectives are active ({names}); deactivate all but one.")
    return Parts(
        objectives[0] if objectives else None, constraints, ordered_sets, covariances, notes
    )


def _check_scaling(model: BlockData) -> None:
    """Pyomo's scaling would divide values by factors that the expressions know nothing of."""
    for component, factor in getattr(model.model(), "component_scaling_factor_map", {}).items():
        block = component.parent_block()
        if (
            factor != 1
            and component.ctype is pyo.Var
            and isinstance(block, CovarianceData | Tunable)
        ):
            raise ModelError(
                f"'{block.name}' has the scaling factor {factor}, but beamformers, covariances and "
                "phases cannot be scaled. Give it the factor 1; the solver scales them itself."
            )


def _unsupported(component: Any) -> ModelError:
    kind = component.ctype.__name__
    cure = _CURES.get(kind, "State what it means with ordinary variables and constraints.")
    return ModelError(f"'{component.name}' is a {kind}, which misobb does not read (A3). {cure}")


def _active_blocks(block: BlockData) -> Iterator[BlockData]:
    yield block
    for child, _ in block._decl_order:
        if child is not None and child.ctype is pyo.Block and child.active:
            for data in child.values():
                if data.active:
                    yield from _active_blocks(data)


def _suffix_notes(suffix: pyo.Suffix) -> list[str]:
    if suffix.export_enabled() and len(suffix):
        if suffix.local_name in _SET_SUFFIXES:
            raise ModelError(
                f"The suffix '{suffix.name}' states special ordered sets, which misobb does not "
                "read from suffixes (A3). State them with pyo.SOSConstraint."
            )
        return [f"The suffix '{suffix.name}' is not used by this solver."]
    if suffix.import_enabled():
        return [f"The suffix '{suffix.name}' is not filled: this solver gives no duals."]
    return []


def states_psd(constraint: ConstraintData) -> bool:
    """Return whether a constraint says that one whole covariance is PSD, and no more."""
    lower, body, upper = constraint.to_bounded_expression()
    if type(body) is not CovarianceEigenvalue or upper is not None or lower is None:
        return False
    block = body.args[0].parent_block() if isinstance(body.args[0], VarData) else None
    if not isinstance(block, CovarianceData) or pyo.value(lower) != 0:
        return False
    return list(map(id, body.args)) == list(map(id, block._variables()))


def check_covariance(block: CovarianceData) -> None:
    """The solver takes every covariance to be PSD, so the model has to say that it is."""
    own = part_of(block, "semidefinite")
    stated = isinstance(own, ConstraintData) and own.active and states_psd(own)
    if not (stated and own.body.args[0] is block._variables()[0] and _is_active(block)):
        raise ModelError(
            f"'{block.name}.semidefinite' is deactivated or changed, but a Covariance needs it as "
            "declared (A3). Restore it, and add other conditions as constraints of their own."
        )
    if (handle := block._handle()) is not None and handle.bounds != (None, None):
        raise ModelError(f"'{handle.name}' cannot have bounds; limit {block.name}.trace().")
    _check_coordinates(block)
    if block._all_fixed():
        rows, signs = block._factored()
        values = signs * np.linalg.norm(rows, axis=1) ** 2
        if not values.min(initial=0.0) >= -FEASIBILITY * values.max(initial=0.0):
            raise ModelError(f"'{block.name}' is fixed at a matrix that is not PSD; correct it.")
        rank = np.count_nonzero(values > FEASIBILITY * values.max(initial=0))
        if block._streams and rank > block._streams:
            what, cure = "one beam", "set_vector(w)"
            if not isinstance(block, BeamformerData):
                what, cure = f"a precoder with streams={block._streams}", "set_precoder(V)"
            raise ModelError(
                f"'{block.name}' is {what}, but is fixed at a matrix of a higher rank. Give it its "
                f"value by {cure}."
            )


def _check_coordinates(block: CovarianceData) -> None:
    """The variables that show a beamformer's vector are no unknowns of the problem."""
    if (coordinates := vars(block).get("_coordinates")) is None:
        return
    is_free = not block._all_fixed()
    for variable in coordinates if block._has_entries() else coordinates + block._variables():
        if _is_confined(variable) or (variable.fixed and is_free):
            raise ModelError(
                f"'{variable.name}' only shows a value, and cannot be bounded or fixed alone. "
                f"Use {block.name}.fix_all_vars(), or limit a power such as abs(w[0])**2."
            )


def _is_confined(variable: VarData) -> bool:
    return variable._domain is not pyo.Reals or variable._lb is not None or variable._ub is not None


def _is_active(block: BlockData | None) -> bool:
    return block is None or (block.active and _is_active(block.parent_block()))


def entry_limits(block: CovarianceData) -> list[VarData]:
    """Return a covariance's entries that are fixed, bounded or confined to a domain."""
    entries = block._entries if block._has_entries() else ()
    return [entry for entry in entries if entry.fixed or _is_confined(entry)]
