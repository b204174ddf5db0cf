"""Write a problem out for its reader, under the names that the model gave it.

A problem can change by a leap with a parameter, the end of a range or the constant part of a row.
So those are written with all their digits, and only weights and channels are rounded.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from .problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE, Problem
from .rounding import Array
from .sizes import need_room
from .tables import Table

_POINTS_SHOWN = 9

_LEGEND = {
    "1.44269504": "1.44269504 is 1 / ln 2, which gives bits.",
    "U_": "U_a(r) is r^(1-a) / (1-a), and ln r at a = 1.",
    "sinr[0,0]": "A link has the index of its covariance; a builder's is [user, carrier].",
    "gain(": (
        "gain(Q, h) is h Q h^H. A link's channel is divided by its receiver's noise amplitude,\n"
        "and each h is turned in phase so that its first entry is real:"
    ),
}
"""Each line is shown if the problem's text has its key."""
_UPLINK = (
    "One array with MMSE receivers hears each Q through a channel u, at unit noise.\n"
    "residual(Q) is |u|^2 / (u R^-1 u^H) - 1, where R is I plus all the others' tr(Q) u^H u:"
)


def describe(problem: Problem) -> str:
    """Return the problem as text, with the links in the order of their covariances."""
    problem = _with_distinct_names(problem)
    names = [own.name for own in problem.covariances] + problem.variables.names + problem.rows.names
    need_room(len(problem.term_quantity) * max(map(len, names)), "its text")
    labels = link_labels(problem)
    order = sorted(range(problem.links), key=_senders(problem).__getitem__)
    order += range(problem.links, len(problem.variables.floor))
    symbols = [f"sinr[{label}]" for label in labels]
    symbols += _distinct([repr(name) for name in problem.variables.names[problem.links :]])
    uses = np.count_nonzero([problem.rows.values, problem.rows.arguments]) + len(symbols)
    need_room(int(uses) * max(map(len, symbols), default=0), "its text")
    vectors = _Vectors()
    quantities = _quantities(problem, labels, vectors)
    rows = [
        _row(problem, r, quantities[problem.first_row + r], symbols, order)
        for r in range(len(problem.rows.constant))
    ]

    objective = rows[OBJECTIVE]
    if problem.ratio:
        objective = f"{exact_text(problem.offset)} + ({objective}) / ({rows[DENOMINATOR]})"
        objective = objective.removeprefix("0 + ")
    lines = [f"{'Maximise' if problem.sense > 0 else 'Minimise the negative of'} {objective}"]
    lines.append("subject to")
    for r in range(FIRST_CONSTRAINT, len(rows)):
        relation = "=" if problem.rows.equal[r] else ">="
        lines.append(f"  {problem.rows.names[r]!r}: {rows[r]} {relation} 0")
    lines.append("over positive semidefinite covariances, where")
    lines += [f"  {_variable(problem, v, symbols, quantities)}" for v in order]
    text = "\n".join(lines)
    lines += [_table(*each) for each in enumerate(problem.variables.functions.tables)]
    lines += [line for key, line in _LEGEND.items() if key in text]
    lines += [f"  {name} = {vector_text(vector)}" for name, vector in vectors.named.values()]
    if problem.uplink.size:
        pairs = zip(problem.covariances, problem.uplink, strict=True)
        lines += [_UPLINK, *(f"  u[{own.name!r}] = {vector_text(u)}" for own, u in pairs)]
    return "\n".join(lines)


def _with_distinct_names(problem: Problem) -> Problem:
    """Two covariances of one name would be read as one."""
    names = _distinct([covariance.name for covariance in problem.covariances])
    pairs = zip(problem.covariances, names, strict=True)
    return replace(problem, covariances=[replace(own, name=name) for own, name in pairs])


