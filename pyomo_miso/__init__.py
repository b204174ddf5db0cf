"""Proven global optima of MISO beamforming problems. Importing this registers the solvers."""

from pyomo.contrib.solver.common.factory import SolverFactory as _SolverFactory

from pyomo_miso.backends.protocol import Backend, Cones, ConicProgram, ConicSolution
from pyomo_miso.backends.registry import make_backend, register_backend
from pyomo_miso.baselines.dirty_paper import dirty_paper_capacity
from pyomo_miso.baselines.linear import matched_filter, regularized_zero_forcing, zero_forcing
from pyomo_miso.baselines.scenario import Precoding
from pyomo_miso.baselines.wmmse import wmmse
from pyomo_miso.certificate.checker import Verdict, verify
from pyomo_miso.errors import InputError, RankWarning, UnavailableError
from pyomo_miso.files.beamformers import Beamformers
from pyomo_miso.files.channels import Channels, rayleigh_channels, read_channels
from pyomo_miso.files.reader import read_array
from pyomo_miso.modeling.builders import broadcast_channel, cellular_network, interference_channel
from pyomo_miso.modeling.components import Covariance, Interference
from pyomo_miso.modeling.functions import (
    Complex,
    log2,
    norm,
    quad_over_lin,
    semidefinite,
    smallest_eigenvalue,
    trace_inverse,
)
from pyomo_miso.plugin import misobb as _misobb
from pyomo_miso.plugin import misopricing as _misopricing
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.report import inspect
from pyomo_miso.study.region import RateRegion, rate_region
from pyomo_miso.study.score import Score, score
from pyomo_miso.sweeps.results import SweepResults
from pyomo_miso.sweeps.sweep import sweep
from pyomo_miso.version import __version__

__all__ = [
    "Backend",
    "Beamformers",
    "Channels",
    "Complex",
    "Cones",
    "ConicProgram",
    "ConicSolution",
    "Covariance",
    "InputError",
    "Interference",
    "ModelError",
    "Precoding",
    "RankWarning",
    "RateRegion",
    "Score",
    "SweepResults",
    "UnavailableError",
    "Verdict",
    "__version__",
    "broadcast_channel",
    "cellular_network",
    "dirty_paper_capacity",
    "inspect",
    "interference_channel",
    "log2",
    "make_backend",
    "matched_filter",
    "norm",
    "quad_over_lin",
    "rate_region",
    "rayleigh_channels",
    "read_array",
    "read_channels",
    "register_backend",
    "regularized_zero_forcing",
    "score",
    "semidefinite",
    "smallest_eigenvalue",
    "sweep",
    "trace_inverse",
    "verify",
    "wmmse",
    "zero_forcing",
]

_SolverFactory.register("misobb", doc="Global branch-and-bound for MISO beamforming")(
    _misobb.MisoBB, _misobb.LegacyMisoBB
)
_SolverFactory.register("misopricing", doc="Interference pricing, a local heuristic on Ipopt")(
    _misopricing.MisoPricing, _misopricing.LegacyMisoPricing
)
