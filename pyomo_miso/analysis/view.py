"""A solved model's beams, powers, SINRs and rates."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pyomo.core.base.block import BlockData

from pyomo_miso.analysis.figures import draw_course, draw_patterns
from pyomo_miso.analysis.hybrid import analog_matrices
from pyomo_miso.analysis.precoders import (
    Target,
    has_streams,
    phases_in,
    shape_of,
    stacked,
    targets_of,
    value_of,
)
from pyomo_miso.analysis.printing import DASH_NOTE, OFF, table_text
from pyomo_miso.analysis.rates import common_rates, nats_of, unit_of
from pyomo_miso.analysis.sinrs import named_sinrs, sinrs_of
from pyomo_miso.analysis.streams import streams_of
from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import nats_in
from pyomo_miso.base.rank import strongest_beam
from pyomo_miso.errors import InputError, RankWarning
from pyomo_miso.modeling.components import DROPPED_POWER
from pyomo_miso.plugin.progress import Progress
from pyomo_miso.reading.components import check_model
from pyomo_miso.reading.judge import judge
from pyomo_miso.reading.stating import stated_program

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_SAME_VALUE = 1e-4


@dataclass(frozen=True)
class SolutionView:
    """What `solution` returns. Print it to see a table.

    A *user* is a member of the model's beamformers or covariances, or one value of their first
    index if they have several.

    Attributes:
        beamformers: [user, (carrier,) antenna] It is a list if the numbers of antennas differ. For
            users with several antennas, it is the same as `precoders`. For a hybrid array it is
            [user, chain].
        powers: [user] The powers that the antennas send, summed over the carriers.
        sinr: [user, (carrier or stream)] In linear units. It is the least one for a beam with
            several users, and NaN where the model does not say for sure what it is.
        rates: [user] The sum of log(1 + sinr) over the carriers or the streams, and the user's part
            of any common rate.
        unit: That of the rates, "bit" or "nat".
        names: [user] Their indices in the model, or the names of their components.
        value: The model's objective.
        bound: The solver's bound, or None.
        course: The search's `Progress` from its first nodes to its end.
        common: [(carrier,) antenna] The common beam of a builder's rate splitting, or None.
        phases: The value of the model's `Phases`, `Scattering` or `Shifters` in its own shape, or
            None. For several components it is a dict by their names.
        axes_read: How a builder read its channel, such as "3 users x 2 carriers x 4 antennas". It
            is None for a model of your own, and for an uplink.
        combiners: [user, receive, stream] The MMSE combiners U of the `precoders`, applied as
            U^H y, or None without those. It is a list if the numbers of antennas differ.
        analog: [antenna, chain] The matrix of a hybrid array that sends all beams, or None. The
            beams on its antennas are `beamformers @ analog.T`.
    """

    beamformers: Array | list[Array]
    powers: Array
    sinr: Array
    rates: Array
    unit: str
    names: list[Any]
    value: float
    bound: float | None
    course: list[Progress] = field(repr=False)
    common: Array | None
    _factors: dict[str, Array] = field(repr=False)  # [antenna, column] of each user's covariances
    phases: Array | dict[str, Array] | None = None
    axes_read: str | None = None
    combiners: Array | list[Array] | None = None
    _other_axes: str | None = field(default=None, repr=False)  # if carriers were only assumed
    analog: Array | None = None

    @property
    def precoders(self) -> Array | list[Array] | None:
        """[user, antenna, stream] For users with several antennas, and otherwise None.

        Behind its combiner, a user's streams do not disturb each other. The strongest comes first,
        and an unused one is zero. It is a list if the numbers of antennas differ.
        """
        return None if self.combiners is None else self.beamformers

    @property
    def _axis(self) -> str:
        return "carriers" if self.combiners is None else "streams"

    def table(self) -> "DataFrame":
        """Return a pandas table of each user's rate, power and SINR in dB.

        With several carriers or with streams, it counts those on which the user is served, and the
        SINR is the median over them.
        """
        import pandas as pd

        sinr = self.sinr.reshape(len(self.names), -1)
        is_counted = sinr.shape[1] > 1 or self.combiners is not None
        served = ~(sinr <= OFF) if is_counted else np.ones_like(sinr, dtype=bool)
        middle = [
            np.median(own[on]) if on.any() else 0.0 for own, on in zip(sinr, served, strict=True)
        ]
        with np.errstate(divide="ignore"):
            decibels = 10 * np.log10(np.maximum(middle, 0.0))
        columns = {"rate": self.rates, "power": self.powers, "sinr_db": decibels}
        if is_counted:
            counts = served.sum(1)
            is_known = ~np.isnan(middle)
            columns[self._axis] = counts if is_known.all() else np.where(is_known, counts, np.nan)
        return pd.DataFrame(columns, index=pd.Index(self.names, name="user"))

    def plot_beams(
        self,
        path: str | PathLike[str] | None = None,
        *,
        spacing: float = 0.5,
        steering: Callable[[float], ArrayLike] | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the power that each user's beams send in each direction, and return the figure.

        Args:
            path: A file to save it in.
            spacing: That of a uniform linear array, in wavelengths. At the angle t from broadside,
                antenna n has the channel `exp(2j * pi * spacing * n * sin(t))`.
            steering: For another array, a function from an angle in radians to its channel h.
            ax: Matplotlib axes to draw in.
        """
        return draw_patterns(self._factors, spacing, steering, ax, path)

    def plot_course(
        self, path: str | PathLike[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw the best value and the bound against the nodes searched, and return the figure."""
        if not self.course:
            raise InputError(
                "The course needs misobb's results: call miso.solution(model, results)."
            )
        return draw_course(self.course, ax, path)

    def __str__(self) -> str:
        lines = [table_text(self.names, self.rates, self.powers, self.sinr, self.unit, self._axis)]
        if np.isnan(self.sinr).any():
            lines.append(DASH_NOTE)
        if self.common is not None:
            lines.append(f"The common stream has power {(abs(self.common) ** 2).sum():.4g}.")
        if self.analog is not None:
            lines.append(
                "The beams are on {1} chains, and the powers are those of the {0} antennas.".format(
                    *self.analog.shape
                )
            )
        if self.axes_read:
            lines.append(f"The channel was read as {self.axes_read}.")
        if self._other_axes:
            lines.append(
                f"For receive antennas in place of carriers, give axes={self._other_axes!r}."
            )
        bound = "" if self.bound is None else f"; bound {self.bound:.6g}"
        return "\n".join([*lines, f"Objective {self.value:.6g}{bound}"])


def solution(
    model: BlockData, results: Any = None, *, unit: str | None = None, sinr: Any = None
) -> SolutionView:
    """Return the beams, powers, SINRs and rates that a model holds after a solve.

    Args:
        model: It is not changed.
        results: What the solver returned. With it, the view has the bound and the search's course.
        unit: That of the rates, "bit" or "nat". The default is a builder's own. For another model
            it is the bit, or the nat if its Expression `rate` holds these rates in nats.
        sinr: The model's expressions for the SINRs, where it does not show them itself: a list
            with one for each beam, or an indexed component or a mapping for some beams. None
            stands for a beam that has no SINR.
    """
    check_model(model)
    program = stated_program(model)
    with np.errstate(all="ignore"):
        value = program.sense * judge(program, program.present()).value
    targets, _ = targets_of(model, None)
    is_split = bool(common_rates(model))
    common = [t for t in targets if is_split and t.parent_component() is model.Qc]
    targets = [t for t in targets if not (is_split and t.parent_component() is model.Qc)]
    shape = shape_of(targets)
    named = named_sinrs(model, targets, sinr)
    if has_streams(model, targets):
        streams = streams_of(model, program, targets, named)
        beams = [own.precoder for own in streams]
        combiners = stacked([own.combiner for own in streams], shape)
        sinrs = np.reshape([own.sinr for own in streams], (*shape, -1))
    else:
        sinrs = sinrs_of(model, targets, named).reshape(shape)
        beams, combiners = _beams(targets), None
    nats = nats_of(sinrs)
    own_unit = unit_of(model, nats)
    if is_split:
        shares = [
            model.common[t.index()]() if t.parent_component() is model.Q else 0.0 for t in targets
        ]
        nats = nats + np.reshape(shares, (shape[0], -1)).sum(1) * nats_in(own_unit)

    each = len(targets) // shape[0]
    users = [targets[k : k + each] for k in range(0, len(targets), each)]
    names = _names(users)
    analog = analog_matrices(model)
    factors = {f"user {name}": _sent(own, analog) for name, own in zip(names, users, strict=True)}
    powers = np.array([np.linalg.norm(own) ** 2 for own in factors.values()])
    if common:
        factors["common"] = _sent(common, analog)
    built = vars(targets[0].parent_component())  # an older pickle does not say how it was read
    bound, course = _bound_and_course(results, program.sense, value)
    return SolutionView(
        beamformers=stacked(beams, shape),
        powers=powers,
        sinr=sinrs,
        rates=nats / nats_in(unit or own_unit),
        unit=unit or own_unit,
        names=names,
        value=value,
        bound=bound,
        course=course,
        common=np.reshape(_beams(common), (*shape[1:], -1)) if common else None,
        _factors=factors,
        phases=phases_in(model),
        axes_read=built.get("_axes"),
        combiners=combiners,
        _other_axes=built.get("_other_axes"),
        analog=_shared([analog.get(id(target)) for target in targets]),
    )


def _names(users: list[list[Target]]) -> list[Any]:
    """Return each user's first index, or its component's name if the indices tell too little."""
    first = [own[0] for own in users]
    indices = [t.index()[0] if isinstance(t.index(), tuple) else t.index() for t in first]
    one_component = len({id(t.parent_component()) for t in first}) == 1
    is_telling = one_component and None not in indices and len(set(indices)) == len(indices)
    return indices if is_telling else [t.name for t in first]


def _shared(matrices: list[Any]) -> Array | None:
    """Return the first, if all are equal."""
    return matrices[0] if all(np.array_equal(own, matrices[0]) for own in matrices) else None


def _sent(targets: list[Target], analog: dict[int, Array]) -> Array:
    """Return a factor [antenna, column] of the sum of what the antennas send for some targets."""
    factors = []
    for target in targets:
        factor = value_of(target).columns()
        factors.append(analog[id(target)] @ factor if id(target) in analog else factor)
    antennas = max(map(len, factors))
    return np.hstack([np.pad(own, ((0, antennas - len(own)), (0, 0))) for own in factors])


def _beams(targets: list[Target]) -> list[Array]:
    """Return each covariance's strongest beam, and warn of those that are more than that."""
    factors = [value_of(target).columns() for target in targets]
    beams = [strongest_beam(own) for own in factors]
    several = [
        target.name
        for target, own, beam in zip(targets, factors, beams, strict=True)
        if np.linalg.norm(beam) ** 2 < (1 - DROPPED_POWER) * np.linalg.norm(own) ** 2
    ]
    if several:
        warnings.warn(
            f"{', '.join(several[:3])} is more than one beam. `beamformers` has only the "
            "strongest; the powers, SINRs and patterns are those of the whole covariance.",
            RankWarning,
            stacklevel=3,
        )
    return beams


def _bound_and_course(
    results: Any, sense: int, value: float
) -> tuple[float | None, list[Progress]]:
    """Read the results of either of Pyomo's interfaces, and check that the model holds them."""
    if results is None:
        return None, []
    if hasattr(results, "incumbent_objective"):
        found, bound = results.incumbent_objective, results.objective_bound
    elif hasattr(results, "extra_info"):
        found, bound = (results.problem.lower_bound, results.problem.upper_bound)[::sense]
    else:
        raise InputError("results must be what the solve of misobb or misopricing returned.")
    # Without a point, the legacy interface has an infinite value, and the new one only a bound.
    is_infinite = found is not None and math.isinf(found)
    if is_infinite or (found is None and bound is not None):
        raise InputError(f"The solve has found no point: {results.extra_info.message}.")
    gap = getattr(results.extra_info, "gap", None) or 0.0
    if found is not None and abs(found - value) > _SAME_VALUE * abs(found) + gap:
        raise InputError(
            f"The model's objective is {value:.6g}, but the results have {found:.6g}. Load their "
            "solution into the model, or leave them out."
        )
    has_bound = bound is not None and math.isfinite(bound)
    return bound if has_bound else None, list(getattr(results.extra_info, "course", None) or ())
