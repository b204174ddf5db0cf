"""Lemma 19 for the designed form: the given problem, in the order of the certificate's."""

from dataclasses import dataclass, replace

import numpy as np

from ..pairing import need_order
from ..rounding import Array, drop_tiny
from .bound import Search, root_box
from .problem import Point, Problem


@dataclass(frozen=True)
class Pairing:
    """The given partner of each part of the stored problem. Nothing in it is trusted."""

    users: Array  # [stored user]
    streams: Array  # [stored stream]
    rewards: Array  # [stored reward]
    rows: Array  # [stored row]
    factors: Array  # [stored row] they turn its prices into those of its partner
    angles: Array  # [stored user] by which its partner's channel is turned


def rearranged(given: Problem, pairing: Pairing) -> Problem:
    """Return the given problem, with each part in the place of its stored partner."""
    users, rewards, rows = pairing.users, pairing.rewards, pairing.rows
    need_order(users, np.arange(len(given.stream)))
    need_order(pairing.streams, np.arange(given.wants.shape[1]))
    need_order(rewards, np.arange(len(given.weight)))
    need_order(rows, np.arange(len(given.limits)))
    return replace(
        given,
        paths=given.paths[:, users],
        rows=given.rows[rows],
        limits=given.limits[rows],
        names=[given.names[k] for k in users],
        stream=np.argsort(pairing.streams)[given.stream[users]],
        floor=given.floor[users],
        reward=np.append(np.argsort(rewards), -1)[given.reward[users]],
        scale=given.scale[users],
        exponent=given.exponent[users],
        functions=given.functions.of(rewards),
        weight=given.weight[rewards],
        top=given.top[rewards],
    )


def moved_search(search: Search, problem: Problem, pairing: Pairing) -> Search:
    """Return the search with turned and scaled multipliers, in a root box that is large enough."""
    needed = root_box(problem)
    return replace(
        search,
        root=np.maximum(search.root, needed) if search.root.shape == needed.shape else needed,
        weights=search.weights * np.exp(1j * pairing.angles)[:, None],
        prices=drop_tiny(search.prices * pairing.factors),
        origins=pairing.angles,
    )


def moved_point(point: Point | None, pairing: Pairing) -> Point | None:
    """Return the stored point in the order of the given problem."""
    return point and Point(point.beams[:, np.argsort(pairing.streams)], point.choice)
