"""The two solvers, in both of Pyomo's interfaces."""

from pyomo.contrib.solver.common.factory import SolverFactory

from pyomo_miso.plugin import options
from pyomo_miso.plugin.legacy import Legacy
from pyomo_miso.plugin.solver import Solver


class MisoBB(Solver):
    """Branch-and-bound in interference space. docs/options.md lists options and results."""

    NAME = "misobb"
    CONFIG = options.for_search()


class MisoPricing(Solver):
    """A local heuristic; it proves nothing. docs/pricing.md lists options and results."""

    NAME = "misopricing"
    CONFIG = options.for_pricing()


class LegacyMisoBB(Legacy, MisoBB):
    pass


class LegacyMisoPricing(Legacy, MisoPricing):
    pass


def register() -> None:
    SolverFactory.register("misobb", doc="Global branch-and-bound for MISO beamforming")(
        MisoBB, LegacyMisoBB
    )
    SolverFactory.register("misopricing", doc="Interference pricing, a local heuristic on Ipopt")(
        MisoPricing, LegacyMisoPricing
    )
