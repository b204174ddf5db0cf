"""Read a Pyomo model as the most specific problem that it is."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_miso.base.nulls import VagueNulls
from pyomo_miso.forms.designed.form import DesignedModel, designed_form
from pyomo_miso.forms.general.form import GeneralModel, general, shrunk, with_slack_matrices
from pyomo_miso.forms.links.form import LinkModel, recognise
from pyomo_miso.forms.semidefinite.form import SemidefiniteModel, semidefinite_form
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading import chains
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.matrix_sizes import is_large
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.refusal import NotDesigned, NotLinks
from pyomo_miso.reading.rewriting import Rewritten
from pyomo_miso.reading.rewritings.complements import big_m_warnings
from pyomo_miso.reading.rewritings.isotropy import Isotropy
from pyomo_miso.reading.rewritings.marks import MarkedDenominators
from pyomo_miso.reading.rewritings.products import Products
from pyomo_miso.reading.symbols import OfMatrix, is_switch
from pyomo_miso.reading.walker import walk

Model = LinkModel | GeneralModel | SemidefiniteModel | DesignedModel
_FEW_SWITCHES = 16
_COVERED = (
    "Beside a surface, misobb takes sums of concave functions of the users' SINRs, their minimum, "
    "or the least power, with floors and one total power limit; docs/designed.md has the details. "
    "With the phases fixed, it takes any other model too."
)


def stated_program(model: BlockData, mark: bool = True) -> Program:
    """Return the program on which the points of a Pyomo model are judged.

    If `mark` is set, unmarked interference gets marks. Raises ModelError.
    """
    with np.errstate(all="ignore"):
        rewritten = Rewritten(walk(model)).through(chains.STATEMENT, chains.MARKING if mark else ())
    program = rewritten.program
    notes = (*program.notes, *big_m_warnings(program))
    return replace(program, notes=notes, applied=tuple(rewritten.applied()))


def read(model: BlockData, bound: str = "auto", certify: bool = False) -> Model:
    """Return a Pyomo model in the form that suits it best, which is usually the link form.

    Args:
        model: It is not changed.
        bound: The solver's option. Any value but "auto" asks for the general form.
        certify: Whether to take the link form, which has certificates, even if it is the slower.

    Raises:
        ModelError: It fits no form.
    """
    program = stated_program(model)
    try:
        return _in_best_form(program, bound, certify)
    except ModelError:
        if has_own_marks(program):  # they can hide that a model is convex as it stands
            with suppress(ModelError):
                return _in_best_form(stated_program(model, mark=False), bound, certify)
        raise


def has_own_marks(program: Program) -> bool:
    """Return whether the reader has added marks to the model."""
    return any(applied.name == MarkedDenominators.name for applied in program.applied)


def is_shrunk(model: Model) -> bool:
    """Return whether the reader has shrunk some of the model's covariances."""
    return any(applied.name == Isotropy.name for applied in model.applied)


def _in_best_form(program: Program, bound: str, certify: bool) -> Model:
    if program.surface:
        return _with_surface(program, bound)
    selection = designed_reading(program) if bound == "auto" and _may_select(program) else None
    if selection and has_few_switches(selection) and _has_too_few_antennas(selection):
        selection = None
    return selection or _with_fixed_channels(program, bound, certify)


def has_few_switches(model: DesignedModel) -> bool:
    """Return whether it is an antenna selection that the link form is likely to close too."""
    return not model.program.surface and len(model.parts) <= _FEW_SWITCHES


def _has_too_few_antennas(model: DesignedModel) -> bool:
    """With fewer antennas than beams, interference dominates, and the link form is the quicker."""
    problem = model.numerical
    (choice,) = problem.design.first_choices(np.random.default_rng(0))
    return int(np.count_nonzero(problem.design.channels(choice).any(0))) < problem.streams


def _with_surface(program: Program, bound: str) -> DesignedModel:
    assert program.surface
    try:
        if bound != "auto":
            raise NotDesigned(f"the option 'bound' is {bound!r}")
        return designed_form(program)
    except NotDesigned as reason:
        raise ModelError(
            f"The bound for '{program.surface.name}' does not cover this model: {reason}. "
            + _COVERED
        ) from None


def _may_select(program: Program) -> bool:
    """Return whether some row ties a power to one binary variable, and to no other scalar."""
    bodies = (row.body for row in program.rows if row.body.linear and len(row.body.terms) == 1)
    return any(is_switch(Affine(0.0, body.terms)) for body in bodies)


def designed_reading(program: Program) -> DesignedModel | None:
    """Return a program in the designed form, or None."""
    try:
        return designed_form(program)
    except NotDesigned:
        return None


def _with_fixed_channels(program: Program, bound: str, certify: bool) -> Model:
    if bound != "auto":
        return general(program, f"the option 'bound' is {bound!r}")
    start = shrunk(program)
    if is_large(start.program) and not certify:
        convex = semidefinite_form(start)
        if convex:
            return convex
    try:
        links = recognise(with_slack_matrices(start))
    except VagueNulls as reason:
        raise ModelError(str(reason)) from None
    except NotLinks as reason:
        return _other_form_or_refusal(program, reason)
    return links if certify else _general_instead(links) or links


def link_reading(program: Program, careful: bool, shrink: bool = True) -> LinkModel | None:
    """Return a program as a link problem, or None.

    `careful` is as in `chains.link_stages`, and `shrink` says whether to use `chains.SHRINKING`.
    """
    if program.surface:
        return None
    try:
        start = shrunk(program) if shrink else Rewritten(program)
        return recognise(with_slack_matrices(start), careful)
    except (NotLinks, VagueNulls, ModelError):
        return None


def semidefinite_reading(program: Program) -> SemidefiniteModel | None:
    """Return a program that has matrix functions in the semidefinite form, or None."""
    if not program.all_of(OfMatrix):
        return None
    with suppress(ModelError):  # it is too large
        return semidefinite_form(shrunk(program).through(chains.SEMIDEFINITE))
    return None


def _other_form_or_refusal(program: Program, reason: NotLinks) -> Model:
    try:
        return general(program, str(reason))
    except ModelError:
        convex = semidefinite_reading(program)  # it needs no finite ranges
        if convex:
            return replace(convex, fallback=str(reason))
        if reason.advice:  # the general form would only name a symptom
            raise ModelError(f"{reason} (A3). {reason.advice}") from None
        raise


def _general_instead(links: LinkModel) -> GeneralModel | None:
    """Return the general form where that is better than a last resort of the link form.

    It solves a convex model exactly, and it bounds those products that it takes more tightly.
    """
    rough = {type(r): step.components[0] for r, step in links.rewritten.steps if r.last_resort}
    if not rough:
        return None
    name = rough.get(Products) or next(iter(rough.values()))
    reason = f"'{name}' is better solved in the general form, unless a certificate is asked for"
    try:
        found = general(links.program, reason)
    except ModelError:
        return None
    return found if Products in rough or not found.structure.levels else None
