"""The one place that chooses among the forms, for solving, verifying and scoring alike.

docs/forms.md tells the user the same.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_miso.forms.attempt import Attempt
from pyomo_miso.forms.base import Reading, Request, Way
from pyomo_miso.forms.designed import form as designed
from pyomo_miso.forms.general import form as general
from pyomo_miso.forms.links import form as links
from pyomo_miso.forms.mimo import form as mimo
from pyomo_miso.forms.semidefinite import form as semidefinite
from pyomo_miso.modeling.refusal import ModelError
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.stating import has_own_marks, stated_program


@dataclass(frozen=True)
class Retry:
    """A further reading of a model, which is searched if the attempts so far fall short."""

    when: Callable[[Attempt], bool]
    ways: tuple[Way, ...]  # the first that takes the model is used
    says: str  # in the log
    first_form: type | tuple[type, ...] = Reading  # it follows only a first reading of this form
    keeps_point: bool = True  # whether the search starts from the best point so far
    gap_share: float = 1.0  # the part of a given gap that the search may use

    def is_due(self, first: Reading[Any], best: Attempt) -> bool:
        """Return whether it is to run. The form is asked first, as `when` may judge the point."""
        return isinstance(first, self.first_form) and self.when(best)

    def read(self, earlier: Sequence[Reading[Any]], certify: bool) -> Reading[Any] | None:
        """Return the reading that follows the earlier ones, if there is one."""
        if not isinstance(earlier[0], self.first_form):
            return None
        return _if_any_fits(self.ways, Request(earlier[0].program, certify, earlier=earlier))


FIRST: tuple[Way, ...] = (
    mimo.of_log_dets,
    links.of_uplink,
    links.if_uplink_is_asked_for,
    designed.beside_surface,
    general.if_asked_for,
    designed.of_selection,
    semidefinite.if_large,
    links.plain,
    general.as_fallback,
    semidefinite.as_fallback,
)
"""The ways to read a model at first. The earliest that takes it is used, but see `read`.

A new way goes between `general.if_asked_for` and `links.plain`, which takes most models.
"""

RETRIES = (
    Retry(
        first_form=designed.DesignedReading,
        when=designed.needs_link_form,
        ways=(links.plain,),
        says="The gap stays open, so the model is searched again in the link form",
    ),
    # The semidefinite form needs room in each inequality, and the others need well-scaled matrices.
    Retry(
        first_form=semidefinite.SemidefiniteReading,
        when=Attempt.has_stalled,
        ways=(links.plain, general.again),
        says="The gap stays open, so the model is searched in another form",
    ),
    Retry(
        first_form=(links.LinkReading, general.GeneralReading),
        when=Attempt.has_stalled,
        ways=(semidefinite.again,),
        says="The gap stays open, so the model is searched in another form",
    ),
    Retry(
        when=Attempt.is_too_loose,
        ways=(links.careful, general.again),
        says="The gap stays open, so the model is searched again with tighter rewritings",
        gap_share=0.5,  # the other half is left for the error of the tables
    ),
)
"""The retries, in order, while a `Beamformer` still counts as a covariance of any rank."""

RETRIES_WITH_SINGLE_BEAMS = (
    Retry(
        when=Attempt.lacks_single_beams,
        ways=(designed.of_multicast,),
        says="Single beams fall short of the covariances, so the search branches on their phases",
    ),
    Retry(
        when=Attempt.is_hurt_by_shrinking,
        ways=(links.unshrunk,),
        says="The gap stays open, so the model is searched again without shrinking it",
        keeps_point=False,
    ),
)
"""Those that follow once each `Beamformer` has been made one beam."""


def read(model: BlockData, bound: str = "auto", certify: bool = False) -> Reading[Any]:
    """Return a model's first reading, which is usually in the link form.

    If no way of `FIRST` takes it, they are tried again without the reader's own marks. A reading
    that needs a last resort may give way to one in the general form.

    Args:
        model: It is not changed.
        bound: The solver's option. "monotone" asks for the general form, and "uplink" for the
            link form.
        certify: Whether to prefer a form that has certificates, even if it is the slower.

    Raises:
        ModelError: It fits no form.
    """
    program = stated_program(model)
    try:
        reading = _first_that_fits(FIRST, Request(program, certify, bound))
    except ModelError:
        unmarked = _without_own_marks(model, program, bound, certify)
        if unmarked is None:
            raise
        reading = unmarked
    return reading if certify or bound == "uplink" else general.in_place_of(reading) or reading


def certifiable_readings(model: BlockData, first: Reading[Any]) -> Iterator[Reading[Any]]:
    """Yield the first reading, and each other that a solve with a certificate can end in.

    Each is a relaxation of the model, so a bound on any of them holds for the model.
    """
    readings = [first]
    yield first
    for retry in (*RETRIES, *RETRIES_WITH_SINGLE_BEAMS):
        if reading := retry.read(readings, certify=True):
            readings.append(reading)
            yield reading
    # Certificates of format 2 may have been written before the reader added marks.
    if unmarked := _without_own_marks(model, first.program, "auto", certify=True):
        yield unmarked


def to_prove_infeasible(program: Program) -> Reading[Any] | None:
    """Return a reading whose search rules out points at any cost, if there is one."""
    return _if_any_fits([general.again], Request(program))


def of_scalars(
    bare: Program, with_covariance: Program, variants: Iterable[Program]
) -> Iterator[Reading[Any]]:
    """Yield a program without covariances in each form that takes it, the most promising first.

    Args:
        bare: The program, which only the general form takes as it is.
        with_covariance: The same with a covariance that nothing receives.
        variants: Other ways to state that, for the link form.

    Raises:
        ModelError: It fits no form.
    """
    convex = _if_any_fits([semidefinite.again], Request(with_covariance))
    if convex:
        yield convex
    requests = map(Request, chain([with_covariance], variants))
    as_links = filter(None, (_if_any_fits([links.tightest, links.plain], r) for r in requests))
    try:
        smooth = general.read(bare)
    except ModelError:
        first = next(as_links, None)
        if first:
            yield from chain([first], as_links)
        elif not convex:
            raise
    else:
        yield from islice(as_links, 0 if smooth.is_convex else 1)
        yield smooth


def _first_that_fits(ways: Iterable[Way], request: Request) -> Reading[Any]:
    """Return the reading of the first way that takes the program. Raises ModelError."""
    for way in ways:
        try:
            if reading := way(request):
                return reading
        except Unfit as reason:
            request.objections.append(reason)
    for objection in request.objections:
        if objection.advice:  # a later form would only name a symptom
            raise ModelError(f"{objection} (A3). {objection.advice}")
    raise ModelError(*request.objections[-1].args)


def _if_any_fits(ways: Iterable[Way], request: Request) -> Reading[Any] | None:
    """Return the same, or None. No way's refusal is final."""
    for way in ways:
        with suppress(Unfit, ModelError):
            if reading := way(request):
                return reading
    return None


def _without_own_marks(
    model: BlockData, marked: Program, bound: str, certify: bool
) -> Reading[Any] | None:
    """The marks that the reader adds can hide that a model is convex as it stands."""
    if has_own_marks(marked):
        with suppress(ModelError):
            return _first_that_fits(FIRST, Request(stated_program(model, False), certify, bound))
    return None
