"""The bound in log powers on one box of SINRs, which is Lemma 12 of docs/proof-single-antennas.md.

In the logarithms of the powers, each z = log SINR is concave. A rate is convex in z, so on a range
of z it lies under its chord. A link whose range starts at zero is *silent*: it sends only its least
power, and yet counts with the rate at the top of its range. What is left is a convex problem, and a
primal-dual barrier method looks for its multipliers. Every iterate proves a bound.

The method sees each constraint as a *quotient*: one power or 1, over a noise plus a sum of powers.
An SINR is such a quotient, and so are a limit over its usage and a power over its least value. A
quotient has two *hinges*. Each is a target for its logarithm, with a penalty for each unit that
this falls short. The FLOOR hinge is the constraint itself, as a high penalty, so that the method
may start anywhere. The TOP hinge is the chord, which equals the rate at the top of the SINR's
range, less the chord's slope times the shortfall from that top.

These are plain loops, which run in Python or are compiled.
"""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.links.engine.brackets import SUM_ROUNDING
from pyomo_miso.forms.links.engine.powers.control import PowerControl

FLOOR, TOP = range(2)

_FLOOR_PENALTY = 1e3
"""It is relative to the largest weight, and so far above any multiplier of a roomy box."""
_STEPS = 40
_LONGEST_STEP = 3.0
"""No logarithm of a power changes by more in one step."""
_BARRIER_FALL = 0.1
_TO_BOUNDARY = 0.98
_OF_EXCESS = 0.1
_OF_GAP = 0.05
"""A node is solved to one of these parts: of its excess over the cutoff, or of the gap."""


class Proof(NamedTuple):
    """What a bound rests on. Any such numbers give a true one."""

    slope: Array  # [link] the multiplier eta of its log SINR, which is zero for a silent link
    powers: Array  # [link] where the tangents touch, which is zero for a link that sends nothing
    budget_price: Array  # [budget]


class Quotients(NamedTuple):
    """The links' SINRs come first, and the budgets next."""

    numerator: Array  # [quotient] the power in its numerator, or -1
    noise: Array  # [quotient] the constant in its denominator
    denominator: Array  # [quotient, link] the factors of the powers there


class Work(NamedTuple):
    """Scratch space. In the end, `surplus - shortfall` is a quotient's logarithm less a target."""

    trial: Proof
    logarithm: Array  # [quotient]
    shares: Array  # [quotient, link] each power's part of the denominator
    target: Array  # [quotient, hinge]
    penalty: Array  # [quotient, hinge] zero for a hinge that is absent
    multiplier: Array  # [quotient, hinge] between zero and the penalty
    surplus: Array  # [quotient, hinge]
    shortfall: Array  # [quotient, hinge]
    stiffness: Array  # [quotient, hinge] how fast the multiplier falls as the logarithm rises
    changes: (
        Array  # [3, quotient, hinge] the steps of the multiplier, the surplus and the shortfall
    )
    hessian: Array  # [link, link]
    gradient: Array  # [link] that of one quotient
    step: Array  # [link] that of the log powers


def quotients_of(control: PowerControl) -> Quotients:
    """Return the SINRs, the budgets, the largest powers, and the least powers that are positive."""
    links = len(control.weight)
    limits = np.vstack([control.budgets, np.diag(1 / control.most)])
    bounded = np.flatnonzero(control.least)
    own = control.gains.own
    return Quotients(
        numerator=np.concatenate([np.arange(links), np.full(len(limits), -1), bounded]),
        noise=np.concatenate([1 / own, np.zeros(len(limits)), control.least[bounded]]),
        denominator=np.vstack(
            [control.gains.leak / own[:, None], limits, np.zeros((len(bounded), links))]
        ),
    )


def workspace(control: PowerControl, quotients: Quotients) -> Work:
    """Return the scratch space for a problem and its quotients."""
    count, links = quotients.denominator.shape
    return Work(
        trial=Proof(np.zeros(links), np.zeros(links), np.zeros(len(control.budgets))),
        logarithm=np.zeros(count),
        shares=np.zeros((count, links)),
        target=np.zeros((count, 2)),
        penalty=np.zeros((count, 2)),
        multiplier=np.zeros((count, 2)),
        surplus=np.zeros((count, 2)),
        shortfall=np.zeros((count, 2)),
        stiffness=np.zeros((count, 2)),
        changes=np.zeros((3, count, 2)),
        hessian=np.zeros((links, links)),
        gradient=np.zeros(links),
        step=np.zeros(links),
    )


