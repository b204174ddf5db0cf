"""Check a certificate of optimality: `python checker.py proof.npz`.

This file stands alone and needs only NumPy, so it holds every format. docs/certificates.md gives
the formats and the proof. Every test is written so that a NaN fails it.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
FORMAT, LEAF, CARRIERS, TANGENTS = 2, -1, -2, -3
EPS, TINY = float(np.finfo(float).eps), 1e-100
MARGIN = 1e-13  # for rounding in a sum, relative to the size of its terms
# Each array's name, kind and axes. In both formats: aNtennas, Entries of the trees, Proofs, carrier
# splits (X) and Beams (none, or one a covariance). In format 1: Streams, limits (D) and users (K).
# In format 2: covariances (J), Terms, Levels, links (K), Variables, Rows, Columns, Scalars,
# Multipliers, variables that are Axes, and all the axes of a box (U).
# The arrays before `names` state the problem.
LAYOUTS = {
    version: dict(entry.split(":") for entry in entries.split())
    for version, entries in {
        1: """channel:cSSN size:iS limits:cDSNN budgets:fD user:iS share:fS weights:fK floors:fK
            alpha:f offset:f sense:i names:US beams:cBN value:f bound:f lower:fS upper:fS axis:iE
            point:fE proof:iE level_prices:fPS limit_prices:fPD rate_weights:fPK carrier:iS
            split_prices:fXD split_lower:fXS split_upper:fXS""",
        2: """size:iJ vectors:cJTN whole:bJT weights:fJT form:iJT level:iK steady:fK binary:bV
            function:UV parameter:fV
            floor:fV top:fV values:fRV arguments:fRV constant:fR equal:bR ratio:b offset:f sense:i
            names:UJ variable_names:UV row_names:UR beams:cBNC scalars:fS value:f bound:f
            axes:iA upper:fU
            axis:iE point:fE proof:iE multipliers:fM starts:iP covariance_carrier:iJ
            level_carrier:iL split_prices:fXR split_lower:fXL split_upper:fXL""",
    }.items()
}


class Function(NamedTuple):
    """A function of g >= 0 that never falls, with a parameter a >= 0.

    It is concave, or convex up to some g; its slope is then given as infinite up to there.
    """

    text: str
    value: Callable[[Array, float], Array]
    slope: Callable[[Array, float], Array]
    convex_up_to: float  # the largest a for which value(1 / d) is convex in d
    log_concave_from: float = np.inf  # the least a for which value(exp(x)) is concave in x


def short_packet(g: Array, a: float) -> Array:
    return np.maximum(np.log1p(g) - a * np.sqrt(g * (2 + g)) / (1 + g), 0.0)


def short_packet_slope(g: Array, a: float) -> Array:
    u, root = 1 + g, np.sqrt(g * (2 + g))
    concave = (short_packet(g, a) > 0) & (u * root**3 >= a * (3 * u * u - 2))
    return np.where(concave, (1 - a / (u * root)) / u, np.inf)


FUNCTIONS = {
    "sinr": Function("{g}", lambda g, a: g, lambda g, a: np.ones_like(g), np.inf),
    "rate": Function("ln(1 + {g})", lambda g, a: np.log1p(g), lambda g, a: 1 / (1 + g), np.inf),
    "mse": Function(
        "-1 / (1 + {g})", lambda g, a: -1 / (1 + g), lambda g, a: (1 + g) ** -2, np.inf
    ),
    "distorted rate": Function(
        "ln(1 + {g} / (1 + {a} {g}))",
        lambda g, a: np.log1p(g / (1 + a * g)),
        lambda g, a: 1 / (1 + a * g) / (1 + (1 + a) * g),
        np.inf,
    ),
    "utility": Function("U_{a}({g})", lambda g, a: fair(g, a), lambda g, a: g**-a, 2, 1),
    "fair rate": Function(
        "U_{a}(ln(1 + {g}))",
        lambda g, a: fair(np.log1p(g), a),
        lambda g, a: np.log1p(g) ** -a / (1 + g),
        2,
        1,
    ),
    "short packet": Function(
        "max(0, ln(1 + {g}) - {a} sqrt(1 - (1 + {g})^-2))", short_packet, short_packet_slope, -1
    ),
}


class Rejected(Exception):
    """Why a certificate does not prove its claim."""


def need(holds: Any, otherwise: str) -> None:
    if not np.all(holds):
        raise Rejected(otherwise)


@dataclass(frozen=True)
class Verdict:
    """True only if the claim holds: the optimum of `problem` lies between `value` and `bound`."""

    holds: bool
    message: str
    problem: str = ""
    value: float = np.nan
    bound: float = np.nan

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return f"{self.problem}{'VERIFIED' if self.holds else 'REJECTED'}: {self.message}"


def verify(path: str | PathLike[str]) -> Verdict:
    """Check the root box, that the leaves cover it, each leaf's bound, and the solution."""
    try:
        with np.errstate(all="ignore"):
            version, c = load(path)
            value, bound, sense = float(c["value"]), float(c["bound"]), int(c["sense"])
            check_data, check_solution, check_bound, describe = CHECKS[version]
            check_data(c)
            check_solution(c, sense * value)
            if sense * bound < np.inf:
                check_bound(c, sense * bound)
            need(sense * value <= sense * bound, "the solution beats the claimed bound")
    except (Rejected, np.linalg.LinAlgError, MemoryError) as reason:
        return Verdict(False, f"{reason}.")
    found = f"the solution is feasible and worth {value:.9g}" if len(c["beams"]) else "no solution"
    claim = f"no feasible point beats {bound:.9g} (gap {abs(bound - value):.3g})"
    claim = "the problem is infeasible" if sense * bound == -np.inf else claim
    stated = list(LAYOUTS[version])[: list(LAYOUTS[version]).index("names")]
    digest = hashlib.sha256(b"".join(c[name].tobytes() for name in stated)).hexdigest()
    problem = "\n".join([*describe(c), f"SHA-256 of the problem: {digest}\n"])
    leaves = np.count_nonzero(c["axis"] < 0) * (sense * bound < np.inf)
    return Verdict(True, f"{found}; {claim}. {leaves} leaves checked.", problem, value, bound)


