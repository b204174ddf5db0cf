"""Read a certificate of format 1: a fair utility of the users' rates, under power limits.

It is restated in the terms of format 2, and then checked by the same lemmas. So a reviewer has to
trust only `_problem` and what that calls. A mistake in the rest could only reject a true claim.

Stream j has covariance j, level j and link j. After the objective and its denominator, the rows are

    the limits,
    rate_k >= floor_k for each user k,
    rate_k >= x_k for each user if alpha > 0, with scalars x_k whose utilities are the objective.

For the max-min rate, alpha is infinite and all users share one scalar.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from .archive import Certificate, Field, digests, validated
from .bound import Search
from .carriers import CarrierSplits
from .format2 import entries_of, own_antennas
from .functions import Functions
from .lagrangian import Multipliers, Subject
from .problem import (
    FIRST_CONSTRAINT,
    OBJECTIVE,
    Covariance,
    Problem,
    Rows,
    Variables,
    check_assumptions,
)
from .rounding import EPS, TINY, Array, drop_tiny
from .sizes import need_room
from .solution import Solution, sinrs
from .verdict import Rejected, need

PROBLEM = {
    "channel": Field("c", "stream stream antenna"),
    "size": Field("i", "stream"),
    "limits": Field("c", "limit stream antenna antenna"),
    "budgets": Field("f", "limit"),
    "user": Field("i", "stream"),
    "share": Field("f", "stream"),
    "weights": Field("f", "user"),
    "floors": Field("f", "user"),
    "alpha": Field("f", may_be_infinite=True),
    "offset": Field("f"),
    "sense": Field("i"),
}
REST = {
    "names": Field("U", "stream"),
    "beams": Field("c", "beam antenna"),
    "value": Field("f", may_be_infinite=True),
    "bound": Field("f", may_be_infinite=True),
    "lower": Field("f", "stream"),
    "upper": Field("f", "stream"),
    "axis": Field("i", "entry"),
    "point": Field("f", "entry"),
    "proof": Field("i", "entry"),
    "level_prices": Field("f", "proof stream"),
    "limit_prices": Field("f", "proof limit"),
    "rate_weights": Field("f", "proof user"),
    "carrier": Field("i", "stream"),
    "split_prices": Field("f", "split limit"),
    "split_lower": Field("f", "split stream"),
    "split_upper": Field("f", "split stream"),
}
FIELDS = PROBLEM | REST
Arrays = Mapping[str, Array]

_WIDEST_SPECTRUM = 1e6
"""A matrix with a budget of zero and a wider spectrum than this does not fix its null space."""
_HIGHEST_RATE = 200.0
"""In nats. A higher floor is left to its row, because its SINR is too large to compute with."""


def read(stored: Arrays) -> Certificate:
    arrays = validated(stored, FIELDS)
    for name in ("budgets", "weights", "floors", "alpha", "limit_prices", "rate_weights", "user"):
        need(arrays[name] >= 0, f"'{name}' is negative")
    need(arrays["channel"].size > 0, "it has no stream")
    need((arrays["user"] < len(arrays["weights"])) & (arrays["share"] > 0), "a rate is malformed")
    need(arrays["lower"] == 0, "the root box does not hold every feasible point")
    users, streams = len(arrays["weights"]), len(arrays["user"])
    rows = FIRST_CONSTRAINT + len(arrays["budgets"]) + 2 * users
    need_room(rows * max(streams + users, len(arrays["split_prices"])), "its rows")
    problem = _problem(arrays)
    check_assumptions(problem)
    return Certificate(
        problem=problem,
        solution=_solution(arrays, problem),
        value=float(arrays["value"]),
        bound=float(arrays["bound"]),
        scaled_search=partial(_search, arrays, problem),
        digests=digests(stored, PROBLEM),
        version=1,
    )


def _problem(arrays: Arrays) -> Problem:
    streams = len(arrays["user"])
    variables = _variables(arrays)
    return Problem(
        covariances=[_covariance(arrays, j) for j in range(streams)],
        level=np.arange(streams),
        constant_signal=np.zeros(streams),
        variables=variables,
        rows=_rows(arrays, len(variables.floor)),
        ratio=False,
        offset=0.0,
        sense=int(arrays["sense"]),
        uplink=np.zeros((streams, 0), dtype=complex),
    )


def _shares(arrays: Arrays) -> Array:
    """Return [user, stream] the factor of each stream's ln(1 + SINR) in each user's rate."""
    users = np.arange(len(arrays["weights"]))
    return (users[:, None] == arrays["user"]) * arrays["share"]


def _variables(arrays: Arrays) -> Variables:
    user, floors, alpha = arrays["user"], arrays["floors"], float(arrays["alpha"])
    only_stream = np.bincount(user)[user] == 1  # then the user's floor is a least SINR
    sinr_floors = np.expm1(np.minimum(floors[user] / arrays["share"], _HIGHEST_RATE)) * only_stream
    scalars: list[tuple[str, str, float, float]] = []  # name, function, parameter and floor
    if alpha == np.inf:
        scalars = [("the smallest rate", "sinr", 0.0, 0.0)]
    elif alpha > 0:
        scalars = [(f"rate {k}", "utility", alpha, floor) for k, floor in enumerate(floors)]
    links = [(f"rate {k}", "rate", 0.0, floor) for k, floor in zip(user, sinr_floors, strict=True)]
    names, functions, parameters, all_floors = zip(*links, *scalars, strict=True)
    return Variables(
        names=list(names),
        functions=Functions(np.array(functions), np.array(parameters)),
        floor=np.array(all_floors),
        top=np.full(len(names), np.inf),
        binary=np.zeros(len(names), dtype=bool),
    )


def _rows(arrays: Arrays, variables: int) -> Rows:
    shares, alpha = _shares(arrays), float(arrays["alpha"])
    users, streams = shares.shape
    names = ["the objective", "its denominator"]
    names += [f"power limit {d}" for d in range(len(arrays["budgets"]))]
    floor_rows = len(names) + np.arange(users)
    names += [f"the rate floor of user {k}" for k in range(users)]
    constant = np.concatenate([[arrays["offset"], 1.0], arrays["budgets"], -arrays["floors"]])
    if alpha > 0:
        names += [f"the rate of user {k}" for k in range(users)]
        constant = np.append(constant, np.zeros(users))

    values = np.zeros((len(names), variables))
    arguments = np.zeros((len(names), variables))
    values[floor_rows, :streams] = shares
    if alpha == 0:
        values[OBJECTIVE] = arrays["weights"] @ shares
    else:
        values[floor_rows + users, :streams] = shares
    if alpha == np.inf:
        arguments[floor_rows + users, streams] = -1.0
        arguments[OBJECTIVE, streams] = 1.0
    elif alpha > 0:
        arguments[floor_rows + users, streams:] = -np.eye(users)
        values[OBJECTIVE, streams:] = arrays["weights"]
    return Rows(names, constant, values, arguments, equal=np.zeros(len(names), dtype=bool))


def _covariance(arrays: Arrays, j: int) -> Covariance:
    streams, antennas = len(arrays["size"]), arrays["size"][j]
    need(0 < antennas <= arrays["channel"].shape[2], "an antenna count is out of range")
    terms: list[
        tuple[int, float, Array]
    ] = []  # quantity, weight, and a vector or zeros for a trace
    for receiver, channel in enumerate(arrays["channel"][j, :, :antennas]):
        if channel.any():
            terms.append((streams + j if receiver == j else receiver, 1.0, channel))
    for d, budget in enumerate(arrays["budgets"]):
        quantity = 2 * streams + FIRST_CONSTRAINT + d
        matrix = arrays["limits"][d, j, :antennas, :antennas]
        terms += [(quantity, -weight, vector) for weight, vector in _factored(matrix, budget)]
    vectors = np.array([vector for _, _, vector in terms], dtype=complex).reshape(-1, antennas)
    return Covariance(
        name=str(arrays["names"][j]),
        quantity=np.array([quantity for quantity, _, _ in terms], dtype=int),
        weight=np.array([weight for _, weight, _ in terms]),
        is_trace=np.count_nonzero(vectors, axis=1) == 0,
        vectors=vectors,
    )


def _factored(matrix: Array, budget: float) -> list[tuple[float, Array]]:
    """Return a limit's matrix as weights and vectors. Eigenvalues within rounding count as zero."""
    need(matrix == matrix.conj().T, "a limit is not Hermitian")
    size, corner = len(matrix), matrix[0, 0].real
    if corner > 0 and (matrix == corner * np.eye(size)).all():
        return [(corner, np.zeros(size))]
    values, vectors = np.linalg.eigh(matrix)
    rounding = 2 * (4 + size) * EPS * values[-1]
    diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
    if diagonal:  # its eigenvalues are exact
        rounding = 0.0
    need(values >= -rounding, "a limit is not PSD")
    kept = values > rounding
    if budget == 0 and not diagonal:
        need(values[kept] * _WIDEST_SPECTRUM >= values[-1], "a null space is not well defined")
    return list(zip(values[kept], vectors.conj().T[kept], strict=True))


