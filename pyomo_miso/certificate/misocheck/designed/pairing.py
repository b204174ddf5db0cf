"""Lemma 19 for the designed form: the given problem, in the order of the certificate's."""

from dataclasses import dataclass, replace

import numpy as np

from ..pairing import need_order
from ..rounding import Array, drop_tiny
from ..verdict import need
from .problem import LIMITS, Problem, Rows
from .region import Region
from .search import Search
from .solution import Point


@dataclass(frozen=True)
class Pairing:
    """The given partner of each part of the stored problem. Nothing in it is trusted."""

    panels: Array  # [stored panel]
    sites: Array  # [stored site]
    streams: Array  # [stored stream]
    receivers: Array  # [stored receiver]
    gains: Array  # [stored receiver] its partner's channel is about this multiple of its own
    rewards: Array  # [stored reward]
    rows: Array  # [stored row] a given limit may be left without a partner
    factors: Array  # [stored row] they turn its multipliers into those of its partner
    switch_rows: Array  # [stored row on the switches]
    switch_factors: Array  # [stored row on the switches]


def coefficients_in_order(given: Problem, panels: Array) -> Array:
    """Return the numbers of the given coefficients, with their panels in this order."""
    own = [part for _, part in given.by_panel(np.arange(len(given.paths) - 1))]
    return np.concatenate([np.zeros(0, dtype=int), *(own[p] for p in panels)])


def rearranged(given: Problem, pairing: Pairing) -> Problem:
    """Return the given problem, with each part in the place of its stored partner."""
    sites, streams, rewards = pairing.sites, pairing.streams, pairing.rewards
    users, listeners = np.split(pairing.receivers, [given.users])
    need_order(pairing.panels, np.arange(len(given.panels)))
    need_order(sites, np.arange(given.paths.shape[1]))
    need_order(streams, np.arange(len(given.site)))
    need_order(users, np.arange(given.users))
    need_order(listeners, np.arange(given.users, given.paths.shape[2]))
    need_order(rewards, np.arange(len(given.weight)))
    need_order(pairing.switch_rows, np.arange(len(given.switch_limits)))
    paths = np.append(0, 1 + coefficients_in_order(given, pairing.panels))
    return replace(
        given,
        paths=given.paths[np.ix_(paths, sites, pairing.receivers)],
        panels=tuple(given.panels[p] for p in pairing.panels),
        switch=given.switch[sites],
        switch_rows=given.switch_rows[pairing.switch_rows],
        switch_limits=given.switch_limits[pairing.switch_rows],
        site=np.argsort(sites)[given.site[streams]],
        names=[given.names[k] for k in users],
        stream=np.argsort(streams)[given.stream[users]],
        floor=given.floor[users],
        reward=np.append(np.argsort(rewards), -1)[given.reward[users]],
        scale=given.scale[users],
        exponent=given.exponent[users],
        functions=given.functions.of(rewards),
        weight=given.weight[rewards],
        top=given.top[rewards],
        rows=_rows(given.rows, pairing.rows, streams, listeners - given.users),
    )


def _rows(given: Rows, rows: Array, streams: Array, listeners: Array) -> Rows:
    objective, limits = np.split(rows, [LIMITS.start])
    in_place = (objective == np.arange(LIMITS.start)).all() and (limits >= LIMITS.start).all()
    need(in_place, "its rows cannot be paired with yours")
    return Rows(
        names=[given.names[r] for r in rows],
        on_antennas=given.on_antennas[np.ix_(rows, streams)],
        probes=given.probes,
        on_probes=given.on_probes[np.ix_(rows, streams)],
        on_listeners=given.on_listeners[np.ix_(rows, streams, listeners)],
        on_switches=given.on_switches[rows],
        limit=given.limit[rows],
        is_equation=given.is_equation[rows],
    )


def moved_search(search: Search, problem: Problem, pairing: Pairing) -> Search:
    """Return the search with turned and scaled multipliers, in a root box that is large enough."""
    budget = search.budget * pairing.factors
    needed, _ = Region(problem, budget).tops(search.root)
    return replace(
        search,
        root=np.maximum(search.root, needed) if search.root.shape == needed.shape else needed,
        origins=np.angle(pairing.gains[: problem.users]),
        budget=budget,
        weights=drop_tiny(search.weights / pairing.gains.conj()[:, None]),
        multipliers=search.multipliers * pairing.factors,
        prices=drop_tiny(search.prices * (pairing.switch_factors if problem.switches else 0.0)),
    )


def moved_point(point: Point | None, given: Problem, pairing: Pairing) -> Point | None:
    """Return the stored point in the order of the given problem."""
    if point is None:
        return None
    order = np.argsort(coefficients_in_order(given, pairing.panels))
    choice = point.choice[order] if given.panels else point.choice
    return Point(point.beams[:, np.argsort(pairing.streams)], choice)
