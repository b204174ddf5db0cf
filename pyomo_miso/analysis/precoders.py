"""Match a user's beamformers or covariances to a model's components."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from pyomo_miso.analysis.expressions import active_operations, has_log_det
from pyomo_miso.analysis.hybrid import analog_matrices
from pyomo_miso.analysis.settings import (
    ByName,
    GivenPhases,
    Settings,
    as_phases,
    scalars_of,
    settings_of,
    tunables_of,
)
from pyomo_miso.base.arrays import Array, Factored
from pyomo_miso.base.inputs import finite_array, hermitian
from pyomo_miso.base.rank import strongest_beam
from pyomo_miso.errors import InputError
from pyomo_miso.forms.base import Reading
from pyomo_miso.modeling.components import BuilderCovariance, Covariance, CovarianceData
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
    has_streams: bool  # whether the model takes matrices [antenna, stream] for beams
    settings: Settings  # as they were given, for a model with surfaces or phase shifters

    @property
    def phases(self) -> Array | ByName | None:
        return as_phases(self.settings)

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
        setting = scalars_of(program.surface, self.settings) if program.surface else {}
        return Solution(factors, scalars | powers | setting), [*powers, *setting]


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
    return Precoder(targets, shape, values, has_streams(model, targets), {}).beams()


def phases_in(model: BlockData) -> Array | ByName | None:
    """Return the value of a model's surface or phase shifters, or those of several by name."""
    return as_phases({block: block.vector() for block in tunables_of(model)})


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


def _matrices(
    given: Given, what: str, targets: list[Target], shape: tuple[int, ...]
) -> list[Factored]:
    """Return each target's covariance, for given "beamformers" or "covariances"."""
    matrices = []
    for q, entry in zip(targets, _one_each(given, what, targets, shape), strict=True):
        if what == "covariances":
            matrix = hermitian(entry, f"The covariance for {q.name}", antennas_of(q), 1e-6)
            matrices.append(Factored.of(matrix))
        elif (beam := finite_array(entry, f"The beamformer for {q.name}")).size == antennas_of(q):
            matrices.append(Factored.from_columns(np.reshape(beam, (-1, 1))))
        else:
            raise InputError(f"The beamformer for {q.name} needs {antennas_of(q)} entries.")
    return matrices


def _check_on_chains(model: BlockData, given: Any, what: str) -> None:
    """Raise an InputError if some misshapen beams seem to be those on a hybrid array's antennas."""
    shape: tuple[int, ...] = ()
    with suppress(ValueError):  # their sizes differ
        shape = np.shape(list(given.values()) if isinstance(given, Mapping) else given)
    for antennas, chains in (matrix.shape for matrix in analog_matrices(model).values()):
        if chains != antennas and shape[-1:] == (antennas,):
            axes = "[user, chain]" if what == "beamformers" else "[user, chain, chain]"
            raise InputError(
                f"The {what} are on the {antennas} antennas, but a hybrid array needs the digital "
                f"ones on its {chains} chains, as {axes}. Give the analog part as phases."
            ) from None


def match(
    model: BlockData,
    reading: Reading[Any],
    beamformers: Given | None,
    covariances: Given | None,
    phases: GivenPhases | None = None,
) -> Precoder:
    what = "covariances" if beamformers is None else "beamformers"
    given = covariances if beamformers is None else beamformers
    if given is None or (beamformers is not None and covariances is not None):
        raise InputError("Give either beamformers or covariances.")
    targets, shape = targets_of(model, reading)
    with_streams = has_streams(model, targets)
    try:
        if with_streams and covariances is None:
            matrices = list(map(Factored.from_columns, _precoders(given, targets, shape)))
        else:
            matrices = _matrices(given, what, targets, shape)
    except InputError:
        _check_on_chains(model, given, what)
        raise
    settings = settings_of(model, reading.program.surface, phases)
    return Precoder(targets, shape, matrices, with_streams, settings)
