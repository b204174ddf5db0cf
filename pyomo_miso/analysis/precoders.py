"""Match a user's beamformers or covariances to a model's components."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_miso.analysis.expressions import active_operations, has_log_det
from pyomo_miso.base.arrays import Array, Factored
from pyomo_miso.base.inputs import finite_array, hermitian
from pyomo_miso.base.rank import strongest_beam
from pyomo_miso.errors import InputError
from pyomo_miso.forms.base import Reading
from pyomo_miso.modeling.components import BuilderCovariance, Covariance, CovarianceData
from pyomo_miso.modeling.phases import Phases
from pyomo_miso.modeling.precoder import PrecoderData
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.symbols import Scalar
from pyomo_miso.scenarios.axes import RECEIVE
from pyomo_miso.solving.route import read

Target: TypeAlias = CovarianceData | VarData
Given = ArrayLike | Mapping[Any, ArrayLike]


class Precoder(NamedTuple):
    targets: list[Target]
    shape: tuple[int, ...]  # of their index
    matrices: list[Factored]
    phases: Array | None = None  # [element] as they were given, for a model with a surface
    surface: Phases | None = None  # the component that they are for
    has_streams: bool = False  # whether the model takes matrices [antenna, stream] for beams

    def beams(self) -> Array | None:
        """Shaped as the targets' index, the antennas and any streams; None if antennas differ."""
        factors = [matrix.columns() for matrix in self.matrices]
        if self.has_streams:
            width = max(1, *(own.shape[1] for own in factors))
            found = stacked([widened(own, width) for own in factors], self.shape)
        else:
            found = stacked(list(map(strongest_beam, factors)), self.shape)
        return None if isinstance(found, list) else found

    def solution(self, program: Program) -> tuple[Solution, list[Scalar]]:
        """Return the model's present point with these values, and the scalars that they set."""
        given = dict(zip(map(id, self.targets), self.matrices, strict=True))
        factors, scalars = program.present()
        powers = {
            scalar: float(given[id(scalar.variable)].matrix()[0, 0].real)
            for scalar in program.bounds
            if id(scalar.variable) in given
        }
        factors |= {m: given[id(m.block)].columns() for m in factors if id(m.block) in given}
        angles = {}
        if program.surface and self.phases is not None:
            found = np.angle(self.phases).tolist()
            angles = {
                s: found[s.variable.index()]
                for s in program.surface.angles
                if s.variable is not None
            }
        return Solution(factors, scalars | powers | angles), [*powers, *angles]

    def broken_phases(self, tolerance: float) -> dict[str, float]:
        """Return by how much the phases miss a modulus of 1, or the values that are fixed."""
        block = self.surface
        if block is None or self.phases is None:
            return {}
        is_fixed = [angle.fixed for angle in block.angle.values()]
        misses = {
            f"the modulus of {block.name}": abs(abs(self.phases) - 1).max(),
            f"the fixed {block.angle.name}": (abs(self.phases - block.vector()) * is_fixed).max(),
        }
        return {name: float(by) for name, by in misses.items() if by > max(tolerance, 1e-14)}


def targets_of(
    model: BlockData, reading: Reading[Any] | None
) -> tuple[list[Target], tuple[int, ...]]:
    """A model's free covariances in the order of declaration, and the shape of their index.

    In a model without any, its scalar powers count as covariances of one antenna.
    """
    components = [
        c for c in model.component_objects(pyo.Block, active=True) if isinstance(c, Covariance)
    ]
    found = [q for c in components for q in c.values() if q.active and not q._all_fixed()]
    if not found:
        powers = (reading or read(model)).powers
        held = {id(scalar.variable) for scalar in powers}
        found = [v for v in model.component_data_objects(pyo.Var) if id(v) in held]
    if not found:
        raise InputError(f"Model '{model.name}' has no free miso.Covariance to give a value to.")
    shape = shape_of(found)
    return (_row_by_row(found) if len(shape) > 1 else found), shape


