"""Pair the parts of a certificate's problem with those of the given one.

Nothing here is trusted: the claim is then checked on the given numbers (module `pairing`).

Two problems are the same if their numbers agree up to rounding. The order of the links and of the
constraints does not matter, and neither do the scale of a constraint or the phase of a channel.
Covariances and scalars are paired by name if both problems have the same names, and else by order.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from .directions import few_columns
from .functions import TABLE, Functions
from .pairing import NO_PARTNER, Pairing, idle_links
from .printing import link_labels
from .problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, Covariance, Problem
from .rounding import Array
from .verdict import Different

TOLERANCE = 1e-13
"""Two machines may round the same model differently by this much."""

TABLE_TOLERANCE = 1e-11
"""The heights of a table are long sums, and may differ by this part of the largest."""

AMPLITUDE_TOLERANCE = 1e-9
FAINTEST_TOLERANCE = 1e-6
"""Two factorisations of one matrix agree to these parts of their whole and their faintest size."""

Quantity = dict[int, Covariance]
"""A quantity's terms, by the number of their covariance."""


def compare(stored: Problem, given: Problem) -> Pairing:
    """Raise Different unless the certificate's problem, `stored`, looks like the `given` one."""
    if len(stored.covariances) != len(given.covariances):
        counts = len(stored.covariances), len(given.covariances)
        raise Different("it has {} covariances, and yours has {}".format(*counts))
    order = _paired([c.name for c in stored.covariances], [c.name for c in given.covariances])
    covariances = [stored.covariances[j] for j in order]
    stored = replace(stored, covariances=covariances, uplink=stored.uplink[order])
    _compare_uplinks(stored, given)
    for theirs, yours in zip(stored.covariances, given.covariances, strict=True):
        if theirs.antennas != yours.antennas:
            raise Different(f"{yours.name!r} has {theirs.antennas} antennas, not {yours.antennas}")
    their_side, your_side = sides = _Side(stored), _Side(given)
    _pair_scalars(*sides)
    _pair_links(*sides)
    _compare_objectives(*sides)
    variables = np.full(len(stored.variables.floor), NO_PARTNER)
    variables[their_side.variables] = your_side.variables
    return Pairing(np.argsort(order), variables, *_pair_rows(*sides))


class _Side:
    """One of the two problems."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.quantities: list[Quantity] = [{} for _ in range(problem.quantities)]
        for j, covariance in enumerate(problem.covariances):
            for quantity in np.unique(covariance.quantity):
                self.quantities[quantity][j] = covariance.only(covariance.quantity == quantity)
        self.variables: list[int] = []  # those paired so far, in the order of the given problem

    def signal(self, link: int) -> Quantity:
        return self.quantities[self.problem.levels + link]

    def interference(self, link: int) -> Quantity:
        return self.quantities[self.problem.level[link]]

    def share(self, link: int) -> int | None:
        """Return the place of a link's time share among the paired variables, if it has one."""
        share = self.problem.shares.get(int(self.problem.level[link]))
        return None if share is None else self.variables.index(share)

    def row(self, r: int) -> Quantity:
        return self.quantities[self.problem.first_row + r]

    def links(self) -> list[int]:
        """Return the links that matter."""
        return list(map(int, np.flatnonzero(~idle_links(self.problem))))

    def constraints(self) -> list[int]:
        """Return the constraints, without those that say only that a sum of rates is at least 0."""
        rows = self.problem.rows
        is_rate = self.problem.variables.functions.name == "rate"
        return [
            r
            for r in range(FIRST_CONSTRAINT, len(rows.constant))
            if self.row(r)
            or rows.constant[r] != 0
            or rows.arguments[r].any()
            or rows.values[r, ~is_rate].any()
        ]

    def coefficients(self, r: int) -> Array:
        """Return a row's constant and its coefficients on the paired variables."""
        rows = self.problem.rows
        parts = (
            [rows.constant[r]],
            rows.values[r, self.variables],
            rows.arguments[r, self.variables],
        )
        return np.concatenate(parts)

    def row_size(self, r: int) -> float:
        strengths = [terms.strength.sum() for terms in self.row(r).values()]
        return float(max([*abs(self.coefficients(r)), *strengths])) or 1.0


def _paired(stored: list[str], given: list[str]) -> list[int]:
    """Return for each given name the place of its partner among the stored ones."""
    if sorted(stored) != sorted(given):
        return list(range(len(stored)))
    places = defaultdict(list)
    for place, name in enumerate(stored):
        places[name].append(place)
    return [places[name].pop(0) for name in given]


