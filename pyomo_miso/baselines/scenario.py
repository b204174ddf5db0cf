"""The data that every baseline works on, and what a precoder returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pyomo_miso.base.arrays import Array
from pyomo_miso.base.inputs import nats_in, per_user
from pyomo_miso.errors import InputError
from pyomo_miso.scenarios.network import Network


@dataclass(frozen=True)
class Precoding:
    """A precoder's answer. As an array it is its beamformers."""

    beamformers: Array  # [user, (carrier,) antenna]; user k receives |h @ v|^2
    rates: Array  # [user] summed over carriers
    value: float  # the weighted sum rate
    phases: Array | None = None  # [element] those of a reflecting surface, each of modulus 1

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.beamformers, dtype=dtype)


@dataclass(frozen=True)
class Scenario:
    """Streams under limits on their total powers, with a noise of 1.

    Beams are [user, carrier, antenna].
    """

    channel: Array  # [stream, receiver, carrier, antenna]
    budgets: Array
    owner: Array  # [user] the budget that it draws on
    weights: Array  # [user]
    nats: float = 1.0  # in the unit of the rates
    has_carriers: bool = True  # whether an answer keeps that axis

    @classmethod
    def of(
        cls,
        H: ArrayLike,
        power: ArrayLike,
        kind: str,
        noise: ArrayLike,
        weights: ArrayLike | None,
        unit: str,
        serving: Sequence[int] | None = None,
    ) -> "Scenario":
        """Return that of a builder's arguments, which are checked."""
        network = Network.of(H, kind if serving is None else "ic", serving)
        if network.serving is None:
            raise InputError(
                "The baselines cannot honour a limit on each transmitter of a joint transmission."
            )
        users, _, carriers, _ = network.channel.shape
        noises = per_user(noise, "noise", (users, carriers), positive=True)
        return cls(
            channel=network.channel / np.sqrt(noises)[..., None],
            budgets=network.budgets(power),
            owner=network.serving,
            weights=per_user(1 if weights is None else weights, "weights", (users,)),
            nats=nats_in(unit),
            has_carriers=network.has_carriers,
        )

    @cached_property
    def direct(self) -> Array:
        """[user, carrier, antenna] Each user's own channel."""
        return np.einsum("kkca->kca", self.channel)

    @cached_property
    def sites(self) -> tuple[Array, Array]:
        """The distinct channels [site, carrier, receiver, antenna], and each stream's site."""
        known: dict[bytes, int] = {}
        site = np.array([known.setdefault(own.tobytes(), len(known)) for own in self.channel])
        return self.channel[np.unique(site, return_index=True)[1]].swapaxes(1, 2), site

    def pooled(self, amounts: Array) -> Array:
        """[user] the sum of [user, ...] amounts over all that draw on the same budget."""
        return np.bincount(self.owner, amounts.reshape(len(amounts), -1).sum(1))[self.owner]

    def received(self, beams: Array) -> tuple[Array, Array]:
        """[user, carrier] the own amplitude, and the noise plus interference."""
        amplitude = np.einsum("jkca,jca->jkc", self.channel, beams)
        leaks = abs(amplitude) ** 2 * (1 - np.eye(len(beams)))[..., None]
        return np.einsum("kkc->kc", amplitude), 1 + leaks.sum(0)

    def equal_power(self, directions: Array) -> Array:
        """Beams that share each budget equally; a zero direction takes no share."""
        norms = np.linalg.norm(directions, axis=-1)
        share = self.budgets[self.owner] / np.maximum(self.pooled(1.0 * (norms > 0)), 1)
        return directions * (np.sqrt(share)[:, None] / np.where(norms > 0, norms, 1.0))[..., None]

    def answer(self, beams: Array) -> Precoding:
        own, base = self.received(beams)
        rates = np.log1p(abs(own) ** 2 / base).sum(1) / self.nats
        shaped = beams if self.has_carriers else beams[:, 0]
        return Precoding(shaped, rates, float(self.weights @ rates))