def _solution(arrays: Arrays, problem: Problem) -> Solution | None:
    if len(arrays["beams"]) == 0:
        return None
    beams = own_antennas(arrays["beams"][..., None], problem)
    rates = _shares(arrays) @ np.log1p(sinrs(problem, Solution(beams, np.zeros(0))))
    if arrays["alpha"] == 0:
        return Solution(beams, np.zeros(0))
    if arrays["alpha"] == np.inf:
        return Solution(beams, rates.min(keepdims=True))
    return Solution(beams, np.maximum(rates, arrays["floors"]))


def _search(arrays: Arrays, problem: Problem, factors: Array) -> Search:
    carrier = arrays["carrier"]
    prices = drop_tiny(_on_limits(arrays, problem, arrays["split_prices"]) * factors)
    prices[:, OBJECTIVE] = 1.0

    def no_other_kinds(proofs: Array, count: int) -> Array:
        raise Rejected("format 1 has no leaf of this kind")

    return Search(
        axes=np.zeros(0, dtype=int),
        root=drop_tiny(arrays["upper"]),
        entries=entries_of(_axes_within_carriers(arrays), arrays["point"], arrays["proof"]),
        splits=CarrierSplits(
            covariance_carrier=carrier,
            level_carrier=carrier,
            prices=prices,
            lower=drop_tiny(arrays["split_lower"]),
            upper=drop_tiny(arrays["split_upper"]),
        ),
        multipliers=partial(_multipliers, arrays, factors),
        stored=no_other_kinds,
    )


