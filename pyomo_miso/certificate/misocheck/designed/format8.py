"""Read a certificate of format 8, which docs/certificates.md describes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..archive import Digests, Field, digests, validated
from ..format2 import entries_of
from ..functions import Functions
from ..rounding import Array, drop_tiny
from ..sizes import NUMBERS_PER_OBJECT, need_room
from ..verdict import need
from .panels import Panel
from .problem import Problem, Rows, check_assumptions
from .search import Groups, Search
from .solution import Point

PROBLEM = {
    "paths": Field("c", "path site receiver antenna"),
    "panel_kind": Field("U", "panel"),
    "panel_count": Field("i", "panel"),
    "panel_width": Field("i", "panel"),
    "panel_levels": Field("i", "panel"),
    "switch": Field("i", "site antenna"),
    "switch_rows": Field("f", "switch_row switch"),
    "switch_limits": Field("f", "switch_row"),
    "chains": Field("i"),
    "chain_levels": Field("i"),
    "site": Field("i", "stream"),
    "stream": Field("i", "user"),
    "floor": Field("f", "user"),
    "term": Field("i", "user"),
    "scale": Field("f", "user"),
    "exponent": Field("f", "user"),
    "function": Field("U", "reward"),
    "parameter": Field("f", "reward"),
    "weight": Field("f", "reward"),
    "top": Field("f", "reward", may_be_infinite=True),
    "on_antennas": Field("f", "row stream antenna"),
    "probes": Field("c", "probe antenna"),
    "on_probes": Field("f", "row stream probe"),
    "on_listeners": Field("f", "row stream listener"),
    "on_switches": Field("f", "row switch"),
    "limit": Field("f", "row"),
    "equation": Field("b", "row"),
    "constant": Field("f"),
    "sense": Field("i"),
}
NAMES = {"names": Field("U", "user"), "row_names": Field("U", "row")}
CLAIM = {
    "beams": Field("c", "solution input stream"),
    "choice": Field("c", "solution part"),
    "value": Field("f", may_be_infinite=True),
    "bound": Field("f", may_be_infinite=True),
}
SEARCH = {
    "budget": Field("f", "stream row"),
    "upper": Field("f", "axis"),
    "axis": Field("i", "entry"),
    "point": Field("f", "entry"),
    "proof": Field("i", "entry"),
    "weights": Field("c", "proof receiver stream"),
    "multipliers": Field("f", "proof row"),
    "shares": Field("f", "proof share"),
    "centres": Field("c", "proof centre"),
    "ranks": Field("i", "connected pair"),
    "symmetrised": Field("i", "connected"),
    "bases": Field("c", "base"),
    "group_prices": Field("c", "proof group_price"),
    "prices": Field("f", "proof price"),
    "lifts": Field("f", "proof lift"),
}
FIELDS = PROBLEM | NAMES | CLAIM | SEARCH
_MISSHAPEN = "the multipliers are misshapen"


@dataclass(frozen=True)
class Certificate:
    """What a file says. The value and the bound are in the model's own sense."""

    problem: Problem
    solution: Point | None
    value: float
    bound: float
    search: Search
    digests: Digests
    may_lack_limits: bool = False  # whether its writer left out limits that it could not state


def read(stored: Mapping[str, Array]) -> Certificate:
    arrays = validated(stored, FIELDS)
    return certificate_of(read_problem(arrays), arrays, digests(stored, PROBLEM))


