"""Let auxiliary powers stand for the parts of an SINR that are not linear in the covariances."""

from pyomo_miso.links.functions import Term
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.editing import UP, Editor, Occurrence, occurrences
from pyomo_miso.reading.extent import extent_of
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Link, Ratio, Receiver, link_for, receiver_for
from pyomo_miso.reading.symbols import Matrix


class AuxiliaryPowers(Rewriting[list[Link]]):
    """In a link that is pushed up, a nonnegative numerator N becomes a new power 0 <= p <= N."""

    name = "auxiliary power"

    def find(self, program: Program) -> list[Link]:
        return [
            link
            for link, push in occurrences(program)
            if isinstance(link, Link) and push == UP and not link.receiver.linear
            if extent_of(program).of(link.receiver.signal).lower >= 0
        ]

    def apply(self, program: Program, found: list[Link]) -> Step:
        editor = Editor(program)
        sinrs: dict[Receiver, Affine] = {}
        images = {}
        for link in found:
            algebra = editor.at(link.name)
            receiver = link.receiver
            if receiver not in sinrs:
                matrix = Matrix(f"a numerator in {receiver.name}", 1)
                power = editor.add_power(matrix, value=receiver.signal)
                editor.rows.append(Row(receiver.signal - power, receiver.name, defines=matrix))
                sinrs[receiver] = receiver_for(algebra, Ratio(power, receiver.interference + 1))
            term = Term(link.f, link.parameter, gain=link.gain)
            images[Occurrence(link, UP)] = link_for(algebra, sinrs[receiver], term, link.top)
        editor.replace_terms(images)
        return editor.step()
