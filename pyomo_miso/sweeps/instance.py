"""One sample of a sweep at one power: its model, and the judgement of beams on it."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Block

from pyomo_miso.analysis.evaluation import evaluate_in_place, worth_of
from pyomo_miso.analysis.precoders import has_streams, match, targets_of, widened
from pyomo_miso.analysis.view import solution
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import finite_array
from pyomo_miso.base.tolerances import TOLERANCE
from pyomo_miso.errors import InputError
from pyomo_miso.files.beamformers import at_full_power, at_own_phases
from pyomo_miso.forms.base import Reading
from pyomo_miso.modeling.builders import model_of
from pyomo_miso.modeling.phases import Tunable
from pyomo_miso.scenarios.judge import can_judge, judge_beams
from pyomo_miso.scenarios.keywords import HARDWARE_KEYWORDS, Demands
from pyomo_miso.scenarios.scenario import MIMO_KINDS, MimoScenario, Scenario
from pyomo_miso.scenarios.surface import sample_arrays
from pyomo_miso.solving.route import read
from pyomo_miso.sweeps.job import Recipe
from pyomo_miso.sweeps.tasks import Finding


class Instance:
    """One sample at one power. Its Pyomo model is built only if something needs it."""

    def __init__(
        self, recipe: Recipe, item: Any, power: Any, demands: Demands | None = None
    ) -> None:
        """`demands` are those of another sample of the same case and power, if they are known."""
        self.recipe = recipe
        self.item = item
        self.power = power
        self.prefers_arrays = False  # whether beams are judged without the model, where they can be
        self.scenario = (
            recipe.scenario(item, power)
            if demands is None
            else Scenario.of_further_sample(recipe.kind, item, demands)
        )

    @property
    def stated(self) -> Scenario | None:
        """The scenario if a builder states the problem, and None for the user's own model."""
        return self.scenario if self.recipe.function is None else None

    @cached_property
    def model(self) -> Block:
        recipe = self.recipe
        if recipe.function is None:
            assert self.scenario is not None
            return model_of(self.scenario)
        model = recipe.call(recipe.function, self.item, self.power, **recipe.keywords)
        axes = getattr(getattr(model, "Q", None), "_other_axes", None)
        if axes and recipe.kind in MIMO_KINDS:
            raise InputError(
                f"The model takes receive antennas for carriers. Give its builder axes={axes!r}."
            )
        return model

    @cached_property
    def _reading(self) -> Reading[Any]:
        return read(self.model)

    @property
    def sense(self) -> int:
        """+1 if the objective is maximised, and -1 if it is minimised."""
        return self._reading.program.sense

    @property
    def has_phases(self) -> bool:
        """Whether a point needs phases beside its beams."""
        if self.stated:
            return self.stated.hardware is not None
        return bool(self._tunables)

    @property
    def _tunables(self) -> Sequence[Tunable]:
        """The model's surfaces and phase shifters that are free."""
        surface = self._reading.program.surface
        return surface.blocks if surface else ()

    def _by_component(self, phases: Any) -> Any:
        """Return phases as a score takes them, if one vector holds those of several components."""
        if phases is None or isinstance(phases, Mapping) or len(self._tunables) < 2:
            return phases
        shapes = {block.name: block.vector().shape for block in self._tunables}
        ends = np.cumsum(list(map(math.prod, shapes.values())))
        flat = finite_array(phases, "phases")
        if flat.shape != (ends[-1],):
            raise InputError(
                f"phases has shape {flat.shape}, but the model has the components {shapes}. Give a "
                "mapping from their names, or one vector with their entries in this order."
            )
        parts = zip(shapes.items(), np.split(flat, ends[:-1]), strict=True)
        return {name: part.reshape(shape) for (name, shape), part in parts}

    def without_surface(self) -> "Instance":
        """Return the builder's problem on the direct channel alone."""
        H, _ = sample_arrays(self.recipe.kind, self.item)
        given = self.recipe.keywords
        keywords = {name: given[name] for name in given if name not in HARDWARE_KEYWORDS}
        recipe = self.recipe._replace(kind="bc" if H.ndim == 2 else "ic", keywords=keywords)
        return Instance(recipe, H, self.power)

    def judge(self, beams: Any, rescale: bool = False, phases: Any = None) -> Finding:
        """Return what beams achieve, if they are first scaled to the full power or as they are."""
        stated = None if isinstance(beams, Mapping) else self.stated
        if isinstance(stated, MimoScenario):
            beams = _as_precoders(beams, stated)
        elif stated:
            beams = _shaped(beams, stated)
        if rescale:
            beams = self._rescaled(beams, phases if self.stated else None)
        if stated and self.prefers_arrays and can_judge(stated):
            value, violations = judge_beams(stated, beams)
            return self.with_point(_finding(value, violations, 1), beams)
        if self.recipe.has_common_beam and not isinstance(beams, Mapping):
            beams = beams.reshape(-1, beams.shape[-1])
        precoder = match(self.model, self._reading, beams, None, self._by_component(phases))
        found = evaluate_in_place(self._reading, precoder, TOLERANCE)
        finding = _finding(found.value, found.violations, self.sense)
        return self.with_point(finding, precoder.beams(), precoder.phases)

    def worth(self, beams: Array, rescale: bool, phases: Any) -> float:
        """Return the maximised objective of some beams, or -inf if they do not count."""
        found = self.judge(beams, rescale, phases)
        value = math.nan if found.value is None else found.value
        return worth_of(found.status == "feasible", value, found.sense)

    def with_point(self, finding: Finding, beams: Array | None, phases: Any = None) -> Finding:
        """Return a finding with its point as labels show it. The user's own model must hold it.

        The phases of several components stand in one vector there, in the model's order.
        """
        stated = self.stated
        if isinstance(phases, Mapping):
            free = [phases[block.name] for block in self._tunables]
            phases = free[0] if len(free) == 1 else np.concatenate(free, axis=None)
        if beams is not None and isinstance(stated, MimoScenario):
            turned = stated.in_phase(beams)  # its unused streams come last
            width = max(stated.width, turned.any(1).sum(1).max())
            beams = widened(turned[..., :width], width)
            return finding._replace(beamformers=beams, combiners=stated.combiners(beams))
        if beams is None or stated or not has_streams(self.model, targets_of(self.model, None)[0]):
            return finding._replace(beamformers=self.as_labels(beams, phases), phases=phases)
        view = solution(self.model)
        combiners = (
            _filled_up(view.combiners) if isinstance(view.combiners, list) else view.combiners
        )
        return finding._replace(
            beamformers=np.asarray(view.precoders), combiners=combiners, phases=phases
        )

    def as_labels(self, beams: Array | None, phases: Array | None = None) -> Array | None:
        """Return beams as [user, (carrier,) antenna], with real amplitudes, if the users are known.

        `phases` are those of any hardware.
        """
        scenario = None if isinstance(self.scenario, MimoScenario) else self._scenario_at(phases)
        if beams is None or scenario is None or beams.size % scenario.direct[0].size:
            return beams
        shaped = beams.reshape(-1, *scenario.direct.shape[1:])
        # The user's own model may take the sample's axes in another order.
        fits = shaped.shape == scenario.direct.shape and beams.shape[-1] in (1, shaped.shape[-1])
        if self.recipe.function is not None and not fits:
            return beams
        return scenario.in_phase(shaped)[:, slice(None) if scenario.has_carriers else 0]

    def _scenario_at(self, phases: Any) -> Scenario | None:
        if self.scenario is None or phases is None:
            return self.scenario
        return at_own_phases(self.scenario, finite_array(phases, "phases"))

    def _rescaled(self, given: Any, phases: Any) -> Array:
        beams = finite_array(given, "A matrix of beamformers that is to be rescaled")
        scenario = self._scenario_at(phases)
        if isinstance(scenario, MimoScenario) and beams.shape[:2] == scenario.direct.shape[::2]:
            scaled = at_full_power(np.atleast_3d(beams), self.power, scenario, has_streams=True)
            return scaled.reshape(beams.shape)
        if scenario is None or beams.size != scenario.direct.size:
            return at_full_power(beams, self.power, None)
        scaled = at_full_power(beams.reshape(scenario.direct.shape), self.power, scenario)
        return scaled.reshape(beams.shape)