def load(path: str | PathLike[str]) -> tuple[int, dict[str, Array]]:
    try:
        with open(path, "rb") as stream:
            need(stream.read(2) == b"PK", "it is no .npz file")
            stream.seek(0)
            file = np.load(stream, allow_pickle=False)
            version = file["version"].tolist()
            need(version in list(LAYOUTS), f"this checker knows only the formats up to {FORMAT}")
            c = {name: file[name] for name in LAYOUTS[version]}
    except Exception as error:
        raise Rejected(f"{path} cannot be read as a certificate: {error}") from None
    lengths: dict[str, int] = {}
    for name, layout in LAYOUTS[version].items():
        kind, axes = layout[0], layout[1:]
        wanted = [lengths.setdefault(a, n) for a, n in zip(axes, c[name].shape, strict=False)]
        need(c[name].ndim == len(axes) and list(c[name].shape) == wanted, f"'{name}' is misshapen")
        need(c[name].dtype.kind == kind, f"'{name}' has the wrong type")
        if kind in "cfi":
            c[name] = c[name].astype({"c": complex, "f": float, "i": np.int64}[kind])
            infinite = name in ("alpha", "value", "bound", "floor", "top")
            infinite |= (version, name) == (2, "upper")
            need(c[name] == c[name] if infinite else abs(c[name]) < 1e150, f"'{name}' is no number")
    need(abs(c["sense"]) == 1 and len(c["beams"]) in (0, len(c["size"])), "it is inconsistent")
    need((c["size"] > 0) & (c["size"] <= lengths["N"]), "bad antenna counts")
    return version, c


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def fair(rates: Array, alpha: float) -> Array:
    return np.log(rates) if alpha == 1 else rates ** (1 - alpha) / (1 - alpha)


def show(array: Array) -> str:
    return np.array2string(array, 10_000, 6, separator=", ", threshold=100).replace("\n", "")


def null_space(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, values <= 8 * len(values) * EPS * values[-1]]


def walk(entries: Iterator[Any], lower: Array, upper: Array) -> Iterator[Any]:
    """The leaves (kind, proof, lower, upper) of the next tree. They cover the box."""
    boxes = [(lower, upper)]
    while boxes:
        (lower, upper), (axis, point, proof) = boxes.pop(), next(entries, (None, 0.0, 0))
        if axis is None:
            raise Rejected("the leaves do not cover the root box")
        if axis in (LEAF, CARRIERS, TANGENTS):
            yield axis, proof, lower, upper
            continue
        if not (0 <= axis < len(lower) and lower[axis] <= point <= upper[axis]):
            raise Rejected("a split lies outside its box")
        bottom, top = lower.copy(), upper.copy()
        bottom[axis] = top[axis] = point
        boxes += [(bottom, upper), (lower, top)]


# Format 2: functions of SINRs under linear rows.


def check_data(c: dict[str, Array]) -> None:
    levels, links, rows = len(c["level_carrier"]), len(c["level"]), len(c["constant"])
    need(len(c["size"]) > 0 and rows >= 2 and len(c["floor"]) >= links, "it is empty")
    need((c["form"] >= 0) & (c["form"] < levels + links + rows), "a term has no form")
    need(np.array_equal(np.unique(c["level"]), np.arange(levels)), "a link has no level")
    need(len(c["upper"]) == levels + len(c["axes"]) and (c["steady"] >= 0).all(), "it is misshapen")
    need(
        np.isin(c["axes"], np.flatnonzero(c["floor"] >= 0)) & (np.diff(c["axes"], prepend=-1) > 0),
        "a bad axis",
    )
    need(
        not c["binary"][:links].any() and (c["top"][c["binary"]] <= 1).all(),
        "a bad binary variable",
    )
    need(np.diff(c["level"]) >= 0, "the links are out of order")
    need(np.isin(c["function"], list(FUNCTIONS)), "a function is not known")
    signed = (c["function"] == "sinr") & (np.arange(len(c["floor"])) >= links)
    need((c["floor"] >= 0) | signed, "a floor is negative")
    need((c["parameter"] >= 0) & (c["values"] >= 0).all(0), "a weight or a parameter is negative")
    need(c["weights"][c["form"] < levels + links] >= 0, "a signal or a level can be negative")
    need(
        not (c["values"][c["equal"]].any() or c["arguments"][:, :links].any()),
        "a row is not concave",
    )
    beyond = np.arange(c["vectors"].shape[2]) >= c["size"][:, None]
    need(
        not (c["vectors"] * (beyond[:, None] | c["whole"][..., None])).any(), "a term is misshapen"
    )
    below = c["weights"][c["form"] == levels + links + 1]
    need(not (c["equal"][:2].any() or c["values"][1].any() or (below < 0).any()), "a bad objective")
    need(least_denominator(c) > 0, "the denominator can be zero")
    plain = c["constant"][1] == 1 and not (below.any() or c["arguments"][1].any() or c["offset"])
    need(c["ratio"] or plain, "it has a denominator but is no ratio")


def weigh(weights: Array, amounts: Array) -> Array:
    """A product in which a weight of zero beats an infinite amount."""
    return np.where(weights != 0, weights * amounts, 0.0)


def least_denominator(c: dict[str, Array]) -> float:
    parts = weigh(c["arguments"][1], np.where(c["arguments"][1] > 0, c["floor"], c["top"]))
    return float(c["constant"][1] + parts.sum() - MARGIN * abs(parts).sum())


def apply(c: dict[str, Array], method: str, g: Array, own: slice = slice(None)) -> Array:
    """The value or the slope of the variables' functions at [..., variable]."""
    found, names, parameters = np.empty(g.shape), c["function"][own], c["parameter"][own]
    for name, a in set(zip(names.tolist(), parameters.tolist(), strict=True)):
        same = (names == name) & (parameters == a)
        found[..., same] = getattr(FUNCTIONS[name], method)(g[..., same], a)
    return found


def bisect(
    low: Array, high: Array, too_low: Callable[[Array], Array], steps: int
) -> tuple[Array, Array]:
    """Halve nonnegative ranges in the order of the floats, nearly that of the logarithm."""
    ends = [(np.maximum(end, 0.0) + 0.0).view(np.int64) for end in np.broadcast_arrays(low, high)]
    for _ in range(steps):
        middle = ends[0] + (ends[1] - ends[0]) // 2
        under = too_low(middle.view(float))
        ends = [np.where(under, middle, ends[0]), np.where(under, ends[1], middle)]
    return ends[0].view(float), ends[1].view(float)


