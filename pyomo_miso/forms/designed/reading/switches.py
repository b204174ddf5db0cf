"""Read the binary variables of a program as switches of antennas."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import FEASIBILITY, Array
from pyomo_miso.forms.designed.reading.sites import Site
from pyomo_miso.forms.designed.reading.usages import Usage
from pyomo_miso.reading.program import Bounds, Program
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Matrix, Scalar, Symbol

_NEVER = Scalar("a switch that is fixed at zero", binary=True)


class Switches(NamedTuple):
    """The first three are as in `designs.selection.Selection`."""

    switch: Array
    rows: Array
    limits: Array
    binaries: list[Scalar]  # [switch]


def switch_in(usage: Usage) -> tuple[Symbol, float] | None:
    """Return the switch and M, if a usage says `some antennas' powers <= M switch`.

    A switch that is fixed at zero has left only the limit 0.
    """
    if usage.can_silence and not usage.is_equation:
        (binary, weight), *others = usage.switches.items() or [(_NEVER, -np.inf)]
        if weight < 0 and not others:
            return binary, -weight
    return None


def switches_of(
    program: Program, usages: list[Usage], sites: list[Site], antennas: int
) -> Switches:
    """Return what the usages say that hold only binary variables, or switch antennas off.

    Raises:
        Unfit: They do not give each antenna of a site at most one switch.
    """
    switching = {usage: found[0] for usage in usages if (found := switch_in(usage))}
    bounds = {scalar: own for scalar, own in program.bounds.items() if scalar.binary}
    if _NEVER in switching.values():
        bounds[_NEVER] = Bounds(0.0, 0.0)
    binaries = list(bounds)
    place: dict[Symbol, int] = {scalar: b for b, scalar in enumerate(binaries)}
    table, limits = [], []
    for usage in (usage for usage in usages if not usage.powers):
        coefficients = np.zeros(len(binaries))
        coefficients[[place[s] for s in usage.switches]] = list(usage.switches.values())
        for sign in (1.0, -1.0) if usage.is_equation else (1.0,):
            table.append(sign * coefficients)
            limits.append(sign * usage.limit)
    for b, (lower, upper) in enumerate(bounds.values()):
        for sign, limit in ((-1.0, -lower), (1.0, upper)):
            if limit < max(sign, 0.0) - FEASIBILITY:
                table.append(sign * np.eye(1, len(binaries), b)[0])
                limits.append(limit)

    switch = _switch_of_antennas({u: place[s] for u, s in switching.items()}, sites, antennas)
    # The switches are put in the order of their antennas, which no spelling of the model changes.
    order = [b for b in dict.fromkeys([*switch.ravel().tolist(), *place.values()]) if b >= 0]
    return Switches(
        switch=np.append(np.argsort(order), -1)[switch],
        rows=np.reshape(table, (len(limits), len(binaries)))[:, order] + 0.0,
        limits=np.array(limits) + 0.0,
        binaries=[binaries[b] for b in order],
    )


def _switch_of_antennas(switching: dict[Usage, int], sites: list[Site], antennas: int) -> Array:
    """Return [site, antenna] the number that the usage has which switches it off, or else -1."""
    switch: dict[Matrix, Array] = {m: np.full(antennas, -1) for s in sites for m in s.matrices}
    for usage, number in switching.items():
        for matrix, powers in usage.powers.items():
            is_held = powers.on_antennas > 0
            if not np.isin(switch[matrix][is_held], (-1, number)).all():
                raise Unfit(f"'{usage.name}' gives an antenna a second switch")
            switch[matrix][is_held] = number
    for first, *others in (site.matrices for site in sites):
        if any((switch[matrix] != switch[first]).any() for matrix in others):
            name = next(iter(switching)).name
            raise Unfit(f"'{name}' does not switch an antenna off for all the beams")
    return np.array([switch[site.matrices[0]] for site in sites])
