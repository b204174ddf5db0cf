"""Read the parts of expressions in the covariances as powers along a few distinct channels."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.modeling.phases import Shifters
from pyomo_miso.reading.affine import Affine, close
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Matrix, SurfaceGain
from pyomo_miso.scenarios.panels import Elements

SAME = 1e-14
"""Two channels are the same if they differ by this part of their norm, once they are in phase."""


class ChannelGain(NamedTuple):
    """`weight` times the power along the channel that has this number."""

    channel: int
    weight: float


class Powers(NamedTuple):
    """What an expression holds of one matrix."""

    on_antennas: Array  # [antenna] the weights of the powers on single antennas
    along: dict[int, float]  # those of the powers along other channels, by their numbers

    @property
    def weights(self) -> Array:
        """All of them that are not zero."""
        return np.r_[self.on_antennas[self.on_antennas != 0], list(self.along.values())]


class Channels:
    """The channels that a program's expressions have held so far. Multiples count as one.

    A matrix is *silent* on the antennas that pad it to the largest size, and on those that it may
    put no power on. Its channels are zero there. Beside `Shifters` F, the channel h @ F counts as
    the fixed channel h, which starts at the antennas.
    """

    def __init__(self, program: Program) -> None:
        self._matrices = program.matrices
        self.shifters = _shifters_of(program)
        sizes = {m: self.shifters.antennas if self.shifters else m.size for m in program.matrices}
        self.antennas = max(sizes.values())
        self.is_silent = {m: np.arange(self.antennas) >= size for m, size in sizes.items()}
        self.paths: list[Array] = []  # for each channel [path, antenna]; a fixed one has one path
        self.strengths: list[float] = []  # for each channel, the squared norm of its paths
        self.conjugated: set[tuple[bool | None, ...]] = set()  # as in the gains through hardware
        self._alike: dict[tuple[int, float], list[int]] = {}
        self._known: dict[tuple[int, bytes], ChannelGain | None] = {}  # gains share their paths
        self._mixture = np.random.default_rng(0).normal(size=(self.antennas, 2)) @ [1, 1j]

    def is_shaped(self, channel: int) -> bool:
        """Return whether a channel goes through a surface."""
        return len(self.paths[channel]) > 1

    def powers(self, affine: Affine, name: str, of_user: bool = False) -> dict[Matrix, Powers]:
        """Return the part in each matrix of an expression in the component `name`. Raises Unfit.

        A gain that no setting changes counts as a fixed one, but a user keeps its paths.
        """
        found: dict[Matrix, Powers] = {}

        def of(matrix: Matrix) -> Powers:
            return found.setdefault(matrix, Powers(np.zeros(self.antennas), {}))

        fixed = {s: c for s, c in affine.linear.items() if not isinstance(s, SurfaceGain)}
        if fixed and self.shifters:
            raise _beside_shifters(self.shifters, name)
        if fixed:
            terms = factored_terms([Affine(linear=fixed)], self._matrices)
            for j, weight, is_trace, vector in zip(*terms[1:], strict=True):
                matrix = self._matrices[j]
                if is_trace:
                    of(matrix).on_antennas[~self.is_silent[matrix]] += weight
                else:
                    self._add_fixed(of(matrix), vector * ~self.is_silent[matrix], weight)
        for gain, weight in affine.linear.items():
            if not isinstance(gain, SurfaceGain):
                continue
            if not (self.shifters or of_user) and (path := _only_path(gain)) is not None:
                path = np.pad(path, (0, self.antennas - len(path))) * ~self.is_silent[gain.matrix]
                self._add_fixed(of(gain.matrix), path, weight)
                continue
            self.conjugated.add(gain.conjugated)
            if self.shifters:
                self._add_fixed(of(gain.matrix), _before(self.shifters, gain, name), weight)
            elif heard := self._through_surface(gain):
                _add(of(gain.matrix), heard, weight)
        return {matrix: own for matrix, own in found.items() if len(own.weights)}

    def is_nonnegative(self, affine: Affine, name: str) -> bool:
        """Return whether all the powers in an expression have positive weights. Raises Unfit."""
        return all((own.weights > 0).all() for own in self.powers(affine, name).values())

    def single_gain(self, powers: Powers) -> ChannelGain | None:
        """Return some powers as one gain with a positive weight, if they are that."""
        weight, *others = powers.weights.tolist()
        if others or weight < 0:
            return None
        if powers.along:
            return ChannelGain(next(iter(powers.along)), weight)
        channel, multiple = self._gain(1.0 * (powers.on_antennas > 0)[None] + 0j)
        return ChannelGain(channel, multiple * weight)

    def _add_fixed(self, powers: Powers, vector: Array, weight: float) -> None:
        if np.count_nonzero(vector) > 1:
            _add(powers, self._gain(vector[None].copy()), weight)
        else:
            powers.on_antennas[:] += weight * abs(vector) ** 2

    def _through_surface(self, gain: SurfaceGain) -> ChannelGain | None:
        paths, is_silent = gain.paths, self.is_silent[gain.matrix]
        key = id(paths), is_silent.tobytes()
        if key not in self._known:
            if is_silent.any():
                paths = np.pad(paths, ((0, 0), (0, self.antennas - paths.shape[1]))) * ~is_silent
            self._known[key] = self._gain(paths) if paths.any() else None
        return self._known[key]

    def _gain(self, paths: Array) -> ChannelGain:
        """Return the power along some paths. Their channel is new only if it must be."""
        norm = np.linalg.norm(paths)
        mark = abs(paths @ self._mixture) @ np.sqrt(np.arange(1, 1 + len(paths))) / norm
        alike = self._alike.setdefault((len(paths), round(float(mark), 6)), [])
        for channel in alike:
            known = self.paths[channel]
            factor = np.vdot(known, paths) / np.vdot(known, known)
            if np.linalg.norm(paths - factor * known) <= SAME * norm:
                return ChannelGain(channel, float(abs(factor) ** 2))
        alike.append(len(self.paths))
        self.paths.append(paths)
        self.strengths.append(float(norm**2))
        return ChannelGain(alike[-1], 1.0)


def _add(powers: Powers, gain: ChannelGain, factor: float) -> None:
    old = powers.along.pop(gain.channel, 0.0)
    if not close(old, -factor * gain.weight):
        powers.along[gain.channel] = old + factor * gain.weight


def _only_path(gain: SurfaceGain) -> Array | None:
    """Return a gain's path [antenna], if it has just one, through a coefficient of modulus 1."""
    if gain.paths[0].any() or len(used := np.flatnonzero(gain.paths.any(1))) != 1:
        return None
    panels = gain.surface.panels
    panel = panels[np.searchsorted(np.cumsum([own.size for own in panels]), used[0])]
    is_plain = isinstance(panel, Elements) and panel.sides == 1 and not panel.absorbing
    return gain.paths[used[0]] if is_plain else None


