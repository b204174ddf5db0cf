"""Products of two bounded expressions."""

from pyomo_miso.functions import Scaled, Sinr
from pyomo_miso.reading.affine import Affine, total
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.linear import is_received_power
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.pushes import BOTH, DOWN, UP, Occurrence, occurrences
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.rewritings.auxiliary import add_numerator
from pyomo_miso.reading.sinr import Ratio, link_for, receiver_for
from pyomo_miso.reading.symbols import (
    Product,
    Scalar,
    expanded,
    factor_pairs,
    is_linear,
    is_switch,
)

Factors = dict[Occurrence, tuple[Affine, Affine]]


def _range(program: Program, affine: Affine) -> Bounds:
    return extent_of(program).of(affine).widened()


class SwitchedTerms(Rewriting[Factors]):
    """The product of a binary b and an expression L <= E <= U becomes a new scalar y.

    Where it is pushed up, y <= U b and y <= E - L (1 - b). Where it is pushed down, the same holds
    upside down.
    """

    name = "binary variable times an expression"

    def find(self, program: Program) -> Factors:
        found = {}
        for occurrence in occurrences(program):
            for switches, other in factor_pairs(occurrence.symbol):
                if is_switch(switches) and _range(program, other).finite:
                    found[occurrence] = switches, other
        return found

    def apply(self, program: Program, found: Factors) -> Step:
        editor = Editor(program)
        images = {}
        rows = []
        for occurrence, (switches, other) in found.items():
            name = occurrence.symbol.name
            algebra = editor.at(name)
            lower, upper = _range(program, other)
            parts = [other * switches.constant]
            for binary, coefficient in switches.terms.items():
                on = Affine.of(binary)
                scalar = Scalar(f"a product with {binary.name} in {name}")
                bounds = Bounds(min(lower, 0.0), max(upper, 0.0))
                product = editor.add_scalar(scalar, bounds, value=algebra.multiply(on, other))
                parts.append(product * coefficient)
                push = occurrence.push * (1 if coefficient > 0 else -1)
                if push != DOWN:
                    rows.append((on * upper - product, name))
                    rows.append((other - (1 - on) * lower - product, name))
                if push != UP:
                    rows.append((product - on * lower, name))
                    rows.append((product - other + (1 - on) * upper, name))
            images[occurrence] = total(parts)
        editor.replace_terms(images)
        for body, name in rows:
            editor.add_row(body, name)
        return editor.step()


class Products(Rewriting[Factors]):
    """Any other product of bounded expressions becomes an SINR, whose two ranges are branched on.

    Shift the factors so that 0 <= x <= w and y >= 0. Then x y = 2 w y / D - w y, where the
    denominator D = 2 w / (x + w) lies between 1 and 2, and falls as x rises.
    """

    name = "product as an SINR"
    last_resort = True

    def find(self, program: Program) -> Factors:
        found = {}
        for occurrence in occurrences(program):
            product = occurrence.symbol
            if type(product) is Product and occurrence.push != BOTH:
                if all(_range(program, factor).finite for factor in product.args):
                    # The simpler factor goes into the denominator, which products may then share.
                    x, y = sorted(product.args, key=lambda f: (not is_linear(f), bool(f.linear)))
                    found[occurrence] = x * occurrence.push, y
        return found

    def apply(self, program: Program, found: Factors) -> Step:
        editor = Editor(program)
        images = {}
        for occurrence, (x, y) in found.items():
            name = occurrence.symbol.name
            algebra = editor.at(name)
            least_x, most_x = _range(program, x)
            least_y = min(_range(program, y).lower, 0.0)
            width = most_x - least_x or 1.0
            excess_x = x - least_x
            excess_y = expanded(y) - least_y
            # x y is excess_x excess_y + least_y x + least_x excess_y. A power may lie under
            # excess_y, so it stands in only for the first term, which rises with it.
            power = (
                excess_y if is_received_power(excess_y) else add_numerator(editor, excess_y, name)
            )
            base = algebra.divide(Affine(2 * width), excess_x + width)
            sinr = receiver_for(algebra, Ratio(power, base, noise=1.0))
            product = link_for(algebra, sinr, Scaled(Sinr, factor=2 * width)) - power * width
            images[occurrence] = total([product, x * least_y, excess_y * least_x]) * occurrence.push
        editor.replace_terms(images)
        return editor.step()
