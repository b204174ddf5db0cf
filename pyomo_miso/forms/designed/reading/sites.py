"""Find the streams, and group them into sites, whose streams reach each user by one channel."""

import math
from dataclasses import dataclass, field

import numpy as np

from pyomo_miso.forms.designed.reading.channels import ChannelGain
from pyomo_miso.forms.designed.reading.usages import Usage
from pyomo_miso.forms.designed.reading.users import User, are_equal
from pyomo_miso.reading.symbols import Matrix


@dataclass
class Site:
    """Some matrices, and their gains at the users.

    Interference has to arrive with exactly the site's gain. A user's signal may be any multiple.
    """

    matrices: list[Matrix] = field(default_factory=list)
    interference: dict[User, ChannelGain | None] = field(
        default_factory=dict
    )  # None if it is not heard
    signals: dict[User, ChannelGain] = field(default_factory=dict)

    def gain(self, user: User) -> ChannelGain | None:
        """Return the gain of each of its streams at a user, or None if that is zero."""
        return self.interference.get(user, self.signals.get(user))

    def takes(self, matrix: Matrix, users: list[User]) -> bool:
        """Return whether a matrix reaches all users as its own matrices do."""
        return all(self._agrees(matrix, user) for user in users)

    def add(self, matrix: Matrix, users: list[User]) -> None:
        self.matrices.append(matrix)
        for user in users:
            if user.stream is matrix:
                self.signals[user] = user.signal
            else:
                self.interference.setdefault(user, user.interference.get(matrix))

    def _agrees(self, matrix: Matrix, user: User) -> bool:
        own = user.signal if user.stream is matrix else user.interference.get(matrix)
        known = self.gain(user)
        if user.stream is matrix or user not in self.interference:
            return bool(own and known and own.channel == known.channel)
        return are_equal(own, known)


def beams_for(matrix: Matrix, users: list[User], usages: list[Usage]) -> int:
    """Return how many streams a matrix needs.

    One that is nobody's signal is silent, unless a row asks for its power, as for a radar's. Some
    optimum then has a rank whose square is at most the number of linear terms that hold it. Nor
    does that rank exceed the number of antennas and channels on which power is asked for.
    """
    if any(user.stream is matrix for user in users):
        return 1
    holding = [usage for usage in usages if matrix in usage.powers]
    terms = len(holding) + sum(matrix in user.interference for user in users)
    antennas: set[int] = set()
    channels: set[int] = set()
    for usage in holding:
        on_antennas, along = usage.powers[matrix]
        antennas.update(np.flatnonzero(on_antennas if usage.is_equation else on_antennas < 0))
        channels.update(c for c, weight in along.items() if usage.is_equation or weight < 0)
    return min(
        matrix.streams or matrix.size, matrix.size, math.isqrt(terms), len(antennas) + len(channels)
    )


def sites_of(matrices: list[Matrix], users: list[User]) -> list[Site]:
    """Return the sites of the matrices that send. At worst, each has one of its own."""
    sites: list[Site] = []
    for matrix in matrices:
        site = next((site for site in sites if site.takes(matrix, users)), None)
        if site is None:
            sites.append(site := Site())
        site.add(matrix, users)
    return sites
