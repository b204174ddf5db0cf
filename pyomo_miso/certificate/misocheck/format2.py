"""Read a certificate of format 2, which docs/certificates.md describes."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from .archive import Certificate, Digests, Field, digests, validated
from .bound import Search
from .carriers import CarrierSplits
from .functions import Functions
from .lagrangian import Multipliers, Subject
from .problem import Covariance, Problem, Rows, Variables, check_assumptions
from .rounding import Array, drop_tiny
from .sizes import NUMBERS_PER_OBJECT, need_room
from .solution import Solution
from .tables import Table
from .tree import Entries
from .verdict import need

PROBLEM = {
    "size": Field("i", "covariance"),
    "vectors": Field("c", "covariance term antenna"),
    "whole": Field("b", "covariance term"),
    "weights": Field("f", "covariance term"),
    "form": Field("i", "covariance term"),
    "level": Field("i", "link"),
    "steady": Field("f", "link"),
    "binary": Field("b", "variable"),
    "function": Field("U", "variable"),
    "parameter": Field("f", "variable"),
    "floor": Field("f", "variable", may_be_infinite=True),
    "top": Field("f", "variable", may_be_infinite=True),
    "values": Field("f", "row variable"),
    "arguments": Field("f", "row variable"),
    "constant": Field("f", "row"),
    "equal": Field("b", "row"),
    "ratio": Field("b"),
    "offset": Field("f"),
    "sense": Field("i"),
}
NAMES = {
    "names": Field("U", "covariance"),
    "variable_names": Field("U", "variable"),
    "row_names": Field("U", "row"),
}
CLAIM = {
    "beams": Field("c", "beam antenna column"),
    "scalars": Field("f", "scalar"),
    "value": Field("f", may_be_infinite=True),
    "bound": Field("f", may_be_infinite=True),
}
SEARCH = {
    "axes": Field("i", "variable_axis"),
    "upper": Field("f", "axis", may_be_infinite=True),
    "axis": Field("i", "entry"),
    "point": Field("f", "entry"),
    "proof": Field("i", "entry"),
    "multipliers": Field("f", "multiplier"),
    "starts": Field("i", "proof"),
    "covariance_carrier": Field("i", "covariance"),
    "level_carrier": Field("i", "level"),
    "split_prices": Field("f", "split row"),
    "split_lower": Field("f", "split level"),
    "split_upper": Field("f", "split level"),
}
FIELDS = PROBLEM | NAMES | CLAIM | SEARCH


def read(stored: Mapping[str, Array]) -> Certificate:
    arrays = validated(stored, FIELDS)
    return certificate_of(arrays, read_problem(arrays), digests(stored, PROBLEM), version=2)


def certificate_of(
    arrays: Mapping[str, Array], problem: Problem, of_problem: Digests, version: int
) -> Certificate:
    """Return the certificate that the validated arrays state about their problem."""
    need(len(arrays["level_carrier"]) == problem.levels, "a level has no link")
    return Certificate(
        problem=problem,
        solution=_solution(arrays, problem),
        value=float(arrays["value"]),
        bound=float(arrays["bound"]),
        scaled_search=partial(_search, arrays),
        digests=of_problem,
        version=version,
    )


def read_problem(
    arrays: Mapping[str, Array],
    tables: tuple[Table, ...] = (),
    shares: dict[int, int] | None = None,
) -> Problem:
    """Return the problem that the validated arrays state, with what format 3 adds to it."""
    need(arrays["vectors"].size > 0, "it has no covariance")
    parts = sum(len(arrays[name]) for name in ("size", "floor", "constant"))
    need_room(NUMBERS_PER_OBJECT * parts, "its covariances, variables and rows")
    problem = Problem(
        covariances=[_covariance(arrays, j) for j in range(len(arrays["size"]))],
        level=arrays["level"],
        constant_signal=arrays["steady"],
        variables=Variables(
            names=arrays["variable_names"].tolist(),
            functions=Functions(arrays["function"], arrays["parameter"], tables),
            floor=arrays["floor"],
            top=arrays["top"],
            binary=arrays["binary"],
        ),
        rows=Rows(
            names=arrays["row_names"].tolist(),
            constant=arrays["constant"],
            values=arrays["values"],
            arguments=arrays["arguments"],
            equal=arrays["equal"],
        ),
        ratio=bool(arrays["ratio"]),
        offset=float(arrays["offset"]),
        sense=int(arrays["sense"]),
        uplink=np.zeros((len(arrays["size"]), 0), dtype=complex),
        shares=shares or {},
    )
    check_assumptions(problem)
    return problem


def _covariance(arrays: Mapping[str, Array], j: int) -> Covariance:
    """The arrays are padded with terms that are zero, which are left out here."""
    antennas = arrays["size"][j]
    vectors = arrays["vectors"][j]
    is_trace = arrays["whole"][j]
    need(0 < antennas <= vectors.shape[1], "an antenna count is out of range")
    need(not (vectors[:, antennas:].any() or vectors[is_trace].any()), "a term is misshapen")
    padded = Covariance(
        name=str(arrays["names"][j]),
        quantity=arrays["form"][j],
        weight=arrays["weights"][j],
        is_trace=is_trace,
        vectors=vectors[:, :antennas],
    )
    return padded.only((padded.weight != 0) & (is_trace | vectors.any(1)))


def _solution(arrays: Mapping[str, Array], problem: Problem) -> Solution | None:
    if len(arrays["beams"]) == 0:
        return None
    scalars = len(problem.variables.floor) - problem.links
    need(len(arrays["scalars"]) == scalars, "the solution is misshapen")
    return Solution(own_antennas(arrays["beams"], problem), arrays["scalars"])


def own_antennas(beams: Array, problem: Problem) -> list[Array]:
    """Cut the padded [covariance, antenna, column] beams to each covariance's antennas.

    Tiny entries are read as zero, because their power would underflow.
    """
    need(len(beams) == len(problem.covariances), "the solution is misshapen")
    found = []
    for covariance, padded in zip(problem.covariances, beams, strict=True):
        need(padded[covariance.antennas :] == 0, "a beam has extra antennas")
        found.append(drop_tiny(padded[: covariance.antennas]))
    return found


def entries_of(axis: Array, point: Array, proof: Array) -> Entries:
    return Entries(axis, drop_tiny(point), proof)


def _search(arrays: Mapping[str, Array], factors: Array) -> Search:
    """Any splits and multipliers give a true bound, so tiny ones may be rounded to zero."""
    stored = partial(_stored_numbers, arrays["multipliers"], arrays["starts"], factors)

    def multipliers(subject: Subject, proofs: Array) -> list[Multipliers]:
        problem = subject.problem
        numbers = stored(proofs, problem.quantities)
        return [Multipliers(*np.split(numbers, [problem.levels, problem.first_row], axis=1))]

    return Search(
        axes=arrays["axes"],
        root=drop_tiny(arrays["upper"]),
        entries=entries_of(arrays["axis"], arrays["point"], arrays["proof"]),
        splits=CarrierSplits(
            covariance_carrier=arrays["covariance_carrier"],
            level_carrier=arrays["level_carrier"],
            prices=drop_tiny(arrays["split_prices"] * factors),
            lower=drop_tiny(arrays["split_lower"]),
            upper=drop_tiny(arrays["split_upper"]),
        ),
        multipliers=multipliers,
        stored=stored,
    )


def _stored_numbers(
    numbers: Array, starts: Array, factors: Array, proofs: Array, count: int
) -> Array:
    """Return [proof, count] the first numbers of each of these proofs.

    Each kind of leaf has the multipliers of the rows last, which get the `factors`.
    """
    need((proofs >= 0) & (proofs < len(starts)), "a leaf has no multipliers")
    first = starts[proofs]
    need((first >= 0) & (first + count <= len(numbers)), "a leaf has no multipliers")
    padded = np.append(np.ones(count), factors)[-count:]
    return drop_tiny(numbers[first[:, None] + np.arange(count)] * padded)
