"""Match a user's beamformers or covariances to a model's components."""

import math
from collections.abc import Mapping
from typing import Any

import pyomo.core as pyo

from pyomo_miso.arrays import outer
from pyomo_miso.errors import InputError
from pyomo_miso.inputs import finite_array, hermitian
from pyomo_miso.modeling.components import Covariance


def covariances_of(model: Any) -> tuple[list[Any], tuple[int, ...]]:
    """A model's free covariances in the order of declaration, and the shape of their index."""
    components = [c for c in model.component_objects(pyo.Block) if isinstance(c, Covariance)]
    found = [q for c in components for q in c.values() if not q.real[0, 0].fixed]
    if not found:
        raise InputError(f"Model '{model.name}' has no free miso.Covariance to give a value to.")
    indices = [q.index() if isinstance(q.index(), tuple) else (q.index(),) for q in found]
    shape = tuple(len(set(axis)) for axis in zip(*indices, strict=False))
    while len(shape) > 1 and shape[-1] == 1:
        shape = shape[:-1]
    return found, shape if len(components) == 1 and math.prod(shape) == len(found) else (
        len(found),
    )


def _one_each(given: Any, what: str, targets: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """The entry of `given` for each covariance."""
    axes = 1 if what == "beamformers" else 2
    if isinstance(given, Mapping):
        table = {getattr(key, "name", key): value for key, value in given.items()}
        try:
            return [table[q.name if q.name in table else q.index()] for q in targets]
        except KeyError as error:
            raise InputError(f"{what} has no entry for the covariance index {error}.") from None
    sizes = {q.antennas for q in targets}
    if len(sizes) > 1 and isinstance(given, list | tuple) and len(given) == len(targets):
        return list(given)
    array, wanted = finite_array(given, what), (*shape, *[max(sizes)] * axes)
    if len(sizes) > 1 or [n for n in array.shape if n != 1] != [n for n in wanted if n != 1]:
        raise InputError(
            f"{what} has shape {array.shape}, but the model needs {wanted}: the covariances' "
            "index, then antennas. Where antenna counts differ, give a list or a mapping."
        )
    return list(array.reshape(len(targets), *wanted[-axes:]))


def load(model: Any, beamformers: Any, covariances: Any) -> None:
    """Give the model's covariances these values."""
    if (beamformers is None) == (covariances is None):
        raise InputError("Give either beamformers or covariances.")
    targets, shape = covariances_of(model)
    if beamformers is None:
        for q, matrix in zip(
            targets, _one_each(covariances, "covariances", targets, shape), strict=True
        ):
            q.set_matrix(hermitian(matrix, f"The covariance for {q.name}", q.antennas, 1e-6))
        return
    for q, beam in zip(targets, _one_each(beamformers, "beamformers", targets, shape), strict=True):
        if (beam := finite_array(beam, f"The beamformer for {q.name}")).size != q.antennas:
            raise InputError(f"The beamformer for {q.name} needs {q.antennas} entries.")
        q.set_matrix(outer(beam.ravel()))
