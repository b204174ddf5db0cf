"""Treat the scalars that are transmit powers as covariances of one antenna."""

import math

from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import SharedRate
from pyomo_miso.reading.symbols import (
    Log,
    Mark,
    Matrix,
    MmseOf,
    MseOf,
    Power,
    Quotient,
    RateOf,
    Scalar,
    Symbol,
    expanded,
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
        ties = [(scalar, images[scalar]) for scalar in found if scalar.binary]
        if ties:
            ties += _separate_links(program, editor, images)
        editor.substitute(images)
        for scalar, power in ties:
            editor.rows.append(Row(Affine.of(scalar) - power, scalar.name, upper=0.0))
        return editor.step()


def _separate_links(
    program: Program, editor: Editor, images: dict[Symbol, Affine]
) -> list[tuple[Scalar, Affine]]:
    """If links of one binary variable hear each other, give each a power of its own.

    The search for schedules needs that. A link's own variable counts as 1 in its interference, as
    its rate is zero otherwise. The new rates go into `images`, and the new powers are returned,
    each with its variable.
    """
    switches = {}
    for rate in program.all_of(RateOf):
        term = rate.args[0].single()
        if term and isinstance(term[0], Scalar) and not rate.args[0].constant:
            switches[rate] = term[0]
    if not any(switch in expanded(rate.args[1]).terms for rate, switch in switches.items()):
        return []
    copies = []
    senders: set[Scalar] = set()
    for k, (rate, switch) in enumerate(switches.items(), 1):
        power = images[switch]
        if switch in senders:
            matrix = Matrix(f"{switch.name} for link {k}", 1, power=switch)
            power = editor.add_power(matrix, value=Affine.of(switch))
            copies.append((switch, power))
        senders.add(switch)
        algebra = editor.at(rate.name)
        base = expanded(rate.args[1])
        if switch in base.terms:
            base = base.at_one([switch])
        heard = total([images[other] * gain for other, gain in base.terms.items()])
        level = algebra.mark(heard, f"interference {k} in {rate.name}") if heard.count else heard
        signal = power * rate.args[0].terms[switch]
        images[rate] = algebra.atom(RateOf, (signal, level + base.constant))
    return copies


def _in_ratios(program: Program) -> set[Symbol]:
    """Return the terms of the marked levels, of the rates' signals, of quotients and of uplinks."""
    found: set[Symbol] = set()
    for symbol in program.symbols:
        if isinstance(symbol, Mark | RateOf | MseOf):
            found.update(symbol.args[0].terms)
        if isinstance(symbol, Quotient | SharedRate):
            found.update(*(side.terms for side in symbol.args[-2:]))
        if isinstance(symbol, MmseOf):
            found.update(*(power.terms for power in symbol.args))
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
        raise Unfit(
            f"the binary variable '{scalar.name}' is in a signal or in a marked interference",
            "It can stand there only if all powers are binary. Otherwise declare a power, and tie "
            "it to the variable by a constraint. If the mark is used only in linear rows, move "
            "that term out of it and into them.",
        )
    if program.bounds[scalar].lower < 0:
        raise Unfit(
            f"'{scalar.name}' is in a signal or an interference, but can be negative",
            "Give it the lower bound 0." if program.all_of(MmseOf) else "",
        )
