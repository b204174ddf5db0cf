"""Read the gains whose channels hold surfaces or phase shifters, for the walker."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_miso.base.arrays import Array, Factored
from pyomo_miso.modeling.channels import pieces, shared_copy
from pyomo_miso.modeling.nodes import PhasedGain
from pyomo_miso.modeling.phases import PHASE_TOLERANCE, Tunable
from pyomo_miso.modeling.refusal import ACTIVE_SURFACE, ModelError
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.symbols import FreePart, Hardware, Matrix, Scalar, SurfaceGain


class FreeChannel(NamedTuple):
    """A channel in which the fixed coefficients have joined the direct path."""

    paths: Array  # [1 + free coefficient, antenna] equal channels have the same array
    held: tuple[tuple[Tunable, bool], ...]  # its components, and whether each is conjugated


class PhaseReader:
    """It remembers the components that the model's channels hold, and the gains through them."""

    def __init__(self, read_variable: Callable[[VarData], Affine]) -> None:
        self._read_variable = read_variable
        self._is_free: dict[Tunable, Array] = {}  # [coefficient] in the order of their first use
        self._parts: dict[Tunable, FreePart] = {}
        self._channels: dict[object, tuple[PhasedGain, FreeChannel]] = {}  # the node keeps its id
        self._gains: dict[object, tuple[FreeChannel, dict[Matrix, SurfaceGain]]] = {}

    def channel(self, node: PhasedGain) -> FreeChannel:
        """Return a gain's channel. It holds only components that have a free path in it."""
        key = id(node.paths), *node.held().items()
        if key not in self._channels:
            self._channels[key] = node, self._free_channel(node)
        return self._channels[key][1]

    def _free_channel(self, node: PhasedGain) -> FreeChannel:
        held = node.held()
        direct, reflected = node.paths[0], {}
        for block, own in pieces(node.paths, held).items():
            if block not in self._is_free:
                self._is_free[block] = self._checked(block)
            if not (is_free := self._is_free[block]).all():
                fixed = block._coefficients()[~is_free]
                direct = direct + (fixed.conj() if held[block] else fixed) @ own[~is_free]
            reflected[block] = own[is_free]
        used = [block for block in self._is_free if block in held and reflected[block].any()]
        paths = shared_copy(np.vstack([direct, *map(reflected.__getitem__, used)]))
        return FreeChannel(paths, tuple((block, held[block]) for block in used))

    def _checked(self, block: Tunable) -> Array:
        """Return [coefficient] whether it is free. The fixed ones must have allowed values."""
        variables = block._variables()
        is_fixed = np.reshape([variable.fixed for variable in variables], (len(block._kinds), -1))
        is_free = block._free_part(is_fixed.sum(0) == 0)[1]
        for place in np.flatnonzero(~is_fixed & ~is_free):
            raise ModelError(
                f"'{variables[place].name}' is free, but another variable of its element or group "
                "is fixed. The bound covers only whole ones, so fix or free them together. For "
                "given amplitudes a, declare Phases t without sides or absorbing, and write a * t."
            )
        for variable in variables:
            if variable.fixed:
                self._read_variable(variable)  # this checks its value
        if not is_free.all():
            panel, fixed = block._free_part(~is_free)[0], block._coefficients()[~is_free]
            if abs(fixed - panel.nearest(fixed)).max() > PHASE_TOLERANCE:
                raise ModelError(
                    f"'{block.name}' is fixed at a value that it cannot take. "
                    + block._why_not(fixed)
                )
        return is_free

    def gain(self, channel: FreeChannel, matrix: Matrix) -> SurfaceGain:
        """Return the symbol of a gain on this matrix. It is complete only after `finish`."""
        for block, _ in channel.held:
            if block not in self._parts:
                self._parts[block] = self._free_part(block)
        _, gains = self._gains.setdefault((id(channel.paths), channel.held), (channel, {}))
        if matrix not in gains:
            most = next(iter(gains.values())).factored if gains else _most(channel.paths)
            gains[matrix] = SurfaceGain(matrix, most)
        return gains[matrix]

    def _free_part(self, block: Tunable) -> FreePart:
        free = [self._read_variable(own) for own in block._variables() if not own.fixed]
        variables = tuple(s for own in free for s in own.terms if isinstance(s, Scalar))
        return FreePart(block, *block._free_part(self._is_free[block]), variables)

    def finish(self) -> Hardware | None:
        """Return the hardware, now that all of it is known, and lay the gains' paths over it."""
        blocks = [block for block in self._is_free if block in self._parts]
        surface = Hardware(tuple(self._parts[block] for block in blocks))
        for channel, gains in self._gains.values():
            held, paths = dict(channel.held), channel.paths
            if len(held) < len(blocks):
                is_held = [np.full(part.panel.size, part.block in held) for part in surface.parts]
                rows = np.concatenate([[True], *is_held])
                paths = np.zeros((len(rows), paths.shape[1]), dtype=complex)
                paths[rows] = channel.paths
            conjugated = tuple(map(held.get, blocks))
            for gain in gains.values():
                gain.surface, gain.paths, gain.conjugated = surface, paths, conjugated
        return surface if blocks else None


def check_variables(program: Program) -> None:
    """Refuse a model that uses or bounds a variable of a surface that nothing would hold in check.

    Those are its moduli, and its angles if they have levels but no channel holds them.
    """
    used = set(program.symbols)
    held = {id(block) for block in program.surface.blocks} if program.surface else set()
    for scalar, bounds in program.bounds.items():
        variable = scalar.variable
        if variable is None or not isinstance(block := variable.parent_block(), Tunable):
            continue
        kind = variable.parent_component().local_name
        if kind not in block._kinds or (scalar not in used and bounds == Bounds()):
            continue
        if kind != "angle" or (getattr(block, "levels", None) and id(block) not in held):
            raise ModelError(
                f"'{scalar.name}' has a bound or stands in an expression, but it only shows "
                f"the value of '{block.name}'. Remove that, or fix it."
                + f" {ACTIVE_SURFACE}"
                * (kind != "angle")
            )


def _most(paths: Array) -> Factored:
    """Return a matrix that is at least h^H h at all coefficients whose moduli are at most 1."""
    rows = np.sqrt(len(paths)) * np.linalg.qr(paths, mode="r")
    return Factored(rows, np.ones(len(rows)))
