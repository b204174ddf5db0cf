"""Proven global optima of MISO beamforming problems. Importing this registers the solvers."""

import importlib as _importlib
import typing as _typing

from pyomo_miso.base.moved import serve_moved_modules as _serve_moved_modules
from pyomo_miso.modeling.complex_factors import explain_complex_factors as _explain_complex_factors
from pyomo_miso.plugin.registration import register as _register
from pyomo_miso.version import __version__

if _typing.TYPE_CHECKING:
    from pyomo_miso.analysis.region import RateRegion, rate_region
    from pyomo_miso.analysis.score import Score, score
    from pyomo_miso.analysis.view import SolutionView, solution
    from pyomo_miso.backends.protocol import Backend, Cones, ConicProgram, ConicSolution
    from pyomo_miso.backends.registry import make_backend, register_backend
    from pyomo_miso.baselines.block_diagonal import block_diagonalization
    from pyomo_miso.baselines.dirty_paper import dirty_paper_capacity
    from pyomo_miso.baselines.full_power import full_power
    from pyomo_miso.baselines.hybrid import phased_zero_forcing
    from pyomo_miso.baselines.linear import matched_filter, regularized_zero_forcing, zero_forcing
    from pyomo_miso.baselines.precoding import Precoding
    from pyomo_miso.baselines.surface import alternating_optimization, random_phases
    from pyomo_miso.baselines.wmmse import wmmse
    from pyomo_miso.certificate.misocheck.verdict import Verdict
    from pyomo_miso.errors import InputError, RankWarning, UnavailableError
    from pyomo_miso.files.beamformers import Beamformers
    from pyomo_miso.files.channels import Channels, rayleigh_channels, read_channels
    from pyomo_miso.files.reader import read_array
    from pyomo_miso.modeling.beamformer import Beamformer
    from pyomo_miso.modeling.builders import (
        broadcast_channel,
        cellular_network,
        interference_channel,
        uplink_channel,
    )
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
    from pyomo_miso.modeling.matrices import inverse, log_det
    from pyomo_miso.modeling.phases import Phases, Scattering, Shifters
    from pyomo_miso.modeling.precoder import Precoder
    from pyomo_miso.modeling.refusal import ModelError
    from pyomo_miso.modeling.uplink import mmse_sinr
    from pyomo_miso.plugin.progress import Progress
    from pyomo_miso.solving.report import inspect
    from pyomo_miso.solving.verifying import verify
    from pyomo_miso.sweeps.optima import Optima, optima
    from pyomo_miso.sweeps.results import SweepResults
    from pyomo_miso.sweeps.sweep import sweep

__all__ = [
    "Backend",
    "Beamformer",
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
    "Optima",
    "Phases",
    "Precoder",
    "Precoding",
    "Progress",
    "RankWarning",
    "RateRegion",
    "Scattering",
    "Score",
    "Shifters",
    "SolutionView",
    "SweepResults",
    "UnavailableError",
    "Verdict",
    "__version__",
    "alternating_optimization",
    "block_diagonalization",
    "broadcast_channel",
    "cellular_network",
    "dirty_paper_capacity",
    "full_power",
    "inspect",
    "interference_channel",
    "inverse",
    "log2",
    "log_det",
    "make_backend",
    "matched_filter",
    "mmse_sinr",
    "norm",
    "optima",
    "phased_zero_forcing",
    "quad_over_lin",
    "random_phases",
    "rate_region",
    "rayleigh_channels",
    "read_array",
    "read_channels",
    "register_backend",
    "regularized_zero_forcing",
    "score",
    "semidefinite",
    "smallest_eigenvalue",
    "solution",
    "sweep",
    "trace_inverse",
    "uplink_channel",
    "verify",
    "wmmse",
    "zero_forcing",
]

_HOMES = {
    "backends.protocol": "Backend Cones ConicProgram ConicSolution",
    "backends.registry": "make_backend register_backend",
    "baselines.block_diagonal": "block_diagonalization",
    "baselines.dirty_paper": "dirty_paper_capacity",
    "baselines.full_power": "full_power",
    "baselines.hybrid": "phased_zero_forcing",
    "baselines.linear": "matched_filter regularized_zero_forcing zero_forcing",
    "baselines.precoding": "Precoding",
    "baselines.surface": "alternating_optimization random_phases",
    "baselines.wmmse": "wmmse",
    "certificate.misocheck.verdict": "Verdict",
    "errors": "InputError RankWarning UnavailableError",
    "files.beamformers": "Beamformers",
    "files.channels": "Channels rayleigh_channels read_channels",
    "files.reader": "read_array",
    "modeling.beamformer": "Beamformer",
    "modeling.builders": "broadcast_channel cellular_network interference_channel uplink_channel",
    "modeling.components": "Covariance Interference",
    "modeling.functions": (
        "Complex log2 norm quad_over_lin semidefinite smallest_eigenvalue trace_inverse"
    ),
    "modeling.matrices": "inverse log_det",
    "modeling.phases": "Phases Scattering Shifters",
    "modeling.precoder": "Precoder",
    "modeling.uplink": "mmse_sinr",
    "plugin.progress": "Progress",
    "solving.verifying": "verify",
    "modeling.refusal": "ModelError",
    "solving.report": "inspect",
    "analysis.region": "RateRegion rate_region",
    "analysis.score": "Score score",
    "analysis.view": "SolutionView solution",
    "sweeps.optima": "Optima optima",
    "sweeps.results": "SweepResults",
    "sweeps.sweep": "sweep",
}
"""The module of each public name. It is imported at the first use, to keep this import quick."""


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(_importlib.import_module(f"pyomo_miso.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'pyomo_miso' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_register()
_serve_moved_modules()
_explain_complex_factors()
