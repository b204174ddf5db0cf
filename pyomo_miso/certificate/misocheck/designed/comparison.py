"""Pair the parts of a certificate's designed problem with those of a given one.

Nothing here is trusted: the claim is then checked on the given numbers (module `pairing`).
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ..comparison import AMPLITUDE_TOLERANCE, TOLERANCE, close, match
from ..rounding import Array
from ..verdict import Different
from .pairing import Pairing, coefficients_in_order
from .problem import CONSUMED, COST, LIMITS, Problem

_TEST_BEAMS = 3
"""Two sums over probes count as the same if they charge the same for so many random beams."""


def compare(stored: Problem, given: Problem, may_lack_limits: bool = False) -> Pairing:
    """Raise Different unless the certificate's problem, `stored`, looks like the `given` one."""
    if stored.paths.shape != given.paths.shape or stored.wants.shape != given.wants.shape:
        raise Different(f"it has {_sizes(stored)}, and yours has {_sizes(given)}")
    if (stored.chains, stored.chain_levels) != (given.chains, given.chain_levels):
        raise Different("it has other chains, or other levels for their phases")
    panels = _pair_panels(stored, given)
    paths = given.paths[np.append(0, 1 + coefficients_in_order(given, panels))]
    users = _pair_users(stored, given, paths)
    streams = _induced(stored.stream, given.stream[users], len(given.site), "beams")
    rewards = _induced(stored.reward, given.reward[users], len(given.weight), "rewards")
    sites = _induced(stored.site, given.site[streams], given.paths.shape[1], "transmitters")
    receivers, gains = _pair_receivers(stored, given, paths[:, sites], users)
    if not close(*(np.array([own.sense, own.constant]) for own in (stored, given))):
        raise Different("the objective differs, for example in its sense or its unit")
    switch_rows = _pair_switch_rows(stored, given, sites)
    listeners = receivers[given.users :] - given.users
    sides = (
        _Table.of_rows(stored, slice(None), slice(None), 1.0),
        _Table.of_rows(given, streams, listeners, abs(gains[given.users :]) ** 2),
    )
    rows = _pair_rows(stored, given, *sides, may_lack_limits)
    return Pairing(panels, sites, streams, receivers, gains, rewards, *rows, *switch_rows)


def _sizes(problem: Problem) -> str:
    paths, sites, receivers, antennas = problem.paths.shape
    parts = [f"{problem.users} users", f"{len(problem.site)} beams"]
    parts += [f"{receivers - problem.users} listeners"] * (receivers > problem.users)
    parts += [f"{sites} transmitters"] * (sites > 1)
    return f"{', '.join(parts)}, {antennas} antennas and {paths - 1} coefficients of surfaces"


def _partners(count: int, same: Callable[[int, int], bool]) -> tuple[Array, list[int]]:
    """Return the given partner of each of so many stored items, and the given ones without any."""
    keys: dict[int, Hashable] = dict.fromkeys(range(count))
    partners, _, left = match(keys, keys, same)
    return np.array(sorted(partners, key=partners.__getitem__), dtype=int), left


def _induced(theirs: Array, yours: Array, count: int, what: str) -> Array:
    """Return the partners of the streams, rewards or sites that some paired parts belong to.

    Those that have no such part are paired in their order. The number -1 stands for none.
    """
    partners = np.full(count + 1, -1)
    partners[theirs] = yours
    is_one_to_one = len(set(theirs)) == len(set(yours)) and partners[-1] == -1
    if not is_one_to_one or (partners[theirs] != yours).any() or (yours[theirs >= 0] < 0).any():
        raise Different(f"its users share their {what} in another way")
    partners[np.setdiff1d(np.arange(count), theirs)] = np.setdiff1d(np.arange(count), yours)
    return partners[:-1]


