"""Find the rows of the MIMO form in a program, and the receivers of the rates in them."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.algebra import Positive
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.receivers import MimoReceiver, is_rate, receiver_of
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Matrix, Quotient, Symbol, expanded

_WORST_CONDITION = 1e10
"""Beyond this, a noise covariance with a unit diagonal cannot be inverted accurately."""


class Goal(NamedTuple):
    """The objective, its denominator, or an expression that must not be negative."""

    body: Affine
    name: str


def goals_of(program: Program) -> list[Goal]:
    """Return the problem's rows, in its order. Raises Unfit."""
    if program.surface:
        raise Unfit(f"'{program.surface.name}' is a free surface or array", "Fix it.")
    for scalar in program.bounds:
        if scalar.variable is not None:
            raise Unfit(
                f"'{scalar.name}' is a {'binary' if scalar.binary else 'scalar'} variable",
                "Fix it, and solve once for each value. For max-min fairness, make it a mutable "
                "Param in the rates' floors, and bisect on that.",
            )
    name = program.objective_name
    numerator, denominator = program.fraction()
    below = Affine(1.0) if denominator is None else expanded(denominator)
    goals = [Goal(numerator + below * program.objective.constant, name), Goal(below, name)]
    assumed = [Positive(below, name), *program.positive]
    for row in program.rows:
        limits = ((1, row.lower), (-1, row.upper))
        for margin in ((row.body - limit) * sign for sign, limit in limits if math.isfinite(limit)):
            term = margin.single()
            if term and isinstance(term[0], Quotient):  # a limit on an SINR or on an efficiency
                above, below = term[0].args
                margin = above * term[1] + below * margin.constant
                assumed.append(Positive(below, row.name))
            goals.append(Goal(margin, row.name))
    _check_positive(program, assumed)
    return [Goal(expanded(body), name) for body, name in goals]


def _check_positive(program: Program, assumed: list[Positive]) -> None:
    for denominator, name, _ in assumed:
        body = expanded(denominator)
        weights = factored_terms([body], program.matrices).weight
        if body.terms or body.constant <= 0 or (weights < 0).any():
            raise Unfit(
                f"'{name}' divides by something else than a positive constant plus powers",
                "For an efficiency, maximise the rates over a circuit power plus transmit powers.",
            )


def receivers_in(goals: list[Goal]) -> dict[Matrix, MimoReceiver]:
    """Return the receiver of each covariance that has a rate. Raises Unfit."""
    for body, name in goals:
        _check_terms(body, name)
    receivers: dict[Matrix, MimoReceiver] = {}
    for rate in dict.fromkeys(rate for body, _ in goals for rate in body.terms):
        receiver = _noisy_receiver(rate)
        first = receivers.setdefault(receiver.matrix, receiver)
        if first is not receiver:
            raise Unfit(
                f"'{receiver.matrix.name}' is the signal of two rates, in '{first.rate.name}' and "
                f"'{rate.name}', as a multicast or a common stream is",
                "Give each rate a covariance of its own. To use one rate twice, write it once as "
                "an Expression.",
            )
    return receivers


def _check_terms(body: Affine, name: str) -> None:
    if not all(map(is_rate, body.terms)):
        raise Unfit(
            f"'{name}' has a term that is neither a rate nor linear in the covariances, such as a "
            "fair utility, a matrix inequality or a sum of ratios",
            "Maximise a weighted sum of rates, or that over the consumed power. For fairness, give "
            "the rates floors (min_rate) or other weights.",
        )
    if min(body.terms.values(), default=0.0) < 0:
        raise Unfit(
            f"'{name}' pushes a rate down, or has a negative log_det that is no part of a rate",
            "For secrecy or a ceiling on a rate, limit the received power instead. Leave out the "
            "rate of a fixed covariance. The two log_dets of one rate need the same weight, noise "
            "and interference.",
        )


def _noisy_receiver(rate: Symbol) -> MimoReceiver:
    receiver = receiver_of(rate)
    powers = receiver.noise.diagonal().real
    if (
        powers.min() <= 0
        or np.linalg.cond(receiver.noise / np.sqrt(np.outer(powers, powers))) > _WORST_CONDITION
    ):
        raise Unfit(
            f"a rate in '{rate.name}' has no noise in some direction, or one that rounding hides",
            "Add the noise's covariance, such as noise * numpy.eye(receive).",
        )
    return receiver