def chord_slope(lower: float, upper: float) -> float:
    """Return the slope of the rate's chord by log SINR, between two positive SINRs."""
    if upper <= lower * (1 + 1e-9):
        return lower / (1 + lower)
    return (np.log1p(upper) - np.log1p(lower)) / np.log(upper / lower)  # type: ignore[no-any-return]


def bracket(weight: float, slope: float, sinr: float, at_tangent: float) -> float:
    """Return weight log(1 + sinr) - slope (log(sinr) - at_tangent). It is convex in log(sinr)."""
    paid = slope * (np.log(sinr) - at_tangent) if slope else 0.0
    return weight * np.log1p(sinr) - paid  # type: ignore[no-any-return]


def minimise(
    control: PowerControl,
    quotients: Quotients,
    work: Work,
    lower: Array,
    upper: Array,
    proof: Proof,
    excess: float,
    cutoff: float,
    gap: float,
) -> tuple[float, bool]:
    """Return a bound on a box, and whether it is as low as it needs to be.

    Args:
        control: The problem.
        quotients: Its quotients.
        work: Its scratch space.
        lower: [link] the least SINRs of the box.
        upper: [link] its largest SINRs.
        proof: It holds the parent's, which is the start, and receives that of the bound.
        excess: By how much the parent's bound lies over the cutoff.
        cutoff: A bound under this is low enough.
        gap: The search's.
    """
    unit = _set_hinges(control, quotients, work, lower, upper)
    _start_powers(control, work, lower, upper, proof.powers)
    barrier = _BARRIER_FALL * max(min(excess, 2 * unit), gap) / len(lower)
    best = np.inf
    for steps in range(_STEPS):
        _evaluate(quotients, work)
        if not steps:
            _start_hinges(work, barrier, unit)
        bound = _prove(control, work, lower, upper)
        if bound < best:
            best = bound
            _copy(proof.slope, work.trial.slope)
            _copy(proof.powers, work.trial.powers)
            _copy(proof.budget_price, work.trial.budget_price)
        error = abs(best - _relaxed_value(control, work, upper, unit))
        if best <= cutoff or error <= max(_OF_EXCESS * (best - cutoff), _OF_GAP * gap) < np.inf:
            return best, True
        barrier = _mean_barrier(work) * (_BARRIER_FALL if steps else 0.5)
        _newton_step(control, quotients, work, barrier)
        _move(quotients, work, barrier)
    return best, False


def _copy(target: Array, source: Array) -> None:
    for a in range(len(source)):
        target[a] = source[a]


def _set_hinges(
    control: PowerControl, quotients: Quotients, work: Work, lower: Array, upper: Array
) -> float:
    """Write the targets and the penalties of a box, and return the largest weight."""
    links = len(lower)
    unit = 0.0
    for t in range(links):
        unit = max(unit, control.weight[t])
    for t in range(links):
        work.penalty[t, FLOOR] = 0.0
        work.penalty[t, TOP] = 0.0
        if lower[t] > 0:
            work.target[t, FLOOR] = np.log(lower[t])
            work.target[t, TOP] = np.log(upper[t])
            work.penalty[t, FLOOR] = _FLOOR_PENALTY * unit
            work.penalty[t, TOP] = control.weight[t] * chord_slope(lower[t], upper[t])
    for i in range(links, len(quotients.numerator)):  # a limit on silent links alone is absent
        matters = quotients.numerator[i] >= 0
        for j in range(links):
            matters = matters or (
                quotients.denominator[i, j] > 0 and (lower[j] > 0 or control.least[j] > 0)
            )
        work.penalty[i, FLOOR] = _FLOOR_PENALTY * unit if matters else 0.0
    return unit


def _start_powers(
    control: PowerControl, work: Work, lower: Array, upper: Array, inherited: Array
) -> None:
    """Take the parent's powers. A link that was silent there starts a little over its floor."""
    for t in range(len(lower)):
        power = inherited[t]
        if not power > 0:
            noise = 1.0
            for j in range(len(lower)):
                noise += control.gains.leak[t, j] * inherited[j]
            power = (
                min(np.e * lower[t], np.sqrt(lower[t] * upper[t])) * noise / control.gains.own[t]
            )
        work.trial.powers[t] = min(max(power, control.least[t]), control.most[t])


def _start_hinges(work: Work, barrier: float, unit: float) -> None:
    """Start a top on the central path, and a floor as if it were met with some room."""
    for i in range(len(work.logarithm)):
        for hinge in range(2):
            penalty = work.penalty[i, hinge]
            work.multiplier[i, hinge] = 0.0
            if penalty:
                margin = work.logarithm[i] - work.target[i, hinge]
                least = barrier / penalty
                if hinge == TOP:
                    surplus = least + (margin + np.sqrt(margin**2 + 4 * least**2)) / 2
                else:
                    surplus = max(margin, 0.0) + np.sqrt(barrier / unit) + 2 * least
                multiplier = min(barrier / surplus, penalty * (1 - 1e-12))
                work.multiplier[i, hinge] = multiplier
                work.surplus[i, hinge] = surplus
                work.shortfall[i, hinge] = barrier / (penalty - multiplier)


