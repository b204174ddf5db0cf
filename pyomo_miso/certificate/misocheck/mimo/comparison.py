"""Pair the parts of a certificate's MIMO problem with those of a given one.

Nothing here is trusted: the claim is then checked on the given numbers (module `pairing`).
"""

from collections.abc import Callable

import numpy as np

from ..comparison import TOLERANCE, close, match
from ..problem import FIRST_CONSTRAINT, OBJECTIVE
from ..rounding import Array
from ..verdict import Different
from .pairing import Pairing
from .problem import Problem

_PROBES = 3
_SIZES = "users", "receive antennas", "transmit antennas", "transmitters", "constraints"


def compare(stored: Problem, given: Problem) -> Pairing:
    """Raise Different unless the certificate's problem, `stored`, looks like the `given` one."""
    for what, theirs, yours in zip(_SIZES, _sizes(stored), _sizes(given), strict=True):
        if theirs != yours:
            raise Different(f"the number of {what} is {theirs} there, and {yours} in yours")
    users = _pair_users(stored, given)
    sites = _by_first_user(given.site[users], given)[_by_first_user(stored.site, stored).argsort()]
    if (sites[stored.site] != given.site[users]).any():
        raise Different("its users share their transmitters in another way")
    for k in users[~_alike(stored.channels, given.channels[sites][:, users]).all(0)]:
        raise Different(f"the user of {given.names[k]!r} hears another interference")
    in_order = np.arange(given.users), np.arange(len(sites))
    constraints, factors = _pair_rows(_Rows(stored, *in_order), _Rows(given, users, sites))
    return Pairing(users, sites, constraints, factors)


def _sizes(problem: Problem) -> tuple[int, ...]:
    sites, users, receive, antennas = problem.channels.shape
    return users, receive, antennas, sites, len(problem.constant) - FIRST_CONSTRAINT


def _partners(places: range, same: Callable[[int, int], bool]) -> tuple[Array, list[int]]:
    """Return the given partner of each stored place that has one, and the given places left."""
    partners, _, left = match(dict.fromkeys(places), dict.fromkeys(places), same)
    return np.array(sorted(partners, key=partners.__getitem__), dtype=int), left


def _pair_users(stored: Problem, given: Problem) -> Array:
    their_own, own = (each.channels[each.site, np.arange(each.users)] for each in (stored, given))
    most = min(given.receive, given.antennas)

    def difference(theirs: int, yours: int) -> str:
        if not _alike(their_own[theirs], own[yours]):
            return "another channel or another noise"
        if min(stored.streams[theirs], most) != min(given.streams[yours], most):
            return "another number of streams"
        if not close(stored.rates[OBJECTIVE, theirs], given.rates[OBJECTIVE, yours]):
            return "another weight, or another unit of its rate"
        return ""

    users, left = _partners(range(given.users), lambda *pair: not difference(*pair))
    for k in left:
        reason = difference(int(_alike(their_own, own[k]).argmax()), k) or "no partner"
        raise Different(f"the user of {given.names[k]!r} has {reason}")
    return users


def _alike(stored: Array, given: Array) -> Array:
    """Return for each matrix whether the two agree, up to rounding and to one phase."""
    turned = stored * np.exp(1j * np.angle((stored.conj() * given).sum((-2, -1), keepdims=True)))
    apart, size = (np.linalg.norm(each, axis=(-2, -1)) for each in (turned - given, given))
    return np.asarray(apart <= TOLERANCE * size)


def _by_first_user(site: Array, problem: Problem) -> Array:
    """Return the sites in the order of their first users. Those without any come last."""
    return np.array([*dict.fromkeys([*site, *range(len(problem.channels))])])


class _Rows:
    """Each row as its constant, its weights of the rates, and the costs of a few fixed beams.

    Equal costs so give equal numbers, however they are split into terms.
    """

    def __init__(self, problem: Problem, users: Array, sites: Array) -> None:
        self.problem = problem
        beams = np.random.default_rng(0).normal(size=(problem.antennas, _PROBES, 2)) @ [1, 1j]
        gains = abs(problem.vectors @ beams / np.linalg.norm(beams, axis=0)) ** 2
        costs = problem.traces[..., None] + problem.weights @ gains  # [site, row, probe]
        sizes = np.broadcast_to(problem.row_sizes[..., None], costs.shape)
        others = np.column_stack([problem.constant, problem.rates[:, users]])
        numbers = np.hstack([others, *costs[sites]])
        self.scale = np.where(numbers.any(1), abs(numbers).max(1), 1.0)
        self.scale[:FIRST_CONSTRAINT] = 1.0
        self.numbers = numbers / self.scale[:, None]
        self.sizes = np.hstack([abs(others), *sizes[sites]]) / self.scale[:, None]


def _pair_rows(stored: _Rows, given: _Rows) -> tuple[Array, Array]:
    """Return the partner of each stored constraint, and the factor on its multipliers."""

    def same(theirs: int, yours: int) -> bool:
        apart = abs(stored.numbers[theirs] - given.numbers[yours])
        return bool((apart <= TOLERANCE * (stored.sizes[theirs] + given.sizes[yours])).all())

    same_objective = all(same(r, r) for r in range(FIRST_CONSTRAINT))
    if not same_objective or stored.problem.sense != given.problem.sense:
        raise Different("the objective differs, for example in its sense or its price of power")
    rows, left = _partners(range(FIRST_CONSTRAINT, len(given.numbers)), same)
    for r in left:
        raise Different(f"it has no constraint with the numbers of {given.problem.row_names[r]!r}")
    return rows, stored.scale[FIRST_CONSTRAINT:] / given.scale[rows]
