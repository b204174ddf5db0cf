"""Read a certificate of format 5, which docs/certificates.md describes, as one of format 8.

It has one site, at most one surface, and only a price and a limit on the total power.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..archive import Field, digests, validated
from ..rounding import TINY, Array
from ..sizes import need_room
from ..verdict import need
from . import format8
from .format8 import Certificate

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


def read(stored: Mapping[str, Array]) -> Certificate:
    old = validated(stored, FIELDS)
    new = old | _problem(old)
    problem = format8.read_problem(new)
    need(problem.wants.any(0), "a stream has no user")
    is_multicast = len(problem.followers) > 0 and not (problem.panels or problem.switches)
    new |= _search(old, is_multicast) | {"choice": _choice(old)}
    certificate = format8.certificate_of(problem, new, digests(stored, PROBLEM))
    return replace(certificate, may_lack_limits=True)


def _problem(old: Mapping[str, Array]) -> dict[str, Array]:
    elements, users, antennas = len(old["paths"]) - 1, *old["paths"].shape[1:]
    budget, price, streams = float(old["budget"]), float(old["price"]), old["beams"].shape[2]
    need(budget >= 0, "the budget is negative")
    need(price >= 0, "the price of the power is negative")
    if len(old["weight"]):
        need(price == 0 and budget < np.inf, "rewards need a budget and no price")
    need_room(3 * streams * max(antennas, users), "its rows")
    rows, panels = 2 + (budget < np.inf), int(elements > 0)
    return {
        "paths": old["paths"][:, None],
        "panel_kind": np.full(panels, "elements"),
        "panel_count": np.full(panels, elements),
        "panel_width": np.full(panels, 1),
        "panel_levels": np.full(panels, old["levels"]),
        "switch": old["switch"][None],
        "switch_rows": old["rows"],
        "switch_limits": old["limits"],
        "chains": np.array(0),
        "chain_levels": np.array(0),
        "site": np.zeros(streams, dtype=int),
        "row_names": np.array(["cost", "denominator", "power"][:rows]),
        "on_antennas": np.multiply.outer([price, 0.0, 1.0][:rows], np.ones((streams, antennas))),
        "probes": np.zeros((0, antennas), dtype=complex),
        "on_probes": np.zeros((rows, streams, 0)),
        "on_listeners": np.zeros((rows, streams, 0)),
        "on_switches": np.zeros((rows, old["rows"].shape[1])),
        "limit": np.array([0.0, -1.0, budget][:rows]),
        "equation": np.zeros(rows, dtype=bool),
    }


def _choice(old: Mapping[str, Array]) -> Array:
    """A surface's phases are stored in turns, or as the numbers of their levels."""
    choice, levels = old["choice"], int(old["levels"])
    if len(old["paths"]) == 1:
        return np.asarray(choice + 0j)
    need((choice >= 0) & (choice <= (levels or 1)), "a phase is out of range")
    need(not levels or (choice == choice.round()).all(), "a phase is on no phase level")
    return np.asarray(np.exp(2j * np.pi * choice / (levels or 1)))


def _search(old: Mapping[str, Array], is_multicast: bool) -> dict[str, Array]:
    """The stored multipliers belong to the price `power_price` in multicast, and otherwise to 1.

    That becomes the multiplier of the limit, unless the claim is one on the cost of the power.
    """
    budget, price = float(old["budget"]), float(old["price"])
    ones = np.ones(len(old["weights"]))
    own = np.maximum(old["power_price"], TINY) if is_multicast else ones
    claim = float(old["sense"] * old["bound"])
    is_on_cost = price > 0 and claim >= float(old["constant"]) - price * budget
    factor = price / own if is_on_cost else ones
    rows = 2 + (budget < np.inf)
    multipliers = np.column_stack([is_on_cost * ones, 0 * ones, (not is_on_cost) * own])
    return {
        "budget": np.tile([0.0, 0.0, 1.0][:rows], (old["beams"].shape[2], 1)),
        "multipliers": multipliers[:, :rows],
        "weights": old["weights"] * factor[:, None, None],
        "prices": old["prices"] * factor[:, None],
        "lifts": old["lifts"] * factor[:, None] * is_multicast,
        "ranks": np.zeros((0, 2), dtype=int),
        "symmetrised": np.zeros(0, dtype=int),
        "bases": np.zeros(0, dtype=complex),
        "group_prices": np.zeros((len(ones), 0), dtype=complex),
    }