def _axes_within_carriers(arrays: Arrays) -> Array:
    """Format 1 numbers the axes of a carrier's tree by stream, and format 2 within the carrier."""
    axis, carrier = arrays["axis"].copy(), arrays["carrier"]
    need(axis < len(carrier), "a split lies outside its box")
    place = np.tril(carrier[:, None] == carrier, -1).sum(1)
    open_subtrees = len(arrays["split_prices"]) * len(np.unique(carrier))
    for entry in range(len(axis)):
        if open_subtrees == 0:
            break
        if axis[entry] >= 0:
            axis[entry] = place[axis[entry]]
        open_subtrees += 1 if axis[entry] >= 0 else -1
    return axis


def _on_limits(arrays: Arrays, problem: Problem, prices: Array) -> Array:
    """Return [..., row] multipliers from prices on the limits whose budgets are scaled to 1."""
    budgeted = np.flatnonzero(arrays["budgets"] > 0)
    on_rows = np.zeros((len(prices), len(problem.rows.constant)))
    on_rows[:, FIRST_CONSTRAINT + budgeted] = prices[:, budgeted] / arrays["budgets"][budgeted]
    return drop_tiny(on_rows)


def _multipliers(
    arrays: Arrays, factors: Array, subject: Subject, proofs: Array
) -> list[Multipliers]:
    """A leaf bounds a weighted sum of rates. That bounds the objective, or rules out the floors."""
    need((proofs >= 0) & (proofs < len(arrays["level_prices"])), "a leaf has no multipliers")
    on_levels = drop_tiny(arrays["level_prices"][proofs][:, subject.levels])
    on_limits = _on_limits(arrays, subject.problem, arrays["limit_prices"][proofs])
    on_rates = drop_tiny(arrays["rate_weights"][proofs])
    users = len(arrays["weights"])
    floor_rows = FIRST_CONSTRAINT + len(arrays["budgets"]) + np.arange(users)

    for_objective = on_limits.copy()
    for_floors = on_limits.copy()
    for_floors[:, floor_rows] = on_rates
    if arrays["alpha"] == 0:
        for_objective[:, floor_rows] = np.maximum(on_rates - arrays["weights"], 0.0)
    elif arrays["alpha"] < np.inf:
        for_objective[:, floor_rows + users] = on_rates
    else:  # a point that reaches the claim gives each user that rate, or else its higher floor
        by_claim = arrays["floors"] < subject.region.floor[-1]
        for_floors[:, floor_rows] = on_rates * ~by_claim
        for_floors[:, floor_rows + users] = on_rates * by_claim
    for_objective = subject.row_prices + drop_tiny(for_objective * factors) * subject.usable
    for_floors = drop_tiny(for_floors * factors) * subject.usable
    if arrays["alpha"] == 0:  # a sum with lower weights than the objective's does not bound that
        present = arrays["user"][subject.levels]
        too_low = (on_rates < arrays["weights"])[:, present].any(1)
        for_objective[too_low] = for_floors[too_low]
    return [
        Multipliers(on_levels, _signal_prices(subject, on_levels, on_rows), on_rows)
        for on_rows in (for_objective, for_floors)
    ]


def _signal_prices(subject: Subject, on_levels: Array, on_rows: Array) -> Array:
    """Return the highest m that keep each Z = B - m h^H h semidefinite: 1 / (h B^-1 h^H)."""
    problem = subject.problem
    prices = np.zeros((len(on_levels), problem.links))
    factor_of_quantity = np.hstack([on_levels, prices, -on_rows])
    for j, reduced in enumerate(subject.region.covariances):
        covariance = reduced.covariance
        factors = factor_of_quantity[:, covariance.quantity]
        for channel in covariance.vectors[covariance.quantity == problem.levels + j]:
            values, vectors = np.linalg.eigh(covariance.matrix(factors))
            ridge = abs(factors) @ reduced.error + TINY
            costs = np.maximum(values, 0.0) + ridge[:, None]
            prices[:, j] = 1 / ((abs(channel @ vectors) ** 2 / costs).sum(1) + TINY)
    return drop_tiny(prices)
