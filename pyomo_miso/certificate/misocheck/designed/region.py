"""Lemma 36: bounds on the powers and the channels, and a box with a copy of each feasible point."""

import numpy as np

from ..rounding import MARGIN, TINY, Array, sum_error, sum_up, times
from ..sizes import need_room
from .costs import least_sum, signed, whitening
from .problem import LIMITS, Problem

_DIRECTIONS = 4096


class Region:
    """What holds at every feasible point."""

    def __init__(self, problem: Problem, budget: Array) -> None:
        self.problem = problem
        self.reach = _reach(problem)  # [site, receiver] the most that a unit of power delivers
        pairs = enumerate(signed(problem.rows, budget))
        self.most_power = np.array([_most_power(problem, *pair) for pair in pairs])  # [stream]

    def most_usage(self, row: int, sign: float = 1.0) -> float:
        """Return an upper bound on a row's usage times a sign."""
        problem, rows = self.problem, self.problem.rows
        on_antennas, on_probes, on_listeners, on_switches = (
            np.maximum(sign * part[row], 0.0)
            for part in (rows.on_antennas, rows.on_probes, rows.on_listeners, rows.on_switches)
        )
        rates = on_antennas.max(1) + on_probes @ ((abs(rows.probes) ** 2).sum(1) + TINY)
        rates += (on_listeners * self.reach[problem.site, problem.users :]).sum(1)
        rates = np.where(rates > 0, np.maximum(rates, TINY), 0.0)
        rates *= 1 + sum_error(rows.on_powers.shape[2])
        return float(sum_up(np.append(times(rates, self.most_power), on_switches)))

    def tops(self, root: Array) -> tuple[Array, Array]:
        """Return the least and the largest top [axis] that the root box may have.

        The axes are the targets, the followers' phases, and the design's. First turn the
        coefficients of each free part alike, until one has the angle zero: the first that has the
        top zero in `root`, if any has. Then turn each beam, until its first user's amplitude has
        the angle of that user's origin.
        """
        problem = self.problem
        targets = np.zeros(0)
        if len(problem.weight):
            reach = self.reach[problem.site[problem.stream], np.arange(problem.users)]
            sinr = self.most_power[problem.stream] * reach * (1 + MARGIN)
            targets = np.minimum(problem.targets(sinr) * (1 + 1e-10) + TINY, problem.top)
        others = np.ones(len(problem.followers) + problem.switches)
        least, largest = [targets, others], [np.full(len(targets), np.inf), others]
        is_flat = _has_top_zero(problem, root[len(targets) + len(others) :])
        for panel, is_free in problem.by_panel(~_is_pinned(problem, is_flat)):
            if not panel.is_connected:
                top = panel.levels - 1.0 if panel.levels else 1.0
                tilts = np.ones((panel.sides - 1) * panel.count)
                least += [top * panel.on_all_sides(is_free), tilts]
                largest += [np.full(panel.sides * panel.count, top), tilts]
        return np.concatenate(least), np.concatenate(largest)


def _most_power(problem: Problem, stream: int, budget: Array) -> float:
    """Return a bound on a stream's power from the limits that charge for every beam, or inf."""
    rows = problem.rows
    used = LIMITS.start + np.flatnonzero(budget[LIMITS])
    used = used[(np.sign(budget[used])[:, None, None] * rows.on_powers[used] >= 0).all((1, 2))]
    y = budget[None, used]
    on_probes = least_sum(y, rows.on_probes[used, stream])
    entries = problem.antennas**2 if on_probes.any() else 0
    need_room(entries, "the cost of a beam")
    white = whitening(least_sum(y, rows.on_antennas[used, stream]), rows.probes, on_probes)
    rebates = np.maximum(-least_sum(y, rows.on_switches[used]), 0.0)
    total = max(sum_up(np.append(y * rows.limit[used], rebates)), 0.0)
    most = total * white.stretch[0] ** 2 * (1 + sum_error(entries))
    return max(float(most), TINY) if white.is_definite[0] else np.inf


