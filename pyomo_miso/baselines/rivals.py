"""The baselines that a search which stops early has to match."""

import time

from pyomo_miso.base.arrays import Array
from pyomo_miso.baselines.linear import regularized_beams
from pyomo_miso.baselines.precoding import prepared
from pyomo_miso.baselines.selection import zero_forcing_beams
from pyomo_miso.baselines.wmmse import iterated
from pyomo_miso.scenarios.scenario import Scenario


def rival_beams(scenario: Scenario, deadline: float) -> list[Array]:
    """Return the beams of `zero_forcing` and of `wmmse`, as far as they get until the deadline.

    Each is [user, carrier, antenna]. WMMSE also runs from zero forcing, which gains on both if
    they are cut short.
    """
    scenario = prepared(scenario)

    def part_of_the_rest(part: float) -> float:
        now = time.perf_counter()
        return now + part * (deadline - now)

    forced = zero_forcing_beams(scenario, part_of_the_rest(0.35))
    usual = iterated(scenario, regularized_beams(scenario), deadline=part_of_the_rest(0.75))
    further = iterated(scenario, forced, deadline=deadline)
    return [answer.beamformers.reshape(forced.shape) for answer in (usual, further)]
