"""The baselines that a search which stops early has to match."""

from pyomo_miso.base import clock
from pyomo_miso.base.arrays import Array
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.precoding import prepared
from pyomo_miso.baselines.selection import zero_forcing_beams
from pyomo_miso.baselines.wmmse import iterated
from pyomo_miso.scenarios.scenario import Scenario


def rival_beams(scenario: Scenario) -> list[Array]:
    """Return the beams of `zero_forcing` and of `wmmse`, as far as they get in the time left.

    Each is [user, carrier, antenna]. WMMSE also runs from zero forcing, which gains on both if
    they are cut short.
    """
    scenario = prepared(scenario)
    with clock.allowing(0.35 * clock.left()):
        forced = zero_forcing_beams(scenario)
    start = regularized_beams(scenario)
    with clock.allowing(0.75 * clock.left()):
        usual = iterated(scenario, start)
    further = iterated(scenario, forced)
    return [answer.beamformers.reshape(forced.shape) for answer in (usual, further)]