def _as_precoders(given: Any, scenario: MimoScenario) -> Array:
    """Return precoders as [user, antenna, stream]. A user's vector is a single stream."""
    users, _, antennas = scenario.direct.shape
    parts = (
        given
        if isinstance(given, list | tuple)
        else np.atleast_1d(finite_array(given, "beamformers"))
    )
    parts = [finite_array(own, "A user's precoder") for own in parts]
    if len(parts) != users or any(own.ndim > 2 or own.shape[:1] != (antennas,) for own in parts):
        shapes = " or ".join(sorted({str(own.shape) for own in parts}))
        raise InputError(
            f"The precoders are {len(parts)} of the shape {shapes}, but must be [user, antenna, "
            f"stream], with {users} users and {antennas} antennas. A baseline needs axes= for that."
        )
    return _filled_up([own if own.ndim == 2 else own[:, None] for own in parts])


def _filled_up(matrices: list[Array]) -> Array:
    """Return matrices as one array, with rows and columns of zeros after the smaller ones."""
    array = np.zeros((len(matrices), *np.max([own.shape for own in matrices], 0)), dtype=complex)
    for place, own in zip(array, matrices, strict=True):
        place[: len(own), : own.shape[1]] = own
    return array


def _shaped(given: Any, scenario: Scenario) -> Array:
    """Return beams as [stream, carrier, antenna]. A common beam that is missing is a silent one."""
    beams = finite_array(given, "beamformers")
    users, carriers, antennas = scenario.direct.shape
    has_common_beam = scenario.demands.rate_splitting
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


def _finding(value: float, violations: dict[str, float], sense: int) -> Finding:
    if not violations and math.isnan(value):
        return Finding("failed", sense=sense, message="the objective has no value there")
    message = ", ".join(f"breaks {name} by {by:.3g}" for name, by in violations.items())
    status = "infeasible" if violations else "feasible"
    return Finding(status, value, sense=sense, message=message)