def _reach(problem: Problem) -> Array:
    """Return an upper bound [site, receiver] on the squared norm of each channel."""
    squares = np.linalg.norm(problem.paths, axis=3) ** 2 + TINY**2
    norms = np.sqrt(squares[0])
    for panel, own in problem.by_panel(squares[1:]):
        if panel.is_connected:
            by_group = own.reshape(panel.count, -1, *norms.shape).sum(1)
            norms += np.sqrt(panel.width * by_group).sum(0)
        else:
            norms += np.sqrt(own.reshape(panel.width, -1, *norms.shape).sum(0)).sum(0)
    error = sum_error(len(problem.paths) + problem.antennas)
    is_on_levels = [panel.levels and panel.width == 1 for panel in problem.panels]
    if norms.size == 1 and is_on_levels and all(is_on_levels):
        norms = np.minimum(norms, _norm_on_levels(problem) + 4 * error * norms)
    return np.asarray((norms * (1 + error)) ** 2)


def _norm_on_levels(problem: Problem) -> float:
    """Return a bound on the norm of the only channel, whose phases cannot all be aligned."""
    paths = problem.paths[:, 0, 0]
    main = np.linalg.svd(paths[1:], full_matrices=False)[2][0]
    along = paths @ main.conj()
    rest = (np.linalg.norm(paths - along[:, None] * main, axis=1) + TINY).sum()
    angles = np.arange(_DIRECTIONS) * 2 * np.pi / _DIRECTIONS
    support = (along[0] * np.exp(-1j * angles)).real
    for panel, own in problem.by_panel(along[1:]):
        step = 2 * np.pi / panel.levels
        least = 0.0 if panel.kind == "absorbing" else -1.0
        for part in np.array_split(own[:, None], 1 + len(own) // 256):
            missed = (np.angle(part) - angles + step / 2) % step - step / 2
            support += (abs(part) * np.maximum(np.cos(missed), least)).sum(0)
    return float(np.hypot(support.max() / np.cos(np.pi / _DIRECTIONS), rest))


def _has_top_zero(problem: Problem, tops: Array) -> Array:
    """Return whether [coefficient] its angle has the top zero among the panels' `tops` [axis]."""
    found = np.zeros(len(problem.paths) - 1, dtype=bool)
    for panel, own in problem.by_panel(found):
        if not panel.is_connected:
            own[: len(tops)] = tops[: panel.size] == 0
            tops = tops[(2 * panel.sides - 1) * panel.count :]
    return found


def _is_pinned(problem: Problem, is_preferred: Array) -> Array:
    """Return whether [coefficient] it is the one that stands for a part that turns as a whole.

    The antennas of the sites are joined by each path and each probe that has several. A direct path
    joins them to a ground, which cannot be turned.
    """
    if not problem.panels:
        return np.zeros(0, dtype=bool)
    on_antennas = problem.paths.any(2).reshape(len(problem.paths), -1)
    has_path = np.asarray(on_antennas.any(1))
    are_alike = len({panel.levels for panel in problem.separate_panels}) <= 1
    of_panels = [np.full(p.size, p.is_connected or not are_alike) for p in problem.panels]
    joins = np.column_stack([on_antennas, np.concatenate([[True], *of_panels]) & has_path])
    part = np.arange(joins.shape[1])  # [antenna of a site], and the ground last
    probed = (
        np.append(np.tile(probe != 0, len(problem.switch)), False) for probe in problem.rows.probes
    )
    for group in (joins, probed):
        for is_joined in group:
            is_reached = np.zeros(len(part), dtype=bool)
            is_reached[part[is_joined]] = True
            part[is_reached[part]] = is_reached.argmax()
    own = np.where(has_path, part[joins.argmax(1)], -1)[1:]
    is_first = np.zeros(len(own), dtype=bool)
    order = np.argsort(~is_preferred, kind="stable")
    is_first[order[np.unique(own[order], return_index=True)[1]]] = True
    return np.asarray(~has_path[1:] | is_first & (own != part[-1]))
