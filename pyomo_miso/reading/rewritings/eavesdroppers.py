"""Restate a rate that the program pushes down, such as an eavesdropper's."""

import math

from pyomo_miso.functions import Rate, Scaled, Utility
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.pushes import DOWN, Occurrence, occurrences
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Link, Ratio, link_for, receiver_for


class FallingRates(Rewriting[list[Link]]):
    """-log(1 + s / (1 + i)) is log(1 / (1 + i + s)) + log(1 + i), and both of these rise.

    The first is the logarithm of an SINR with a constant signal, and is the same for all streams
    that reach that receiver. The second is a rate with no interference.
    """

    name = "falling rate as two rising terms"

    def find(self, program: Program) -> list[Link]:
        return [
            link
            for link, push in occurrences(program)
            if isinstance(link, Link) and push == DOWN
            if link.f is Rate and link.top == math.inf and link.receiver.linear
        ]

    def apply(self, program: Program, found: list[Link]) -> Step:
        editor = Editor(program)
        images = {}
        one = Affine(1.0)
        for link in found:
            algebra = editor.at(link.name)
            interference = link.receiver.interference
            received = one + interference + link.receiver.signal * link.gain
            reciprocal = receiver_for(algebra, Ratio(one, received))
            negative = link_for(algebra, reciprocal, Scaled(Utility, 1.0))
            if interference.count:
                alone = receiver_for(algebra, Ratio(interference, one))
                negative = negative + link_for(algebra, alone, Scaled(Rate))
            images[Occurrence(link, DOWN)] = -negative
        editor.replace_terms(images)
        return editor.step()
