"""Lemma 19: the given problem, in the order of the certificate's.

The comparison only proposes a pairing. Whatever it proposes, a bound on the problem that is built
here is a bound on the given one, because every number that counts is the given problem's own.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from .functions import Functions
from .problem import FIRST_CONSTRAINT, Covariance, Problem, Rows, Variables, check_assumptions
from .rounding import Array
from .solution import Solution
from .verdict import Different, need

NO_PARTNER = -1
"""The partner of a stored link or constraint that the given problem lacks."""


@dataclass(frozen=True)
class Pairing:
    """The given partner of each part of the stored problem. Nothing in it is trusted."""

    covariances: Array  # [stored covariance]
    variables: Array  # [stored variable]
    rows: Array  # [stored row]
    factors: Array  # [stored row] they turn its multipliers into those of its partner


def idle_links(problem: Problem) -> Array:
    """Return for each link whether it has no floor, and adds nothing to any row at any point."""
    links = slice(problem.links)
    _, signal_terms, _ = problem.by_quantity(np.ones(len(problem.term_quantity)))
    at_zero = problem.variables.functions.of(links).value(np.zeros(problem.links))
    always_zero = (signal_terms == 0) & (problem.constant_signal == 0) & (at_zero == 0)
    unused = ~problem.rows.values[:, links].any(0)
    return np.asarray((problem.variables.floor[links] == 0) & (always_zero | unused))


def need_order(partners: Array, wanted: Array) -> None:
    """Reject a pairing unless it names each of the `wanted` parts once, and no other."""
    need(np.array_equal(np.sort(partners), wanted), "its parts cannot be paired with yours")


def rearranged(given: Problem, stored: Problem, pairing: Pairing) -> Problem:
    """Return the given problem, with each part in the place of its stored partner.

    The place of a spare constraint holds 0 >= 0. A spare link stays, but is made idle.
    """
    _check_pairing(given, stored, pairing)
    links = pairing.variables[: stored.links]
    levels = _levels(given, stored, links)
    signals = np.where(links == NO_PARTNER, NO_PARTNER, given.levels + links)
    rows = np.where(pairing.rows == NO_PARTNER, NO_PARTNER, given.first_row + pairing.rows)
    quantities = np.concatenate([levels, signals, rows])
    places = defaultdict(list)  # a given level can take the places of several stored ones
    for place, quantity in enumerate(quantities.tolist()):
        places[quantity].append(place)
    of_spare_links = (quantities == NO_PARTNER) & (np.arange(len(quantities)) < stored.first_row)
    problem = replace(
        given,
        covariances=[
            _covariance(given.covariances[j], places, own.only(of_spare_links[own.quantity]))
            for j, own in zip(pairing.covariances, stored.covariances, strict=True)
        ],
        level=stored.level,
        constant_signal=_taken(given.constant_signal, links, stored.constant_signal),
        variables=_variables(given.variables, pairing.variables),
        rows=_rows(given.rows, pairing),
        uplink=given.uplink[pairing.covariances],
        shares={
            place: pairing.variables.tolist().index(given.shares[level])
            for place, level in enumerate(levels.tolist())
            if level in given.shares
        },
    )
    check_assumptions(problem)
    return problem


def _check_pairing(given: Problem, stored: Problem, pairing: Pairing) -> None:
    """Raise Rejected unless a pairing meets the conditions of the lemma."""
    links, scalars = np.split(pairing.variables, [stored.links])
    need_order(pairing.covariances, np.arange(len(given.covariances)))
    need_order(links[links != NO_PARTNER], np.flatnonzero(~idle_links(given)))
    need_order(scalars, np.arange(given.links, len(given.variables.floor)))
    objective, constraints = np.split(pairing.rows, [FIRST_CONSTRAINT])
    is_constraint = (constraints >= FIRST_CONSTRAINT) | (constraints == NO_PARTNER)
    in_place = (objective == np.arange(FIRST_CONSTRAINT)).all() and is_constraint.all()
    need(in_place, "its rows cannot be paired with yours")


def moved_solution(
    solution: Solution | None, given: Problem, stored: Problem, pairing: Pairing
) -> Solution | None:
    """Return the stored point in the order of the given problem, and within its ranges."""
    if solution is None:
        return None
    beams = [solution.beams[j] for j in np.argsort(pairing.covariances)]
    scalars = solution.scalars[np.argsort(pairing.variables[stored.links :])]
    floor, top = given.variables.floor[given.links :], given.variables.top[given.links :]
    return Solution(beams, np.clip(scalars, floor, top))


def _taken(given: Array, partners: Array, spare: Array | float | str) -> Array:
    """Return the partners' entries along the first axis, and `spare` where there is no partner."""
    padded = np.concatenate([given, np.zeros((1, *given.shape[1:]), given.dtype)])
    is_spare = (partners == NO_PARTNER).reshape(-1, *[1] * (given.ndim - 1))
    return np.where(is_spare, spare, padded[partners])