def peak(
    c: dict[str, Array], own: slice, weight: Array, price: Array, low: Array, high: Array
) -> Array:
    """An upper limit of weight f(g) - price g on [low, high], with a margin for rounding."""
    left, right = bisect(low, high, lambda g: weigh(weight, apply(c, "slope", g, own)) > price, 38)
    straight = (c["function"][own] == "sinr") | (weight == 0)
    end = np.where(weight > price, high, low)
    left, right = np.where(straight, end, left), np.where(straight, end, right)
    worth, cost = weigh(weight, apply(c, "value", right, own)), price * right
    # The best g lies between the two, and the function under its tangent at the right one.
    fall = np.maximum(price - weigh(weight, apply(c, "slope", right, own)), 0.0)
    found = worth - cost + weigh(right - left, fall) + MARGIN * (abs(worth) + abs(cost))
    worth, cost = weigh(weight, apply(c, "value", low + 0 * found, own)), price * low
    return np.maximum(
        found, np.where(worth > -np.inf, worth - cost + MARGIN * (abs(worth) + abs(cost)), found)
    )


def by_form(c: dict[str, Array], amounts: Array) -> list[Array]:
    """The sums of [covariance, term] amounts for the levels, the signals and the rows."""
    ends = np.cumsum([len(c["level_carrier"]), len(c["level"]), len(c["constant"])])
    return np.split(np.bincount(c["form"].ravel(), amounts.ravel(), ends[2]), ends[:2])


def norms(c: dict[str, Array], vectors: list[Array] | None = None) -> Array:
    """[covariance, term] the most that a unit of power adds through it, with these vectors."""
    lengths = [(abs(own) ** 2).sum(1) for own in (c["vectors"] if vectors is None else vectors)]
    return abs(c["weights"]) * (np.reshape(lengths, c["form"].shape) + c["whole"])


def check_solution(c: dict[str, Array], claimed: float) -> None:
    beams, links = c["beams"], len(c["level"])
    if not len(beams):
        return need(claimed == -np.inf, "a value is claimed without a solution")
    need(beams[np.arange(beams.shape[1]) >= c["size"][:, None]] == 0, "a beam has extra antennas")
    need(len(c["scalars"]) == len(c["floor"]) - links, "the solution is misshapen")
    power = (abs(beams) ** 2).sum((1, 2))[:, None]
    amounts = c["weights"] * ((abs(c["vectors"] @ beams) ** 2).sum(2) + c["whole"] * power)
    levels, signals, rows = by_form(c, amounts)
    g = np.append(
        np.minimum((c["steady"] + signals) / (1 + levels[c["level"]]), c["top"][:links]),
        c["scalars"],
    )
    floor = c["floor"] * np.where(np.arange(len(g)) < links, 1 - 1e-8, 1.0)
    need((g >= floor) & (g <= c["top"]), "the solution misses a floor or a bound")
    need(g[c["binary"]] % 1 == 0, "a binary variable is neither 0 nor 1")
    terms = np.hstack(
        [weigh(c["values"], apply(c, "value", g)), c["arguments"] * g, c["constant"][:, None]]
    )
    rows, sizes = (
        rows + terms.sum(1),
        by_form(c, abs(amounts) + 1e-5 * norms(c) * power)[2] + abs(terms).sum(1),
    )
    for name, missed, size in list(
        zip(c["row_names"], np.where(c["equal"], abs(rows), -rows), sizes, strict=True)
    )[2:]:
        need(missed <= 1e-8 * size < np.inf, f"the solution breaks {str(name)!r}")
    elastic = weigh(c["values"][0], np.nan_to_num(g * apply(c, "slope", g), posinf=0.0)).sum()
    value, size = c["offset"] + rows[0] / rows[1], abs(c["offset"]) + (sizes[0] + elastic) / rows[1]
    need(abs(value - claimed) <= 1e-8 * size < np.inf, f"the solution is worth {value:.9g}")


class Region(NamedTuple):
    """Holds every feasible point that is worth at least the claim."""

    vectors: list[Array]  # [covariance][term, direction] in as few directions as tell them apart
    power: Array  # [covariance] its largest trace
    floor: Array  # [variable]
    top: Array  # [variable]
    cap: Array  # [link] the largest signal
    upper: Array  # [level]
    limits: Array  # [row] whether it is a constraint on covariances alone in which all power costs


def matrix(vectors: Array, whole: Array, weights: Array) -> Array:
    """[..., direction, direction] the sum of one covariance's terms for [..., term] weights."""
    plain = (weights @ whole)[..., None, None] * np.eye(vectors.shape[1])
    return (adjoint(vectors) * weights[..., None, :]) @ vectors + plain


def largest_trace(vectors: Array, whole: Array, costs: Array, count: int) -> float:
    """If the terms by these nonnegative weights sum to at most `count`."""
    if not vectors.shape[1]:
        return 0.0
    spectrum = np.linalg.eigvalsh(matrix(vectors, whole, costs))
    least = spectrum[0] - 4 * EPS * spectrum[-1]
    return float(count * (1 + MARGIN) / least) if least > 1e-14 * spectrum[-1] else np.inf


def from_limits(c: dict[str, Array]) -> tuple[list[Array], Array, Array, Array]:
    """Each covariance's vectors and largest trace, the most that each term adds, and the limits."""
    first = len(c["level_carrier"]) + len(c["level"])
    limits = ~((by_form(c, c["weights"] > 0)[2] > 0) | c["values"].any(1) | c["arguments"].any(1))
    limits[:2] = False
    budget = np.append(np.full(first, np.inf), np.where(limits, c["constant"], np.inf))[c["form"]]
    found, power, reach = [], np.zeros(len(c["size"])), np.full(c["form"].shape, np.inf)
    for j, size in enumerate(c["size"]):
        vectors, whole, weights = c["vectors"][j, :, :size], c["whole"][j], abs(c["weights"][j])
        if (shut := (budget[j] == 0) & (weights > 0)).any():  # Q lies in their null space
            vectors = vectors @ null_space(
                matrix(vectors, whole, weigh(1.0 * shut, weights / norms(c)[j]))
            )
            vectors[shut] = 0.0
        if len(vectors) + 1 < vectors.shape[1]:  # all directions that reach nobody are alike
            vectors = np.pad(
                adjoint(np.asarray(np.linalg.qr(adjoint(vectors), "r"))), ((0, 0), (0, 1))
            )
        costs = np.where(budget[j] > 0, weights / budget[j], 0.0)
        count = len(set(c["form"][j, costs > 0].tolist()))
        power[j] = largest_trace(vectors, whole, costs, count)
        if 0 < power[j] < np.inf:  # Cauchy-Schwarz on the summed limits
            total = matrix(vectors, whole, costs)
            gains = (vectors * np.linalg.solve(total, adjoint(vectors)).T).sum(1).real
            spread = count * (1 + MARGIN) + 4 * rounding(c) * power[j] * total.trace().real
            reach[j] = np.where(whole, np.inf, weights * gains * spread)
        power[j] = min(power[j], (1 + MARGIN) / (costs * whole).max(initial=0.0))
        reach[j] = np.minimum(
            reach[j], weigh(weights * ((abs(vectors) ** 2).sum(1) + whole), power[j])
        )
        found.append(vectors)
    return found, power, reach, limits