def _evaluate(quotients: Quotients, work: Work) -> None:
    """Write the logarithms and the shares of the quotients, at the trial's powers."""
    powers = work.trial.powers
    for i in range(len(quotients.numerator)):
        if work.penalty[i, FLOOR]:
            denominator = quotients.noise[i]
            for j in range(len(powers)):
                denominator += quotients.denominator[i, j] * powers[j]
            for j in range(len(powers)):
                work.shares[i, j] = quotients.denominator[i, j] * powers[j] / denominator
            numerator = powers[quotients.numerator[i]] if quotients.numerator[i] >= 0 else 1.0
            work.logarithm[i] = np.log(numerator / denominator)


def _prove(control: PowerControl, work: Work, lower: Array, upper: Array) -> float:
    """Complete the trial from the multipliers, and return the bound that it proves."""
    trial = work.trial
    links = len(lower)
    total = control.constant
    size = abs(total)
    for r in range(len(trial.budget_price)):
        multiplier = work.multiplier[links + r, FLOOR]
        trial.budget_price[r] = (
            multiplier * np.exp(work.logarithm[links + r]) if multiplier else 0.0
        )
        total += trial.budget_price[r]
        size += trial.budget_price[r]
    for t in range(links):
        slope = work.multiplier[t, FLOOR] + work.multiplier[t, TOP]
        trial.slope[t] = slope
        peak = bracket(control.weight[t], slope, upper[t], work.logarithm[t])
        if slope:
            peak = max(peak, bracket(control.weight[t], slope, lower[t], work.logarithm[t]))
            size += slope * (1 + abs(work.target[t, FLOOR]) + abs(work.target[t, TOP]))
            size += slope * abs(work.logarithm[t])
        total += peak
        size += abs(peak)
    for j in range(links):
        if trial.powers[j] > 0:
            peak, peak_size = _power_peak(control, work, j, lower[j])
            total += peak
            size += peak_size
    return total + SUM_ROUNDING * size


def _power_peak(control: PowerControl, work: Work, j: int, floor: float) -> tuple[float, float]:
    """Return the most that power j adds under the tangents, and the size of that part."""
    trial = work.trial
    harms = 0.0
    for t in range(len(trial.slope)):
        if trial.slope[t]:
            harms += trial.slope[t] * work.shares[t, j]
    price = control.price[j]
    for r in range(len(trial.budget_price)):
        price += trial.budget_price[r] * control.budgets[r, j]
    exponent = trial.slope[j] - harms
    least = max(control.least[j], floor / control.gains.own[j]) * (1 - SUM_ROUNDING)
    best = least
    if exponent > 0:
        best = min(max(exponent / price, least), control.most[j]) if price > 0 else control.most[j]
    distance = np.log(best / trial.powers[j])
    size = (trial.slope[j] + harms) * (1 + abs(distance)) + price * best
    return exponent * distance - price * best, size


def _relaxed_value(control: PowerControl, work: Work, upper: Array, unit: float) -> float:
    """Estimate the relaxation's optimum from the trial's powers, which may miss some floors."""
    total = control.constant
    for t in range(len(upper)):
        total += control.weight[t] * np.log1p(upper[t]) - control.price[t] * work.trial.powers[t]
    for i in range(len(work.logarithm)):
        for hinge in range(2):
            cost = min(work.penalty[i, hinge], work.multiplier[i, hinge] + unit)
            if cost:
                total -= cost * max(work.target[i, hinge] - work.logarithm[i], 0.0)
    return total


def _mean_barrier(work: Work) -> float:
    """Return the mean of the products that the barrier method drives to zero."""
    total = 0.0
    count = 0
    for i in range(len(work.logarithm)):
        for hinge in range(2):
            if work.penalty[i, hinge]:
                multiplier = work.multiplier[i, hinge]
                total += multiplier * work.surplus[i, hinge]
                total += (work.penalty[i, hinge] - multiplier) * work.shortfall[i, hinge]
                count += 2
    return total / max(count, 1)


