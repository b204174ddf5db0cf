"""Smooth charts of the hardware's settings, in which the local method moves.

A chart is centred at some settings [point, part], which it gives where its unknowns [point,
unknown] are zero. A *slope* in a complex number is that in its real part, plus i times that in its
imaginary part. An unknown's unit changes a channel about as much for any size of the hardware.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from pyomo_miso.base.arrays import Array, adjoint
from pyomo_miso.scenarios.panels import Connected, Elements, Panel, nearest_phases

Pull = Callable[[Array], Array]
"""It turns the slopes in a function's results into the slopes in its arguments."""

_LEAST_ABSORBED = 0.05
"""An element that absorbed nothing at the centre would have no slope towards absorbing."""


class Chart(Protocol):
    """The settings near some centres."""

    size: int  # the number of its unknowns

    def at(self, x: Array) -> tuple[Array, Pull]:
        """Return the settings [point, part] at these unknowns."""


def chart_of(panel: Panel, centre: Array, relaxed: bool) -> Chart:
    """Return a panel's chart. Its angles keep their levels, unless it is `relaxed`."""
    if isinstance(panel, Connected):
        return Rotations(panel, centre)
    assert isinstance(panel, Elements)
    levels = None if relaxed and panel.levels != 1 else panel.levels
    if panel.sides > 1 or panel.absorbing:
        return Spheres(panel, centre, levels)
    return Still(centre) if levels else Angles(centre)


class Still:
    """Nothing moves."""

    size = 0

    def __init__(self, centre: Array) -> None:
        self._centre = centre

    def at(self, x: Array) -> tuple[Array, Pull]:
        return self._centre, lambda slopes: slopes[:, :0].real


class Angles:
    """Each phase turns by its unknown."""

    def __init__(self, centre: Array) -> None:
        self._centre = centre
        self.size = centre.shape[1]
        self._unit = np.sqrt(self.size) / 2

    def at(self, x: Array) -> tuple[Array, Pull]:
        phases = self._centre * np.exp(1j * self._unit * x)
        return phases, lambda slopes: self._unit * (slopes * phases.conj()).imag


class Spheres:
    """An element's coefficients are a vector over its norm. What it absorbs is one more side."""

    def __init__(self, panel: Elements, centre: Array, levels: int | None) -> None:
        centre = centre.reshape(-1, *panel.shape)
        if panel.absorbing:
            absorbed = 1 - (abs(centre) ** 2).sum(1, keepdims=True)
            centre = np.hstack([centre, np.sqrt(absorbed.clip(_LEAST_ABSORBED**2))])
        self._sides, self._levels = panel.sides, levels
        self._phases = nearest_phases(centre, levels)
        self._amplitudes = abs(centre)
        self.size = centre[0].size * (1 if levels else 2)
        self._unit = np.sqrt(panel.elements) / 2

    def at(self, x: Array) -> tuple[Array, Pull]:
        steps = self._unit * x
        steps = steps if self._levels else steps.view(complex)
        vectors = self._amplitudes + steps.reshape(self._amplitudes.shape)
        phases = self._phases
        if self._levels and self._levels % 2:  # the opposite of a level is no level
            phases = np.where(vectors < 0, -phases, phases)
        norms = np.sqrt((abs(vectors) ** 2).sum(1, keepdims=True))
        vectors = vectors / norms

        def pull(slopes: Array) -> Array:
            along = np.zeros((len(slopes), *vectors.shape[1:]), dtype=complex)
            along[:, : self._sides] = slopes.reshape(len(slopes), self._sides, -1)
            along *= phases.conj()
            along -= vectors * (along * vectors.conj()).real.sum(1, keepdims=True)
            along = (along * (self._unit / norms)).reshape(len(slopes), -1)
            return along.real if self._levels else along.view(float)

        return (vectors * phases)[:, : self._sides].reshape(len(x), -1), pull


class Rotations:
    """A unitary T becomes Q T, and a symmetric one Q T Q^T, with Q = (I - S)^-1 (I + S).

    The unknowns are a real matrix, whose skew and symmetric parts make the skew-Hermitian S.
    """

    def __init__(self, panel: Connected, centre: Array) -> None:
        self._centre = centre.reshape(-1, *panel.shape)
        self._symmetric = panel.symmetric
        self.size = panel.size
        self._unit = (1 + 1j) * np.sqrt(panel.groups) / (8 if panel.symmetric else 6)

    def at(self, x: Array) -> tuple[Array, Pull]:
        steps = self._unit * x.reshape(self._centre.shape)
        identity = np.eye(steps.shape[-1])
        inverse = np.linalg.inv(identity - steps + adjoint(steps))
        rotation = 2 * inverse - identity
        turned = self._centre @ rotation.swapaxes(-1, -2) if self._symmetric else self._centre

        def pull(slopes: Array) -> Array:
            slopes = slopes.reshape(-1, *steps.shape[1:])
            if self._symmetric:
                slopes = slopes + slopes.swapaxes(-1, -2)
            skew = 2 * adjoint(inverse) @ slopes @ adjoint(inverse @ turned)
            return np.asarray((skew - adjoint(skew)) * np.conj(self._unit)).real.reshape(
                len(slopes), -1
            )

        return (rotation @ turned).reshape(len(x), -1), pull


class Joined:
    """Several charts side by side, each for its place in a setting."""

    def __init__(self, charts: Sequence[Chart], places: Sequence[slice]) -> None:
        self._charts, self._places = charts, places
        self._ends = np.cumsum([chart.size for chart in charts]).tolist()
        self.size = self._ends[-1]

    def at(self, x: Array) -> tuple[Array, Pull]:
        ends = zip(self._charts, self._ends, strict=True)
        found = [chart.at(x[:, end - chart.size : end]) for chart, end in ends]

        def pull(slopes: Array) -> Array:
            own = zip(found, self._places, strict=True)
            return np.hstack([pull(slopes[:, place]) for (_, pull), place in own])

        return np.hstack([settings for settings, _ in found]), pull
