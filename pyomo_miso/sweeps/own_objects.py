"""What the objects of this package count with in a digest, whatever their private attributes."""

from collections.abc import Callable, Iterator
from typing import Any

from pyomo.core import Var
from pyomo.core.base.initializer import ConstantInitializer
from pyomo.core.base.var import IndexedVar, VarData

from pyomo_miso.baselines.precoding import Precoding
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels
from pyomo_miso.modeling.components import Covariance, CovarianceData

MODEL_PARTS = (Var, VarData, Covariance, CovarianceData)


def channel_contents(channels: Channels) -> Iterator[Any]:
    """Yield what fixes all samples. Drawn ones may be endless, and the first tells their seed."""
    yield from (Channels, channels._held, channels._sizes["sample"])
    yield from [channels[0]] if channels._is_drawn else channels


def earlier_fields(channels: Channels, version: int) -> dict[str, Any]:
    """Return the attributes that channels had when a study of this format, up to 4, was written."""
    if channels._is_drawn:
        maker, sample = "rayleigh_channels", "draw"
    else:
        maker, sample = "read_channels", "resize.<locals>." * (version >= 3) + "<lambda>"
    fields = {
        "kind": channels.kind,
        "description": channels.description,
        "_count": channels._sizes["sample"],
        "_sample": _function_named(f"{maker}.<locals>.{sample}"),
    }
    if version >= 3:
        fields["_resize"] = _function_named(f"{maker}.<locals>.resize")
    return fields


def first_fields(beams: Precoding | Beamformers) -> dict[str, Any]:
    """Return the attributes that it had when a study of format 1 or 2 was written.

    Of the later ones, the phases and a common beam still count if it has any.
    """
    return {
        name: own
        for name, own in vars(beams).items()
        if name not in ("_powers_db", "_dbm")
        and not (own is None and name in ("phases", "_phases", "_common"))
    }


def _function_named(name: str) -> Callable[[], None]:
    """Return a new function of this package. Such a one counts only with its name."""

    def function() -> None: ...

    function.__qualname__ = name
    return function


def model_state(part: Any, all_stale: bool = False) -> tuple[Any, ...]:
    """Return the pickled state of one of the `MODEL_PARTS`, with only its `lasting_fields`."""
    cls, state = type(part), part.__getstate__()  # a copy: its slots, and then any dictionary
    if isinstance(part, VarData):  # a solve of any model marks all variables as stale
        state[cls.__auto_slots__.slots.index("_stale")] = all_stale or part.value is None
    if isinstance(state, dict):
        state = lasting_fields(part, state)
    elif isinstance(state[-1], dict):
        state[-1] = lasting_fields(part, state[-1])
    cls = IndexedVar if issubclass(cls, IndexedVar) else cls
    return cls, (cls,), state, [], []


def lasting_fields(part: Any, fields: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a part of a model, less those that say nothing of the problem.

    Stored digests of every format rest on this. So a new private attribute must be left out here,
    and one that has changed must get its earlier value.
    """
    if isinstance(part, Var) and isinstance(part.parent_block(), CovarianceData):
        if part.local_name == "handle":
            return fields | {"doc": None}
        if part.local_name in ("real", "imag"):
            return fields | {"_rule_init": ConstantInitializer(0.0)}
    if not isinstance(part, Covariance | CovarianceData):
        return fields
    kept = {}
    for name, own in fields.items():
        if name not in ("_unit", "_axes", "_other_axes", "_agreed", "_value"):
            kept[name] = own
        if name == "handle" and "_entries" not in fields:  # otherwise those hold its value
            kept["_value"] = fields.get("_value")
    return kept
