"""Read the gains whose channels hold `Phases`, for the walker."""

from collections.abc import Callable

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_miso.base.arrays import Array, Factored
from pyomo_miso.modeling.nodes import PhasedGain
from pyomo_miso.modeling.phases import PHASE_TOLERANCE
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.symbols import Matrix, Scalar, SurfaceAngles, SurfaceGain
from pyomo_miso.scenarios.surface import nearest_phases


class PhaseReader:
    """It remembers the model's one surface, and the gains through it."""

    def __init__(self, read_variable: Callable[[VarData], Affine]) -> None:
        self.surface: SurfaceAngles | None = None
        self._read_variable = read_variable
        self._gains: dict[tuple[Matrix, bytes, bool], SurfaceGain] = {}

    def free_paths(self, node: PhasedGain) -> Array:
        """Return a gain's paths [1 + free element, antenna]. Fixed elements join the direct one."""
        block = node.args[1].parent_block()
        is_fixed = np.array([angle.fixed for angle in block.angle.values()])
        if not is_fixed.any():
            return node.paths
        for angle in block.angle.values():
            if angle.fixed:
                self._read_variable(angle)  # this checks its value
        phases = block.vector()[is_fixed]
        if abs(phases - nearest_phases(phases, block.levels)).max() > PHASE_TOLERANCE:
            raise ModelError(
                f"'{block.angle.name}' is fixed at an angle that is none of its {block.levels} "
                "levels. Correct the angle, or declare the phases without levels."
            )
        reflected = node.paths[1:]
        direct = (
            node.paths[0] + (phases.conj() if node.conjugated else phases) @ reflected[is_fixed]
        )
        return np.vstack([direct, reflected[~is_fixed]])

    def gain(self, node: PhasedGain, matrix: Matrix, paths: Array) -> SurfaceGain:
        """Return the symbol of a gain on this matrix, whose `free_paths` these are."""
        block = node.args[1].parent_block()
        if self.surface is None:
            free = [self._read_variable(angle) for angle in block.angle.values() if not angle.fixed]
            angles = tuple(s for own in free for s in own.terms if isinstance(s, Scalar))
            self.surface = SurfaceAngles(block, angles)
        if block is not self.surface.block:
            raise ModelError(
                f"The model has the phases '{self.surface.name}' and '{block.name}', but the bound "
                "covers one such component. Declare one Phases over all elements, and slice it."
            )
        key = matrix, paths.tobytes(), node.conjugated
        if key not in self._gains:
            most = Factored(np.sqrt(len(paths)) * paths, np.ones(len(paths)))
            self._gains[key] = SurfaceGain(matrix, most, self.surface, paths, node.conjugated)
        return self._gains[key]
