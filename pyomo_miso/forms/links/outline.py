"""What `inspect` says of a link problem."""

import numpy as np

from pyomo_miso.forms.base import Outline, Term
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import OBJECTIVE
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.functions import FUNCTIONS, FairRate, Rate


def outline_of(prepared: Prepared) -> Outline:
    """Return the name of the problem, its levels that are branched on, and its links."""
    problem = prepared.reduced
    names = prepared.names.variables
    is_uplink = bool(problem.uplink.size)
    enveloped = (problem.branched[problem.level] | is_uplink) & problem.values[
        :, : problem.links
    ].any(0)
    terms = [
        Term(names[t], FUNCTIONS[problem.kind[t]].name, "envelope" if enveloped[t] else "exact")
        for t in range(problem.links)
    ]
    if is_uplink:
        return Outline(f"MMSE uplink, {_name(problem)}", _free_powers(problem), tuple(terms))
    dimension = int(np.count_nonzero(problem.branched))
    return Outline(_name(problem), dimension, tuple(terms))


def _free_powers(problem: Reduced) -> int:
    """An uplink's search branches on the powers that the array hears, less those that are tied."""
    heard = problem.uplink.any(1) & (problem.size > 0)
    ties = problem.equal & problem.has_covariances & ~problem.arguments.any(1)
    return max(int(heard.sum() - ties.sum()), 0)


def _name(problem: Reduced) -> str:
    """The standard scenarios have names of their own."""
    of_links = {f for f, _, members in problem.functions if members[0] < problem.links}
    only_rates = problem.links and of_links <= {Rate, FairRate}
    only_limits = not (problem.has_covariances & ~problem.limits).any()
    if not (only_rates and only_limits) or problem.ratio:
        return "convex link form" if problem.convex else "link form"
    if problem.arguments[OBJECTIVE].any():
        return "max-min rate under power limits" if _is_smallest_rate(problem) else "link form"
    counted = problem.values[OBJECTIVE] != 0
    utilities = [(f, a) for f, a, members in problem.functions if counted[members].any()]
    if problem.binary.any() or len(utilities) != 1:
        return "link form"
    ((function, alpha),) = utilities
    utility = "weighted sum rate" if function is Rate else f"{alpha:g}-fair rates"
    return f"{utility} under power limits"


def _is_smallest_rate(problem: Reduced) -> bool:
    """Whether the objective is one continuous scalar that several rows of rates hold down."""
    scalars = np.flatnonzero(problem.arguments[OBJECTIVE])
    if len(scalars) != 1 or problem.values[OBJECTIVE].any() or problem.binary.any():
        return False
    column = problem.arguments[:, scalars[0]]
    ceilings = np.count_nonzero(column[problem.enforced] < 0)
    only_rates = all(
        f is Rate or not problem.values[:, members].any() for f, _, members in problem.functions
    )
    return bool(column[OBJECTIVE] > 0 and ceilings > 1 and only_rates)
