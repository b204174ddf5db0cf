"""Sort a program's objective and rows into the rewards, floors and limits of the designed form."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_miso import functions
from pyomo_miso.forms.designed.engine.problem import Reward
from pyomo_miso.forms.designed.reading.channels import Channels
from pyomo_miso.functions import FairRate, NegativeMse, Rate, Sinr, Utility
from pyomo_miso.reading.affine import Affine, close, same
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.floors import floors_of, is_absorbed
from pyomo_miso.reading.linear import is_received_power
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import (
    Link,
    Ratio,
    Receiver,
    link_for,
    links_in,
    receiver_for,
    single_link,
)
from pyomo_miso.reading.symbols import Quotient, Scalar, SurfaceGain, Symbol, expanded, is_switch

_CONCAVE = Rate, FairRate, Sinr, Utility, NegativeMse
_EFFICIENCY = "for an efficiency, maximise the rates over a circuit power plus transmit powers"


class Demand(NamedTuple):
    """What is asked of one receiver: a floor, or that it reaches the target of a reward."""

    receiver: Receiver
    floor: float = 0.0
    reward: int = -1
    scale: float = 1.0  # it and the exponent are as in `designed.problem.Problem`
    exponent: float = 1.0


class MinimumRow(NamedTuple):
    """The row scalar <= constant + factor * link."""

    link: Link
    factor: float
    constant: float
    name: str


@dataclass
class Goals:
    """All of a program but its channels."""

    cost: Row  # its body is the linear part of the objective
    consumed: Row  # its body is minus the denominator
    constant: float
    demands: list[Demand] = field(default_factory=list)
    rewards: list[Reward] = field(default_factory=list)
    limits: list[Row] = field(default_factory=list)  # they are linear in powers and switches
    minima: dict[Scalar, list[MinimumRow]] = field(default_factory=dict)  # each is their least


def goals_of(program: Program, channels: Channels) -> Goals:
    """Return the goals of a program that has been through `chains.DESIGNED`. Raises Unfit."""
    name = program.objective_name
    algebra = program.algebra()
    algebra.where = name
    objective = expanded(program.objective)
    if _is_one_signal(program, objective):
        objective = _with_link(objective, algebra)
    denominator = Affine(1.0) if program.denominator is None else expanded(program.denominator)
    if not _is_linear(denominator):
        raise Unfit(f"'{name}' divides by more than powers; {_EFFICIENCY}")
    if program.offset:
        raise Unfit(f"'{name}' adds a constant to a ratio; leave that out")
    rewarded = {s: c for s, c in objective.terms.items() if not is_switch(Affine.of(s))}
    cost = objective.without(rewarded).without_constant()
    goals = Goals(Row(cost, name), Row(-denominator, name), objective.constant)
    for row in program.rows:
        algebra.where = row.name
        row = _without_denominator(program, row)
        if is_absorbed(row):
            _add_floor(goals, row, channels)
        else:
            _add_row(goals, row, algebra)
    _add_rewards(goals, program, rewarded)
    _add_floors_of_minima(goals, program, channels)
    return goals


def floor_as_row(receiver: Receiver, floor: float, name: str) -> Row:
    """Return a floor on an SINR as a linear row. The interference must not be negative."""
    return Row(receiver.signal - (receiver.interference + 1) * floor, name)


def _is_linear(affine: Affine) -> bool:
    """Return whether an expression holds only powers and binary variables."""
    return is_switch(Affine(0.0, affine.terms))


def _add_floor(goals: Goals, row: Row, channels: Channels) -> None:
    """Add a row that is a floor, or that always holds, as long as no signal is negative."""
    links = links_in(row.body)
    if all(channels.is_nonnegative(link.receiver.signal, row.name) for link in links):
        goals.demands += [Demand(*pair) for pair in floors_of([row]).items()]
        return
    (link, weight), *others = links.items()
    if others or link.f not in (Sinr, Rate):  # only those two also grow at a negative SINR
        raise Unfit(
            f"'{row.name}' holds an SINR whose signal may be negative; state it as a row that is "
            "linear in the powers"
        )
    floor = float(link.f.inverse(-row.body.constant / weight, link.a)) / link.gain
    goals.limits.append(floor_as_row(link.receiver, floor, row.name))


def _add_row(goals: Goals, row: Row, algebra: Algebra) -> None:
    body = expanded(row.body)
    scalars = [s for s in body.terms if isinstance(s, Scalar)]
    if _is_linear(body):
        goals.limits.append(row._replace(body=body))
    elif len(scalars) == 1 and not (row.equal or scalars[0].binary) and body.terms[scalars[0]] < 0:
        rest = _with_link(body.without(scalars), algebra) / -body.terms[scalars[0]]
        term = single_link(rest)
        if not (term and term[1] > 0):
            raise _unknown(row.name)
        goals.minima.setdefault(scalars[0], []).append(MinimumRow(*term, rest.constant, row.name))
    else:
        raise _unknown(row.name)


def _without_denominator(program: Program, row: Row) -> Row:
    """A variable for the efficiency leaves its bound 0 as a row, which is one on the numerator."""
    quotient, weight = row.body.single() or (None, 0.0)
    if isinstance(quotient, Quotient) and program.denominator and not row.body.constant:
        above, below = quotient.args
        if below.key() == program.denominator.key() and same(below, program.denominator):
            return row._replace(body=above * weight)
    return row


def _unknown(name: str) -> Unfit:
    return Unfit(
        f"'{name}' is neither linear in the powers alone, nor a floor for one user, nor a row "
        "r <= rate for a variable r that is maximised"
    )


def _is_one_signal(program: Program, objective: Affine) -> bool:
    """Return whether the powers in an objective are better bounded as an SINR than as a cost."""
    if any(isinstance(symbol, SurfaceGain) for symbol in objective.linear):
        return len(objective.linear) == 1
    matrix, *others = program.matrices
    if others or (program.surface and not matrix.is_beamformer):
        return False
    is_trace = factored_terms([objective], [matrix]).is_trace
    return len(is_trace) == 1 and (matrix.size == 1 or not is_trace[0])


def _with_link(affine: Affine, algebra: Algebra) -> Affine:
    """Return an expression with its received power, if that is all it has, as an SINR."""
    power = affine.without_constant()
    if not is_received_power(power):
        return affine
    receiver = receiver_for(algebra, Ratio(power, Affine(1.0)))
    return link_for(algebra, receiver, functions.Scaled(Sinr)) + affine.constant


def _add_rewards(goals: Goals, program: Program, rewarded: dict[Symbol, float]) -> None:
    """Add the objective's terms that are not linear."""
    name = program.objective_name
    for symbol, weight in rewarded.items():
        if isinstance(symbol, Link) and weight > 0:
            _add_reward(goals, weight, [MinimumRow(symbol, 1.0, 0.0, name)], math.inf)
        elif isinstance(symbol, Scalar) and weight > 0 and symbol in goals.minima:
            _add_reward(goals, weight, goals.minima[symbol], program.bounds[symbol].upper)
        elif isinstance(symbol, Quotient):
            raise Unfit(f"'{name}' holds a ratio that is not all that is maximised; {_EFFICIENCY}")
        else:
            raise Unfit(
                f"'{name}' is no weighted sum of powers and of rates, or of other utilities that "
                "misobb knows, of single SINRs with a positive noise"
            )


