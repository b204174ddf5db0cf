"""The stored point of a designed problem is feasible, and has the claimed value."""

from dataclasses import dataclass

import numpy as np

from ..rounding import EPS, Array, dot
from ..sizes import need_room
from ..solution import TOLERANCE
from ..verdict import Rejected, need
from .panels import Panel, check_coefficients
from .problem import CONSUMED, COST, LIMITS, Problem

_HALVED_SUM = 96
"""However long it is, `dot` rounds like a sum of at most so many terms."""


@dataclass(frozen=True)
class Point:
    beams: Array  # [antenna, stream], or [chain, stream] if there are chains
    choice: Array  # [part] the panels' coefficients, the switches, or the flattened matrix F


def check_point(problem: Problem, point: Point | None, claimed: float) -> None:
    """Reject the certificate unless its point is feasible and the objective there is `claimed`."""
    if point is None:
        need(claimed == -np.inf, "a value is claimed without a solution")
        return
    _check_choice(problem, point)
    low, high = _powers(problem, point)
    (low, own), (high, heard) = (np.split(part, [-problem.users], axis=1) for part in (low, high))
    sinr = own.T[problem.wants] / (1 + (heard.T * ~problem.wants).sum(1))
    need(sinr >= problem.floor * (1 - TOLERANCE), "the solution misses a floor")

    rows = problem.rows
    switches = point.choice[: problem.switches].real
    usage = np.tensordot(rows.on_powers, (low + high) / 2) + rows.on_switches @ switches
    sizes = np.tensordot(abs(rows.on_powers), low) + abs(rows.on_switches) @ switches
    slack = TOLERANCE * sizes - np.tensordot(abs(rows.on_powers), (high - low) / 2)
    excess = np.where(rows.is_equation, abs(usage - rows.limit), usage - rows.limit)
    for r in LIMITS.start + np.flatnonzero((excess > slack)[LIMITS]):
        raise Rejected(f"the solution breaks the limit {rows.names[r]!r}")

    targets = problem.targets(sinr)
    terms = np.append(problem.weight * problem.functions.value(targets), problem.constant)
    need(np.isfinite(terms), "a utility has no value at the solution")
    denominator = usage[CONSUMED] - rows.limit[CONSUMED]
    value = (terms.sum() - usage[COST]) / denominator
    # A logarithm near zero is as uncertain as its argument is.
    moves = problem.weight * (
        problem.functions.value(targets * (1 + TOLERANCE)) - problem.functions.value(targets)
    )
    tolerance = TOLERANCE * abs(terms).sum() + moves.sum() + slack[COST]
    tolerance += abs(value) * min(slack[CONSUMED], 0.0)
    is_worth = abs(value - claimed) <= tolerance / denominator
    need(is_worth, f"the solution is worth {problem.sense * value:.9g}")


def _check_choice(problem: Problem, point: Point) -> None:
    choice = point.choice
    parts = len(problem.paths) - 1 + problem.switches + problem.antennas * problem.chains
    shape = problem.chains or problem.antennas, len(problem.site)
    need(choice.shape == (parts,) and point.beams.shape == shape, "the solution is misshapen")
    for panel, coefficients in problem.by_panel(choice):
        check_coefficients(panel, coefficients)
    if problem.chains:
        check_coefficients(Panel("elements", parts, 1, problem.chain_levels), choice)
    switches = choice[: problem.switches]
    need((switches == 0) | (switches == 1), "a switch is neither 0 nor 1")
    is_met = problem.switch_rows @ switches.real <= problem.tolerated
    need(is_met, "the solution breaks a row on the switches")
    if problem.switches:
        is_off = np.append(switches, 1.0)[problem.switch[problem.site]] == 0
        need(point.beams.T[is_off] == 0, "the solution sends from an antenna that is off")


def _powers(problem: Problem, point: Point) -> tuple[Array, Array]:
    """Return a lower and an upper bound [stream, power] on the powers of each stream.

    Those of `Rows.on_powers` come first, and then those at the users.
    """
    paths, _, receivers, antennas = problem.paths.shape
    probes = problem.rows.probes
    need_room(len(problem.site) * antennas * (receivers + len(probes)), "its solution")
    beams, blur = point.beams.T, np.zeros(point.beams.T.shape)
    if problem.chains:
        network = point.choice.reshape(antennas, problem.chains).T
        beams, blur = beams @ network, (problem.chains + 2) * EPS * (abs(beams) @ abs(network))
    factors = np.append(1.0, point.choice[: paths - 1])
    flat = problem.paths.reshape(paths, -1)

    def of_streams(channels: Array) -> Array:
        by_stream = channels.reshape(-1, receivers, antennas)[problem.site]
        probed = np.broadcast_to(probes, (len(by_stream), *probes.shape))
        return np.concatenate([probed, np.roll(by_stream, -problem.users, axis=1)], axis=1)

    amplitudes = (of_streams(dot(factors, flat)) @ beams[..., None])[..., 0]
    rounding = blur + (min(paths, _HALVED_SUM) + antennas + 8) * EPS * abs(beams)
    errors = (abs(of_streams(abs(factors) @ abs(flat))) @ rounding[..., None])[..., 0]
    amplitudes, errors = abs(np.hstack([beams, amplitudes])), np.hstack([blur, errors])
    return np.maximum(amplitudes - errors, 0.0) ** 2, (amplitudes + errors) ** 2
