"""The functions of an SINR, one class a file. A problem names each by its place in FUNCTIONS."""

from typing import Protocol

from pyomo_miso.base.arrays import Array
from pyomo_miso.functions.base import Function, Parameter, Scaled
from pyomo_miso.functions.distorted_rate import DistortedRate
from pyomo_miso.functions.fair_rate import FairRate
from pyomo_miso.functions.mse import NegativeMse
from pyomo_miso.functions.rate import Rate
from pyomo_miso.functions.short_packet import ShortPacket
from pyomo_miso.functions.sinr import Sinr
from pyomo_miso.functions.table import Table
from pyomo_miso.functions.utility import Utility

__all__ = [
    "FUNCTIONS",
    "DistortedRate",
    "FairRate",
    "Function",
    "NegativeMse",
    "Rate",
    "ShortPacket",
    "Sinr",
    "Table",
    "Scaled",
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
    Table,
)
TABLE = FUNCTIONS.index(Table)


class Variables(Protocol):
    """Anything that says which function each variable has."""

    @property
    def kind(self) -> Array:
        """[variable] The place of its function in FUNCTIONS."""

    @property
    def parameter(self) -> Array:
        """[variable] That of its function, or the number of its table."""

    @property
    def tables(self) -> Array:
        """[table, row, knot]"""


def parameter_of(variables: Variables, v: int) -> Parameter:
    """Return what the function of variable v takes as its parameter."""
    parameter = variables.parameter[v]
    return variables.tables[int(parameter)] if variables.kind[v] == TABLE else parameter


# The native backend compiles these three dispatchers as branches over FUNCTIONS.


def value(variables: Variables, v: int, g: float) -> float:
    """Return f(g), for the function f of variable v."""
    return FUNCTIONS[variables.kind[v]].value(g, parameter_of(variables, v))


def slopes(variables: Variables, v: int, g: float) -> tuple[float, float]:
    """Return f'(g) and f''(g), for the function f of variable v."""
    return FUNCTIONS[variables.kind[v]].slopes(g, parameter_of(variables, v))


def best(variables: Variables, v: int, price: float) -> float:
    """Return the g that maximises f(g) - price g, for the function f of variable v."""
    return FUNCTIONS[variables.kind[v]].best(price, parameter_of(variables, v))