def _pair_panels(stored: Problem, given: Problem) -> Array:
    """Panels of one kind are told apart by the strengths of their paths to the users."""

    def strengths(problem: Problem) -> list[Array]:
        squares = (abs(problem.paths[1:, :, : problem.users]) ** 2).sum((1, 2, 3))
        return [own for _, own in problem.by_panel(squares)]

    if sorted(map(repr, stored.panels)) != sorted(map(repr, given.panels)):
        raise Different("its surfaces are of another kind, or its phases have other levels")
    if len(given.panels) <= 1:
        return np.arange(len(given.panels))
    theirs, yours = strengths(stored), strengths(given)

    def same(p: int, q: int) -> bool:
        is_alike = stored.panels[p] == given.panels[q]
        return is_alike and np.allclose(theirs[p], yours[q], rtol=AMPLITUDE_TOLERANCE, atol=0)

    partners, left = _partners(len(yours), same)
    if left:
        raise Different(f"surface {left[0]} has other paths, or a user has another noise")
    return partners


def _pair_users(stored: Problem, given: Problem, paths: Array) -> Array:
    """Users are paired by their demands and the `paths` from their own sites."""

    def is_alike(k: int, yours: int) -> bool:
        own = stored.paths[:, stored.site[stored.stream[k]], k]
        return _gain(own, paths[:, given.site[given.stream[yours]], yours]) is not None

    def same(k: int, yours: int) -> bool:
        return _same_demands(stored, k, given, yours) and is_alike(k, yours)

    partners, left = _partners(given.users, same)
    for yours in left:
        has_twin = any(is_alike(k, yours) for k in range(stored.users))
        what = "floor, weight or utility" if has_twin else "channel or another noise"
        raise Different(f"user {yours}, in {given.names[yours]!r}, has another {what}")
    return partners


def _pair_receivers(
    stored: Problem, given: Problem, paths: Array, users: Array
) -> tuple[Array, Array]:
    """Return each stored receiver's partner, and the factor between their channels."""

    def gain(k: int, yours: int) -> complex | None:
        return _gain(stored.paths[:, :, k], paths[:, :, yours], may_scale=k >= given.users)

    first = given.users
    listeners, left = _partners(
        paths.shape[2] - first, lambda k, yours: gain(first + k, first + yours) is not None
    )
    if left:
        raise Different("a receiver in one of its limits has another channel")
    receivers = np.append(users, first + listeners)
    gains = [gain(k, yours) for k, yours in enumerate(receivers)]
    if None in gains:
        yours = receivers[gains.index(None)]
        raise Different(f"user {yours}, in {given.names[yours]!r}, has another channel")
    return receivers, np.array(gains)


def _gain(stored: Array, given: Array, may_scale: bool = False) -> complex | None:
    """Return the one phase, or any factor, that turns some paths [..., antenna] into the given."""
    gain = complex(np.exp(1j * np.angle(np.vdot(stored, given))))
    if may_scale and stored.any() and given.any():
        gain *= float(np.linalg.norm(given) / np.linalg.norm(stored))
    apart = np.linalg.norm(gain * stored - given, axis=-1)
    return gain if (apart <= TOLERANCE * np.linalg.norm(given, axis=-1)).all() else None


def _same_demands(stored: Problem, theirs: int, given: Problem, yours: int) -> bool:
    def demands(problem: Problem, k: int) -> tuple[str, Array]:
        j = problem.reward[k]
        if j < 0:
            return "", np.array([problem.floor[k]])
        of_reward = problem.functions.parameter[j], problem.weight[j], problem.top[j]
        numbers = problem.floor[k], problem.scale[k], problem.exponent[k], *of_reward
        return str(problem.functions.name[j]), np.array(numbers)

    their_function, their_numbers = demands(stored, theirs)
    function, numbers = demands(given, yours)
    return their_function == function and close(their_numbers, numbers)


