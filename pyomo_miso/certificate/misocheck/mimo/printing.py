"""Write a MIMO problem out for its reader."""

import numpy as np

from ..printing import exact_text, multiple_text, sum_text, vector_text
from ..problem import DENOMINATOR, FIRST_CONSTRAINT, OBJECTIVE
from ..sizes import need_room
from .problem import Problem

_NUMBERS_PER_TEXT = 16
"""A printed entry counts as so many numbers."""
_LEGEND = """\
  rate[k] = ln det(I + R[k] + S[k]) - ln det(I + R[k])
  S[k] = H[s,k] Q[k] H[s,k]^H for the site s of Q[k], and R[k] sums the same over all other Q[j]
  T[s] = the sum of the covariances at the site s"""


def describe(problem: Problem) -> str:
    """Return the problem as text."""
    entries = sum(map(np.count_nonzero, (problem.rates, problem.traces, problem.weights)))
    need_room(_NUMBERS_PER_TEXT * (entries + problem.channels.size), "its text")
    objective, denominator = _row(problem, OBJECTIVE), _row(problem, DENOMINATOR)
    if denominator != "1":
        objective = f"({objective}) / ({denominator})"
    lines = [f"{'Maximise' if problem.sense > 0 else 'Minimise the negative of'} {objective}"]
    lines.append("subject to")
    for r in range(FIRST_CONSTRAINT, len(problem.constant)):
        lines.append(f"  {problem.row_names[r]!r}: {_row(problem, r)} >= 0")
    lines.append(f"over positive semidefinite covariances on {problem.antennas} antennas, where")
    for k, (name, streams) in enumerate(zip(problem.names, problem.streams, strict=True)):
        rank = f"a rank of at most {streams}" if streams < problem.antennas else "any rank"
        lines.append(f"  Q[{k}] is {name!r}, at the site {problem.site[k]}, of {rank}")
    lines += [_LEGEND, "Each channel is scaled to a noise of I, and may be turned in phase:"]
    for s, k, i in np.ndindex(problem.channels.shape[:3]):
        lines.append(f"  H[{s},{k}][{i}] = {vector_text(problem.channels[s, k, i])}")
    used = np.argwhere(problem.weights.any(1))
    lines += ["gain(T, g) is g T g^H:"] if len(used) else []
    lines += [f"  g[{s},{t}] = {vector_text(problem.vectors[s, t])}" for s, t in used]
    return "\n".join(lines)


def _row(problem: Problem, r: int) -> str:
    parts = [exact_text(problem.constant[r])] if problem.constant[r] else []
    rates, traces, weights = problem.rates[r], problem.traces[:, r], problem.weights[:, r]
    parts += [multiple_text(rates[k], f"rate[{k}]") for k in np.flatnonzero(rates)]
    parts += [multiple_text(-traces[s], f"tr(T[{s}])") for s in np.flatnonzero(traces)]
    for s, t in np.argwhere(weights):
        parts.append(multiple_text(-weights[s, t], f"gain(T[{s}], g[{s},{t}])"))
    return sum_text(parts)