def _shifters_of(program: Program) -> Shifters | None:
    """Return the phase shifters that all channels go through, if there are any. Raises Unfit."""
    hardware = program.surface
    for block in hardware.blocks if hardware else ():
        if isinstance(block, Shifters):
            assert hardware
            if len(hardware.blocks) > 1:
                raise Unfit(f"'{block.name}' stands beside other free hardware; fix all but one")
            if hardware.panels[0].size < block.antennas * block.chains:
                raise Unfit(f"only a part of '{block.name}' is fixed; fix all of it, or none")
            return block
    return None


def _before(shifters: Shifters, gain: SurfaceGain, name: str) -> Array:
    """Return h [antenna] for a gain whose channel is h @ F. Raises Unfit."""
    if gain.matrix.size != shifters.chains or gain.paths[0].any():
        raise _beside_shifters(shifters, name)
    paths = gain.paths[1:].reshape(shifters.antennas, shifters.chains, shifters.chains)
    h = paths[:, 0, 0]
    rest = paths - h[:, None, None] * np.eye(shifters.chains)
    if np.linalg.norm(rest) > SAME * np.linalg.norm(paths):
        raise _beside_shifters(shifters, name)
    return np.asarray(h)


def _beside_shifters(shifters: Shifters, name: str) -> Unfit:
    F = shifters.name
    return Unfit(
        f"'{name}' holds a power on the chains themselves, or a channel that is not h @ {F}; state "
        f"all powers at the antennas, as in abs(h @ {F} @ w)**2 and miso.norm({F} @ w)**2. If "
        f"each antenna hangs on one chain, as in {F} * mask, declare t = miso.Phases(antennas) and "
        "write np.diag(t) @ mask"
    )
