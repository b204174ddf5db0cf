"""Read a Pyomo model as the most specific problem that it is."""

from dataclasses import replace

from pyomo.core.base.block import BlockData

from pyomo_miso.nulls import VagueNulls
from pyomo_miso.reading import chains
from pyomo_miso.reading.general import GeneralModel, general, with_slack_matrices
from pyomo_miso.reading.links.model import LinkModel, recognise
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.refusal import ModelError, NotLinks
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.rewritings.complements import big_m_warnings
from pyomo_miso.reading.walker import walk

Model = LinkModel | GeneralModel


def stated_program(model: BlockData) -> Program:
    """Return the program on which the points of a Pyomo model are judged. Raises ModelError."""
    rewritten = Rewritten(walk(model)).through(chains.STATEMENT)
    program = rewritten.program
    notes = (*program.notes, *big_m_warnings(program))
    return replace(program, notes=notes, applied=tuple(rewritten.applied()))


def read(model: BlockData, bound: str = "auto") -> Model:
    """Return a Pyomo model as a link problem, or failing that as a general one.

    Args:
        model: It is not changed.
        bound: The solver's option. Any value but "auto" asks for the general form.

    Raises:
        ModelError: It is of neither form.
    """
    program = stated_program(model)
    if bound != "auto":
        return general(program, f"the option 'bound' is {bound!r}")
    try:
        return recognise(with_slack_matrices(program))
    except VagueNulls as reason:
        raise ModelError(str(reason)) from None
    except NotLinks as reason:
        fallback = str(reason)
        advice = reason.advice
    try:
        return general(program, fallback)
    except ModelError:
        if advice:  # the general form would only name a symptom
            raise ModelError(f"{fallback} (A3). {advice}") from None
        raise
