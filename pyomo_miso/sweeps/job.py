"""What all the solves of a sweep share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core import Block

from pyomo_miso.base.arrays import Array
from pyomo_miso.baselines.linear import matched_filter, regularized_zero_forcing, zero_forcing
from pyomo_miso.baselines.surface import alternating_optimization, random_phases
from pyomo_miso.baselines.wmmse import wmmse
from pyomo_miso.errors import InputError
from pyomo_miso.modeling.builders import build
from pyomo_miso.plugin.registration import LegacyMisoBB, LegacyMisoPricing
from pyomo_miso.scenarios.network import SURFACE, Network, through_surface
from pyomo_miso.sweeps.cases import Case

SOLVERS = {"misobb": LegacyMisoBB, "pricing": LegacyMisoPricing}
PRECODERS: dict[str, Callable[..., Any]] = {
    "wmmse": wmmse,
    "zf": zero_forcing,
    "rzf": regularized_zero_forcing,
    "mf": matched_filter,
}
CAPACITY = "dpc"
NO_SURFACE = "no_surface"
"""WMMSE on the direct channel, which is judged there too."""
WITH_SURFACE: dict[str, Callable[..., Any]] = {
    "random_phases": random_phases,
    "alternating": alternating_optimization,
}
NAMES = (*SOLVERS, *PRECODERS, CAPACITY, NO_SURFACE, *WITH_SURFACE)
"""The methods that a sweep knows by name."""


class Recipe(NamedTuple):
    """How the samples of one case become models. Unlike a `Case`, it holds no channels."""

    kind: str  # "bc", "ic" or SURFACE
    keywords: dict[str, Any]  # of the builder, or of the function
    function: Callable[..., Block] | None  # the user's own, in place of the builder
    values: dict[str, Any]  # those of the named axes

    @classmethod
    def of(cls, case: Case, function: Callable[..., Block] | None) -> "Recipe":
        # A list for each user stands in the keywords as it was cut to the case's users.
        values = {axis: case.keywords.get(axis, value) for axis, value in case.values.items()}
        return cls(case.kind, case.keywords, function, values)

    def model(self, item: Any, power: Any) -> Block:
        """Return the Pyomo model for a channel, or for a sample's number."""
        if self.function is None:
            return build(item, power, self.kind, **self.keywords)
        return self.call(self.function, item, power, **self.keywords)

    def call(self, function: Callable[..., Any], item: Any, power: Any, /, **keywords: Any) -> Any:
        """Call a function of (H, power) on a copy of a sample, which it may change in place."""
        if self.kind == SURFACE:
            return function(item[:, 0].copy(), power, cascade=item[:, 1:].copy(), **keywords)
        return function(item.copy() if hasattr(item, "copy") else item, power, **keywords)

    def network(self, item: Any, phases: Array | None = None) -> Network | None:
        """Return a sample's network, at any surface's phases. A user's model may have none."""
        if self.kind == SURFACE:
            fits = phases is not None and len(phases) == item.shape[1] - 1
            return Network.of(through_surface(item, phases if fits else None), "bc")
        try:
            return Network.of(item, self.kind, self.keywords.get("serving"))
        except InputError:
            if self.function is None:
                raise
            return None

    @property
    def has_common_beam(self) -> bool:
        return self.function is None and bool(self.keywords.get("rate_splitting"))

    @property
    def has_array_form(self) -> bool:
        """Whether the package `direct` can state it."""
        return self.function is None and not self.has_common_beam and self.kind != SURFACE

    @property
    def baseline_keywords(self) -> dict[str, Any]:
        return {k: v for k, v in self.keywords.items() if k in ("noise", "weights", "unit")}


@dataclass(frozen=True)
class Job:
    """It is sent to each worker once."""

    recipes: dict[str, Recipe]  # by case
    methods: dict[str, Any]  # by label: one of NAMES, a function, or None for stored beamformers
    options: dict[str, dict[str, Any]]  # by solver
    time_limit: float | None
    rescaled: frozenset[str] = frozenset()  # the labels whose beams are scaled to the full power
