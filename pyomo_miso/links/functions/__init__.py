"""The functions of an SINR, one class a file. A problem names each by its place in FUNCTIONS."""

from pyomo_miso.links.functions.base import Function, Term
from pyomo_miso.links.functions.distorted_rate import DistortedRate
from pyomo_miso.links.functions.fair_rate import FairRate
from pyomo_miso.links.functions.mse import NegativeMse
from pyomo_miso.links.functions.rate import Rate
from pyomo_miso.links.functions.short_packet import ShortPacket
from pyomo_miso.links.functions.sinr import Sinr
from pyomo_miso.links.functions.utility import Utility

__all__ = [
    "FUNCTIONS",
    "DistortedRate",
    "FairRate",
    "Function",
    "NegativeMse",
    "Rate",
    "ShortPacket",
    "Sinr",
    "Term",
    "Utility",
]

FUNCTIONS: tuple[type[Function], ...] = (
    Rate,
    Sinr,
    NegativeMse,
    DistortedRate,
    Utility,
    FairRate,
    ShortPacket,
)


# The native backend compiles these three as branches over FUNCTIONS.


def value(kind: int, g: float, a: float) -> float:
    return FUNCTIONS[kind].value(g, a)


def slopes(kind: int, g: float, a: float) -> tuple[float, float]:
    return FUNCTIONS[kind].slopes(g, a)


def best(kind: int, price: float, a: float) -> float:
    return FUNCTIONS[kind].best(price, a)
