"""The order in which the rewritings are tried. docs/architecture.md lists what each one does."""

from pyomo_miso.reading.rewriting import Stage
from pyomo_miso.reading.rewritings.amplitudes import CoherentSums
from pyomo_miso.reading.rewritings.auxiliary import (
    AuxiliaryDenominator,
    AuxiliaryInterference,
    AuxiliarySignals,
)
from pyomo_miso.reading.rewritings.complements import Complements
from pyomo_miso.reading.rewritings.decoding import DecodedRates
from pyomo_miso.reading.rewritings.definitions import DefinedScalars
from pyomo_miso.reading.rewritings.dispersion import Dispersions
from pyomo_miso.reading.rewritings.division import MultipliedOutRatios, PositiveFactors
from pyomo_miso.reading.rewritings.eavesdroppers import FallingRates
from pyomo_miso.reading.rewritings.inverses import InvertedRows
from pyomo_miso.reading.rewritings.links import Quotients, SinrFunctions
from pyomo_miso.reading.rewritings.marks import MarkedDenominators
from pyomo_miso.reading.rewritings.ordered_sets import OrderedSets
from pyomo_miso.reading.rewritings.powers import PowersAsCovariances
from pyomo_miso.reading.rewritings.products import AbsoluteValues, Products, SwitchedTerms
from pyomo_miso.reading.rewritings.rows import FractionalObjective, OneSidedRows, ScalarBounds
from pyomo_miso.reading.rewritings.shares import PowerSplitting, TimeShares
from pyomo_miso.reading.rewritings.short_packets import (
    ClippedShortPackets,
    FloorsPastTheDip,
    ShortPacketRates,
)
from pyomo_miso.reading.rewritings.signed import SignedSignals
from pyomo_miso.reading.rewritings.sinr_limits import LinearFloors, SinrCeilings
from pyomo_miso.reading.rewritings.slack_matrices import SlackMatrices
from pyomo_miso.reading.rewritings.tables import Tables
from pyomo_miso.reading.rewritings.utilities import Utilities

STATEMENT: Stage = (OrderedSets(), Complements())
"""These keep the model's own variables. Points are judged on the program that they leave."""

MARKING: Stage = (MarkedDenominators(),)
"""This follows, and tells both forms what to branch on."""

CONVEX_PARTS: Stage = (SlackMatrices(),)
"""Both forms go through this."""


def link_stages(careful: bool = False, signed: bool = False) -> list[Stage]:
    """Return the stages that lead on from CONVEX_PARTS to the link form.

    Args:
        careful: Whether to avoid the relaxations that are quick, and usually lose nothing.
        signed: Whether some signal that is linear in the covariances may be negative.
    """
    # After these, the scalars in signals and interference have become covariances.
    spelling: Stage = (
        FractionalObjective(careful),
        OneSidedRows(),
        ScalarBounds(),
        AbsoluteValues(),
        MultipliedOutRatios(),
        TimeShares(),
        PowerSplitting(),
        PositiveFactors(),
        CoherentSums(),
        PowersAsCovariances(),
    )
    # These replace functions by links that are equal to them, and remove variables.
    recognition: Stage = (
        SinrFunctions(),
        Dispersions(),
        ShortPacketRates(),
        InvertedRows(),
        Quotients(),
        DefinedScalars(),
    )
    # These work from the outside in, until every term is linear or is a link that is pushed up.
    stand_ins: Stage = (
        AuxiliaryDenominator(),
        SinrCeilings(),
        FloorsPastTheDip(),
        *([] if careful else [ClippedShortPackets()]),
        FallingRates(),
        SwitchedTerms(),
        Tables(careful),
        Utilities(),
        AuxiliarySignals(),
        SignedSignals(signed),
        AuxiliaryInterference(),
        Products(),
    )
    return [spelling, [LinearFloors()], recognition, stand_ins, [DecodedRates()]]
