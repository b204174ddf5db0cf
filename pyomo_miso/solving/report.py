"""What misobb recognises in a model."""

from dataclasses import dataclass

from pyomo.core.base.block import BlockData

from pyomo_miso.forms.base import Term
from pyomo_miso.reading.program import Applied
from pyomo_miso.solving.route import read

_MOST_NAMES = 4
"""A printed rewriting names this many of its components."""


@dataclass(frozen=True)
class Report:
    """What misobb makes of a model.

    Attributes:
        form: "link form", "designed form", "MIMO form", "general problem" or "semidefinite form",
            or a more specific name.
        dimension: The number of interference levels that the first search branches on; it may
            split some variables too. In the designed form it counts the SINRs, and the elements'
            angles and splits or the switches. In an uplink it counts the users' free powers. In the
            MIMO form it counts the eigenvalues of each receiver's interference, and two angles if
            it has two antennas.
        terms: Each nonlinear term, with the kind of bound that it gets.
        fallback: It is empty for the link form, the designed form and the MIMO form. Otherwise it
            says why the model is not of the link form, and so cannot run on the native backend or
            get a certificate.
        rewritings: Those that the model has gone through, in order. Each has a `name`, says
            whether it is `exact` or a relaxation, and lists the `components` that it changed.
    """

    form: str
    dimension: int
    terms: tuple[Term, ...]
    fallback: str = ""
    rewritings: tuple[Applied, ...] = ()

    def __str__(self) -> str:
        lines = [f"{self.form}; branching dimension {self.dimension}"]
        lines += [f"  {t.component}: {t.kind}, {t.bound} bound" for t in self.terms]
        notable = [applied for applied in self.rewritings if applied.components]
        if notable:
            lines.append("Rewritings:")
            lines += [f"  {_in_words(applied)}" for applied in notable]
        if self.fallback:
            lines.append("The link form has the native backend and certificates.")
            lines.append(f"It is not used, because {self.fallback}.")
        return "\n".join(lines)


def _in_words(applied: Applied) -> str:
    text = f"{applied.name} ({'exact' if applied.exact else 'a relaxation'})"
    names = ", ".join(applied.components[:_MOST_NAMES])
    more = len(applied.components) - _MOST_NAMES
    return f"{text}: {names}" + (f" and {more} more" if more > 0 else "")


def inspect(model: BlockData) -> Report:
    """Read a model as misobb would, without solving it.

    Args:
        model: A Pyomo model, which is not changed.

    Returns:
        A report, which is meant to be printed.

    Raises:
        ModelError: misobb would refuse the model, with this same error.
    """
    reading = read(model)
    return Report(*reading.outline(), reading.why_not_links, reading.applied)
