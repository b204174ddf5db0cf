"""Proven global optima of MISO beamforming problems. Importing this registers `misobb`."""

from pyomo.contrib.solver.common.factory import SolverFactory as _SolverFactory

from pyomo_miso.backends.protocol import Backend, Cones, ConicProgram, ConicSolution
from pyomo_miso.backends.registry import make_backend, register_backend
from pyomo_miso.errors import InputError, UnavailableError
from pyomo_miso.modeling.builders import broadcast_channel, interference_channel
from pyomo_miso.modeling.components import Covariance, Interference
from pyomo_miso.plugin.legacy import LegacyMisoBB as _LegacyMisoBB
from pyomo_miso.plugin.solver import MisoBB as _MisoBB
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.report import inspect
from pyomo_miso.version import __version__

__all__ = [
    "Backend", "Cones", "ConicProgram", "ConicSolution", "Covariance", "InputError",
    "Interference", "ModelError", "UnavailableError", "__version__", "broadcast_channel",
    "inspect", "interference_channel", "make_backend", "register_backend",
]  # fmt: skip

_SolverFactory.register("misobb", doc="Global branch-and-bound for MISO beamforming")(
    _MisoBB, _LegacyMisoBB
)
