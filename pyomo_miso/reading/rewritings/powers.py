"""Treat the scalars that are transmit powers as covariances of one antenna."""

import math

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.refusal import NotLinks
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import SharedRate
from pyomo_miso.reading.symbols import (
    Log,
    Mark,
    Matrix,
    MseOf,
    Power,
    Quotient,
    RateOf,
    Scalar,
    Symbol,
    is_linear,
)


class PowersAsCovariances(Rewriting[list[Scalar]]):
    """A scalar in a signal or an interference becomes a 1 x 1 matrix, with rows for its bounds.

    A binary variable of a schedule stays, and an equation ties its matrix to it.
    """

    name = "power as a covariance"

    def find(self, program: Program) -> list[Scalar]:
        if not program.bounds:
            return []
        held = _in_ratios(program) | _in_lone_signals(program)
        powers = [scalar for scalar in program.bounds if scalar in held]
        for scalar in () if _is_schedule(program, powers) else powers:
            _check(program, scalar)
        return powers

    def apply(self, program: Program, found: list[Scalar]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        for scalar in found:
            editor.at(scalar.name)
            power = editor.add_power(Matrix(scalar.name, 1, power=scalar), value=Affine.of(scalar))
            images[scalar] = power
            if scalar.binary:
                continue
            editor.remove_scalar(scalar, value=power)
            lower, upper = program.bounds[scalar]
            if lower > 0:
                editor.add_row(power - lower, scalar.name, of_bound=True)
            if upper < math.inf:
                editor.add_row(upper - power, scalar.name, of_bound=True)
        editor.substitute(images)
        for scalar in (scalar for scalar in found if scalar.binary):
            editor.rows.append(Row(Affine.of(scalar) - images[scalar], scalar.name, upper=0.0))
        return editor.step()


def _in_ratios(program: Program) -> set[Symbol]:
    """Return the terms of the marked levels, of the rates' signals, and of all quotients."""
    found: set[Symbol] = set()
    for symbol in program.symbols:
        if isinstance(symbol, Mark | RateOf | MseOf):
            found.update(symbol.args[0].terms)
        if isinstance(symbol, Quotient | SharedRate):
            found.update(*(side.terms for side in symbol.args[-2:]))
    return found


def _in_lone_signals(program: Program) -> set[Symbol]:
    """Return the scalars x in log(1 + x) or 1 / (1 + x), a rate or an MSE with no interference.

    One that shares a row with a function is more likely a variable for a rate or an SINR.
    """
    tied = {s for row in program.rows if not is_linear(row.body) for s in row.body.terms}
    found: set[Symbol] = set()
    for symbol in program.symbols:
        is_reciprocal = isinstance(symbol, Power) and symbol.exponent == -1
        if (isinstance(symbol, Log) or is_reciprocal) and symbol.args[0].constant > 0:
            for inner, coefficient in symbol.args[0].terms.items():
                if isinstance(inner, Scalar) and not (inner.binary or inner in tied):
                    if coefficient > 0 and program.bounds[inner].lower >= 0:
                        found.add(inner)
    return found


def _is_schedule(program: Program, powers: list[Scalar]) -> bool:
    """Whether the signals and the interference are positive multiples of binary variables alone."""
    if program.matrices or not all(scalar.binary for scalar in powers):
        return False
    ratios = [s for s in program.symbols if isinstance(s, Mark | RateOf | MseOf | Quotient)]
    return all(c > 0 for symbol in ratios for arg in symbol.args for c in arg.terms.values())


def _check(program: Program, scalar: Scalar) -> None:
    if scalar.binary:
        raise NotLinks(
            f"the binary variable '{scalar.name}' is in a signal or in a marked interference",
            "It can stand there only if all powers are binary. Otherwise declare a power, and tie "
            "it to the variable by a constraint. If the mark is used only in linear rows, move "
            "that term out of it and into them.",
        )
    if program.bounds[scalar].lower < 0:
        raise NotLinks(f"'{scalar.name}' is in a signal or an interference, but can be negative")