def rounding(c: dict[str, Array]) -> float:
    return (sum(c["vectors"].shape[1:]) + 4) * EPS


def region(c: dict[str, Array], claim: float) -> Region | None:
    """Narrow all ranges by each inequality in turn; None if they become empty."""
    vectors, power, reach, limits = from_limits(c)
    norm = norms(c, vectors)
    links, first, rows = (
        len(c["level"]),
        len(c["level_carrier"]) + len(c["level"]),
        np.eye(len(limits)),
    )
    sums = [rows[2:], -rows[c["equal"]]]
    if claim > -np.inf:  # N / D >= claim - offset is N - (claim - offset) D >= 0
        sums.append(rows[:1] - (claim - c["offset"]) * rows[1:2])
    floor, top, unbudgeted = c["floor"].copy(), c["top"].copy(), np.flatnonzero(power == np.inf)
    for _ in range(40):
        before = np.concatenate([power, floor, top])
        paid = np.zeros(
            (*c["form"].shape, 2)
        )  # each term's summed costs over slack, and their count
        for combination in np.vstack(sums):
            reach = np.minimum(reach, weigh(norm, power[:, None]))
            cap = (by_form(c, reach)[1] + c["steady"]) * (1 + MARGIN)
            highest = np.append(np.minimum(top[:links], cap), top[links:])
            if not (floor <= highest).all():
                return None
            signs = np.append(np.zeros(first), combination)[c["form"]] * np.sign(c["weights"])
            values, arguments = combination @ c["values"], combination @ c["arguments"]
            best, ends = apply(c, "value", highest), np.where(arguments > 0, highest, floor)
            parts = np.concatenate(
                [
                    combination * c["constant"],
                    weigh(np.maximum(signs, 0.0), reach).ravel(),
                    weigh(values, best),
                    weigh(combination[:, None] * c["arguments"], ends).ravel(),
                ]
            )
            slack = parts.sum() + MARGIN * abs(parts).sum()
            if slack < 0 or (weigh(values, best) == -np.inf).any():
                return None
            if not slack < np.inf:
                continue
            costs = -signs * abs(c["weights"]) * (signs <= 0).all(1, keepdims=True)
            power = np.fmin(power, slack * (1 + MARGIN) / ((costs * c["whole"]).sum(1) + 0.0))
            if slack > 0:
                paid += np.stack([costs / slack, costs.any(1, keepdims=True) + 0 * costs], -1)
            floor = np.where(arguments > 0, np.fmax(floor, ends - slack / arguments), floor)
            top = np.where(arguments < 0, np.fmin(top, ends - slack / arguments), top)
            floor, top = (
                np.where(c["binary"], to(end), end)
                for to, end in ((np.ceil, floor), (np.floor, top))
            )
            needed = np.where(values > 0, best - slack / values, -np.inf)
            if (raised := (needed > apply(c, "value", floor)) & (floor >= 0)).any():
                least = bisect(
                    floor,
                    highest,
                    lambda g: apply(c, "value", g) < needed,  # noqa: B023
                    64,
                )[0]
                floor = np.where(raised, np.maximum(floor, least * (1 - MARGIN)), floor)
        for j in unbudgeted:
            power[j] = min(
                power[j], largest_trace(vectors[j], c["whole"][j], paid[j, :, 0], paid[j, 0, 1])
            )
        if np.allclose(before, np.concatenate([power, floor, top]), rtol=1e-11, atol=0):
            break
    upper, cap, _ = (
        part * (1 + MARGIN) for part in by_form(c, np.minimum(reach, weigh(norm, power[:, None])))
    )
    cap += c["steady"] * (1 + MARGIN)
    if not (floor <= np.append(np.minimum(top[:links], cap), top[links:])).all():
        return None
    return Region(vectors, power, floor, top, cap, upper, limits)


def carrier_part(
    c: dict[str, Array], whole: Region, reach: Array, label: int
) -> tuple[dict[str, Array], Region, Array]:
    """One carrier's problem, without scalars, and its levels. `reach` is the most of each term."""
    blocks, levels = (
        np.flatnonzero(c[name] == label) for name in ("covariance_carrier", "level_carrier")
    )
    links, first = (
        np.flatnonzero(np.isin(c["level"], levels)),
        len(c["level_carrier"]) + len(c["level"]),
    )
    forms = np.concatenate(
        [levels, len(c["level_carrier"]) + links, first + np.arange(len(c["constant"]))]
    )
    need(
        np.isin(c["form"][blocks], forms) | (reach[blocks] == 0),
        "the carriers of a split interfere",
    )
    part = c | {name: c[name][blocks] for name in ("size", "vectors", "whole")}
    part |= {
        name: c[name][..., links]
        for name in ("steady", "binary", "function", "parameter", "top", "values", "arguments")
    }
    part |= {"form": np.searchsorted(forms, c["form"][blocks]), "level_carrier": levels}
    part |= {
        "level": np.searchsorted(levels, c["level"][links]),
        "weights": c["weights"][blocks] * np.isin(c["form"][blocks], forms),
    }
    own = Region(
        [whole.vectors[j] for j in blocks],
        whole.power[blocks],
        whole.floor[links],
        whole.top[links],
        whole.cap[links],
        whole.upper[levels],
        whole.limits,
    )
    return part, own, levels


def scalar_part(c: dict[str, Array], floor: Array, top: Array, rows: Array) -> Array:
    """What the constants and the scalars add to the Lagrangian, for [..., row] multipliers."""
    own = slice(len(c["level"]), None)
    arguments, floor, top = c["arguments"][:, own], floor[..., own], top[..., own]
    brackets = peak(c, own, rows @ c["values"][:, own], -rows @ arguments, floor, top).sum(-1)
    reach = weigh(abs(rows) @ abs(arguments), np.maximum(abs(floor), abs(top))).sum(-1)
    return rows @ c["constant"] + brackets + MARGIN * (abs(rows) @ abs(c["constant"]) + reach)


