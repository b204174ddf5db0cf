"""Turn a Pyomo model into the program that all forms start from."""

from dataclasses import replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.reading import chains
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.rewritings.complements import big_m_warnings
from pyomo_miso.reading.rewritings.marks import MarkedDenominators
from pyomo_miso.reading.walker import walk


def stated_program(model: BlockData, mark: bool = True) -> Program:
    """Return the program on which the points of a Pyomo model are judged.

    If `mark` is set, unmarked interference gets marks. Raises ModelError.
    """
    with np.errstate(all="ignore"):
        rewritten = Rewritten(walk(model)).through(chains.STATEMENT, chains.MARKING if mark else ())
    program = rewritten.program
    notes = (*program.notes, *big_m_warnings(program))
    return replace(program, notes=notes, applied=tuple(rewritten.applied()))


def has_own_marks(program: Program) -> bool:
    """Return whether the reader has added marks to the model."""
    return any(applied.name == MarkedDenominators.name for applied in program.applied)
