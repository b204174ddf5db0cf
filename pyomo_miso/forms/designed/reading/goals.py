"""Sort a program's objective and rows into the rewards, floors and budget of the designed form."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_miso import functions
from pyomo_miso.forms.designed.engine.problem import Reward
from pyomo_miso.functions import FairRate, NegativeMse, Rate, Sinr, Utility
from pyomo_miso.reading.affine import Affine, close
from pyomo_miso.reading.algebra import Algebra
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.floors import floors_of, is_absorbed
from pyomo_miso.reading.linear import is_received_power
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import Link, Ratio, Receiver, link_for, receiver_for, single_link
from pyomo_miso.reading.symbols import Scalar, SurfaceGain, expanded, is_switch

_CONCAVE = Rate, FairRate, Sinr, Utility, NegativeMse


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

    demands: list[Demand] = field(default_factory=list)
    rewards: list[Reward] = field(default_factory=list)
    constant: float = 0.0
    price: float = 0.0
    budget: float = math.inf
    minima: dict[Scalar, list[MinimumRow]] = field(
        default_factory=dict
    )  # each is the least of these
    of_switches: list[Row] = field(default_factory=list)  # the rows that hold binary variables
    of_antennas: list[Row] = field(default_factory=list)  # beside those, other limits on powers


def goals_of(program: Program) -> Goals:
    """Return the goals of a program that has been through `chains.DESIGNED`. Raises Unfit."""
    goals = Goals(constant=program.objective.constant)
    algebra = program.algebra()
    for row in program.rows:
        algebra.where = row.name
        _add_row(goals, program, row, algebra)
    if goals.of_antennas and not goals.of_switches:
        raise _unknown(goals.of_antennas[0].name)
    algebra.where = program.objective_name
    _add_objective(goals, program, algebra)
    name = program.objective_name
    if goals.rewards and goals.price:
        raise Unfit(f"'{name}' holds both the power and functions of SINRs")
    if goals.rewards and goals.budget == math.inf:
        raise Unfit(f"no constraint limits the total power for '{name}'")
    if goals.budget < 0 or (goals.rewards and not goals.budget):
        raise Unfit("its limit on the total power is not positive")
    if not (goals.rewards or goals.price):
        raise Unfit("it has no objective that depends on the beams")
    if not goals.demands:
        raise Unfit(f"'{name}' is the power, but no user has a floor")
    return goals


def _add_row(goals: Goals, program: Program, row: Row, algebra: Algebra) -> None:
    body = expanded(row.body)
    scalars = [s for s in body.terms if isinstance(s, Scalar)]
    if any(scalar.binary for scalar in scalars) and is_switch(Affine(0.0, body.terms)):
        goals.of_switches.append(row._replace(body=body))
    elif is_absorbed(row):
        goals.demands += [Demand(*pair) for pair in floors_of([row]).items()]
    elif not body.terms and not row.equal and (price := _power_price(program, body)):
        goals.budget = min(goals.budget, body.constant / price)
    elif not body.terms and body.linear:  # as a row becomes when its switch is fixed
        goals.of_antennas.append(row._replace(body=body))
    elif len(scalars) == 1 and not (row.equal or scalars[0].binary) and body.terms[scalars[0]] < 0:
        rest = _with_link(body.without(scalars), algebra) / -body.terms[scalars[0]]
        term = single_link(rest)
        if not (term and term[1] > 0):
            raise _unknown(row.name)
        goals.minima.setdefault(scalars[0], []).append(MinimumRow(*term, rest.constant, row.name))
    else:
        raise _unknown(row.name)


def _unknown(name: str) -> Unfit:
    return Unfit(
        f"'{name}' is neither an upper limit on the total power, nor a floor for one user, nor a "
        "row r <= rate for a variable r that is maximised"
    )


def _power_price(program: Program, affine: Affine) -> float:
    """Return c if the part in the covariances is -c times the total power for c > 0, or else 0."""
    if not affine.linear or any(isinstance(symbol, SurfaceGain) for symbol in affine.linear):
        return 0.0
    terms = factored_terms([Affine(linear=affine.linear)], program.matrices)
    prices = -np.bincount(terms.matrix, terms.weight, len(program.matrices))
    is_even = terms.is_trace.all() and all(close(price, prices[0]) for price in prices)
    return max(float(prices[0]), 0.0) if is_even else 0.0


def _with_link(affine: Affine, algebra: Algebra) -> Affine:
    """Return an expression with its received power, if that is all it has, as an SINR."""
    power = affine.without_constant()
    if not is_received_power(power):
        return affine
    receiver = receiver_for(algebra, Ratio(power, Affine(1.0)))
    return link_for(algebra, receiver, functions.Scaled(Sinr)) + affine.constant


def _add_objective(goals: Goals, program: Program, algebra: Algebra) -> None:
    name = program.objective_name
    objective = _with_link(expanded(program.objective), algebra)
    goals.price = _power_price(program, objective)
    if objective.linear and not goals.price:
        raise Unfit(f"'{name}' holds a power that is not the total transmit power")
    for symbol, weight in objective.terms.items():
        if isinstance(symbol, Link) and weight > 0:
            _add_reward(goals, weight, [MinimumRow(symbol, 1.0, 0.0, name)], math.inf)
        elif isinstance(symbol, Scalar) and weight > 0 and symbol in goals.minima:
            _add_reward(goals, weight, goals.minima[symbol], program.bounds[symbol].upper)
        else:
            raise Unfit(
                f"'{name}' is no weighted sum of rates, or of other utilities that misobb "
                "knows, of single SINRs with a positive noise"
            )
    for scalar, rows in goals.minima.items():
        lower, upper = program.bounds[scalar]
        for link, factor, constant, row in rows:
            floor = link.least_sinr((lower - constant) / factor)
            if floor == math.inf or lower > upper:
                raise Unfit(f"'{row}' cannot hold within the bounds of '{scalar.name}'")
            goals.demands += [Demand(link.receiver, floor)] if floor else []
            _check_concave(link, row)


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