def link_labels(problem: Problem) -> list[str]:
    """Name each link by the index of its covariance, and also by its receiver if that is needed."""
    senders = _senders(problem)
    names = [_index(covariance.name) for covariance in problem.covariances]
    uses = Counter(names[j] for own in senders for j in own)
    labels = []
    for own, receiver in zip(senders, problem.variables.names, strict=False):
        if len(own) == 1 and uses[names[own[0]]] == 1:
            labels.append(names[own[0]])
        else:
            sent = " + ".join(_printable(problem.covariances[j].name) for j in own) or "constant"
            labels.append(f"{sent} at {_printable(receiver)}")
    return _distinct(labels)


def _senders(problem: Problem) -> list[list[int]]:
    """Return for each link the covariances in its signal."""
    senders: list[list[int]] = [[] for _ in range(problem.links)]
    for j, covariance in enumerate(problem.covariances):
        for quantity in np.unique(covariance.quantity):
            if problem.levels <= quantity < problem.first_row:
                senders[quantity - problem.levels].append(j)
    return senders


def _printable(name: str) -> str:
    """A name from a file must not be able to start a line of its own."""
    return repr(name)[1:-1]


def _index(name: str) -> str:
    """Return the '0,1' of 'Q[0,1]', and any other name as it is."""
    simple = name.endswith("]") and name.count("[") == 1 and " " not in name.split("[")[0]
    return _printable(name[name.index("[") + 1 : -1] if simple else name)


def _distinct(names: list[str]) -> list[str]:
    """Number the names that occur more than once, with numbers that no other name has."""
    counts = Counter(names)
    seen: Counter[str] = Counter()
    found = []
    for name in names:
        numbered = name
        while counts[name] > 1 and numbered in counts:
            seen[name] += 1
            numbered = f"{name} #{seen[name]}"
        found.append(numbered)
    return found


class _Vectors:
    """The vectors met so far. Those that agree to twelve digits, up to a phase, share a name."""

    def __init__(self) -> None:
        self.named: dict[tuple[str, bytes], tuple[str, Array]] = {}
        self._uses: Counter[str] = Counter()

    def name(self, vector: Array, wanted: str) -> str:
        size = abs(vector).max()
        first = vector[np.argmax(abs(vector) > 1e-12 * size)]
        turned = vector * np.exp(-1j * np.angle(first))
        key = f"{size:.11e}", (np.round(turned / size, 12) + 0.0).tobytes()
        if key not in self.named:
            self._uses[wanted] += 1
            suffix = f" #{self._uses[wanted]}" if self._uses[wanted] > 1 else ""
            self.named[key] = wanted + suffix, turned
        return self.named[key][0]


def _quantities(problem: Problem, labels: list[str], vectors: _Vectors) -> list[list[str]]:
    """Return each quantity's terms. The signals come first in naming their channels."""
    terms = [
        (j, t, int(quantity))
        for j, covariance in enumerate(problem.covariances)
        for t, quantity in enumerate(covariance.quantity)
    ]
    terms.sort(key=lambda term: not problem.levels <= term[2] < problem.first_row)
    receivers = [
        _printable(name) if " at " in label else label
        for label, name in zip(labels, problem.variables.names, strict=False)
    ]
    first_link = np.searchsorted(problem.level, np.arange(problem.levels))
    quantities: list[list[str]] = [[] for _ in range(problem.quantities)]
    for j, t, quantity in terms:
        covariance = problem.covariances[j]
        weight, vector = covariance.weight[t], covariance.vectors[t]
        if covariance.is_trace[t]:
            quantities[quantity].append(multiple_text(weight, f"tr({covariance.name!r})"))
            continue
        if quantity < problem.levels:
            wanted = f"h[{_index(covariance.name)} to {receivers[first_link[quantity]]}]"
        elif quantity < problem.first_row:
            wanted = f"h[{receivers[quantity - problem.levels]}]"
        else:
            wanted = f"h[{_printable(problem.rows.names[quantity - problem.first_row])}]"
        name = vectors.name(np.sqrt(abs(weight)) * vector, wanted)
        quantities[quantity].append(
            multiple_text(np.sign(weight), f"gain({covariance.name!r}, {name})")
        )
    return quantities