class _Table(NamedTuple):
    """Some rows, each divided by its `size`."""

    plain: Array  # [row, number] its weights and its limit
    probed: Array  # [row, number] what its probes charge for the test beams
    is_equation: Array  # [row]
    size: Array  # [row]

    @classmethod
    def of(cls, plain: Array, probed: Array, is_equation: Array) -> "_Table":
        every = np.hstack([plain, probed])
        size = np.where(plain.any(1), abs(plain).max(1), abs(every).max(1)) + ~every.any(1)
        first = every[np.arange(len(every)), (every != 0).argmax(1)]
        size *= np.where(is_equation & (first < 0), -1.0, 1.0)
        return cls(plain / size[:, None], probed / size[:, None], is_equation, size)

    @classmethod
    def of_rows(
        cls,
        problem: Problem,
        streams: Array | slice,
        listeners: Array | slice,
        gains: Array | float,
    ) -> "_Table":
        rows = problem.rows
        beams = np.random.default_rng(0).normal(size=(problem.antennas, _TEST_BEAMS, 2)) @ [1, 1j]
        on_listeners = rows.on_listeners[..., listeners] * gains
        powers = np.concatenate([rows.on_antennas, on_listeners], axis=2)[:, streams]
        plain = np.column_stack([powers.reshape(len(powers), -1), rows.on_switches, rows.limit])
        probed = rows.on_probes[:, streams] @ abs(rows.probes @ beams) ** 2
        return cls.of(plain, probed.reshape(len(powers), -1), rows.is_equation)

    def same(self, r: int, other: "_Table", s: int) -> bool:
        tolerance = AMPLITUDE_TOLERANCE * abs(other.probed[s]).max(initial=0.0)
        is_probed_alike = (abs(self.probed[r] - other.probed[s]) <= tolerance).all()
        return bool(is_probed_alike) and close(self.plain[r], other.plain[s])

    def paired(self, other: "_Table", first: int) -> tuple[Array, list[int], list[int]]:
        """Return the partners of its rows, of which the `first` stay, and both sides' leftovers."""

        def keys(table: _Table) -> dict[int, Hashable]:
            rows = range(first, len(table.plain))
            return {r: (table.is_equation[r], (table.plain[r] != 0).tobytes()) for r in rows}

        partners, *left = match(keys(self), keys(other), lambda r, s: self.same(r, other, s))
        rows = [*range(first), *sorted(partners, key=partners.__getitem__)]
        return np.array(rows, dtype=int), left[0], left[1]


def _pair_switch_rows(stored: Problem, given: Problem, sites: Array) -> tuple[Array, Array]:
    """Return the partner of each stored row on the switches, and the factor on its prices."""
    is_alike = stored.switch_rows.shape == given.switch_rows.shape
    if not is_alike or (stored.switch != given.switch[sites]).any():
        raise Different("its antennas have other switches, or other rows on them")
    tables = [np.column_stack([own.switch_rows, own.switch_limits]) for own in (stored, given)]
    theirs, yours = (_Table.of(own, own[:, :0], np.zeros(len(own), dtype=bool)) for own in tables)
    rows, left, _ = theirs.paired(yours, 0)
    if left:
        raise Different("the rows on its switches have other numbers")
    return rows, theirs.size / yours.size[rows]


def _pair_rows(
    stored: Problem, given: Problem, theirs: _Table, yours: _Table, may_lack_limits: bool
) -> tuple[Array, Array]:
    """Return the partner of each stored row, and the factor on its multipliers."""
    for r in (COST, CONSUMED):
        if not (theirs.same(r, yours, r) and close(theirs.size[r], yours.size[r])):
            raise Different("the objective differs, for example in what the power costs")
    rows, their_left, your_left = theirs.paired(yours, LIMITS.start)
    for s in your_left:
        if their_left or not (may_lack_limits and _is_left_out(stored, given, s)):
            limit = f"{given.rows.names[s]!r}, which is {given.rows.limit[s]:.15g} in yours,"
            raise Different(f"the limit {limit} has other numbers there, or is missing")
    for r in their_left:
        raise Different(f"yours does not have its limit {stored.rows.names[r]!r}")
    factors = theirs.size / yours.size[rows]
    factors[: LIMITS.start] = 1.0
    return rows, factors


def _is_left_out(stored: Problem, given: Problem, row: int) -> bool:
    """Whether format 5 did without this row: one on switched antennas, or one that adds nothing."""
    rows = given.rows
    on_antennas = rows.on_antennas[row]
    if rows.is_equation[row] or rows.on_probes[row].any() or (on_antennas < 0).any():
        return False
    budget = stored.rows.limit[LIMITS].min(initial=np.inf)
    is_slack = not on_antennas.any() or on_antennas.max() * budget * (1 - 1e-9) <= rows.limit[row]
    return bool(is_slack or stored.switches)
