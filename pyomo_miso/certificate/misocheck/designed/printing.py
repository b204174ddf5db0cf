"""Write a designed problem out for its reader."""

import numpy as np

from ..functions import FUNCTIONS
from ..printing import exact_text, multiple_text, sum_text, vector_text
from ..rounding import Array
from .panels import Panel
from .problem import CONSUMED, COST, LIMITS, Problem

_MOST_SHOWN = 12
"""Of the paths, the rows and a row's terms, so many are printed. The digest covers them all."""


def describe(problem: Problem) -> str:
    """Return the problem as text."""
    rows, last = problem.rows, len(problem.site) - 1
    lines = [_objective(problem), "subject to"]
    limits = range(LIMITS.start, len(rows.limit))
    lines += _shown([_limit(problem, r) for r in limits[:_MOST_SHOWN]], len(limits), "limits")
    lines += [
        f"  sinr[{k}] >= {exact_text(problem.floor[k])}" for k in np.flatnonzero(problem.floor)
    ]
    on_switches = range(len(problem.switch_limits))
    lines += _shown([_row(problem, r) for r in on_switches[:_MOST_SHOWN]], len(on_switches), "rows")
    lines.append(f"over the beams v[0] to v[{last}]{_choice(problem)}, where")
    lines.append("  power = the sum of all |v[j]|^2")
    for k, own in enumerate(problem.stream):
        others = f"(1 + the sum of |{_heard(problem, k, 'j')}|^2 over the other j)"
        signal = f"|{_heard(problem, k, str(own))}|^2"
        lines.append(f"  sinr[{k}] = {signal} / {others}, in {problem.names[k]!r}")
    if len(problem.switch) > 1:
        lines.append(f"  site = {problem.site.tolist()}")
    for switch in problem.switch if problem.switches else ():
        switches = ", ".join(f"on[{b}]" if b >= 0 else "1" for b in switch)
        lines.append(f"  an antenna can send only if its entry of [{switches}] is 1")
    if "U_" in lines[0]:
        lines.append("U_a(r) is r^(1-a) / (1-a), and ln r at a = 1.")
    lines.append(_ranks(problem))
    return "\n".join(lines + _channels(problem))


def _objective(problem: Problem) -> str:
    parts = [exact_text(problem.constant)] if problem.constant else []
    for j, name in enumerate(problem.functions.name):
        text = FUNCTIONS[name].text.format(
            g=_target(problem, j), a=exact_text(problem.functions.parameter[j])
        )
        parts.append(multiple_text(problem.weight[j], text))
    text = sum_text(parts + _usage(problem, COST, sign=-1.0))
    if problem.is_ratio:
        denominator = [exact_text(-problem.rows.limit[CONSUMED]), *_usage(problem, CONSUMED)]
        text = f"({text}) / ({sum_text(denominator)})"
    return f"{'Maximise' if problem.sense > 0 else 'Minimise the negative of'} {text}"


def _target(problem: Problem, reward: int) -> str:
    reached = []
    for k in np.flatnonzero(problem.members[reward]):
        text = sum_text([multiple_text(problem.scale[k], f"sinr[{k}]")])
        is_plain = problem.exponent[k] == 1
        reached.append(text if is_plain else f"(1 + {text})^{1 / problem.exponent[k]:.9g} - 1")
    reached += [exact_text(problem.top[reward])] if problem.top[reward] < np.inf else []
    return reached[0] if len(reached) == 1 else f"min({', '.join(reached)})"


def _limit(problem: Problem, r: int) -> str:
    rows = problem.rows
    relation = "==" if rows.is_equation[r] else "<="
    usage = sum_text(_usage(problem, r))
    return f"  {usage} {relation} {exact_text(rows.limit[r])}, in {rows.names[r]!r}"


def _usage(problem: Problem, r: int, sign: float = 1.0) -> list[str]:
    """Return the terms of a row. One that all the streams have is written once."""
    rows = problem.rows
    on_antennas, on_probes, on_listeners = (
        sign * part[r] for part in (rows.on_antennas, rows.on_probes, rows.on_listeners)
    )
    if (on_antennas == on_antennas[0, 0]).all():
        terms = [multiple_text(on_antennas[0, 0], "power")] if on_antennas[0, 0] else []
    elif (on_antennas == on_antennas[:, :1]).all():
        terms = _terms(on_antennas[:, :1], "v[{j}]")
    else:
        terms = _terms(on_antennas, "v[{j}][{n}]")
    terms += _terms(on_probes, "a[{n}] v[{j}]")
    terms += _terms(on_listeners, _heard(problem, "{n}", "{j}"), first=problem.users)
    return terms + _shown(*_of_switches(sign * rows.on_switches[r]), "terms", indent="+")


