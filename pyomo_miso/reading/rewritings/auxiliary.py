"""Let new variables stand for the parts of a ratio that are not linear in the covariances."""

import math

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.linear import is_received_power
from pyomo_miso.reading.program import MARGIN, Program, Row
from pyomo_miso.reading.pushes import UP, Occurrence, occurrences
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Level, Link, Ratio, Receiver, receiver_for
from pyomo_miso.reading.symbols import Mark, Matrix, Scalar

_ROUNDING = 1e-13
"""An interference that can be this far under zero, over the noise, is so only by rounding."""


def add_numerator(editor: Editor, signal: Affine, name: str) -> Affine:
    """Add a power 0 <= p <= signal for the component of this name, and return it."""
    matrix = Matrix(f"a numerator in {name}", 1)
    power = editor.add_power(matrix, value=signal)
    editor.rows.append(Row(signal - power, name, defines=matrix))
    return power


def sinr_with_nonnegative_signal(
    editor: Editor, signal: Affine, interference: Affine, name: str
) -> Affine:
    """Return signal / (1 + interference) as a receiver, with a new power if the signal needs one.

    The caller knows that the signal is not negative, and pushes the SINR up.
    """
    if not is_received_power(signal):
        signal = add_numerator(editor, signal, name)
    return receiver_for(editor.algebra, Ratio(signal, interference + 1, noise=1.0))


class AuxiliarySignals(Rewriting[list[Link]]):
    """In a link that is pushed up, a nonnegative numerator N becomes a new power 0 <= p <= N."""

    name = "auxiliary power for a numerator"

    def find(self, program: Program) -> list[Link]:
        links = [link for link in rising_links(program) if not link.receiver.has_linear_signal]
        return [link for link in links if extent_of(program).of(link.receiver.signal).lower >= 0]

    def apply(self, program: Program, found: list[Link]) -> Step:
        editor = Editor(program)
        sinrs: dict[Receiver, Affine] = {}
        images = {}
        for link in found:
            algebra = editor.at(link.name)
            receiver = link.receiver
            if receiver not in sinrs:
                power = add_numerator(editor, receiver.signal, receiver.name)
                sinrs[receiver] = receiver.rebuilt(algebra, power, receiver.args[1])
            images[Occurrence(link, UP)] = link.rebuilt(algebra, sinrs[receiver] * link.gain)
        editor.replace_terms(images)
        return editor.step()


class AuxiliaryInterference(Rewriting[list[Link]]):
    """In a link that is pushed up, a bounded nonlinear interference D becomes a power q >= D."""

    name = "auxiliary power for a denominator"

    def find(self, program: Program) -> list[Link]:
        found = []
        for link in rising_links(program):
            if link.receiver.has_linear_signal and not link.receiver.linear:
                lower, upper = extent_of(program).of(_nonlinear_part(program, link.receiver))
                if lower > -_ROUNDING and upper < math.inf:
                    found.append(link)
        return found

    def apply(self, program: Program, found: list[Link]) -> Step:
        editor = Editor(program)
        bases: dict[Level | None, Affine] = {}
        images = {}
        for link in found:
            algebra = editor.at(link.name)
            receiver = link.receiver
            if receiver.level not in bases:
                part = _nonlinear_part(program, receiver)
                matrix = Matrix(f"a denominator in {receiver.name}", 1)
                power = editor.add_power(matrix, value=part)
                most = max(extent_of(program).of(part).upper, 0.0) * (1 + MARGIN) + MARGIN
                editor.rows.append(Row(power - part, receiver.name, defines=matrix))
                editor.add_row(most - power, receiver.name, of_bound=True)
                bases[receiver.level] = receiver.interference - part + power + 1
            sinr = receiver_for(algebra, Ratio(receiver.signal, bases[receiver.level]))
            images[Occurrence(link, UP)] = link.rebuilt(algebra, sinr * link.gain)
        editor.replace_terms(images)
        return editor.step()


def _nonlinear_part(program: Program, receiver: Receiver) -> Affine:
    """Received power stays in the interference, if the rest is nonnegative by itself."""
    whole = receiver.interference
    linear = Affine(linear=whole.linear)
    if is_received_power(linear) and extent_of(program).of(whole - linear).lower >= 0:
        return whole - linear
    return whole


def rising_links(program: Program) -> list[Link]:
    """Return the links that are pushed up as terms of the objective or of a row."""
    return [link for link, push in occurrences(program) if isinstance(link, Link) and push == UP]


class ObjectiveDenominator(Rewriting[Affine | None]):
    """The nonlinear terms D of the objective's denominator become a new scalar d >= D."""

    name = "new scalar for the objective's denominator"
    last_resort = True

    def find(self, program: Program) -> Affine | None:
        terms = program.denominator.terms if program.denominator else {}
        part = Affine(0.0, {s: c for s, c in terms.items() if not isinstance(s, Scalar | Mark)})
        bounded = part.count and extent_of(program).of(part).finite
        return part if bounded else None

    def apply(self, program: Program, found: Affine | None) -> Step:
        assert found and program.denominator
        editor = Editor(program)
        name = program.objective_name
        editor.at(name)
        bounds = extent_of(program).of(found).widened()
        scalar = editor.add_scalar(Scalar(f"a denominator in {name}"), bounds, value=found)
        editor.add_row(scalar - found, name)
        editor.set_objective(program.objective, program.denominator.without(found.terms) + scalar)
        return editor.step()