def charges(c: dict[str, Array], within: Region, y: Array) -> Array:
    """[proof] what the covariances can add: each Z's lack of being PSD, times the largest trace."""
    signed, total = (
        np.where(np.arange(y.shape[1]) < len(c["level_carrier"]), y, -y),
        np.zeros(len(y)),
    )
    for vectors, whole, weights, form, norm, power in zip(
        within.vectors,
        c["whole"],
        c["weights"],
        c["form"],
        norms(c, within.vectors),
        within.power,
        strict=True,
    ):
        if power > 0:
            lowest = np.linalg.eigvalsh(matrix(vectors, whole, signed[:, form] * weights))[:, 0]
            total += weigh(np.maximum(rounding(c) * abs(y[:, form]) @ norm - lowest, 0.0), power)
    return total


def leaf_bounds(
    c: dict[str, Array], within: Region, leaves: list[Any], paid: Array | None
) -> Array:
    """For each (proof, lower, upper): a bound on the objective or paid . rows; -inf if empty."""
    proof, lower, upper = (np.array(column) for column in zip(*leaves, strict=True))
    levels, links, level = len(c["level_carrier"]), slice(len(c["level"])), c["level"]
    floor, top = (np.tile(end, (len(proof), 1)) for end in (within.floor, within.top))
    floor[:, c["axes"]] = np.maximum(floor[:, c["axes"]], lower[:, levels:])
    top[:, c["axes"]] = np.minimum(top[:, c["axes"]], upper[:, levels:])
    floor, top = (
        np.where(c["binary"], np.ceil(floor), floor),
        np.where(c["binary"], np.floor(top), top),
    )
    lower, upper = lower[:, :levels], np.minimum(upper[:, :levels], within.upper)
    # Above some level, a link's cap cannot meet its floor.
    np.fmin.at(upper.T, level, (within.cap / floor[:, links] * (1 + MARGIN) - 1).T)
    bounds = np.full(len(proof), -np.inf)
    if not (live := ~((upper < lower).any(1) | (top < floor).any(1))).any():
        return bounds
    ranges = floor[live], top[live]
    proof, ends, width = (
        proof[live],
        np.stack([lower[live], upper[live]]),
        levels + len(level) + len(c["constant"]),
    )
    need((proof >= 0) & (proof < len(c["starts"])), "a leaf has no multipliers")
    starts, which = np.unique(c["starts"][proof], return_inverse=True)
    need((starts >= 0) & (starts + width <= len(c["multipliers"])), "a leaf has no multipliers")
    y = c["multipliers"][starts[:, None] + np.arange(width)]
    lam, m, rows = np.split(y, [levels, levels + len(level)], axis=1)
    # A leaf prices the constraints on top of the objective, or without it to prove its box empty.
    free = np.arange(len(c["constant"])) >= 2 if paid is None else within.limits
    base = np.eye(len(free))[0] if paid is None else paid
    aimless: Array = ~np.any(rows[:, ~free], axis=1) & base[~free].any()
    extra = rows - base * ~aimless[:, None]
    ratio = -extra[:, 1].copy() * (paid is None and bool(c["ratio"]))
    need(
        extra[:, ~free] == -ratio[:, None] * np.eye(len(free))[1, ~free],
        "a leaf bounds another objective",
    )
    need(np.hstack([lam, m, extra[:, free & ~c["equal"]]]) >= 0, "a multiplier is negative")
    follows = [
        a <= FUNCTIONS[name].convex_up_to
        for name, a in zip(c["function"][links], c["parameter"][links], strict=True)
    ]
    bases, floor = 1 + ends[..., level], ranges[0][:, links]
    tops = np.minimum(ranges[1][:, links], within.cap / bases[0])
    tops = np.where(
        np.array(follows, bool)
        & (c["top"][links] == np.inf)
        & ~np.isin(np.arange(len(level)), c["axes"]),
        within.cap / bases,
        tops,
    )
    weight, grouped = (rows @ c["values"][:, links])[which], level[:, None] == np.arange(levels)
    # Without a budget a level has no top. Its bracket must then fall, and peaks at its lower end.
    endless = ends[1] == np.inf
    falls = (weight @ grouped == 0) & (lam[which] * (1 + MARGIN) <= (m[which] * floor) @ grouped)
    ends[1], bases[1] = (
        np.where(endless, ends[0], ends[1]),
        np.where(endless[:, level], bases[0], bases[1]),
    )
    parts = peak(c, links, weight, m[which] * bases, floor, np.fmax(tops, floor))
    brackets = np.where(
        endless & ~falls, np.inf, lam[which] * ends * (1 + MARGIN) + parts @ grouped
    )
    total = brackets.max(0).sum(1) + scalar_part(c, *ranges, rows[which])
    total += (m @ c["steady"] * (1 + MARGIN) + charges(c, within, y))[which]
    total = np.where(abs(total) < np.inf, total, np.inf)
    if paid is None and c["ratio"]:  # N - r D <= total gives N / D <= r + total / D
        found = c["offset"] + ratio[which] + np.maximum(total, 0.0) / least_denominator(c)
    else:
        found = total
    bounds[live] = np.where(aimless[which], np.where(total < 0, -np.inf, np.inf), found)
    return bounds


def tangent_bound(c: dict[str, Array], within: Region, proof: int) -> float:
    """For single-antenna links whose functions are concave in log g: tangents in log(power)."""
    links, worth = len(c["level"]), c["values"][0]
    sizes = {links, len(c["level_carrier"]), len(c["floor"]), len(c["size"])}
    need(
        len(sizes) == 1 and (c["size"] == 1).all() and not (c["ratio"] or c["steady"].any()),
        "tangents do not apply",
    )
    least = [FUNCTIONS[name].log_concave_from for name in c["function"]]
    need(((c["parameter"] >= least) | (worth == 0)) & (c["top"] == np.inf), "tangents do not apply")
    gains = np.sign(c["weights"]) * norms(c)
    leaks, signals, rows = (
        np.array(part).T
        for part in zip(*(by_form(c, gains * own[:, None]) for own in np.eye(links)), strict=True)
    )
    order = signals.argmax(1)  # each link's covariance
    need(np.count_nonzero(signals) == links == len(set(order.tolist())), "tangents do not apply")
    need(0 <= proof < len(c["starts"]) and c["starts"][proof] >= 0, "a leaf has no multipliers")
    floors, sent, y = np.split(c["multipliers"][c["starts"][proof] :], [links, 2 * links])
    need(
        len(y) == len(rows) and (y[:2] == [1, 0]).all() and (y[2:] * ~within.limits[2:] == 0).all(),
        "a leaf bounds another objective",
    )
    need((floors >= 0).all() and (sent > 0).all() and (y >= 0).all(), "a multiplier is negative")
    leaks, gains, prices = leaks[:, order], signals.max(1), -y @ rows[:, order]
    need((gains > 0) & (prices >= 0), "tangents do not apply")
    powers = sent / gains
    bases = 1 + leaks @ powers
    sinr = sent / bases
    elastic = weigh(worth, sinr * apply(c, "slope", sinr)) + floors
    exponents = elastic - (elastic / bases) @ leaks * powers
    best = np.clip(
        np.where(exponents > 0, exponents / (prices + 0.0), 0.0),
        within.floor / gains,
        within.power[order],
    )
    parts = np.concatenate(
        [
            y * c["constant"],
            weigh(worth, apply(c, "value", sinr)),
            -prices * best,
            weigh(floors, np.log(sinr / c["floor"])),
            exponents * np.log(best / powers),
        ]
    )
    total = parts.sum() + MARGIN * (
        abs(parts).sum() + elastic.sum() * (1 + abs(np.log(best / powers)).max())
    )
    return float(total) if abs(total) < np.inf else np.inf