def _row(
    problem: Problem, r: int, quantity: list[str], symbols: list[str], order: list[int]
) -> str:
    rows, functions = problem.rows, problem.variables.functions
    parts = [exact_text(rows.constant[r])] if rows.constant[r] else []
    parts += quantity
    present = (rows.values[r] != 0) | (rows.arguments[r] != 0)
    for v in np.array(order, dtype=int)[present[order]]:
        if rows.values[r, v]:
            text = functions.function(functions.name[v], functions.parameter[v]).text
            text = text.format(g=symbols[v], a=exact_text(functions.parameter[v]))
            if _share(problem, v, symbols) != "1":
                text = f"{_share(problem, v, symbols)} {text}"
            parts.append(multiple_text(rows.values[r, v], text))
        if rows.arguments[r, v]:
            parts.append(multiple_text(rows.arguments[r, v], symbols[v], exact=True))
    return sum_text(parts)


def _share(problem: Problem, v: int, symbols: list[str]) -> str:
    """Return the name of a link's time share, or "1" if the variable has none."""
    share = problem.shares.get(int(problem.level[v])) if v < problem.links else None
    return "1" if share is None else symbols[share]


def _table(number: int, table: Table) -> str:
    """Show a table by its ends, and by points whose heights are evenly spaced."""
    heights = np.linspace(0, table.heights[-1], _POINTS_SHOWN)
    shown = np.unique([*np.searchsorted(table.heights, heights), len(table.knots) - 1])
    points = ", ".join(f"({table.knots[k]:.6g}, {table.heights[k]:.6g})" for k in shown)
    count = len(table.knots)
    return f"T_{number} is linear between {count} points and constant beyond; among them: {points}."


def _variable(problem: Problem, v: int, symbols: list[str], quantities: list[list[str]]) -> str:
    symbol = symbols[v]
    floor, top = problem.variables.floor[v], problem.variables.top[v]
    if v >= problem.links:
        kind = ", binary" if problem.variables.binary[v] else ""
        return f"{exact_text(floor)} <= {symbol} <= {exact_text(top)}{kind}"
    constant = [exact_text(problem.constant_signal[v])] if problem.constant_signal[v] else []
    signal = sum_text(constant + quantities[problem.levels + v])
    noise = [_share(problem, v, symbols), *quantities[problem.level[v]]]
    if problem.uplink.size:
        noise.append(f"+ residual({problem.covariances[problem.senders[v]].name!r})")
    sinr = f"({signal}) / ({sum_text(noise)})"
    if top < np.inf:
        sinr = f"min({sinr}, {exact_text(top)})"
    return f"{symbol} = {sinr}" + (f" >= {exact_text(floor)}" if floor else "")


def exact_text(number: float) -> str:
    """Return the shortest text that tells a number from all others."""
    return repr(float(number)).removesuffix(".0")


def multiple_text(factor: float, text: str, exact: bool = False) -> str:
    """Return a multiple of something, with its sign in front."""
    digits = exact_text(abs(factor)) if exact else f"{abs(factor):.9g}"
    size = "" if abs(factor) == 1 else f"{digits} "
    return f"{'-' if factor < 0 else '+'} {size}{text}"


def sum_text(parts: list[str]) -> str:
    """Return the sum of some `multiple_text`s."""
    return " ".join(parts).removeprefix("+ ") or "0"


def vector_text(vector: Array) -> str:
    """Entries that are rounding noise beside the largest are shown as zero."""
    size = abs(vector).max() or 1.0
    entries = np.round(vector / size, 12) * size + 0.0
    shown = [f"{entry.real:.6g}{entry.imag:+.6g}j" for entry in entries[:100]]
    return f"[{', '.join(shown)}{', ...' if len(vector) > 100 else ''}]"
