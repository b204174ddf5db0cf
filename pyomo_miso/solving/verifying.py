"""Check a certificate, and that it is about a given model."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_miso.certificate.misocheck import verification
from pyomo_miso.certificate.misocheck.verdict import Rejected, Verdict
from pyomo_miso.certificate.misocheck.verification import GivenProblem
from pyomo_miso.files.formats import is_database
from pyomo_miso.forms.base import Reading
from pyomo_miso.solving.route import certifiable_readings, read


def verify(path: str | PathLike[str], against: BlockData | None = None) -> Verdict:
    """Check a certificate of optimality.

    Args:
        path: The file that the solver's option `certificate` wrote.
        against: A Pyomo model. The verdict is then true only if the certificate is about that
            problem, and its claim holds on the model's own numbers, with the present values of its
            parameters and fixed variables. It names the rewritings of the model that it trusts.

    Returns:
        A verdict, which is true only if the certificate's claim holds. A missing or damaged file
        gives a false one.

    Raises:
        ModelError: `against` is no model that misobb can solve.
    """
    if is_database(Path(path)):
        return Verdict(False, f"{path} is a whole study; call miso.SweepResults(path).verify().")
    if against is None:
        return verification.verify(path)
    first = read(against, certify=True)
    try:
        arrays = verification.read_file(path)
    except Rejected as reason:
        return Verdict(False, f"{reason}.")
    candidates = _given_problems(against, first, int(arrays["version"]))
    try:
        likeliest = next(candidates)
    except Rejected as reason:
        return Verdict(False, f"no certificate can be about this model: {reason}.")
    return verification.verify_against_any(arrays, chain([likeliest], candidates))


def _given_problems(model: BlockData, first: Reading[Any], version: int) -> Iterator[GivenProblem]:
    """Yield the model's problems that a certificate of this format can be about.

    If there is none, yield that of the first reading for the checker to tell apart, or raise
    Rejected if that has no certificate at all.
    """
    is_any = False
    for reading in certifiable_readings(model, first):
        if version in reading.certificate_formats:
            with suppress(Rejected):  # the format cannot hold this problem
                yield reading.given_problem(model)
                is_any = True
    if not is_any:
        if not first.certificate_formats:
            raise Rejected(first.why_not_links)
        yield first.given_problem(model)