def _row_by_row(targets: list[Target]) -> list[Target]:
    """Return the members of a table in the order of an array, however its index set lists them."""
    axes = zip(*(target.index() for target in targets), strict=True)
    places = [{label: k for k, label in enumerate(dict.fromkeys(axis))} for axis in axes]
    return sorted(targets, key=lambda t: [own[i] for own, i in zip(places, t.index(), strict=True)])


def shape_of(targets: list[Target]) -> tuple[int, ...]:
    """Return the shape of the targets' index, or only their number if they share none."""
    indices = [q.index() if isinstance(q.index(), tuple) else (q.index(),) for q in targets]
    shape = tuple(len(set(axis)) for axis in zip(*indices, strict=False))
    while len(shape) > 1 and shape[-1] == 1:
        shape = shape[:-1]
    one_component = len({id(q.parent_component()) for q in targets}) == 1
    return shape if one_component and math.prod(shape) == len(targets) else (len(targets),)


def stacked(parts: list[Array], shape: tuple[int, ...]) -> Array | list[Array]:
    """Return one array for each target as one with their index first, unless the sizes differ."""
    is_regular = len({part.shape for part in parts}) == 1
    return np.reshape(parts, (*shape, *parts[0].shape)) if is_regular else parts


def widened(array: Array, width: int) -> Array:
    """Return an array [..., stream] with streams of zeros added, up to this number."""
    return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - array.shape[-1])])


def has_streams(model: BlockData, targets: list[Target]) -> bool:
    """Return whether a model has a receive axis, a `miso.Precoder` or a `miso.log_det`."""
    if axes := getattr(targets[0].parent_component(), "_axes", None):
        return RECEIVE in axes
    has_precoder = any(isinstance(target, PrecoderData) for target in targets)
    return has_precoder or has_log_det(active_operations(model))


def beams_in(model: BlockData) -> Array | None:
    """A solved model's precoders, its covariances' principal components, or its powers' roots."""
    try:
        targets, shape = targets_of(model, None)
    except InputError:
        return None
    values = list(map(value_of, targets))
    return Precoder(targets, shape, values, has_streams=has_streams(model, targets)).beams()


def phases_in(model: BlockData) -> Array | None:
    """Return the value of a model's `Phases`, if it has exactly one such component."""
    block = _only_phases(model)
    return None if block is None else block.vector()


def _only_phases(model: BlockData) -> Phases | None:
    found = [c for c in model.component_objects(pyo.Block, active=True) if isinstance(c, Phases)]
    return found[0] if len(found) == 1 else None


def value_of(target: Target) -> Factored:
    """Return the present value of a covariance, or of a power as one of a single antenna."""
    if isinstance(target, CovarianceData):
        return target._factored()
    return Factored.from_columns(np.sqrt([[max(target.value or 0.0, 0.0)]]))


def antennas_of(target: Target) -> int:
    return target.antennas if isinstance(target, CovarianceData) else 1


def places_of(targets: list[Target]) -> dict[Any, set[int]]:
    """Return the targets' places by name and by index, and those of a builder by the user too."""
    places: dict[Any, set[int]] = {}
    for place, target in enumerate(targets):
        is_built = isinstance(target.parent_component(), BuilderCovariance)
        for label in (target.name, target.index(), *([target.index()[0]] if is_built else [])):
            places.setdefault(label, set()).add(place)
    return places


def _looked_up(given: Mapping[Any, ArrayLike], what: str, targets: list[Target]) -> list[Any]:
    """Return each target's entry. On one carrier, a builder's user is a key too."""
    table = {getattr(key, "name", key): value for key, value in given.items()}
    places = places_of(targets)
    keys = {min(places[key]): key for key in table if len(places.get(key, ())) == 1}
    try:
        return [
            table[q.name if q.name in table else keys.get(place, q.index())]
            for place, q in enumerate(targets)
        ]
    except KeyError as error:
        raise InputError(f"{what} has no entry for the covariance index {error}.") from None


