"""Absolute values that are costs."""

from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import DOWN, pushes_of
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.symbols import Abs, Scalar, Symbol


class AbsoluteValues(Rewriting[list[Abs]]):
    """An absolute value that is only pushed down is replaced by its helper e >= +-x."""

    name = "absolute value as a scalar"
    last_resort = True

    def find(self, program: Program) -> list[Abs]:
        return [symbol for symbol in program.all_of(Abs) if pushes_of(program).on(symbol) == {DOWN}]

    def apply(self, program: Program, found: list[Abs]) -> Step:
        editor = Editor(program)
        images: dict[Symbol, Affine] = {}
        for symbol in found:
            editor.at(symbol.name)
            images[symbol] = symbol.args[0]
            (helper,) = symbol.args[0].terms
            assert isinstance(helper, Scalar)
            editor.add_scalar(helper, program.bounds[helper], value=Affine.of(symbol))
        editor.substitute(images)
        return editor.step()
