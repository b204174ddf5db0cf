"""Read a certificate of format 7, which docs/certificates.md describes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..archive import Digests, Field, digests, validated
from ..format2 import entries_of
from ..problem import FIRST_CONSTRAINT, OBJECTIVE
from ..rounding import Array, drop_tiny
from ..verdict import need
from .bound import Search
from .levels import Proofs
from .problem import Problem, adjoint, check_assumptions

PROBLEM = {
    "channels": Field("c", "site user receive antenna"),
    "site": Field("i", "user"),
    "streams": Field("i", "user"),
    "constant": Field("f", "row"),
    "rates": Field("f", "row user"),
    "traces": Field("f", "site row"),
    "weights": Field("f", "site row term"),
    "vectors": Field("c", "site term antenna"),
    "sense": Field("i"),
}
NAMES = {"names": Field("U", "user"), "row_names": Field("U", "row")}
CLAIM = {
    "precoders": Field("c", "solution user antenna stream"),
    "value": Field("f", may_be_infinite=True),
    "bound": Field("f", may_be_infinite=True),
}
SEARCH = {
    "budget": Field("f", "row"),
    "upper": Field("f", "axis"),
    "poles": Field("f", "user angle"),
    "axis": Field("i", "entry"),
    "point": Field("f", "entry"),
    "proof": Field("i", "entry"),
    "multipliers": Field("f", "proof row"),
    "level_prices": Field("c", "proof user receive receive"),
    "signal_prices": Field("c", "proof user receive receive"),
    "slopes": Field("f", "proof user corner"),
    "numbers": Field("f", "number"),
}
FIELDS = PROBLEM | NAMES | CLAIM | SEARCH


@dataclass(frozen=True)
class Certificate:
    """What a file says. The value and the bound are in the model's own sense."""

    problem: Problem
    solution: Array | None  # [user, antenna, stream]
    value: float
    bound: float
    search: Search
    digests: Digests


def read(stored: Mapping[str, Array]) -> Certificate:
    arrays = validated(stored, FIELDS)
    problem = read_problem(arrays)
    need(len(arrays["precoders"]) <= 1, "it has several solutions")
    solution = drop_tiny(arrays["precoders"][0]) if len(arrays["precoders"]) else None
    entries = entries_of(arrays["axis"], arrays["point"], arrays["proof"])
    budget, numbers = drop_tiny(arrays["budget"]), drop_tiny(arrays["numbers"])
    search = Search(budget, arrays["upper"], entries, _proofs(arrays), numbers)
    value, bound = float(arrays["value"]), float(arrays["bound"])
    return Certificate(problem, solution, value, bound, search, digests(stored, PROBLEM))


def read_problem(arrays: Mapping[str, Array]) -> Problem:
    """Return the problem that the validated arrays state."""
    problem = Problem(
        **{name: arrays[name] for name in PROBLEM if name != "sense"},  # type: ignore[arg-type]
        names=arrays["names"].tolist(),
        row_names=arrays["row_names"].tolist(),
        sense=int(arrays["sense"]),
    )
    check_assumptions(problem)
    return problem


def _proofs(arrays: Mapping[str, Array]) -> Proofs:
    """Any prices give a true bound, so they are mended here to be what the lemmas need."""
    need(arrays["poles"].shape[1] == 2, "'poles' is misshapen")
    need(arrays["slopes"].shape[2] == 5, "'slopes' is misshapen")
    multipliers = drop_tiny(arrays["multipliers"])
    multipliers[:, OBJECTIVE] = 1.0
    multipliers[:, FIRST_CONSTRAINT:] = np.maximum(multipliers[:, FIRST_CONSTRAINT:], 0.0)
    level, signal = (
        drop_tiny((arrays[name] + adjoint(arrays[name])) / 2)
        for name in ("level_prices", "signal_prices")
    )
    slopes = np.maximum(drop_tiny(arrays["slopes"]), 0.0)
    return Proofs(multipliers, level, signal, slopes, arrays["poles"])
