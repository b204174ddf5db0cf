"""The function that bounds a node, in Python or compiled, and how long it takes."""

from collections.abc import Callable

from pyomo_miso.base.compiling import loaded, require_numba
from pyomo_miso.forms.mimo.engine.levels import newton
from pyomo_miso.forms.mimo.engine.problem import Problem

Kernel = Callable[..., float]
"""`newton.bound_node`, or its compiled twin."""

# In seconds for each node, fitted to the times and the nodes of benchmarks/receivers.py.
_FOR_USER = 1.2e-4
_FOR_TERM = 2e-7  # in the loops of `smooth_pairing.py`
_FOR_PRODUCT = 8e-9  # of two numbers, in the matrix products of `derivatives.py`
_PYTHON_SLOWDOWN = 100  # of the first two


def node_seconds(problem: Problem, kernel: Kernel) -> float:
    """Return about how long a node takes. Decisions go by this, so that all machines agree."""
    users, receive, terms = problem.users, problem.receive, problem.vectors.shape[1]
    antennas = min(problem.antennas, users * receive + terms + 1)
    unknowns = len(problem.constant) + users * receive**2
    products = antennas + terms + users * receive**2
    in_brackets = users * (_FOR_USER + _FOR_TERM * (2.0**receive + receive**4) * receive**2)
    in_products = products**2 * (users * antennas + len(problem.channels) * unknowns)
    slowdown = _PYTHON_SLOWDOWN if kernel is newton.bound_node else 1
    return slowdown * in_brackets + _FOR_PRODUCT * in_products


def load_kernel(warn: Callable[[str], None]) -> Kernel:
    """Return the compiled `newton.bound_node`, which is loaded once a process.

    Raises:
        UnavailableError: numba is missing, or of a release that has not been tested.
    """
    require_numba("The compiled bound for receivers with several antennas")
    from pyomo_miso.forms.mimo.engine.levels import compiled

    notice = "Compiling the bound for receivers with several antennas: half a minute, once."
    return loaded(compiled.bound_node, compiled.no_work, notice, warn)
