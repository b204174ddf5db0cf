"""Read a certificate of format 5, which docs/certificates.md describes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..archive import Digests, Field, digests, validated
from ..format2 import entries_of
from ..functions import Functions
from ..rounding import Array, drop_tiny
from ..verdict import need
from .bound import Search
from .problem import Point, Problem, check_assumptions

PROBLEM = {
    "paths": Field("c", "path user antenna"),
    "levels": Field("i"),
    "switch": Field("i", "antenna"),
    "rows": Field("f", "row switch"),
    "limits": Field("f", "row"),
    "stream": Field("i", "user"),
    "floor": Field("f", "user"),
    "term": Field("i", "user"),
    "scale": Field("f", "user"),
    "exponent": Field("f", "user"),
    "function": Field("U", "reward"),
    "parameter": Field("f", "reward"),
    "weight": Field("f", "reward"),
    "top": Field("f", "reward", may_be_infinite=True),
    "budget": Field("f", may_be_infinite=True),
    "price": Field("f"),
    "constant": Field("f"),
    "sense": Field("i"),
}
NAMES = {"names": Field("U", "user")}
CLAIM = {
    "beams": Field("c", "solution antenna stream"),
    "choice": Field("f", "solution part"),
    "value": Field("f", may_be_infinite=True),
    "bound": Field("f", may_be_infinite=True),
}
SEARCH = {
    "upper": Field("f", "axis"),
    "axis": Field("i", "entry"),
    "point": Field("f", "entry"),
    "proof": Field("i", "entry"),
    "weights": Field("c", "proof user stream"),
    "shares": Field("f", "proof path"),
    "centres": Field("c", "proof element"),
    "prices": Field("f", "proof row"),
    "lifts": Field("f", "proof user"),
    "power_price": Field("f", "proof"),
}
FIELDS = PROBLEM | NAMES | CLAIM | SEARCH


@dataclass(frozen=True)
class Certificate:
    """What a file says. The value and the bound are in the model's own sense."""

    problem: Problem
    solution: Point | None
    value: float
    bound: float
    search: Search
    digests: Digests


def read(stored: Mapping[str, Array]) -> Certificate:
    arrays = validated(stored, FIELDS)
    problem = read_problem(arrays)
    need(arrays["weights"].shape[1:] == problem.wants.shape, "the multipliers are misshapen")
    need(arrays["centres"].shape[1] == problem.elements, "the multipliers are misshapen")
    need(
        arrays["choice"].shape[1] == problem.elements + problem.switches,
        "the solution is misshapen",
    )
    need(len(arrays["beams"]) <= 1, "it has several solutions")
    solution = None
    if len(arrays["beams"]):
        solution = Point(drop_tiny(arrays["beams"][0]), arrays["choice"][0])
    # Any splits and multipliers give a true bound, so tiny ones may be rounded to zero.
    search = Search(
        root=arrays["upper"],
        entries=entries_of(arrays["axis"], arrays["point"], arrays["proof"]),
        weights=drop_tiny(arrays["weights"]),
        shares=arrays["shares"],
        centres=drop_tiny(arrays["centres"]),
        prices=drop_tiny(arrays["prices"]),
        lifts=drop_tiny(arrays["lifts"]),
        power_price=arrays["power_price"],
        origins=np.zeros(len(problem.stream)),
    )
    value, bound = float(arrays["value"]), float(arrays["bound"])
    return Certificate(problem, solution, value, bound, search, digests(stored, PROBLEM))


def read_problem(arrays: Mapping[str, Array]) -> Problem:
    """Return the problem that the validated arrays state."""
    problem = Problem(
        paths=arrays["paths"],
        phase_levels=int(arrays["levels"]),
        switch=arrays["switch"],
        rows=arrays["rows"],
        limits=arrays["limits"],
        names=arrays["names"].tolist(),
        stream=arrays["stream"],
        floor=arrays["floor"],
        reward=arrays["term"],
        scale=arrays["scale"],
        exponent=arrays["exponent"],
        functions=Functions(arrays["function"], arrays["parameter"]),
        weight=arrays["weight"],
        top=arrays["top"],
        budget=float(arrays["budget"]),
        price=float(arrays["price"]),
        constant=float(arrays["constant"]),
        sense=int(arrays["sense"]),
    )
    check_assumptions(problem)
    return problem
