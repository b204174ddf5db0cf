"""What to expect of the search of a designed problem: for the route, and in words for the user."""

import numpy as np

from pyomo_miso.forms.designed.engine.bound.limits import is_signed
from pyomo_miso.forms.designed.engine.designs.network import Network
from pyomo_miso.forms.designed.engine.designs.selection import Selection
from pyomo_miso.forms.designed.engine.designs.surface import Surfaces
from pyomo_miso.forms.designed.engine.problem import Problem
from pyomo_miso.forms.designed.reading.layout import Layout
from pyomo_miso.scenarios.panels import Connected, Elements, Panel

_FEW_SWITCHES = 16


def hardware_in(problem: Problem) -> str:
    """Return the name of a problem's design."""
    design = problem.design
    if isinstance(design, Network):
        return "hybrid array, under the bound of a digital array"
    if isinstance(design, Surfaces):
        reached = np.sum(design.paths.any((1, 2)), axis=1)  # [path] the number of its antennas
        if design.shape[2] > 1 and not reached[0] and reached.max() == 1:
            return "hybrid array"
        return " and ".join(dict.fromkeys(map(_name_of, design.panels)))
    assert isinstance(design, Selection)
    return "antenna selection" if design.count or not len(problem.followers) else "multicast"


def cause_of_gap(problem: Problem, row_names: list[str]) -> str:
    """Return what keeps the bound above the optimum in any search, if anything does."""
    design = problem.design
    if isinstance(design, Network):
        return "the bound is that of a digital array, which the chains may be too few to reach"
    if isinstance(design, Surfaces) and any(isinstance(p, Connected) for p in design.panels):
        return "the bound lets a connected surface mix its settings, and no branching undoes that"
    if asking := _asking_rows(problem):
        return (
            f"the bound lets the power that '{row_names[asking[0]]}' asks for be sent on further "
            "beams, which disturb no user"
        )
    return ""


def cause_of_poor_points(layout: Layout) -> str:
    """Return why the search may miss the best points and what cures that, if it may."""
    asking = _asking_rows(layout.problem)
    is_wanted = np.asarray(layout.problem.wants.any(0))
    wide = {m: is_wanted[j] for j, m in enumerate(layout.streams) if m.size > 1}
    if not (asking and all(wide.values())) or all(matrix.is_beamformer for matrix in wide):
        return ""
    return (
        "a point gives each user one beam, which may be too few for "
        f"'{layout.row_names[asking[0]]}', so add a separate radar Covariance for the rest"
    )


def suits_link_form(problem: Problem) -> bool:
    """Return whether a selection is better searched in the link form from the start."""
    design = problem.design
    assert isinstance(design, Selection)
    if max(len(set(own) - {-1}) for own in design.switch.tolist()) < min(len(design.switch), 2):
        return True  # no site has antennas to choose among
    is_small = design.count <= _FEW_SWITCHES
    if _asking_rows(problem):  # beside switches, the bound hardly prices those
        return is_small or not problem.rewards
    return is_small and _has_too_few_antennas(problem)


def may_close_in_link_form(problem: Problem) -> bool:
    """Return whether the link form may close a gap that has stopped shrinking in this form."""
    design = problem.design
    if not isinstance(design, Selection):
        return False
    return design.count <= _FEW_SWITCHES or bool(_asking_rows(problem))


def _name_of(panel: Panel) -> str:
    if isinstance(panel, Elements):
        return "STAR surface" if panel.sides > 1 else "reflecting surface"
    return "connected surface"


def _asking_rows(problem: Problem) -> list[int]:
    """Return the rows that more power can help to meet, where the channel is not fixed."""
    design, rows = problem.design, problem.rows
    if isinstance(design, Selection) and not design.count:
        return []
    return [*np.flatnonzero(is_signed(rows)).tolist(), *np.flatnonzero(rows.is_equation).tolist()]


def _has_too_few_antennas(problem: Problem) -> bool:
    """With fewer antennas than users to tell apart, interference dominates."""
    (choice,) = problem.design.first_choices(np.random.default_rng(0))
    is_heard = problem.design.channels(choice)[:, : problem.users] != 0
    streams = (is_heard.any(2) @ problem.wants).sum(1)  # [site] those whose users hear it
    return bool((is_heard.any(1).sum(1) < streams).any())
