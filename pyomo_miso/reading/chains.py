"""The order in which the rewritings are tried. docs/architecture.md lists what each one does."""

from pyomo_miso.reading.rewriting import Stage
from pyomo_miso.reading.rewritings.auxiliary import AuxiliaryPowers
from pyomo_miso.reading.rewritings.complements import Complements
from pyomo_miso.reading.rewritings.decoding import DecodedRates
from pyomo_miso.reading.rewritings.definitions import DefinedScalars
from pyomo_miso.reading.rewritings.dispersion import Dispersions
from pyomo_miso.reading.rewritings.division import MultipliedOutRatios
from pyomo_miso.reading.rewritings.eavesdroppers import FallingRates
from pyomo_miso.reading.rewritings.links import Efficiencies, SinrFunctions
from pyomo_miso.reading.rewritings.powers import PowersAsCovariances
from pyomo_miso.reading.rewritings.rows import FractionalObjective, OneSidedRows, ScalarBounds
from pyomo_miso.reading.rewritings.short_packets import (
    ClippedShortPackets,
    FloorsPastTheDip,
    ShortPacketRates,
)
from pyomo_miso.reading.rewritings.sinr_limits import LinearFloors, SinrCeilings
from pyomo_miso.reading.rewritings.slack_matrices import SlackMatrices
from pyomo_miso.reading.rewritings.utilities import Utilities

STATEMENT: Stage = (Complements(),)
"""These keep the model's own variables. Points are judged on the program that they leave."""

CONVEX_PARTS: Stage = (SlackMatrices(),)
"""Both forms go through these."""

SPELLING: Stage = (
    FractionalObjective(),
    OneSidedRows(),
    ScalarBounds(),
    MultipliedOutRatios(),
    PowersAsCovariances(),
)
"""After these, signals and interference are linear in the covariances alone."""

LINEAR_FLOORS: Stage = (LinearFloors(),)

RECOGNITION: Stage = (
    SinrFunctions(),
    Dispersions(),
    ShortPacketRates(),
    Efficiencies(),
    DefinedScalars(),
)
"""These replace functions by links that are equal to them, and remove variables."""

STAND_INS: Stage = (
    SinrCeilings(),
    FloorsPastTheDip(),
    ClippedShortPackets(),
    FallingRates(),
    Utilities(),
    AuxiliaryPowers(),
)
"""These work from the outside in, until every term is a rising link or is linear."""

TIGHTENING: Stage = (DecodedRates(),)
"""These add what follows from the rest, for a better bound."""


def link_stages() -> list[Stage]:
    """Return the stages that lead from the program after CONVEX_PARTS to the link form."""
    return [SPELLING, LINEAR_FLOORS, RECOGNITION, STAND_INS, TIGHTENING]
