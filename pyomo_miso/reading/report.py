"""What misobb recognises in a model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pyomo_miso.reading.form import Form
from pyomo_miso.reading.general import GeneralModel, general
from pyomo_miso.reading.rates import NotRates, RateModel, recognise
from pyomo_miso.reading.refusal import ModelError
from pyomo_miso.reading.walker import read


class Term(NamedTuple):
    component: str
    kind: str
    bound: str  # "envelope", "monotone", or "exact" for a convex term


@dataclass(frozen=True)
class Report:
    """`dimension` counts the interference levels that are branched on."""

    form: str
    dimension: int
    terms: tuple[Term, ...]

    def __str__(self) -> str:
        lines = [f"{self.form}; branching dimension {self.dimension}"]
        return "\n".join(
            lines + [f"  {t.component}: {t.kind}, {t.bound} bound" for t in self.terms]
        )


def classify(form: Form, bound: str) -> RateModel | GeneralModel:
    """The most specific problem that the model is."""
    if bound == "auto":
        try:
            model = recognise(form)
        except NotRates:
            return general(form)
        problem = model.scaled
        silent = (problem.caps @ problem.membership == 0) & (problem.weights > 0)
        if 1 <= problem.alpha < np.inf and silent.any():
            raise ModelError(
                f"'{form.objective_name}' is infinite everywhere: a user with zero power has no "
                "rate. Give that user power, or weight zero."
            )
        return model
    return general(form)


def describe(model: RateModel | GeneralModel, bound: str) -> Report:
    if isinstance(model, RateModel):
        alpha, branched = model.problem.alpha, (model.scaled.upper > 0).tolist()
        utility = {0: "weighted sum rate", np.inf: "max-min rate"}.get(
            alpha, f"{alpha:g}-fair rates"
        )
        names = [model.form.algebra.symbols[symbol].name for symbol in model.terms]
        rates = [
            Term(n, "rate", "envelope" if b else "exact")
            for n, b in zip(names, branched, strict=True)
        ]
        return Report(f"{utility} under power limits", sum(branched), tuple(rates))
    structure, terms = model.structure, []
    for atom, nonconvex in zip(structure.problem.atoms, structure.nonconvex, strict=True):
        if atom.kind != "level":
            used = "envelope" if atom.kind == "rate" and bound == "auto" else "monotone"
            terms.append(Term(atom.name, atom.kind, used if nonconvex else "exact"))
    form = "general problem" if structure.levels else "convex problem"
    form = "ratio" if structure.problem.denominator else form
    return Report(form, len(structure.levels), tuple(terms))


def inspect(model: Any) -> Report:
    """Read a model as misobb would, or raise the same ModelError. Print the result."""
    return describe(classify(read(model), "auto"), "auto")
