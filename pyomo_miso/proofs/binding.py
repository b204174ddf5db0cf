"""Check a certificate, and that it is about a given model."""

from os import PathLike

from pyomo.core.base.block import BlockData

from pyomo_miso.certificate.misocheck import format2, verification
from pyomo_miso.certificate.misocheck.verdict import Rejected, Verdict
from pyomo_miso.proofs.statement import state
from pyomo_miso.reading.links.model import LinkModel
from pyomo_miso.reading.report import classify
from pyomo_miso.reading.walker import read


def verify(path: str | PathLike[str], against: BlockData | None = None) -> Verdict:
    """Check a certificate of optimality.

    Args:
        path: The file that the solver's option `certificate` wrote.
        against: A Pyomo model. The verdict is then true only if the certificate is about that very
            problem, with the present values of its parameters and fixed variables.

    Returns:
        A verdict, which is true only if the certificate's claim holds. A missing or damaged file
        gives a false one.

    Raises:
        ModelError: `against` is no model that misobb can solve.
    """
    if against is None:
        return verification.verify(path)
    given = classify(read(against), "auto")
    if not isinstance(given, LinkModel):
        return Verdict(False, f"no certificate can be about this model: {given.fallback}.")
    try:
        problem = format2.read_problem(state(against, given).arrays)
    except Rejected as reason:
        return Verdict(False, f"no certificate can be about this model: {reason}.")
    return verification.verify(path, problem)
