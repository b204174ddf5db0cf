"""What misobb recognises in a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.forms.designed.form import DesignedModel
from pyomo_miso.forms.general.form import GeneralModel
from pyomo_miso.forms.links.engine.problem import OBJECTIVE
from pyomo_miso.forms.links.engine.reduction import Reduced
from pyomo_miso.forms.links.form import LinkModel
from pyomo_miso.forms.semidefinite.form import SemidefiniteModel
from pyomo_miso.functions import FUNCTIONS, FairRate, Rate
from pyomo_miso.reading.program import Applied
from pyomo_miso.reading.symbols import OfMatrix
from pyomo_miso.solving.route import Model, read

_MOST_NAMES = 4
"""A printed rewriting names this many of its components."""


class Term(NamedTuple):
    """One nonlinear term of a model, and how it is bounded."""

    component: str
    kind: str
    bound: str  # "envelope", "monotone", or "exact" for a convex term


@dataclass(frozen=True)
class Report:
    """What misobb makes of a model.

    Attributes:
        form: "link form", "designed form", "general problem" or "semidefinite form", or a more
            specific name.
        dimension: The number of interference levels that are branched on. In the designed form it
            counts the SINRs, and the elements or the switches.
        terms: Each nonlinear term, with the kind of bound that it gets.
        fallback: It is empty for the link form and the designed form. Otherwise it says why the
            model is not of the link form, and so cannot run on the native backend or get a
            certificate.
        rewritings: Those that the model has gone through, in order. Each has a `name`, says
            whether it is `exact` or a relaxation, and lists the `components` that it changed.
    """

    form: str
    dimension: int
    terms: tuple[Term, ...]
    fallback: str = ""
    rewritings: tuple[Applied, ...] = ()

    def __str__(self) -> str:
        lines = [f"{self.form}; branching dimension {self.dimension}"]
        lines += [f"  {t.component}: {t.kind}, {t.bound} bound" for t in self.terms]
        notable = [applied for applied in self.rewritings if applied.components]
        if notable:
            lines.append("Rewritings:")
            lines += [f"  {_in_words(applied)}" for applied in notable]
        if self.fallback:
            lines.append("The link form has the native backend and certificates.")
            lines.append(f"It is not used, because {self.fallback}.")
        return "\n".join(lines)


def _in_words(applied: Applied) -> str:
    text = f"{applied.name} ({'exact' if applied.exact else 'a relaxation'})"
    names = ", ".join(applied.components[:_MOST_NAMES])
    more = len(applied.components) - _MOST_NAMES
    return f"{text}: {names}" + (f" and {more} more" if more > 0 else "")


def inspect(model: BlockData) -> Report:
    """Read a model as misobb would, without solving it.

    Args:
        model: A Pyomo model, which is not changed.

    Returns:
        A report, which is meant to be printed.

    Raises:
        ModelError: misobb would refuse the model, with this same error.
    """
    return describe(read(model), "auto")


def describe(model: Model, bound: str) -> Report:
    """Return the report on a model that has been read under this value of the option `bound`."""
    if isinstance(model, DesignedModel):
        return _designed_report(model)
    if isinstance(model, SemidefiniteModel):
        functions = model.rewritten.program.all_of(OfMatrix)
        terms = tuple(Term(function.name, function.kind, "exact") for function in functions)
        return Report("semidefinite form", 0, terms, model.fallback, model.applied)
    return _link_report(model) if isinstance(model, LinkModel) else _general_report(model, bound)


def _designed_report(model: DesignedModel) -> Report:
    problem = model.numerical
    terms = tuple(
        Term(model.names[members.argmax()], reward.function.name, "envelope")
        for reward, members in zip(problem.rewards, problem.members, strict=True)
    )
    design = "reflecting surface" if model.program.surface else "antenna selection"
    return Report(
        f"designed form ({design})", len(problem.root_top), terms, rewritings=model.applied
    )


def _link_report(model: LinkModel) -> Report:
    problem = model.prepared.reduced
    names = model.prepared.names.variables
    enveloped = problem.branched[problem.level] & problem.values[:, : problem.links].any(0)
    terms = [
        Term(names[t], FUNCTIONS[problem.kind[t]].name, "envelope" if enveloped[t] else "exact")
        for t in range(problem.links)
    ]
    dimension = int(np.count_nonzero(problem.branched))
    return Report(_link_form(problem), dimension, tuple(terms), rewritings=model.applied)


def _general_report(model: GeneralModel, bound: str) -> Report:
    structure = model.structure
    terms = []
    for atom, nonconvex in zip(structure.problem.atoms, structure.nonconvex, strict=True):
        if atom.kind != "level":
            used = "envelope" if atom.kind == "rate" and bound == "auto" else "monotone"
            terms.append(Term(atom.name, atom.kind, used if nonconvex else "exact"))
    form = "general problem" if structure.levels else "convex problem"
    form = "ratio" if structure.problem.denominator else form
    return Report(form, len(structure.levels), tuple(terms), model.fallback, model.applied)


def _link_form(problem: Reduced) -> str:
    """The standard scenarios have names of their own."""
    of_links = {f for f, _, members in problem.functions if members[0] < problem.links}
    only_rates = problem.links and of_links <= {Rate, FairRate}
    only_limits = not (problem.has_covariances & ~problem.limits).any()
    if not (only_rates and only_limits) or problem.ratio:
        return "convex link form" if problem.convex else "link form"
    if problem.arguments[OBJECTIVE].any():
        return "max-min rate under power limits" if _is_smallest_rate(problem) else "link form"
    counted = problem.values[OBJECTIVE] != 0
    utilities = [(f, a) for f, a, members in problem.functions if counted[members].any()]
    if problem.binary.any() or len(utilities) != 1:
        return "link form"
    ((function, alpha),) = utilities
    utility = "weighted sum rate" if function is Rate else f"{alpha:g}-fair rates"
    return f"{utility} under power limits"


def _is_smallest_rate(problem: Reduced) -> bool:
    """Whether the objective is one continuous scalar that several rows of rates hold down."""
    scalars = np.flatnonzero(problem.arguments[OBJECTIVE])
    if len(scalars) != 1 or problem.values[OBJECTIVE].any() or problem.binary.any():
        return False
    column = problem.arguments[:, scalars[0]]
    ceilings = np.count_nonzero(column[problem.enforced] < 0)
    only_rates = all(
        f is Rate or not problem.values[:, members].any() for f, _, members in problem.functions
    )
    return bool(column[OBJECTIVE] > 0 and ceilings > 1 and only_rates)