def tree_bound(
    c: dict[str, Array],
    tree: Iterator[Any],
    bounds: Callable[[list[Any]], Array],
    splits: list[float],
) -> float:
    """The highest bound among a tree's leaves; `splits` are the carrier bounds it may cite."""
    highest, batch = -np.inf, []
    for kind, proof, lower, upper in tree:
        if kind == CARRIERS:
            need(0 <= proof < len(splits), "a leaf cites a carrier split that is not there")
            inside = (c["split_lower"][proof] <= lower) & (upper <= c["split_upper"][proof])
            need(inside, "a leaf lies outside the box of its carrier split")
            highest = max(highest, splits[proof])
        else:
            need(kind == LEAF, "tangents can only close a whole problem")
            batch.append((proof, lower, upper))
        if len(batch) * len(lower) >= 20_000:
            highest, batch = max(highest, bounds(batch).max()), []
    return max(highest, bounds(batch).max()) if batch else highest


def check_bound(c: dict[str, Array], claim: float) -> None:
    if (within := region(c, claim)) is None:
        return
    highest = np.minimum(within.top, np.append(within.cap, within.top[len(within.cap) :]))
    need(
        c["upper"] >= np.append(within.upper, highest[c["axes"]]),
        "the root box does not hold every feasible point",
    )
    entries = zip(*(c[name].tolist() for name in ("axis", "point", "proof")), strict=True)
    labels: Any = (
        np.union1d(c["covariance_carrier"], c["level_carrier"]) if len(c["split_prices"]) else []
    )
    reach = weigh(norms(c, within.vectors), within.power[:, None])
    parts, splits = [carrier_part(c, within, reach, label) for label in labels], []
    for paid, *box in zip(c["split_prices"], c["split_lower"], c["split_upper"], strict=True):
        plain = (
            not (c["ratio"] or c["equal"].any() or len(c["axes"]))
            and paid[0] in (0, 1)
            and paid[1] == 0
        )
        need(plain and (paid >= 0).all() and (box[0] >= 0).all(), "a bad split")
        # Each carrier's bound counts the priced constants once more.
        terms = [
            scalar_part(c, within.floor, within.top, paid),
            *[-paid @ c["constant"]] * len(parts),
        ]
        for part, own, levels in parts:
            tree = walk(entries, box[0][levels], box[1][levels])
            terms.append(tree_bound(part, tree, partial(leaf_bounds, part, own, paid=paid), []))
        total = np.sum(terms) + MARGIN * np.abs(terms).sum()
        empty = min(terms[1:]) == -np.inf or (paid[0] == 0 and total < 0)
        splits.append(-np.inf if empty else total if paid[0] and total < np.inf else np.inf)
    tree = walk(entries, np.zeros_like(c["upper"]), c["upper"])
    if c["axis"][:1].tolist() == [TANGENTS]:
        proved = tangent_bound(c, within, next(tree)[1])
    else:
        proved = tree_bound(c, tree, partial(leaf_bounds, c, within, paid=None), splits)
    need(proved <= claim, f"the leaves prove only the bound {c['sense'] * proved:.9g}")
    need(next(entries, None) is None, "the tree has entries left over")


def describe(c: dict[str, Array]) -> list[str]:
    levels, links, names = len(c["level_carrier"]), len(c["level"]), c["names"].tolist()
    symbols = [f"g{v}" if v < links else f"x{v - links}" for v in range(len(c["floor"]))]
    forms: list[list[str]] = [[] for _ in range(levels + links + len(c["constant"]))]
    vectors: dict[bytes, tuple[str, Array]] = {}

    def times(factor: float, text: str) -> str:
        size = "" if abs(factor) == 1 else f"{abs(factor):.9g} "
        return f"{'-' if factor < 0 else '+'} {size}{text}"

    for j, t in zip(*np.nonzero(c["weights"]), strict=True):
        text, vector = f"tr({names[j]!r})", c["vectors"][j, t, : c["size"][j]]
        if not c["whole"][j, t]:
            label = vectors.setdefault(vector.tobytes(), (f"h{len(vectors)}", vector))[0]
            text = f"gain({names[j]!r}, {label})"
        forms[c["form"][j, t]].append(times(c["weights"][j, t], text))
    for r, row in enumerate(forms[levels + links :]):
        row[:0] = [f"{c['constant'][r]:.9g}"] * bool(c["constant"][r])
        for v in np.flatnonzero(c["values"][r]):
            text = FUNCTIONS[c["function"][v]].text.format(
                g=symbols[v], a=f"{c['parameter'][v]:.9g}"
            )
            row.append(times(c["values"][r, v], text if text[0] != "-" else f"({text})"))
        row += [times(c["arguments"][r, v], symbols[v]) for v in np.flatnonzero(c["arguments"][r])]
    sums = [" ".join(form).removeprefix("+ ") or "0" for form in forms]
    above, below, *rows = sums[levels + links :]
    goal = (
        f"{c['offset']:.9g} + ({above}) / ({below})".removeprefix("0 + ") if c["ratio"] else above
    )
    lines = [f"{'Maximise' if c['sense'] > 0 else 'Minimise the negative of'} {goal}", "subject to"]
    for name, body, equal in zip(c["row_names"][2:].tolist(), rows, c["equal"][2:], strict=True):
        lines.append(f"  {name!r}: {body} {'=' if equal else '>='} 0")
    lines.append("over PSD covariances, with the SINRs g and the scalars x")
    for v, name in zip(np.arange(len(symbols)), c["variable_names"].tolist(), strict=True):
        limits = f"{c['floor'][v]:.9g} <= {symbols[v]} <= {c['top'][v]:.9g}"
        if v < links:
            signal = f"{c['steady'][v]:.9g} + {sums[levels + v]}".removeprefix("0 + ").removesuffix(
                " + 0"
            )
            sinr = f"({signal}) / (1 + {sums[c['level'][v]]})"
            sinr = f"min({sinr}, {c['top'][v]:.9g})" if c["top"][v] < np.inf else sinr
            limits = f"{symbols[v]} = {sinr}" + f" >= {c['floor'][v]:.9g}" * bool(c["floor"][v])
        lines.append(f"  in {name!r}: {limits}{', binary' * bool(c['binary'][v])}")
    lines.append(
        "Here 1.44269504 is 1 / ln 2, which gives bits, and U_a(r) is r^(1-a) / (1-a) or ln r."
    )
    lines.append("gain(Q, h) is h Q h^H; a channel is over the noise amplitude, and up to a phase:")
    return lines + [f"  {name} = {show(row)}" for name, row in vectors.values()]


