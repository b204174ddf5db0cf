"""The points of the usual heuristics, which a search that stops early is offered."""

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.baselines.rivals import rival_beams
from pyomo_miso.forms.links.engine.powers.ascent import good_powers
from pyomo_miso.forms.links.engine.powers.control import power_control
from pyomo_miso.forms.links.engine.problem import OBJECTIVE, Point
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.scenarios.scenario import Scenario

_MOST_CHANNEL_ENTRIES = 1e7


def rival_points(problem: Reduced, ranges: Ranges) -> list[Point]:
    """Return the points of power control, zero forcing and WMMSE, where those apply.

    They heed only the limits on total powers, so the caller has to repair and judge them.
    """
    control = power_control(problem, ranges)
    points = [control.gains.point(p) for p in good_powers(control)] if control else []
    found = _scenario(problem)
    if found:
        scenario, streams = found
        for beams in rival_beams(scenario):
            factors = np.zeros((*problem.present.shape, 1), dtype=complex)
            factors[streams, :, 0] = beams
            points.append(Point(factors, ranges.floor[problem.links :]))
    return points


def _scenario(problem: Reduced) -> tuple[Scenario, Array] | None:
    """Return the problem as the baselines see it, and its covariances [user, carrier].

    It is None unless each covariance is a beam whose trace has a limit. Of several gains from one
    beam to one receiver, only one counts.
    """
    beams = problem.beams
    costs = problem.budget_weights[problem.quantity] * problem.weight * problem.is_trace
    if len(problem.matrices) or not len(beams) or not costs[beams].any(1).all():
        return None
    # A beam draws on the limit that most others draw on too.
    sharers = problem.by_quantity(costs > 0)[problem.quantity] * (costs > 0)
    term = np.arange(len(costs)), (sharers + costs / (1 + costs)).argmax(1)
    limit = problem.quantity[term]
    streams = _streams(problem, limit)
    users, carriers = streams.shape
    antennas = problem.vectors.shape[2]
    if users * streams.size * antennas > _MOST_CHANNEL_ENTRIES:
        return None

    user, carrier = np.indices(streams.shape)
    links = problem.beam_link[streams]
    receiver = np.full(problem.quantities, -1)  # the user whose level a quantity is
    receiver[problem.level[links]] = user
    heard = receiver[problem.quantity[streams]]  # [user, carrier, term]
    is_leak = (heard >= 0) & (problem.weight[streams] > 0)
    is_leak &= ~problem.is_trace[streams] | (antennas == 1)
    j, c, t = np.nonzero(is_leak)
    leak = streams[j, c], t
    channel = np.zeros((users, users, carriers, antennas), dtype=complex)
    rows = problem.vectors[leak] + problem.is_trace[leak][:, None]
    channel[j, heard[is_leak], c] = rows * np.sqrt(problem.weight[leak])[:, None]
    channel[user, user, carrier] = problem.direct[streams]

    _, first, owner = np.unique(limit[streams[:, 0]], return_index=True, return_inverse=True)
    weights = problem.values[OBJECTIVE, links[:, 0]]
    weights = weights if weights.any() else np.ones(users)
    power = 1 / costs[term][streams[first, 0]]
    return Scenario.of_streams(channel, power, owner, weights), streams


def _streams(problem: Reduced, limit: Array) -> Array:
    """Return the beams as [user, carrier], or as one carrier if the carriers are not alike."""
    groups = [own[problem.beam_link[own] >= 0] for own, _ in problem.carriers()]
    groups = [own for own in groups if len(own)]
    alike = len({limit[own].tobytes() for own in groups}) == 1
    return np.transpose(groups) if alike else problem.beams[:, None]
