"""What all precoders share: their arguments, their answer, and equal power.

Beams are [user, carrier, antenna], or with a receive axis [user, antenna, stream]. A baseline's
public function takes a builder's arguments, and the one whose name ends in `_of` takes a
`Scenario`. It heeds the power, the noise, the weights, the streams and who serves whom. All other
functions of this package need a scenario that is `prepared`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.scenario import Kind, Scenario
from pyomo_miso.scenarios.uplink import UPLINK


@dataclass(frozen=True)
class Precoding:
    """A precoder's answer. As an array it is its beamformers."""

    beamformers: Array
    """[user, (carrier,) antenna], and user k receives |h @ v|^2. With a receive axis they are
    [user, antenna, stream], and it receives H[k] @ V[j]. A hybrid array's are [user, chain]."""
    rates: Array  # [user] summed over carriers
    value: float  # the weighted sum rate
    phases: Array | None = None
    """Those of a surface or a hybrid array, in the shape of the model's `phases.vector()`."""

    @property
    def precoders(self) -> Array:
        """The `beamformers`, by the name that they have with a receive axis."""
        return self.beamformers

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.beamformers, dtype=dtype)


def stated_scenario(H: ArrayLike, power: ArrayLike, channel: str, **keywords: Any) -> Scenario:
    """Check a precoder's arguments. With `serving`, they state cells whatever `channel` is."""
    if channel == UPLINK:
        raise InputError(
            "A precoder has no channel='uplink', whose users have one antenna each and so no beams "
            "to choose. The baseline of an uplink is miso.full_power."
        )
    kind = Kind.of_channel(channel) if keywords["serving"] is None else Kind.CELLS
    return Scenario.of(kind, H, power, **keywords)


def prepared(scenario: Scenario) -> Scenario:
    """Return a scenario with a noise of 1, if each user has one transmitter."""
    if scenario.serving is None:
        raise InputError(
            "The baselines cannot honour a limit on each transmitter of a joint transmission."
        )
    return scenario.at_unit_noise()


def own_budgets(scenario: Scenario) -> Array:
    """Return [user] the power limit of each user's transmitter."""
    return scenario.demands.power[scenario.serving]


def equal_power(scenario: Scenario, directions: Array) -> Array:
    """Return beams along `directions` [user, carrier, antenna] that share each budget equally.

    A zero direction takes no share.
    """
    norms = np.linalg.norm(directions, axis=-1)
    share = own_budgets(scenario) / np.maximum(scenario.pooled(1.0 * (norms > 0)), 1)
    return directions * (np.sqrt(share)[:, None] / np.where(norms > 0, norms, 1.0))[..., None]


def precoding(scenario: Scenario, beams: Array) -> Precoding:
    """Return a scenario's `beams` with the rates that they achieve."""
    rates = scenario.rates(beams)
    value = float(scenario.demands.weights @ rates)
    return Precoding(scenario.as_given(beams), rates, value, scenario.phases)