def _newton_step(control: PowerControl, quotients: Quotients, work: Work, barrier: float) -> None:
    """Write the step of the log powers, and what the multipliers would change by without it."""
    links = len(work.step)
    for j in range(links):
        cost = control.price[j] * work.trial.powers[j]
        work.step[j] = -cost
        for k in range(j):
            work.hessian[j, k] = 0.0
        work.hessian[j, j] = cost
    for i in range(len(quotients.numerator)):
        if not work.penalty[i, FLOOR]:
            continue
        pull = 0.0
        stiffness = 0.0
        for hinge in range(2):
            if work.penalty[i, hinge]:
                multiplier = work.multiplier[i, hinge]
                room = work.penalty[i, hinge] - multiplier
                own = 1 / (work.surplus[i, hinge] / multiplier + work.shortfall[i, hinge] / room)
                margin = work.logarithm[i] - work.target[i, hinge]
                work.stiffness[i, hinge] = own
                work.changes[0, i, hinge] = own * (barrier / multiplier - barrier / room - margin)
                pull += multiplier + work.changes[0, i, hinge]
                stiffness += own
        _add_quotient(quotients, work, i, pull, stiffness)
    _solve(work.hessian, work.step)


def _add_quotient(quotients: Quotients, work: Work, i: int, pull: float, stiffness: float) -> None:
    """Add quotient i to the right side, and to the lower triangle of the Hessian."""
    multiplier = work.multiplier[i, FLOOR] + work.multiplier[i, TOP]
    gradient = work.gradient
    for j in range(len(gradient)):
        share = work.shares[i, j]
        gradient[j] = (1.0 if j == quotients.numerator[i] else 0.0) - share
        if gradient[j] or share:
            work.step[j] += pull * gradient[j]
            work.hessian[j, j] += multiplier * share
            for k in range(j + 1):
                work.hessian[j, k] += stiffness * gradient[j] * gradient[k]
                work.hessian[j, k] -= multiplier * share * work.shares[i, k]


def _solve(matrix: Array, vector: Array) -> None:
    """Solve a system in place by Cholesky's method. An unknown without a pivot becomes zero."""
    count = len(vector)
    for j in range(count):
        for k in range(j + 1):
            rest = matrix[j, k]
            for m in range(k):
                rest -= matrix[j, m] * matrix[k, m]
            if k < j:
                matrix[j, k] = rest / matrix[k, k]
            else:
                matrix[j, j] = np.sqrt(rest) if rest > 1e-15 * matrix[j, j] else np.inf
        for k in range(j):
            vector[j] -= matrix[j, k] * vector[k]
        vector[j] /= matrix[j, j]
    for j in range(count - 1, -1, -1):
        for k in range(j + 1, count):
            vector[j] -= matrix[k, j] * vector[k]
        vector[j] /= matrix[j, j]


def _move(quotients: Quotients, work: Work, barrier: float) -> None:
    """Go along the Newton step, as far as the hinges' variables stay inside their ranges."""
    primal = 1.0
    dual = 1.0
    for j in range(len(work.step)):
        primal = _shortened(primal, _LONGEST_STEP, -abs(work.step[j]))
    for i in range(len(quotients.numerator)):
        rise = work.step[quotients.numerator[i]] if quotients.numerator[i] >= 0 else 0.0
        for j in range(len(work.step)):
            rise -= work.shares[i, j] * work.step[j]
        for hinge in range(2):
            if work.penalty[i, hinge]:
                multiplier = work.multiplier[i, hinge]
                room = work.penalty[i, hinge] - multiplier
                surplus = work.surplus[i, hinge]
                shortfall = work.shortfall[i, hinge]
                change = work.changes[0, i, hinge] - work.stiffness[i, hinge] * rise
                work.changes[0, i, hinge] = change
                work.changes[1, i, hinge] = (barrier - surplus * change) / multiplier - surplus
                work.changes[2, i, hinge] = (barrier + shortfall * change) / room - shortfall
                dual = _shortened(_shortened(dual, multiplier, change), room, -change)
                primal = _shortened(primal, surplus, work.changes[1, i, hinge])
                primal = _shortened(primal, shortfall, work.changes[2, i, hinge])
    for j in range(len(work.step)):
        work.trial.powers[j] *= np.exp(primal * work.step[j])
    for i in range(len(quotients.numerator)):
        for hinge in range(2):
            if work.penalty[i, hinge]:
                work.multiplier[i, hinge] += dual * work.changes[0, i, hinge]
                work.surplus[i, hinge] += primal * work.changes[1, i, hinge]
                work.shortfall[i, hinge] += primal * work.changes[2, i, hinge]


def _shortened(length: float, distance: float, change: float) -> float:
    """Return the length, or less if a step of it would use up the distance to a boundary."""
    return min(length, -_TO_BOUNDARY * distance / change) if change < 0 else length
