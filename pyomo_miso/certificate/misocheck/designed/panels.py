"""The kinds of surface. A *panel* is one surface, with some complex coefficients."""

from dataclasses import dataclass

import numpy as np

from ..rounding import Array
from ..verdict import need

KINDS = ("elements", "absorbing", "connected", "symmetric")
MOST_LEVELS = 2**20
TOLERANCE = 1e-12
"""A stored coefficient may lie so far from one that its panel can take."""


@dataclass(frozen=True)
class Panel:
    """Either its coefficients are [side, element], and those of each element have the norm 1, or at
    most 1 if it is absorbing. Or they are a unitary matrix for each group, which may be symmetric.
    """

    kind: str
    count: int  # of its elements, or of its groups
    width: int  # the number of sides, or the size of a group
    levels: int  # the number of equally spaced angles that an element can take, or 0 for any

    @property
    def is_connected(self) -> bool:
        return self.kind in ("connected", "symmetric")

    @property
    def size(self) -> int:
        """The number of its coefficients."""
        return self.count * self.width ** (1 + self.is_connected)

    @property
    def sides(self) -> int:
        """What an element absorbs counts as sent to one more side, which has no paths."""
        return self.width + (self.kind == "absorbing")

    def on_all_sides(self, own: Array) -> Array:
        """Return an array [coefficient, ...] with zeros for an absorbing side."""
        absorbed = np.zeros((self.sides * self.count - self.size, *own.shape[1:]), own.dtype)
        return np.concatenate([own, absorbed]) if len(absorbed) else own


def check_panel(panel: Panel) -> None:
    """Reject a panel that is not of a known kind."""
    need(panel.kind in KINDS, "a surface is of no known kind")
    need(min(panel.count, panel.width) > 0, "a surface has no elements")
    most = 0 if panel.is_connected else MOST_LEVELS
    need(0 <= panel.levels <= most, "the number of phase levels is out of range")


def check_coefficients(panel: Panel, coefficients: Array) -> None:
    """Reject coefficients that the panel cannot take."""
    if panel.is_connected:
        matrices = coefficients.reshape(panel.count, panel.width, panel.width)
        stretches = np.linalg.svd(matrices, compute_uv=False)
        need(abs(stretches - 1) <= TOLERANCE, "a scattering matrix is not unitary")
        is_symmetric = abs(matrices - matrices.swapaxes(1, 2)).max() <= TOLERANCE
        need(is_symmetric or panel.kind != "symmetric", "a scattering matrix is not symmetric")
        return
    excess = np.linalg.norm(coefficients.reshape(panel.width, panel.count), axis=0) - 1
    excess = excess if panel.kind == "absorbing" else abs(excess)
    need(excess <= TOLERANCE, "an element has an amplitude that it cannot take")
    if panel.levels:
        step = 2 * np.pi / panel.levels
        nearest = abs(coefficients) * np.exp(1j * step * (np.angle(coefficients) / step).round())
        need(abs(coefficients - nearest) <= TOLERANCE, "a phase is on no phase level")