def read_problem(arrays: Mapping[str, Array]) -> Problem:
    """Return the problem that the validated arrays state."""
    need_room(NUMBERS_PER_OBJECT * len(arrays["panel_kind"]), "its surfaces")
    of_panels = (arrays[f"panel_{name}"].tolist() for name in ("kind", "count", "width", "levels"))
    problem = Problem(
        paths=arrays["paths"],
        panels=tuple(map(Panel, *of_panels)),
        switch=arrays["switch"],
        switch_rows=arrays["switch_rows"],
        switch_limits=arrays["switch_limits"],
        chains=int(arrays["chains"]),
        chain_levels=int(arrays["chain_levels"]),
        site=arrays["site"],
        names=arrays["names"].tolist(),
        stream=arrays["stream"],
        floor=arrays["floor"],
        reward=arrays["term"],
        scale=arrays["scale"],
        exponent=arrays["exponent"],
        functions=Functions(arrays["function"], arrays["parameter"]),
        weight=arrays["weight"],
        top=arrays["top"],
        rows=Rows(
            names=arrays["row_names"].tolist(),
            on_antennas=arrays["on_antennas"],
            probes=arrays["probes"],
            on_probes=arrays["on_probes"],
            on_listeners=arrays["on_listeners"],
            on_switches=arrays["on_switches"],
            limit=arrays["limit"],
            is_equation=arrays["equation"],
        ),
        constant=float(arrays["constant"]),
        sense=int(arrays["sense"]),
    )
    check_assumptions(problem)
    return problem


def certificate_of(problem: Problem, arrays: Mapping[str, Array], found: Digests) -> Certificate:
    """Return what the validated arrays say of their problem."""
    need(len(arrays["beams"]) <= 1, "it has several solutions")
    solution = None
    if len(arrays["beams"]):
        solution = Point(drop_tiny(arrays["beams"][0]), arrays["choice"][0])
    for name, width in _widths(problem).items():
        need(arrays[name].shape[1] == width, _MISSHAPEN)
    # Any splits and multipliers give a true bound, so tiny ones may be rounded to zero.
    search = Search(
        root=arrays["upper"],
        entries=entries_of(arrays["axis"], arrays["point"], arrays["proof"]),
        origins=np.zeros(problem.users),
        budget=arrays["budget"],
        weights=drop_tiny(arrays["weights"]),
        multipliers=arrays["multipliers"],
        shares=arrays["shares"],
        centres=drop_tiny(arrays["centres"]),
        groups=_groups(problem, arrays),
        prices=drop_tiny(arrays["prices"]),
        lifts=drop_tiny(arrays["lifts"]),
    )
    value, bound = float(arrays["value"]), float(arrays["bound"])
    return Certificate(problem, solution, value, bound, search, found)


def _widths(problem: Problem) -> dict[str, int]:
    """Return the arrays that the design uses, with the numbers that each has for one proof."""
    if problem.panels:
        panels = problem.separate_panels
        centres = sum(panel.sides * panel.count for panel in panels)
        return {"shares": 1 + sum(panel.count for panel in panels), "centres": centres}
    return {"prices": len(problem.switch_limits)} if problem.switches else {"lifts": problem.users}


def _groups(problem: Problem, arrays: Mapping[str, Array]) -> tuple[Groups, ...]:
    panels = [panel for panel in problem.panels if panel.is_connected]
    need(arrays["ranks"].shape == (len(panels), 2), _MISSHAPEN)
    bases, prices = drop_tiny(arrays["bases"]), arrays["group_prices"]
    groups = []
    for panel, ranks, flag in zip(panels, arrays["ranks"], arrays["symmetrised"], strict=True):
        need((ranks >= 0) & (ranks <= panel.width), _MISSHAPEN)
        left, bases = _taken(bases, panel.count, panel.width, ranks[0])
        right, bases = _taken(bases, panel.count, panel.width, ranks[1])
        left_prices, prices = _taken(prices, panel.count, ranks[0], ranks[0])
        right_prices, prices = _taken(prices, panel.count, ranks[1], ranks[1])
        groups.append(Groups(bool(flag), left, right, left_prices, right_prices))
    return tuple(groups)


def _taken(numbers: Array, *shape: int) -> tuple[Array, Array]:
    """Return the first of some numbers [..., number] in this shape, and the others."""
    count = int(np.prod(shape))
    need(numbers.shape[-1] >= count, _MISSHAPEN)
    return numbers[..., :count].reshape(*numbers.shape[:-1], *shape), numbers[..., count:]
