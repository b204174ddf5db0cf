"""The order in which the rewritings are tried. docs/rewritings.md says what each one does."""

from pyomo_miso.reading.matrix_sizes import check_size_for_slack_matrices
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.rewriting import Rewritten, Stage
from pyomo_miso.reading.rewritings.absolute import AbsoluteValues
from pyomo_miso.reading.rewritings.amplitudes import CoherentSums
from pyomo_miso.reading.rewritings.auxiliary import (
    AuxiliaryInterference,
    AuxiliarySignals,
    ObjectiveDenominator,
)
from pyomo_miso.reading.rewritings.cleared import ClearedDenominators
from pyomo_miso.reading.rewritings.complements import Complements
from pyomo_miso.reading.rewritings.decoding import DecodedRates
from pyomo_miso.reading.rewritings.definitions import DefinedScalars
from pyomo_miso.reading.rewritings.dispersion import Dispersions
from pyomo_miso.reading.rewritings.division import MultipliedOutRatios, PositiveFactors
from pyomo_miso.reading.rewritings.eavesdroppers import FallingRates
from pyomo_miso.reading.rewritings.eigenvalues import MaximisedEigenvalues
from pyomo_miso.reading.rewritings.energies import Energies
from pyomo_miso.reading.rewritings.implied import ImpliedBounds
from pyomo_miso.reading.rewritings.inverses import InvertedRows
from pyomo_miso.reading.rewritings.isotropy import Isotropy
from pyomo_miso.reading.rewritings.least_powers import LeastPowers
from pyomo_miso.reading.rewritings.links import Quotients, SinrFunctions
from pyomo_miso.reading.rewritings.logarithms import SplitLogarithms
from pyomo_miso.reading.rewritings.marks import MarkedDenominators
from pyomo_miso.reading.rewritings.ordered_sets import OrderedSets
from pyomo_miso.reading.rewritings.powers import PowersAsCovariances
from pyomo_miso.reading.rewritings.products import Products, SwitchedTerms
from pyomo_miso.reading.rewritings.roots import SquaredRows
from pyomo_miso.reading.rewritings.rows import FractionalObjective, OneSidedRows, ScalarBounds
from pyomo_miso.reading.rewritings.shares import PowerSplitting, TimeShares
from pyomo_miso.reading.rewritings.short_packets import (
    ClippedShortPackets,
    FloorsPastTheDip,
    ShortPacketRates,
)
from pyomo_miso.reading.rewritings.signed import SignedSignals
from pyomo_miso.reading.rewritings.sinr_limits import LinearFloors, SinrCeilings
from pyomo_miso.reading.rewritings.slack_matrices import SlackMatrices, refuse_what_is_left
from pyomo_miso.reading.rewritings.tables import Tables
from pyomo_miso.reading.rewritings.uplink import MmseReceivers
from pyomo_miso.reading.rewritings.utilities import Utilities

STATEMENT: Stage = (OrderedSets(), Complements(), SquaredRows())
"""Points are judged on the program that this stage and the next leave, so they must be exact."""

MARKING: Stage = (MarkedDenominators(),)
"""This tells both forms what to branch on."""

SHRINKING: Stage = (Isotropy(),)
"""This makes the covariances in matrix functions as small as it can."""

SEMIDEFINITE: Stage = (MaximisedEigenvalues(),)
"""This leads on from SHRINKING, where the other forms have failed and the semidefinite is tried."""

CONVEX_PARTS: Stage = (SlackMatrices(),)
"""This is the last stage that both forms go through."""

RECOGNITION: Stage = (
    MmseReceivers(),
    SinrFunctions(),
    Dispersions(),
    ShortPacketRates(),
    InvertedRows(),
    Quotients(),
    DefinedScalars(),
)
"""These replace functions by links that are equal to them, and remove variables."""


DESIGNED: tuple[Stage, ...] = (
    (OneSidedRows(), ScalarBounds(), MultipliedOutRatios(), SplitLogarithms()),
    (LinearFloors(singly=True),),
    (SinrFunctions(), InvertedRows(), FractionalObjective(), DefinedScalars()),
    (SinrCeilings(), LeastPowers()),
)
"""These lead from MARKING to the designed form. None of them looks into a gain's channel.

`excess.py` finds each covariance's own receivers by them too.
"""


def shrunk(program: Program) -> Rewritten:
    """Return the first rewritings that the forms with fixed channels share."""
    return Rewritten(program).through(SHRINKING)


def with_slack_matrices(start: Rewritten) -> Rewritten:
    """Return the further ones that the link form and the general form share. Raises ModelError."""
    check_size_for_slack_matrices(start.program)
    rewritten = start.through(CONVEX_PARTS)
    refuse_what_is_left(rewritten.program)
    return rewritten


def spelling(careful: bool) -> Stage:
    """Return the stage after which the scalars in signals and interference are covariances."""
    return (
        FractionalObjective(careful),
        OneSidedRows(),
        ScalarBounds(),
        AbsoluteValues(),
        MultipliedOutRatios(),
        TimeShares(),
        PowerSplitting(),
        PositiveFactors(),
        Energies(),
        SplitLogarithms(),
        ClearedDenominators(),
        CoherentSums(),
        PowersAsCovariances(),
    )


def stand_ins(careful: bool, signed: bool) -> Stage:
    """Return the stage after which each term is linear, or is a link that is pushed up."""
    return (
        ObjectiveDenominator(),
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
        ImpliedBounds(),
    )


def link_stages(careful: bool = False, signed: bool = False) -> list[Stage]:
    """Return the stages that lead on from CONVEX_PARTS to the link form.

    Args:
        careful: Whether to avoid the relaxations that are quick, and usually lose nothing.
        signed: Whether some signal that is linear in the covariances may be negative.
    """
    return [
        spelling(careful),
        [LinearFloors()],
        RECOGNITION,
        stand_ins(careful, signed),
        [DecodedRates()],
    ]
