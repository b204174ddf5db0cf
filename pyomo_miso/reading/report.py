"""What misobb recognises in a model."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.links.functions import FUNCTIONS, FairRate, Rate
from pyomo_miso.links.problem import OBJECTIVE
from pyomo_miso.links.reduction import Reduced
from pyomo_miso.nulls import VagueNulls
from pyomo_miso.reading.form import Form
from pyomo_miso.reading.general import GeneralModel, general
from pyomo_miso.reading.links.margins import NotLinks
from pyomo_miso.reading.links.model import LinkModel, recognise
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.walker import read

Model = LinkModel | GeneralModel


class Term(NamedTuple):
    component: str
    kind: str
    bound: str  # "envelope", "monotone", or "exact" for a convex term


@dataclass(frozen=True)
class Report:
    """`dimension` counts the interference levels that are branched on.

    `fallback` is empty for the link form. Otherwise it says why the model is not of that form, and
    so cannot run on the native backend or get a certificate.
    """

    form: str
    dimension: int
    terms: tuple[Term, ...]
    fallback: str = ""

    def __str__(self) -> str:
        lines = [f"{self.form}; branching dimension {self.dimension}"]
        lines += [f"  {t.component}: {t.kind}, {t.bound} bound" for t in self.terms]
        if self.fallback:
            lines.append(f"Not for the native backend or a certificate: {self.fallback}.")
        return "\n".join(lines)


def classify(form: Form, bound: str) -> Model:
    """The most specific problem that the model is."""
    if bound != "auto":
        return general(form, f"the option 'bound' is {bound!r}")
    try:
        return recognise(form)
    except VagueNulls as reason:
        raise ModelError(str(reason)) from None
    except NotLinks as reason:
        fallback, advice = str(reason), reason.advice
    try:
        return general(form, fallback)
    except ModelError:
        if advice:  # the general form would only name a symptom
            raise ModelError(f"{fallback} (A3). {advice}") from None
        raise


def _link_form(problem: Reduced) -> str:
    """The standard scenarios have names of their own."""
    links = problem.links
    functions = {(f, a) for f, a, own in problem.functions if problem.values[OBJECTIVE, own].any()}
    linear = problem.by_quantity(abs(problem.weight))[problem.rows] > 0
    rates = links and {f for f, _, own in problem.functions if own[0] < links} <= {Rate, FairRate}
    if not rates or problem.ratio or (linear & ~problem.limits).any():
        return "convex link form" if problem.convex else "link form"
    alphas = {a for f, a in functions if f is not Rate}
    if problem.arguments[OBJECTIVE].any():
        if not _is_smallest_rate(problem):
            return "link form"
        utility = "max-min rate"
    elif problem.binary.any() or len(functions) != 1:
        return "link form"
    else:
        utility = f"{alphas.pop():g}-fair rates" if alphas else "weighted sum rate"
    return f"{utility} under power limits"


def _is_smallest_rate(problem: Reduced) -> bool:
    """Whether the objective is one continuous scalar that several rows of rates hold down."""
    scalars = np.flatnonzero(problem.arguments[OBJECTIVE])
    if len(scalars) != 1 or problem.values[OBJECTIVE].any() or problem.binary.any():
        return False
    column = problem.arguments[:, scalars[0]]
    ceilings = np.count_nonzero(column[problem.enforced] < 0)
    only_rates = all(
        f is Rate or not problem.values[:, own].any() for f, _, own in problem.functions
    )
    return bool(column[OBJECTIVE] > 0 and ceilings > 1 and only_rates)


def describe(model: Model, bound: str) -> Report:
    if isinstance(model, LinkModel):
        problem, names = model.prepared.reduced, model.prepared.names.variables
        worth, curved = np.any(problem.values, axis=0), problem.branched[problem.level]
        links = [
            Term(
                names[t],
                FUNCTIONS[problem.kind[t]].name,
                "envelope" if curved[t] and worth[t] else "exact",
            )
            for t in range(problem.links)
        ]
        return Report(_link_form(problem), int(np.count_nonzero(problem.branched)), tuple(links))
    structure, terms = model.structure, []
    for atom, nonconvex in zip(structure.problem.atoms, structure.nonconvex, strict=True):
        if atom.kind != "level":
            used = "envelope" if atom.kind == "rate" and bound == "auto" else "monotone"
            terms.append(Term(atom.name, atom.kind, used if nonconvex else "exact"))
    form = "general problem" if structure.levels else "convex problem"
    form = "ratio" if structure.problem.denominator else form
    return Report(form, len(structure.levels), tuple(terms), model.fallback)


def inspect(model: BlockData) -> Report:
    """Read a model as misobb would, or raise the same ModelError. Print the result."""
    return describe(classify(read(model), "auto"), "auto")
