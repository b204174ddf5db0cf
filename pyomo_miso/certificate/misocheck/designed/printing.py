"""Write a designed problem out for its reader."""

import numpy as np

from ..functions import FUNCTIONS
from ..printing import exact_text, multiple_text, sum_text, vector_text
from .problem import Problem

_MOST_SHOWN = 12
"""Of the elements and of the rows, so many are printed. The digest covers them all."""


def describe(problem: Problem) -> str:
    """Return the problem as text."""
    parts = [exact_text(problem.constant)] if problem.constant else []
    for j, name in enumerate(problem.functions.name):
        text = FUNCTIONS[name].text.format(
            g=_target(problem, j), a=exact_text(problem.functions.parameter[j])
        )
        parts.append(multiple_text(problem.weight[j], text))
    parts += [multiple_text(-problem.price, "power")] if problem.price else []
    lines = [f"{'Maximise' if problem.sense > 0 else 'Minimise the negative of'} {sum_text(parts)}"]
    lines.append("subject to")
    lines += [f"  power <= {exact_text(problem.budget)}"] if problem.budget < np.inf else []
    lines += [
        f"  sinr[{k}] >= {exact_text(problem.floor[k])}" for k in np.flatnonzero(problem.floor)
    ]
    lines += _shortened([_row(problem, r) for r in range(len(problem.limits))], "rows")
    lines.append(f"over the beams v[0] to v[{problem.wants.shape[1] - 1}]{_choice(problem)}, where")
    lines.append("  power = the sum of all |v[j]|^2")
    for k, own in enumerate(problem.stream):
        others = f"(1 + the sum of |h[{k}] v[j]|^2 over the other j)"
        lines.append(f"  sinr[{k}] = |h[{k}] v[{own}]|^2 / {others}, in {problem.names[k]!r}")
    if problem.switches:
        switches = ", ".join(f"on[{b}]" if b >= 0 else "1" for b in problem.switch)
        lines.append(f"  each antenna's entry of h is multiplied by its entry of [{switches}]")
    if "U_" in lines[0]:
        lines.append("U_a(r) is r^(1-a) / (1-a), and ln r at a = 1.")
    lines.append("Each channel is divided by its user's noise amplitude:")
    for k, (direct, *reflected) in enumerate(problem.paths.swapaxes(0, 1)):
        lines.append(f"  h[{k}] = {vector_text(direct)}")
        paths = [f"    + t[{m}] {vector_text(path)}" for m, path in enumerate(reflected)]
        lines += _shortened(paths, "elements")
    return "\n".join(lines)


def _target(problem: Problem, reward: int) -> str:
    reached = []
    for k in np.flatnonzero(problem.members[reward]):
        text = sum_text([multiple_text(problem.scale[k], f"sinr[{k}]")])
        is_plain = problem.exponent[k] == 1
        reached.append(text if is_plain else f"(1 + {text})^{1 / problem.exponent[k]:.9g} - 1")
    reached += [exact_text(problem.top[reward])] if problem.top[reward] < np.inf else []
    return reached[0] if len(reached) == 1 else f"min({', '.join(reached)})"


def _choice(problem: Problem) -> str:
    if problem.elements:
        kind = f"on {problem.phase_levels} levels" if problem.phase_levels else "of modulus 1"
        return f" and {problem.elements} phases t {kind}"
    return f" and {problem.switches} binary switches" if problem.switches else ""


def _row(problem: Problem, r: int) -> str:
    terms = [
        multiple_text(problem.rows[r, b], f"on[{b}]", exact=True)
        for b in np.flatnonzero(problem.rows[r])
    ]
    return f"  {sum_text(terms)} <= {exact_text(problem.limits[r])}"


def _shortened(lines: list[str], what: str) -> list[str]:
    if len(lines) <= _MOST_SHOWN:
        return lines
    return [*lines[:_MOST_SHOWN], f"    ... and {len(lines) - _MOST_SHOWN} more {what}"]
