"""What all the solves of a sweep share."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core import Block

from pyomo_miso.baselines.block_diagonal import block_diagonalization_of
from pyomo_miso.baselines.full_power import full_power_of
from pyomo_miso.baselines.hybrid import phased_zero_forcing_of
from pyomo_miso.baselines.linear import (
    matched_filter_of,
    regularized_zero_forcing_of,
    zero_forcing_of,
)
from pyomo_miso.baselines.precoding import Precoding
from pyomo_miso.baselines.surface import alternating_optimization_of, random_phases_of
from pyomo_miso.baselines.wmmse import wmmse_of
from pyomo_miso.errors import InputError
from pyomo_miso.plugin.registration import LegacyMisoBB, LegacyMisoPricing
from pyomo_miso.scenarios.axes import MIMO_AXES
from pyomo_miso.scenarios.scenario import MIMO_KINDS, Scenario
from pyomo_miso.scenarios.surface import SURFACE_KINDS, sample_arrays
from pyomo_miso.sweeps.cases import Case, taken_by

SOLVERS = {"misobb": LegacyMisoBB, "pricing": LegacyMisoPricing}
FULL_POWER = "full_power"
"""The one baseline of an uplink."""
BLOCK_DIAGONAL = "bd"
PRECODERS: dict[str, Callable[[Scenario], Precoding]] = {
    "wmmse": wmmse_of,
    "zf": zero_forcing_of,
    "rzf": regularized_zero_forcing_of,
    "mf": matched_filter_of,
    BLOCK_DIAGONAL: block_diagonalization_of,
    FULL_POWER: full_power_of,
}
CAPACITY = "dpc"
NO_SURFACE = "no_surface"
"""WMMSE on the direct channel, which is judged there too."""
PHASED = "phased_zf"
"""The one baseline that is only for a hybrid array."""
WITH_PHASES: dict[str, Callable[[Scenario, int], Precoding]] = {
    "random_phases": random_phases_of,
    "alternating": alternating_optimization_of,
    PHASED: lambda scenario, _: phased_zero_forcing_of(scenario),
}
"""The baselines that choose phases too. Each takes a scenario and a seed."""
NAMES = (*SOLVERS, *PRECODERS, CAPACITY, NO_SURFACE, *WITH_PHASES)
"""The methods that a sweep knows by name."""


class Recipe(NamedTuple):
    """A `Case` without its channels, for the workers. It makes each sample's `Scenario`."""

    kind: str  # "bc", "ic", UPLINK, or one of SURFACE_KINDS or MIMO_KINDS
    keywords: dict[str, Any]  # of the builder, or of the function
    function: Callable[..., Block] | None  # the user's own, in place of the builder
    values: dict[str, Any]  # those of the named axes

    @classmethod
    def of(cls, case: Case, function: Callable[..., Block] | None) -> "Recipe":
        # A list for each user stands in the keywords as it was cut to the case's users.
        values = {axis: case.keywords.get(axis, value) for axis, value in case.values.items()}
        return cls(case.kind, case.keywords, function, values)

    def scenario(self, item: Any, power: Any) -> Scenario | None:
        """Return the scenario of a sample, which is a channel or a number.

        The user's own model may have none. If it has, that tells only who serves whom.
        """
        if self.function is None:
            return Scenario.of_sample(self.kind, item, power, self.keywords)
        serving = self.keywords.get("serving")
        try:
            return Scenario.of_sample(self.kind, item, power, {"serving": serving})
        except InputError:
            return None

    def call(self, function: Callable[..., Any], item: Any, power: Any, /, **keywords: Any) -> Any:
        """Call a function of (H, power) on a copy of a sample, which it may change in place.

        One that takes `axes`, as the builders and the baselines do, is told of a receive axis.
        """
        if self.kind in MIMO_KINDS:
            keywords = taken_by(function, {"axes": ",".join(MIMO_AXES[-item.ndim :])}) | keywords
        if self.kind in SURFACE_KINDS:
            H, arrays = deepcopy(sample_arrays(self.kind, item))
            return function(H, power, **arrays, **keywords)
        return function(item.copy() if hasattr(item, "copy") else item, power, **keywords)

    @property
    def has_common_beam(self) -> bool:
        return self.function is None and bool(self.keywords.get("rate_splitting"))


@dataclass(frozen=True)
class Job:
    """It is sent to each worker once."""

    recipes: dict[str, Recipe]  # by case
    methods: dict[str, Any]  # by label: one of NAMES, a function, or None for stored beamformers
    options: dict[str, dict[str, Any]]  # by solver
    time_limit: float | None
    rescaled: frozenset[str] = frozenset()  # the labels whose beams are scaled to the full power
