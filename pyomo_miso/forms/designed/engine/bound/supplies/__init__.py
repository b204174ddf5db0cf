"""The hardware's side of the bound. supply.py says what it is, and costs.py what Z is.

fixed.py has the simplest kind, switches.py that of a selection, and surfaces/ that of surfaces.
"""

from pyomo_miso.forms.designed.engine.bound.supplies.fixed import FixedSupplier
from pyomo_miso.forms.designed.engine.bound.supplies.supply import Supplier
from pyomo_miso.forms.designed.engine.bound.supplies.surfaces.relaxation import SurfaceSupplier
from pyomo_miso.forms.designed.engine.bound.supplies.switches import SwitchSupplier
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Problem


def supplier_of(problem: Problem) -> Supplier:
    """Return the one that fits the problem's design."""
    design = problem.design
    if isinstance(design, Surfaces):
        return SurfaceSupplier(problem, design)
    if isinstance(design, Selection) and design.count:
        return SwitchSupplier(problem, design)
    assert isinstance(design, Selection | Network)
    return FixedSupplier(problem, design.channel)
