"""Tighten the rates of streams that one receiver decodes in turn, as in NOMA and rate splitting."""

import math

from pyomo_miso.functions import Rate, Scaled
from pyomo_miso.reading.affine import Affine, same
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.floors import is_absorbed
from pyomo_miso.reading.program import Bounds, Program, Row
from pyomo_miso.reading.pushes import UP, Occurrence, occurrences
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Link, Ratio, link_for, links_in, receiver_for
from pyomo_miso.reading.symbols import Scalar


class DecodedRates(Rewriting[list[list[Link]]]):
    """Rates that sum to one rate get variables, and that sum bounds those too.

    Where one link's interference is another's plus that one's signal, their rates sum to the rate
    of both signals over the inner interference. That needs only the innermost level, so the others
    hardly have to be split.
    """

    name = "rates that are decoded in turn"

    def find(self, program: Program) -> list[list[Link]]:
        """Return the chains of such rates, each from the stream that is decoded last."""
        if any(row.implied for row in program.rows):
            return []
        bodies = [program.objective, *(row.body for row in program.rows if not is_absorbed(row))]
        rates = {
            link: None
            for body in bodies
            for link in links_in(body)
            if link.f is Rate and link.top == math.inf and link.receiver.linear
        }
        earlier = _decoded_before(list(rates))
        chains = [[link] for link in earlier if link not in earlier.values()]
        for chain in chains:
            while chain[-1] in earlier:
                chain.append(earlier[chain[-1]])
        # A variable may lie under its rate, so it can stand in only where that is pushed up.
        others = (
            {symbol for symbol, push in occurrences(program) if push != UP} if chains else set()
        )
        return [] if any(link in others for chain in chains for link in chain) else chains

    def apply(self, program: Program, found: list[list[Link]]) -> Step:
        editor = Editor(program)
        images = {}
        added = []
        for chain in found:
            name = chain[0].receiver.name
            algebra = editor.at(name)
            base = chain[0].receiver.interference + 1
            signals = Affine()
            granted = Affine()
            for link in chain:
                rate = Affine.of(link)
                scalar = Scalar(f"a decoded rate in {name}")
                variable = editor.add_scalar(scalar, Bounds(lower=0.0), value=rate)
                images[Occurrence(link, UP)] = variable
                added.append(Row(rate - variable, name))
                signals = signals + _signal(link)
                granted = granted + variable
                if link is not chain[0]:
                    joint = link_for(
                        algebra, receiver_for(algebra, Ratio(signals, base)), Scaled(Rate)
                    )
                    added.append(Row(joint - granted, name, implied=True))
        floors = [r for r, row in enumerate(program.rows) if is_absorbed(row)]
        editor.remove_rows(floors)
        editor.replace_terms(images)
        editor.rows += [*added, *(program.rows[r] for r in floors)]
        return editor.step()


def _signal(link: Link) -> Affine:
    return link.receiver.signal * link.gain


def _decoded_before(rates: list[Link]) -> dict[Link, Link]:
    """Return for a rate the one of the stream that its receiver decodes just before."""
    by_interference: dict[object, list[Link]] = {}
    for link in rates:
        if link.receiver.level:
            by_interference.setdefault(link.receiver.interference.key(), []).append(link)
    found: dict[Link, Link] = {}
    for link in rates:
        receiver = link.receiver
        for outer in by_interference.get(receiver.signal.key() | receiver.interference.key(), ()):
            heard = _signal(link) + receiver.interference
            theirs = outer.receiver.interference
            is_free = link not in found and outer not in found.values()
            if is_free and heard.key() == theirs.key() and same(heard, theirs):
                found[link] = outer
    return found
