"""The errors a user can cause, and the lazy import of optional packages."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad data, a bad file or a bad option. The message names it and the cure."""


class UnavailableError(ImportError):
    """An optional package or a licence is missing. The message says how to get it."""


class RankWarning(UserWarning):
    """One beamformer was asked of a covariance that needs several."""


def require(module: str, extra: str, purpose: str, advice: str = "") -> ModuleType:
    """Import an optional module, or explain which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UnavailableError(
            f"{purpose} needs the package {module.split('.')[0]} ({error}). {advice}"
            f'In a clone of pyomo-miso, run: pip install ".[{extra}]"'
        ) from error
