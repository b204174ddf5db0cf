"""Match the phases that a user gives to a model's surfaces and phase shifters, and check them."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.phases import Tunable
from pyomo_miso.reading.symbols import Hardware, Scalar
from pyomo_miso.scenarios.panels import Connected, Elements, nearest_phases

GivenPhases: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
Settings: TypeAlias = dict[Tunable, Array]
"""A value for each of some components, in its own shape."""

_ROUNDING = 1e-13


class ByName(dict[str, Array]):
    """The values of several components by their names. A component finds its own too."""

    def __missing__(self, key: Any) -> Array:
        if isinstance(key, Tunable):
            return self[key.name]
        raise KeyError(key)


def tunables_of(model: BlockData) -> list[Tunable]:
    """Return a model's surfaces and phase shifters, be they free, fixed or unheard."""
    return [c for c in model.component_objects(pyo.Block, active=True) if isinstance(c, Tunable)]


def as_phases(settings: Settings) -> Array | ByName | None:
    """Return them as users see them: one array, or several by name."""
    if len(settings) > 1:
        return ByName({block.name: value for block, value in settings.items()})
    return next(iter(settings.values()), None)


def settings_of(model: BlockData, free: Hardware | None, phases: GivenPhases | None) -> Settings:
    """Return the components that some given phases are for. Those must include the `free` ones."""
    blocks = {block.name: block for block in tunables_of(model)}
    needed = free.blocks if free else ()
    if phases is None:
        given = {}
    elif not blocks:
        raise InputError("Phases were given, but the model has no surface and no phase shifters.")
    elif isinstance(phases, Mapping):
        given = {getattr(key, "name", key): value for key, value in phases.items()}
    else:
        names = [block.name for block in needed] or list(blocks)
        if len(names) > 1:
            example = ", ".join(f"{name!r}: ..." for name in names)
            raise InputError(f"The model has several components, so give phases={{{example}}}.")
        given = {names[0]: phases}
    blocks |= {block.name: block for block in needed}  # a block may use those of its parent
    if unknown := [name for name in given if name not in blocks]:
        raise InputError(
            f"phases has the key {unknown[0]!r}, but the model's components are {list(blocks)}."
        )
    if missing := ", ".join(block.name for block in needed if block.name not in given):
        raise InputError(f"The model has '{missing}', so give their phases beside the beams.")
    return {blocks[name]: blocks[name]._shaped(value) for name, value in given.items()}


def scalars_of(free: Hardware, settings: Settings) -> dict[Scalar, float]:
    """Return the values of the hardware's free variables, as far as those can hold the settings."""
    parts = [settings[own.block][own.block._places() > 0][own.is_free] for own in free.parts]
    return free.scalars(np.concatenate(parts))


def broken_by(settings: Settings, tolerance: float) -> dict[str, float]:
    """Return by how much some settings miss what their hardware can take, or is fixed at."""
    misses: dict[str, Array] = {}
    for block, value in settings.items():
        is_held, panel = block._places() > 0, block._panel
        coefficients = value[is_held].reshape(panel.shape)
        if isinstance(panel, Connected):
            own = {"groups": value[~is_held], **_misses_of_groups(panel, coefficients)}
        else:
            assert isinstance(panel, Elements)
            own = _misses_of_elements(panel, coefficients)
        misses |= {f"the {what} of {block.name}": by for what, by in own.items()}
        is_fixed = [variable.fixed for variable in block._variables()[: panel.size]]
        fixed = block.angle if block._kinds == ("angle",) else block
        misses[f"the fixed {fixed.name}"] = (value[is_held] - block._coefficients()) * is_fixed
    worst = {name: float(abs(by).max(initial=0.0)) for name, by in misses.items()}
    return {name: by for name, by in worst.items() if by > max(tolerance, _ROUNDING)}


def _misses_of_elements(panel: Elements, coefficients: Array) -> dict[str, Array]:
    """`coefficients` are [side, element]."""
    moduli = abs(coefficients)
    what, size = ("energy", (moduli**2).sum(0)) if panel.sides > 1 else ("modulus", moduli)
    return {
        what: (size - 1).clip(0) if panel.absorbing else size - 1,
        "levels": coefficients - moduli * nearest_phases(coefficients, panel.levels),
    }


def _misses_of_groups(panel: Connected, matrices: Array) -> dict[str, Array]:
    """`matrices` are [group, element, element]."""
    return {
        "unitarity": adjoint(matrices) @ matrices - np.eye(panel.group_size),
        "symmetry": (matrices - matrices.swapaxes(1, 2)) * panel.symmetric,
    }
