"""The error for a model that cannot be solved with a true bound."""

from pyomo.contrib.solver.common.util import IncompatibleModelError

from pyomo_miso.errors import InputError


class ModelError(InputError, IncompatibleModelError):
    """Names the component, the broken assumption and a way to rewrite it."""