# Format 1: a fair utility of rates under power limits.


def check_data_1(c: dict[str, Array]) -> None:
    for name in ("budgets", "weights", "floors", "alpha", "limit_prices", "rate_weights", "user"):
        need(c[name] >= 0, f"'{name}' is negative")
    need(len(c["user"]) > 0 and len(c["weights"]) > 0, "it is empty")
    need((c["user"] < len(c["weights"])) & (c["share"] > 0), "bad rates")
    need(c["limits"] == adjoint(c["limits"]), "a limit is not Hermitian")
    spectrum = np.linalg.eigvalsh(c["limits"])
    need(
        spectrum >= -2 * (4 + c["channel"].shape[2]) * EPS * spectrum[..., -1:],
        "a limit is not PSD",
    )


def check_solution_1(c: dict[str, Array], claimed: float) -> None:
    beams, weights, alpha = c["beams"], c["weights"], float(c["alpha"])
    if not len(beams):
        return need(claimed == -np.inf, "a value is claimed without a solution")
    need(beams[np.arange(beams.shape[1]) >= c["size"][:, None]] == 0, "a beam has extra antennas")
    usage = np.einsum("ja,djab,jb->d", beams.conj(), c["limits"], beams).real
    reach = np.einsum("djaa->dj", c["limits"]).real @ (abs(beams) ** 2).sum(1)
    need(usage <= c["budgets"] * (1 + 1e-8) + 1e-14 * reach, "the solution breaks a power limit")
    received = abs(np.einsum("jta,ja->jt", c["channel"], beams)) ** 2
    sinr = received.diagonal() / (1 + (received * (1 - np.eye(len(beams)))).sum(0))
    rates = np.bincount(c["user"], c["share"] * np.log1p(sinr), len(weights))
    need(rates >= c["floors"] * (1 - 1e-8), "the solution misses a rate floor")
    terms = weights[weights > 0] * fair(rates[weights > 0], alpha)
    terms = rates.min(keepdims=True) if alpha == np.inf else terms
    value, size = terms.sum() + c["offset"], abs(terms).sum() + abs(c["offset"]) + (alpha == 1)
    need(abs(value - claimed) <= 1e-8 * size < np.inf, f"the solution is worth {value:.9g}")


@dataclass(frozen=True)
class Network:
    """Some of the streams. A covariance is `power` times X, and trace(X) <= 1 if it is feasible."""

    c: dict[str, Array]
    streams: Array
    own: list[Array]  # [stream][antenna] the channel to its own receiver, for X
    rows: list[Array]  # [stream][level or limit, antenna, antenna] its matrices, budgets being 1
    caps: Array  # [stream] no feasible signal is larger
    rounding: float


def network(c: dict[str, Array]) -> Network:
    count, _, antennas = c["channel"].shape
    own, rows, caps, closed = [], [], [], c["budgets"] == 0
    rounding = (antennas + count + np.count_nonzero(~closed) + 4) * EPS
    budgets = np.where(closed, np.inf, c["budgets"])[:, None, None]
    for j, size in enumerate(c["size"]):
        limits, basis = c["limits"][:, j, :size, :size], np.eye(size)
        if shut := [a / a.trace() for a in limits[closed] if a.any()]:  # X lies in their null space
            basis = null_space(sum(shut))
        limits = adjoint(basis) @ limits @ basis / budgets
        channel, power, cap = c["channel"][j, :, :size] @ basis, 0.0, 0.0
        if basis.size:
            total, entered = limits.sum(0), np.count_nonzero(limits.any((1, 2)))
            need(abs(total) < np.inf, "a budget is too small to compute with")
            spectrum = np.linalg.eigvalsh(total)
            need(spectrum[0] > 1e-14 * spectrum[-1], "the limits leave some power unbounded")
            power = entered / (spectrum[0] - 4 * EPS * spectrum[-1])
            cap = (channel[j] @ np.linalg.solve(total, channel[j].conj())).real
            cap *= entered + 4 * rounding * power * total.trace().real
        leaks = channel.conj()[:, :, None] * channel[:, None]
        leaks[j] = 0.0
        own.append(np.sqrt(power) * channel[j])
        rows.append(power * np.concatenate([leaks, limits]))
        caps.append(cap)
    return Network(c, np.arange(count), own, rows, np.array(caps), rounding)


def signal_prices(net: Network, weights: Array) -> tuple[Array, Array]:
    """m_j = 1 / (h B_j^-1 h^H) for row weights [proof, row], and the charge for rounding."""
    prices, charge = np.zeros((len(weights), len(net.streams))), np.zeros(len(weights))
    for column, j in enumerate(net.streams):
        own, rows = net.own[j], net.rows[j]
        ridge = net.rounding * abs(weights) @ np.einsum("raa->r", rows).real + TINY
        cost = np.tensordot(weights, rows, 1) + ridge[:, None, None] * np.eye(len(own))
        try:
            factor = np.linalg.cholesky(cost)
        except np.linalg.LinAlgError:
            raise Rejected("a leaf's multipliers make some power free") from None
        solved = np.zeros(cost.shape[:2], dtype=complex)
        for a in range(len(own)):
            solved[:, a] = (own[a].conj() - (factor[:, a] * solved).sum(1)) / factor[:, a, a]
        prices[:, column], charge = 1 / ((abs(solved) ** 2).sum(1) + TINY), charge + 3 * ridge
    return prices, charge


