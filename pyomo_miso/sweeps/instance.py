"""One sample of a sweep at one power: its model, and the judgement of beams on it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Block

from pyomo_miso.analysis.evaluation import evaluate_in_place, worth_of
from pyomo_miso.analysis.precoders import match
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import at_full_power
from pyomo_miso.scenarios.judge import judge_beams
from pyomo_miso.scenarios.network import SURFACE, Network
from pyomo_miso.scenarios.parameters import Parameters
from pyomo_miso.solving.route import Model, read
from pyomo_miso.sweeps.job import Recipe
from pyomo_miso.sweeps.tasks import Finding


class Instance:
    """One sample at one power. Its Pyomo model is built only if something needs it."""

    def __init__(self, recipe: Recipe, item: Any, power: Any) -> None:
        self.recipe = recipe
        self.item = item
        self.power = power
        self.parameters: Parameters | None = None  # once they are set, beams are judged as arrays
        self.network = recipe.network(item)

    @cached_property
    def model(self) -> Block:
        return self.recipe.model(self.item, self.power)

    @cached_property
    def _reading(self) -> Model:
        return read(self.model)

    @property
    def sense(self) -> int:
        """+1 if the objective is maximised, and -1 if it is minimised."""
        return self._reading.program.sense

    @property
    def has_surface(self) -> bool:
        """Whether a point needs phases beside its beams."""
        if self.recipe.function is None:
            return self.recipe.kind == SURFACE
        return self._reading.program.surface is not None

    def without_surface(self) -> "Instance":
        """Return the builder's problem on the direct channel alone."""
        keywords = self.recipe.keywords | {"phase_levels": None}
        recipe = self.recipe._replace(kind="bc", keywords=keywords)
        return Instance(recipe, self.item[:, 0], self.power)

    def judge(self, beams: Any, rescale: bool = False, phases: Any = None) -> Finding:
        """Return what beams achieve, if they are first scaled to the full power or as they are."""
        network = self.network
        if network and self.recipe.function is None and not isinstance(beams, Mapping):
            beams = _shaped(beams, network, self.recipe.has_common_beam)
        if rescale:
            beams = self._rescaled(beams)
        if network and self.parameters and not isinstance(beams, Mapping):
            value, violations = judge_beams(network, self.parameters, beams)
            return _finding(value, violations, 1, self.as_labels(beams))
        if self.recipe.has_common_beam and not isinstance(beams, Mapping):
            beams = beams.reshape(-1, beams.shape[-1])
        precoder = match(self.model, self._reading, beams, None, phases)
        found = evaluate_in_place(self._reading, precoder, TOLERANCE)
        labels = self.as_labels(precoder.beams(), precoder.phases)
        finding = _finding(found.value, found.violations, self.sense, labels)
        return finding._replace(phases=precoder.phases)

    def worth(self, beams: Array, rescale: bool, phases: Any) -> float:
        """Return the maximised objective of some beams, or -inf if they do not count."""
        found = self.judge(beams, rescale, phases)
        value = math.nan if found.value is None else found.value
        return worth_of(found.status == "feasible", value, found.sense)

    def as_labels(self, beams: Array | None, phases: Array | None = None) -> Array | None:
        """Return beams as [user, (carrier,) antenna], with real amplitudes, if the users are known.

        `phases` are those of any surface.
        """
        network = self.network if phases is None else self.recipe.network(self.item, phases)
        if beams is None or network is None or beams.size % network.direct[0].size:
            return beams
        shaped = beams.reshape(-1, *network.direct.shape[1:])
        if self.recipe.function is not None and shaped.shape != network.direct.shape:
            return beams
        return network.in_phase(shaped)[:, slice(None) if network.has_carriers else 0]

    def _rescaled(self, given: Any) -> Array:
        beams = finite_array(given, "A matrix of beamformers that is to be rescaled")
        network = self.network
        if network is None or beams.size != network.direct.size:
            return at_full_power(beams, self.power, None)
        scaled = at_full_power(beams.reshape(network.direct.shape), self.power, network)
        return scaled.reshape(beams.shape)


def _shaped(given: Any, network: Network, has_common_beam: bool) -> Array:
    """Return beams as [stream, carrier, antenna]. A common beam that is missing is a silent one."""
    beams = finite_array(given, "beamformers")
    users, carriers, antennas = network.direct.shape
    shapes: list[tuple[int, ...]] = [(users, carriers, antennas)]
    if has_common_beam:
        shapes += [(users + 1, carriers, antennas)]
        shapes += [(streams * carriers, antennas) for streams in (users, users + 1)]
        shapes += [(streams * carriers * antennas,) for streams in (users, users + 1)]
    if _long_axes(beams.shape) not in map(_long_axes, shapes):
        wanted = (users, carriers, antennas) if carriers > 1 else (users, antennas)
        raise InputError(
            f"beamformers has shape {beams.shape}, but the model needs {wanted}: the users, "
            "then any carriers, then the antennas."
        )
    beams = beams.reshape(-1, carriers, antennas)
    if has_common_beam and len(beams) == users:
        return np.concatenate([beams, np.zeros_like(beams[:1])])
    return beams


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


def _finding(
    value: float, violations: dict[str, float], sense: int, beams: Array | None
) -> Finding:
    if not violations and math.isnan(value):
        message = "the objective has no value there"
        return Finding("failed", sense=sense, message=message, beamformers=beams)
    message = ", ".join(f"breaks {name} by {by:.3g}" for name, by in violations.items())
    status = "infeasible" if violations else "feasible"
    return Finding(status, value, sense=sense, message=message, beamformers=beams)