def _levels(given: Problem, stored: Problem, links: Array) -> Array:
    """Return the given partner of each stored level. All its links must have exactly that one."""
    levels = np.full(stored.levels, NO_PARTNER)
    paired = links != NO_PARTNER
    for place, level in zip(stored.level[paired], given.level[links[paired]], strict=True):
        if levels[place] == NO_PARTNER:
            levels[place] = level
        elif level != levels[place] and _level(given, level) != _level(given, levels[place]):
            raise Different("two of its links have one interference, and yours have two")
    return levels


def _level(problem: Problem, level: int) -> tuple[int | None, list[tuple[int, float, bytes]]]:
    """Return a level's time share and its terms. A trace has a vector of zeros."""
    terms = [
        (j, float(covariance.weight[t]), covariance.vectors[t].tobytes())
        for j, covariance in enumerate(problem.covariances)
        for t in np.flatnonzero(covariance.quantity == level)
    ]
    return problem.shares.get(level), sorted(terms)


def _covariance(given: Covariance, places: dict[int, list[int]], spare: Covariance) -> Covariance:
    """Return the given terms in the `places` of their quantities, and those of the spare links."""
    found = [places[quantity] for quantity in given.quantity.tolist()]
    placed = given.only(np.repeat(np.arange(len(found)), np.array([*map(len, found)], dtype=int)))
    quantities = np.array([place for own in found for place in own], dtype=int)
    return Covariance(
        name=given.name,
        quantity=np.append(quantities, spare.quantity),
        weight=np.append(placed.weight, spare.weight),
        is_trace=np.append(placed.is_trace, spare.is_trace),
        vectors=np.vstack([placed.vectors, spare.vectors]),
    )


def _variables(given: Variables, partners: Array) -> Variables:
    """A spare link gets a rate that has no floor and no top."""
    functions = given.functions
    return Variables(
        names=_taken(np.array(given.names, dtype=str), partners, "").tolist(),
        functions=Functions(
            name=_taken(functions.name, partners, "rate"),
            parameter=_taken(functions.parameter, partners, 0.0),
            tables=functions.tables,
        ),
        floor=_taken(given.floor, partners, 0.0),
        top=_taken(given.top, partners, np.inf),
        binary=_taken(given.binary, partners, False),
    )


def _rows(given: Rows, pairing: Pairing) -> Rows:
    def coefficients(table: Array) -> Array:
        return _taken(_taken(table.T, pairing.variables, 0.0).T, pairing.rows, 0.0)

    return Rows(
        names=_taken(np.array(given.names, dtype=str), pairing.rows, "").tolist(),
        constant=_taken(given.constant, pairing.rows, 0.0),
        values=coefficients(given.values),
        arguments=coefficients(given.arguments),
        equal=_taken(given.equal, pairing.rows, False),
    )
