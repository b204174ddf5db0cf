"""Find the channels of a receiver with several antennas in the entries of its rate.

Each covariance Q must reach the receiver as H Q H^H. That map gives H up to a phase, which no rate
depends on. It is read off one column, and is then compared with the whole map at random vectors.
"""

from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint, entries_of, from_entries
from pyomo_miso.base.clock import check_time
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.factoring import TermList, factored_terms
from pyomo_miso.reading.linear import matrices_in
from pyomo_miso.reading.program import Program, Solution
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Log, Matrix, MatrixRate, RateOf, Symbol, expanded

_PROBES = 4
ROUNDING = 256 * EPS
"""An entry may differ from that of H Q H^H by this part of what its two antennas receive."""


class MimoReceiver(NamedTuple):
    """The receiver of one rate, in the units of the model."""

    rate: Symbol
    matrix: Matrix  # the covariance of its signal
    channels: dict[Matrix, Array]  # [receive, antenna] from each covariance that it hears
    noise: Array  # [receive, receive] with all that fixed covariances send

    @property
    def channel(self) -> Array:
        """[receive, antenna] That of its signal."""
        return self.channels[self.matrix]

    def disturbance(self, solution: Solution) -> Array:
        """Return [receive, receive] its noise plus interference."""
        others = (H @ solution.factors[m] for m, H in self.channels.items() if m is not self.matrix)
        return sum((heard @ adjoint(heard) for heard in others), self.noise)


def is_rate(symbol: Symbol) -> bool:
    """Return whether it is a logarithm or a log-det of what is linear in the covariances."""
    is_logarithm = isinstance(symbol, MatrixRate | RateOf | Log)
    return is_logarithm and not any(expanded(arg).terms for arg in symbol.args)


def receivers_of(program: Program) -> list[MimoReceiver]:
    """Return the receiver of each rate that belongs to one covariance."""
    found = []
    for rate in filter(is_rate, program.symbols):
        with suppress(Unfit):
            found.append(receiver_of(rate))
    return found


def receiver_of(rate: Symbol) -> MimoReceiver:
    """Return the receiver of a symbol that `is_rate`. A single antenna has matrices of size 1.

    Raises Unfit, with advice, if it is not the rate of one covariance.
    """
    check_time()
    args = [rate.args[0] - 1, Affine(1.0)] if isinstance(rate, Log) else rate.args
    parts = [*map(expanded, args)]
    signal, base = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    senders = matrices_in(signal)
    if len(senders) != 1 or any(entry.constant for entry in signal):
        names = ", ".join(f"'{matrix.name}'" for matrix in senders[:3])
        raise Unfit(
            f"a rate in '{rate.name}' has a signal that is not that of one free covariance, as in "
            f"the sum capacity of a multiple-access channel (it has {names or 'none'})",
            "Give each covariance a rate of its own, in which the others are interference. Leave "
            "out the rate of a covariance that is fixed.",
        )
    if senders[0] in matrices_in(base):
        raise Unfit(
            f"'{senders[0].name}' is both the signal and the interference of a rate in "
            f"'{rate.name}'",
            "Leave its own part out of the interference.",
        )
    entries = [own + other for own, other in zip(signal, base, strict=True)]
    noise = from_entries(np.array([entry.constant for entry in base]))
    return MimoReceiver(rate, senders[0], _channels(rate, entries), noise)


def _channels(rate: Symbol, entries: list[Affine]) -> dict[Matrix, Array]:
    """Covariances that arrive through the same channel get the very same array."""
    matrices = matrices_in(entries)
    terms = factored_terms(entries, matrices)
    distinct: list[Array] = []
    channels = {}
    for place, matrix in enumerate(matrices):
        heard = _Map.of(terms.where(terms.matrix == place), len(entries), matrix.size)
        channel = heard.first_that_fits([*distinct, heard.likely_channel()])
        if channel is None:
            raise Unfit(
                f"'{matrix.name}' reaches the receiver of a rate in '{rate.name}' in another way "
                "than as one term H @ Q @ H.conj().T",
                "Give each covariance one channel to each receiver. A distortion or an error of "
                "estimation can stand only in the noise, as a constant.",
            )
        if not any(channel is known for known in distinct):
            distinct.append(channel)
        channels[matrix] = channel
    return channels


class _Map(NamedTuple):
    """A linear map from a covariance to a Hermitian matrix, whose entries are sums of gains."""

    weights: Array  # [term, entry]
    vectors: Array  # [term, antenna]
    traces: Array  # [entry]

    @classmethod
    def of(cls, terms: TermList, entries: int, antennas: int) -> "_Map":
        weights = terms.weight[:, None] * (terms.affine[:, None] == np.arange(entries))
        return cls(weights, terms.vectors[:, :antennas], weights[terms.is_trace].sum(0))

    def at(self, x: Array, y: Array) -> Array:
        """Return [pair, receive, receive] the images of x y^H, for columns [antenna, pair]."""
        gains = (self.vectors @ x) * (self.vectors @ y).conj()
        entries = gains.T @ self.weights + np.outer((x * y.conj()).sum(0), self.traces)
        return from_entries(entries.real) + 1j * from_entries(entries.imag)

    def likely_channel(self) -> Array:
        """Return the H for which it is Q -> H Q H^H, if there is any."""
        powers = abs(self.vectors.T) ** 2 @ self.weights + self.traces  # [antenna, entry]
        powers = powers[:, entries_of(np.eye(round(len(self.traces) ** 0.5))) > 0]
        antenna, row = np.unravel_index(powers.argmax(), powers.shape)
        if not powers[antenna, row] > 0:
            return np.zeros(powers.T.shape, dtype=complex)
        units = np.eye(len(powers))
        return self.at(units, units[:, [antenna]])[:, :, row].T / np.sqrt(powers[antenna, row])

    def first_that_fits(self, channels: list[Array]) -> Array | None:
        """Return the first of these H for which it is Q -> H Q H^H, up to rounding."""
        x, y = probes(self.vectors.shape[1])
        images = self.at(x, y)
        for H in channels:
            if H.shape[1] == len(x):
                norms = np.linalg.norm(H, axis=1)
                expected = (H @ x).T[:, :, None] * (H @ y).T[:, None].conj()
                if (abs(images - expected) <= ROUNDING * np.outer(norms, norms)).all():
                    return H
        return None


@cache
def probes(antennas: int) -> Array:
    """Return x and y [antenna, pair]. Linear maps that agree on each x y^H are taken as equal."""
    return np.random.default_rng(0).normal(size=(2, antennas, _PROBES, 2)) @ [0.5, 0.5j]
