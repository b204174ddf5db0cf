"""Give a concave function of any expression a scalar of its own."""

from pyomo_miso.functions import Scaled, Sinr, Utility
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.pushes import Occurrence, occurrences
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.links import received_power
from pyomo_miso.reading.sinr import Ratio, UtilityOf, link_for, receiver_for
from pyomo_miso.reading.symbols import Log, Power, Scalar, Symbol


class Utilities(Rewriting[dict[Occurrence, Scaled]]):
    """A log, a root or a negative power of x becomes the utility of a new scalar 0 <= u <= x.

    The program has to push x up through it. A whole power also needs x to be provably nonnegative.
    """

    name = "utility of a new scalar"

    def find(self, program: Program) -> dict[Occurrence, Scaled]:
        found = {}
        for occurrence in occurrences(program):
            term = as_utility(program, occurrence.symbol)
            if term and occurrence.push * term.factor > 0:
                found[occurrence] = term
        return found

    def apply(self, program: Program, found: dict[Occurrence, Scaled]) -> Step:
        editor = Editor(program)
        images = {}
        arguments = []
        for occurrence, term in found.items():
            name = occurrence.symbol.name
            algebra = editor.at(name)
            argument = occurrence.symbol.args[0]
            scalar = Scalar(f"the argument of a utility in {name}")
            own = editor.add_scalar(scalar, Bounds(lower=0.0), value=argument)
            utility = algebra.atom(UtilityOf, (own,), term.parameter)
            images[occurrence] = utility * term.factor + term.shift
            power = received_power(argument)
            if power:  # as a signal, it may leave its covariance a beam
                assert isinstance(power.sinr, Ratio)
                argument = link_for(algebra, receiver_for(algebra, power.sinr), power.term)
            arguments.append((argument - own, name))
        editor.replace_terms(images)
        for body, name in arguments:
            editor.add_row(body, name)
        return editor.step()


def as_utility(program: Program, symbol: Symbol) -> Scaled | None:
    """Return a symbol as a utility of its argument, or None if it is none."""
    if isinstance(symbol, Log):
        return Utility.recognise(symbol.kind, 0.0, Scaled(Sinr))
    if not isinstance(symbol, Power) or symbol.exponent >= 1:
        return None
    if symbol.exponent % 1 == 0 and not extent_of(program).of(symbol.args[0]).lower >= 0:
        return None
    return Utility.recognise(symbol.kind, symbol.exponent, Scaled(Sinr))
