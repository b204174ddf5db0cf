"""Move between limits on one SINR and linear rows, whichever the search handles better."""

from pyomo_miso.functions import Scaled, Sinr
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.algebra import Positive
from pyomo_miso.reading.editing import Editor
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.linear import traces
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.rewriting import Rewriting, Step
from pyomo_miso.reading.sinr import Ratio, link_for, receiver_for, single_link
from pyomo_miso.reading.symbols import Gain, MmseOf, expanded


class LinearFloors(Rewriting[dict[int, Ratio]]):
    """A linear row signal - noise - interference >= 0 becomes a floor on that SINR.

    Its covariance can then be a beam, which needs no semidefinite cone. If one such row has an
    indefinite part, they all stay linear, unless they are taken `singly`. So they do in an uplink,
    which has no other links.
    """

    name = "linear row as an SINR floor"

    def __init__(self, singly: bool = False) -> None:
        self._singly = singly

    def find(self, program: Program) -> dict[int, Ratio]:
        if program.all_of(MmseOf):
            return {}
        ratios = {r: _ratio(row) for r, row in enumerate(program.rows)}
        found = {r: ratio for r, ratio in ratios.items() if ratio}
        if not found:
            return {}
        sides = [_doubtful_part(side) for ratio in found.values() for side in ratio[:2]]
        terms = factored_terms(sides, program.matrices)
        indefinite = set((terms.affine[terms.weight < 0] // 2).tolist())
        if indefinite and not self._singly:
            return {}
        return {r: found[r] for k, r in enumerate(found) if k not in indefinite}

    def apply(self, program: Program, found: dict[int, Ratio]) -> Step:
        editor = Editor(program)
        for r, ratio in found.items():
            algebra = editor.at(program.rows[r].name)
            editor.set_body(r, link_for(algebra, receiver_for(algebra, ratio), Scaled(Sinr)) - 1)
        return editor.step()


def _doubtful_part(affine: Affine) -> Affine:
    """Return the terms in the covariances, but for the gains that are plainly never negative."""
    linear = expanded(affine).linear.items()
    return Affine(
        linear={s: c for s, c in linear if not (isinstance(s, Gain) and s.is_power and c > 0)}
    )


def _ratio(row: Row) -> Ratio | None:
    """The interference is what is marked, or else all but the one covariance that is wanted."""
    body = row.body
    if row.equal or row.of_bound or body.constant >= 0:
        return None
    written_out = expanded(body)
    if written_out.terms:
        return None
    if body.terms and max(body.terms.values()) < 0:
        ratio = Ratio(Affine(linear=body.linear), -Affine(body.constant, body.terms))
        return ratio if body.linear else None
    wanted = [matrix for matrix, trace in traces(written_out).items() if trace > 0]
    if len(wanted) != 1:
        return None
    signal = Affine(linear={s: c for s, c in written_out.linear.items() if s.matrix is wanted[0]})
    return Ratio(signal, signal - written_out)


class SinrCeilings(Rewriting[dict[int, float]]):
    """A constant ceiling on the function of one link becomes signal <= most (1 + interference)."""

    name = "ceiling on an SINR as a linear row"

    def find(self, program: Program) -> dict[int, float]:
        """Return the highest SINR that each such row allows."""
        found = {}
        for r, row in enumerate(program.rows):
            term = single_link(row.body)
            if term and term[1] < 0 and not row.equal:
                link, coefficient = term
                if link.f.concave(link.a) and link.receiver.linear:
                    most = link.least_sinr(-row.body.constant / coefficient)
                    if 0 < most * link.gain < link.top:
                        found[r] = most
        return found

    def apply(self, program: Program, found: dict[int, float]) -> Step:
        editor = Editor(program)
        for r, most in found.items():
            name = program.rows[r].name
            term = single_link(program.rows[r].body)
            assert term
            receiver = term[0].receiver
            # The receiver may now leave the program, but its signs still have to be proved.
            editor.at(name).positive.append(Positive(receiver.interference + 1, name))
            editor.set_body(r, (receiver.interference + 1) * most - receiver.signal)
        return editor.step()