def match(
    stored: dict[int, Hashable], given: dict[int, Hashable], same: Callable[[int, int], bool]
) -> tuple[dict[int, int], list[int], list[int]]:
    """Pair items that have equal keys and are the same.

    Returns the stored partner of each given item, and the stored and the given items left over.
    """
    unpaired = defaultdict(list)
    for item, key in stored.items():
        unpaired[key].append(item)
    partners = {}
    for item, key in given.items():
        partner = next((other for other in unpaired[key] if same(other, item)), None)
        if partner is not None:
            unpaired[key].remove(partner)
            partners[item] = partner
    stored_left = [item for items in unpaired.values() for item in items]
    return partners, stored_left, [item for item in given if item not in partners]


def _compare_uplinks(stored: Problem, given: Problem) -> None:
    antennas = stored.uplink.shape[1], given.uplink.shape[1]
    if antennas[0] != antennas[1]:
        if not all(antennas):
            raise Different("only one of the two is an uplink with MMSE receivers")
        raise Different("its array has {} antennas, and yours has {}".format(*antennas))
    for j in np.flatnonzero(~_same_but_for_phases(stored.uplink, given.uplink)):
        name = given.covariances[j].name
        raise Different(f"{name!r} has another channel or another noise at the array")


def _pair_links(stored: _Side, given: _Side) -> None:
    def keys(side: _Side) -> dict[int, Hashable]:
        return {t: (*side.signal(t), None, *side.interference(t)) for t in side.links()}

    def same(theirs: int, yours: int) -> bool:
        return not _link_difference(stored, theirs, given, yours)

    partners, stored_left, given_left = match(keys(stored), keys(given), same)
    if given_left:
        yours = given_left[0]
        name = f"sinr[{link_labels(given.problem)[yours]}]"
        for theirs in stored_left:
            if stored.signal(theirs).keys() == given.signal(yours).keys():
                raise Different(f"{name} has {_link_difference(stored, theirs, given, yours)}")
        raise Different(f"it lacks your {name}")
    if stored_left:
        raise Different(f"yours lacks its sinr[{link_labels(stored.problem)[stored_left[0]]}]")
    stored.variables += partners.values()
    given.variables += partners.keys()


def _link_difference(stored: _Side, theirs: int, given: _Side, yours: int) -> str:
    """Return what tells two links apart, or an empty text if they are the same."""
    constants = stored.problem.constant_signal[theirs], given.problem.constant_signal[yours]
    if not (close(*constants) and _same_quantity(stored.signal(theirs), given.signal(yours))):
        return "another channel or another noise"
    if not _same_quantity(stored.interference(theirs), given.interference(yours)):
        return "another interference"
    if stored.share(theirs) != given.share(yours):
        return "another time share"
    if not _same_variable(stored.problem, theirs, given.problem, yours):
        return "another floor, top or utility"
    return ""


def _pair_scalars(stored: _Side, given: _Side) -> None:
    their_names = stored.problem.variables.names[stored.problem.links :]
    your_names = given.problem.variables.names[given.problem.links :]
    if len(their_names) != len(your_names):
        raise Different(f"it has {len(their_names)} scalars, and yours has {len(your_names)}")
    for place, partner in enumerate(_paired(their_names, your_names)):
        theirs, yours = stored.problem.links + partner, given.problem.links + place
        if not _same_variable(stored.problem, theirs, given.problem, yours):
            raise Different(f"the range or the utility of {your_names[place]!r} differs")
        stored.variables.append(theirs)
        given.variables.append(yours)


def _compare_objectives(stored: _Side, given: _Side) -> None:
    theirs, yours = stored.problem, given.problem
    same = (
        (theirs.sense, theirs.ratio) == (yours.sense, yours.ratio)
        and close(theirs.offset, yours.offset)
        and _same_row(stored, OBJECTIVE, given, OBJECTIVE)
        and _same_row(stored, DENOMINATOR, given, DENOMINATOR)
    )
    if not same:
        raise Different("the objective differs, for example in its weights or its unit")


def _pair_rows(stored: _Side, given: _Side) -> tuple[Array, Array]:
    """Return the partner of each stored row, and the factor on its multipliers."""

    def keys(side: _Side) -> dict[int, Hashable]:
        equal = side.problem.rows.equal
        return {
            r: (equal[r], (side.coefficients(r) != 0).tobytes(), *side.row(r))
            for r in side.constraints()
        }

    def same(theirs: int, yours: int) -> bool:
        scale = given.row_size(yours) / stored.row_size(theirs)
        return _same_row(stored, theirs, given, yours, scale)

    partners, stored_left, given_left = match(keys(stored), keys(given), same)
    if given_left:
        their_rows, your_rows = stored.problem.rows, given.problem.rows
        name, constant = your_rows.names[given_left[0]], your_rows.constant[given_left[0]]
        for r in stored_left:
            if their_rows.names[r] == name and their_rows.constant[r] != constant:
                constants = f"{their_rows.constant[r]:.15g} there and {constant:.15g} in yours"
                raise Different(f"the constant of {name!r} is {constants}")
        raise Different(f"it lacks your constraint {name!r}, or has other numbers in it")
    if stored_left:
        raise Different(f"yours lacks its constraint {stored.problem.rows.names[stored_left[0]]!r}")
    rows = np.full(len(stored.problem.rows.constant), NO_PARTNER)
    rows[:FIRST_CONSTRAINT] = OBJECTIVE, DENOMINATOR
    factors = np.ones(len(rows))
    for yours, theirs in partners.items():
        rows[theirs] = yours
        factors[theirs] = stored.row_size(theirs) / given.row_size(yours)
    return rows, factors