def leaf_bounds_1(net: Network, leaves: list[Any], floors: Array, paid: Array) -> Array:
    """For each (proof, lower, upper): a bound on the utility less paid . usage, at these floors.

    It is -inf where the floors cannot be met. The offset is left out.
    """
    c, streams, alpha = net.c, net.streams, float(net.c["alpha"])
    proof, lower, upper = (np.array(column) for column in zip(*leaves, strict=True))
    need((proof >= 0) & (proof < len(c["level_prices"])), "a leaf has no multipliers")
    used, which = np.unique(proof, return_inverse=True)
    levels = c["level_prices"][used] * np.isin(np.arange(len(c["user"])), streams)
    mu, charge = signal_prices(net, np.hstack([levels, c["limit_prices"][used] + paid]))
    mu, lam, omega = mu[which], levels[:, streams][which], c["rate_weights"][proof]
    user, share, caps = c["user"][streams], c["share"][streams], net.caps[streams]
    alone = np.bincount(c["user"])[user] == 1  # then the user's floor is a least SINR
    least = np.expm1(np.minimum(floors[user] / share, 200.0)) * (1 - 1e-13) * alone
    top = np.where(least > 0, caps / least * (1 + 1e-13) - 1, np.inf)
    ends = np.stack([lower[:, streams], np.minimum(upper[:, streams], top)])
    weight = omega[:, user] * share
    signal = np.maximum(np.minimum(weight / mu - (1 + ends), caps), least * (1 + ends))
    terms = np.stack([weight * np.log1p(signal / (1 + ends)), -mu * signal, lam * ends])
    margin = (len(c["user"]) + len(paid) + len(floors) + 16) * EPS
    brackets = (terms.sum(0) + margin * abs(terms).sum(0)).max(0)
    total = brackets.sum(1) + (c["limit_prices"][proof].sum(1) + charge[which]) * (1 + margin)
    # The rates cannot be under their floors, but less a payment for power they can be anything.
    short = (total < omega @ floors * (1 - margin)) & (not paid.any())
    empty = (ends[1] < ends[0]).any(1) | short
    if alpha == np.inf:
        return np.where(empty, -np.inf, np.inf)
    # Add the largest value of w U(r) - omega r over r >= floor, user by user.
    worth = c["weights"] * np.isin(np.arange(len(floors)), user)
    free = (worth / omega) ** (1 / alpha) if alpha else np.where(omega >= worth, 0.0, np.inf)
    rate = np.maximum(np.where(worth > 0, free, 0.0), floors)
    gain, cost = np.where(worth > 0, worth * fair(rate, alpha), 0.0), omega * rate
    total += (gain - cost + margin * (abs(gain) + cost)).sum(1)
    return np.where(empty, -np.inf, np.where(abs(total) < np.inf, total, np.inf))


def check_bound_1(c: dict[str, Array], claim: float) -> None:
    net, floors, carrier = network(c), c["floors"], c["carrier"]
    reach = sum(np.einsum("raa->r", rows).real for rows in net.rows)[: len(carrier)]
    holds = (c["lower"] == 0) & (c["upper"] >= reach * (1 + net.rounding))
    need(holds, "the root box does not hold every feasible point")
    entries = zip(*(c[name].tolist() for name in ("axis", "point", "proof")), strict=True)
    splits = []
    for paid, *box in zip(c["split_prices"], c["split_lower"], c["split_upper"], strict=True):
        apart = not c["channel"][carrier[:, None] != carrier].any()
        need(apart and c["alpha"] == 0 and (paid >= 0).all() and min(box[0]) >= 0, "a bad split")
        parts = [replace(net, streams=np.flatnonzero(carrier == k)) for k in np.unique(carrier)]
        bounds = [
            tree_bound(
                c,
                walk(entries, *box),
                partial(leaf_bounds_1, part, floors=0 * floors, paid=paid),
                [],
            )
            for part in parts
        ]
        terms = np.concatenate([bounds, paid])
        total = terms.sum() + len(terms) * EPS * abs(terms).sum()
        splits.append(-np.inf if terms.min() == -np.inf else total)
    if c["alpha"] == np.inf:  # a point that beats the claim gives every user at least that rate
        floors = np.maximum(floors, claim - c["offset"])
    tree = walk(entries, c["lower"], c["upper"])
    proved = (
        tree_bound(
            c, tree, partial(leaf_bounds_1, net, floors=floors, paid=0 * c["budgets"]), splits
        )
        + c["offset"]
    )
    need(proved <= claim, f"the leaves prove only the bound {c['sense'] * proved:.9g}")
    need(next(entries, None) is None, "the tree has entries left over")


def describe_1(c: dict[str, Array]) -> list[str]:
    alpha, names = float(c["alpha"]), c["names"].tolist()
    term = {0.0: "r_k", 1.0: "log r_k"}.get(alpha, f"r_k^{1 - alpha:g} / {1 - alpha:g}")
    utility = "min_k r_k" if alpha == np.inf else f"sum_k w_k {term}"
    goal = "Maximise" if c["sense"] > 0 else "Minimise the negative of"
    lines = [f"{goal} {c['offset']:g} + {utility}, where".replace(" 0 + ", " ")]
    for k, (weight, floor) in enumerate(zip(c["weights"], c["floors"], strict=True)):
        own = np.flatnonzero(c["user"] == k)
        rate = " + ".join(f"{c['share'][t]:.7g} ln(1 + SINR of {names[t]!r})" for t in own)
        lines.append(f"  w_{k} = {weight:.7g}, r_{k} = {rate} >= {floor:.7g}")
    lines.append("Here 1.442695 is 1 / ln 2, which gives bits. The limits are")
    for matrices, budget in zip(c["limits"], c["budgets"], strict=True):
        plain = [
            (a == np.diag(np.arange(len(a)) < n)).all()
            for a, n in zip(matrices, c["size"], strict=True)
        ]
        terms = [
            f"tr({'' if identity else show(a) + ' '}{name!r})"
            for a, identity, name in zip(matrices, plain, names, strict=True)
            if a.any()
        ]
        lines.append(f"  {' + '.join(terms)} <= {budget:.9g}")
    lines.append("The channel rows, over the noise amplitude and each up to a phase, are")
    for t, name in enumerate(names):
        for row in dict.fromkeys(map(show, c["channel"][c["channel"][:, t].any(1), t])):
            senders = [n for j, n in enumerate(names) if show(c["channel"][j, t]) == row]
            lines.append(f"  to the receiver of {name!r} from {senders}: {row}")
    return lines


CHECKS = {
    1: (check_data_1, check_solution_1, check_bound_1, describe_1),
    2: (check_data, check_solution, check_bound, describe),
}

if __name__ == "__main__":
    print(verdict := verify(sys.argv[1]) if len(sys.argv) == 2 else Verdict(False, "name one file"))
    sys.exit(not verdict)
