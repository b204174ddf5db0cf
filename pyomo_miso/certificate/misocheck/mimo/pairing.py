"""Lemma 19 for the MIMO form: the given problem, in the order of the certificate's."""

from dataclasses import dataclass, replace

import numpy as np

from ..pairing import need_order
from ..problem import FIRST_CONSTRAINT
from ..rounding import Array, drop_tiny
from .bound import Search
from .problem import Problem


@dataclass(frozen=True)
class Pairing:
    """The given partner of each part of the stored problem. Nothing in it is trusted."""

    users: Array  # [stored user]
    sites: Array  # [stored site]
    constraints: Array  # [stored constraint] numbered as rows
    factors: Array  # [stored constraint] they turn its multipliers into those of its partner


def rearranged(given: Problem, pairing: Pairing) -> Problem:
    """Return the given problem, with each part in the place of its stored partner."""
    users, sites = pairing.users, pairing.sites
    need_order(users, np.arange(given.users))
    need_order(sites, np.arange(len(given.channels)))
    need_order(pairing.constraints, np.arange(FIRST_CONSTRAINT, len(given.constant)))
    rows = np.append(np.arange(FIRST_CONSTRAINT), pairing.constraints)
    return replace(
        given,
        channels=given.channels[sites][:, users],
        site=np.argsort(sites)[given.site[users]],
        streams=given.streams[users],
        constant=given.constant[rows],
        rates=given.rates[rows][:, users],
        traces=given.traces[sites][:, rows],
        weights=given.weights[sites][:, rows],
        vectors=given.vectors[sites],
        names=[given.names[k] for k in users],
        row_names=[given.row_names[r] for r in rows],
    )


def moved_search(search: Search, pairing: Pairing) -> Search:
    """Return the search with the multipliers of the given constraints."""
    factors = np.append(np.ones(FIRST_CONSTRAINT), abs(pairing.factors))
    proofs = replace(search.proofs, multipliers=drop_tiny(search.proofs.multipliers * factors))
    return replace(search, budget=drop_tiny(search.budget * factors), proofs=proofs)


def moved_point(precoders: Array | None, pairing: Pairing) -> Array | None:
    """Return the stored point in the order of the given problem."""
    return None if precoders is None else precoders[np.argsort(pairing.users)]