def _same_variable(stored: Problem, theirs: int, given: Problem, yours: int) -> bool:
    a, b = stored.variables, given.variables
    return (
        _same_function(a.functions.of(np.array([theirs])), b.functions.of(np.array([yours])))
        and a.binary[theirs] == b.binary[yours]
        and close(a.floor[theirs], b.floor[yours])
        and close(a.top[theirs], b.top[yours])
    )


def _same_function(stored: Functions, given: Functions) -> bool:
    """Each holds one variable's function. Two tables are the same if they agree at all knots."""
    if stored.name[0] != given.name[0]:
        return False
    if given.name[0] != TABLE:
        return close(stored.parameter, given.parameter)
    theirs, yours = (each.tables[int(each.parameter[0])] for each in (stored, given))
    knots = np.append(theirs.knots, yours.knots)
    apart = abs(theirs.value(knots) - yours.value(knots)).max()
    return bool(apart <= TABLE_TOLERANCE * yours.heights[-1])


def _same_row(stored: _Side, theirs: int, given: _Side, yours: int, scale: float = 1.0) -> bool:
    """Whether the stored row, times the scale, is the given one."""
    same_numbers = close(scale * stored.coefficients(theirs), given.coefficients(yours))
    return same_numbers and _same_quantity(stored.row(theirs), given.row(yours), scale)


def _same_quantity(stored: Quantity, given: Quantity, scale: float = 1.0) -> bool:
    return stored.keys() == given.keys() and all(
        _same_terms(stored[j], given[j], scale) for j in given
    )


def _same_terms(stored: Covariance, given: Covariance, scale: float) -> bool:
    """Whether two sums of terms in one covariance are the same.

    Traces and gains, and each of them by sign, are compared apart. Otherwise a strong term of one
    sort could hide a change in a faint term of another.
    """
    stored = replace(stored, weight=scale * stored.weight)
    for sign in (1, -1):
        theirs = stored.only(np.sign(stored.weight) == sign)
        yours = given.only(np.sign(given.weight) == sign)
        if given.antennas == 1:  # a gain is a trace then
            same = close(theirs.strength.sum(), yours.strength.sum())
        else:
            same = close(theirs.weight @ theirs.is_trace, yours.weight @ yours.is_trace)
            same = same and _same_gains(_amplitudes(theirs), _amplitudes(yours))
        if not same:
            return False
    return True


def _amplitudes(terms: Covariance) -> Array:
    """Return [gain, antenna] the vectors of the terms that are no traces, with their weights in."""
    return (np.sqrt(abs(terms.weight))[:, None] * terms.vectors)[~terms.is_trace]


def _same_gains(stored: Array, given: Array) -> bool:
    """Whether two sets of [gain, antenna] vectors agree one by one, or factor the same matrix.

    They must be as many, because even a faint one can be a null or an interferer.
    """
    if len(stored) != len(given):
        return False
    if _same_but_for_phases(stored, given).all():
        return True
    norms = np.linalg.norm(given, axis=1)
    theirs, yours = np.split(few_columns(np.vstack([stored, given])), 2)
    matrices_differ = abs(theirs.conj().T @ theirs - yours.conj().T @ yours).max()
    # A faint vector hardly shows in the matrix, but it does in the matrix's square root.
    roots_differ = abs(_root(theirs) - _root(yours)).max()
    whole = np.linalg.norm(norms)
    return bool(
        matrices_differ <= TOLERANCE * whole**2
        and roots_differ <= min(AMPLITUDE_TOLERANCE * whole, FAINTEST_TOLERANCE * norms.min())
    )


def _same_but_for_phases(stored: Array, given: Array) -> Array:
    """Return for each pair of vectors [vector, antenna] whether they agree up to a phase."""
    norms = np.linalg.norm(given, axis=1, keepdims=True)
    phases = np.exp(1j * np.angle((stored.conj() * given).sum(1, keepdims=True)))
    return np.asarray((abs(phases * stored - given) <= TOLERANCE * norms).all(1))


def _root(vectors: Array) -> Array:
    """Return the square root of the vectors' Gram matrix."""
    _, values, directions = np.linalg.svd(vectors, full_matrices=False)
    return directions.conj().T * values @ directions


def close(stored: Array | float, given: Array | float) -> bool:
    return bool(np.isclose(stored, given, rtol=TOLERANCE, atol=0).all())