def _precoders(given: Given, targets: list[Target], shape: tuple[int, ...]) -> list[Array]:
    """Return the matrix [antenna, stream] of each target. A vector is a single stream."""
    entries: Any = given
    if isinstance(given, Mapping):
        entries = _looked_up(given, "beamformers", targets)
    elif not (isinstance(given, list | tuple) and (len(given),) == shape):
        array, antennas = finite_array(given, "beamformers"), antennas_of(targets[0])
        if shape == (1,) and array.ndim < 3 and array.shape[:1] == (antennas,):
            array = array[None]
        if array.shape[: len(shape)] != shape:
            raise InputError(
                f"beamformers has shape {array.shape}, but the model needs precoders [user, "
                f"antenna, stream], with {(*shape, antennas)} before the streams. Transpose any "
                "other order. Where the sizes differ, give a list or a mapping of matrices."
            )
        entries = array.reshape(len(targets), *array.shape[len(shape) :])
    found = []
    for q, entry in zip(targets, entries, strict=True):
        V = finite_array(entry, f"The precoder for {q.name}")
        if V.ndim not in (1, 2) or len(V) != antennas_of(q):
            hint = " Is it transposed?" * (V.ndim == 2 and V.shape[1] == antennas_of(q))
            raise InputError(
                f"The precoder for {q.name} has shape {V.shape}, but must be a matrix of "
                f"{antennas_of(q)} rows: precoders are [user, antenna, stream].{hint}"
            )
        found.append(V if V.ndim == 2 else V[:, None])
    return found


def _one_each(given: Given, what: str, targets: list[Target], shape: tuple[int, ...]) -> list[Any]:
    """The entry of `given` for each covariance."""
    axes = 1 if what == "beamformers" else 2
    if isinstance(given, Mapping):
        return _looked_up(given, what, targets)
    sizes = set(map(antennas_of, targets))
    if len(sizes) > 1 and isinstance(given, list | tuple) and len(given) == len(targets):
        return list(given)
    array, wanted = finite_array(given, what), (*shape, *[max(sizes)] * axes)
    if len(sizes) > 1 or [n for n in array.shape if n != 1] != [n for n in wanted if n != 1]:
        raise InputError(
            f"{what} has shape {array.shape}, but the model needs {wanted}: the covariances' "
            "index, then antennas. Where antenna counts differ, give a list or a mapping."
        )
    return list(array.reshape(len(targets), *wanted[-axes:]))


def match(
    model: BlockData,
    reading: Reading[Any],
    beamformers: Given | None,
    covariances: Given | None,
    phases: ArrayLike | None = None,
) -> Precoder:
    surface = reading.program.surface
    if surface and phases is None:
        raise InputError(f"The model has '{surface.name}', so give their phases beside the beams.")
    block = surface.block if surface else _only_phases(model)  # those may be fixed, or unheard
    if phases is not None and block is None:
        raise InputError("Phases were given, but the model has no surface.")
    if (beamformers is None) == (covariances is None):
        raise InputError("Give either beamformers or covariances.")
    (targets, shape), matrices = targets_of(model, reading), []
    with_streams = has_streams(model, targets)
    if covariances is not None:
        for q, matrix in zip(
            targets, _one_each(covariances, "covariances", targets, shape), strict=True
        ):
            matrices.append(
                Factored.of(hermitian(matrix, f"The covariance for {q.name}", antennas_of(q), 1e-6))
            )
    elif beamformers is not None and with_streams:
        matrices = list(map(Factored.from_columns, _precoders(beamformers, targets, shape)))
    elif beamformers is not None:
        for q, given in zip(
            targets, _one_each(beamformers, "beamformers", targets, shape), strict=True
        ):
            if (beam := finite_array(given, f"The beamformer for {q.name}")).size != antennas_of(q):
                raise InputError(f"The beamformer for {q.name} needs {antennas_of(q)} entries.")
            matrices.append(Factored.from_columns(np.reshape(beam, (-1, 1))))
    shaped = None if block is None or phases is None else block._shaped(phases)
    return Precoder(targets, shape, matrices, shaped, block, with_streams)