def _add_floors_of_minima(goals: Goals, program: Program, channels: Channels) -> None:
    """Each term of a minimum has to reach the lower bound of its variable."""
    for scalar, rows in goals.minima.items():
        lower, upper = program.bounds[scalar]
        for link, factor, constant, row in rows:
            floor = link.least_sinr((lower - constant) / factor)
            if floor == math.inf or lower > upper:
                raise Unfit(f"'{row}' cannot hold within the bounds of '{scalar.name}'")
            _check_concave(link, row)
            if lower > -math.inf:
                _add_floor(goals, Row(Affine.of(link) * factor + (constant - lower), row), channels)


def _add_reward(goals: Goals, weight: float, rows: list[MinimumRow], upper: float) -> None:
    """Add the reward weight * min(rows, upper). A single rate is a minimum over one user.

    The reward's target is the SINR of the user with the smallest factor.
    """
    link, factor, constant, _ = min(rows, key=lambda row: row.factor)
    top = math.inf
    for other in rows:
        _check_concave(other.link, other.name)
        scale, exponent = other.link.gain, 1.0
        if link.f is Sinr:
            scale *= other.factor / factor
        elif link.f is Rate:
            exponent = factor / other.factor
        same_function = other.link.f is link.f and other.link.parameter == link.parameter
        same_factor = link.f in (Sinr, Rate) or close(other.factor, factor)
        if not (same_function and same_factor and close(other.constant, constant)):
            raise Unfit(f"'{other.name}' takes a minimum over unlike functions of SINRs")
        goals.demands.append(Demand(other.link.receiver, 0.0, len(goals.rewards), scale, exponent))
        if other.link.top < math.inf:
            upper = min(upper, constant + other.factor * other.link.value(other.link.top))
    if upper < constant + factor * float(link.f.value(1e150, link.a)):
        if upper < constant + factor * link.value(0.0):
            raise Unfit(f"a bound beside '{rows[0].name}' makes its term a constant")
        top = float(link.f.inverse((upper - constant) / factor, link.a))
    goals.rewards.append(Reward(link.f, float(link.a), weight * factor, top))
    goals.constant += weight * constant


def _check_concave(link: Link, name: str) -> None:
    if link.f not in _CONCAVE or not link.receiver.linear or link.receiver.signal.constant:
        raise Unfit(f"'{name}' holds a function that is not a concave one of an SINR")