def _terms(weights: Array, amplitude: str, first: int = 0) -> list[str]:
    """Return the terms of some `weights` [stream, power]."""
    is_shared = len(weights) > 1 and (weights == weights[0]).all()
    places = np.argwhere(weights[:1] if is_shared else weights)
    terms = []
    for j, n in places[:_MOST_SHOWN]:
        power = f"|{amplitude.format(j='j' if is_shared else j, n=first + n)}|^2"
        terms.append(multiple_text(weights[j, n], f"sum_j {power}" if is_shared else power))
    return _shown(terms, len(places), "terms", indent="+")


def _of_switches(weights: Array) -> tuple[list[str], int]:
    used = np.flatnonzero(weights)
    return [multiple_text(weights[b], f"on[{b}]", exact=True) for b in used], len(used)


def _row(problem: Problem, r: int) -> str:
    terms, _ = _of_switches(problem.switch_rows[r])
    return f"  {sum_text(terms)} <= {exact_text(problem.switch_limits[r])}"


def _heard(problem: Problem, receiver: int | str, stream: str) -> str:
    site = f"site[{stream}]," if len(problem.switch) > 1 else ""
    return f"h[{site}{receiver}] v[{stream}]"


def _choice(problem: Problem) -> str:
    if problem.chains:
        matrix = f"{problem.antennas} x {problem.chains} phases {_levels(problem.chain_levels)}"
        return f", each in the span of one matrix of {matrix}"
    if problem.panels:
        panels = _shown(
            list(map(_panel, problem.panels[:_MOST_SHOWN])), len(problem.panels), "surfaces", ""
        )
        return f" and {', then '.join(panels)}"
    return f" and {problem.switches} binary switches" if problem.switches else ""


def _panel(panel: Panel) -> str:
    if panel.is_connected:
        kind = "symmetric unitary" if panel.kind == "symmetric" else "unitary"
        return f"the entries t of {panel.count} {kind} {panel.width} x {panel.width} matrices"
    if panel.sides == 1:
        return f"{panel.count} phases t {_levels(panel.levels)}"
    norm = "at most 1" if panel.kind == "absorbing" else "1"
    angles = f", with angles {_levels(panel.levels)}" if panel.levels else ""
    shape = f"{panel.width} x {panel.count} coefficients t [side, element]"
    return f"{shape} of the norm {norm} for each element{angles}"


def _levels(levels: int) -> str:
    return f"on {levels} levels" if levels else "of modulus 1"


def _ranks(problem: Problem) -> str:
    """Lemma 37."""
    shared = np.unique(problem.stream[problem.followers])
    if len(shared) == len(problem.site):
        return "The bound is for single beams."
    text = "The bound also holds if each beam is replaced by a covariance of any rank"
    return f"{text}, except for v{shared.tolist()}." if len(shared) else f"{text}."


def _channels(problem: Problem) -> list[str]:
    lines = ["Each user's channel is divided by its noise amplitude:"]
    count, sites, receivers, _ = problem.paths.shape
    for site, k in np.ndindex(sites, receivers):
        direct, *reflected = problem.paths[: 1 + _MOST_SHOWN, site, k]
        lines.append(f"  h[{f'{site},' * (sites > 1)}{k}] = {vector_text(direct)}")
        paths = [f"    + t[{m}] {vector_text(path)}" for m, path in enumerate(reflected)]
        lines += _shown(paths, count - 1, "elements")
    probes = problem.rows.probes
    shown = [f"  a[{p}] = {vector_text(probe)}" for p, probe in enumerate(probes[:_MOST_SHOWN])]
    return lines + _shown(shown, len(probes), "probes")


def _shown(lines: list[str], count: int, what: str, indent: str = "   ") -> list[str]:
    """Return the first lines of so many, and say how many more there are."""
    if count <= _MOST_SHOWN:
        return lines
    return [*lines[:_MOST_SHOWN], f"{indent} ... and {count - _MOST_SHOWN} more {what}"]
