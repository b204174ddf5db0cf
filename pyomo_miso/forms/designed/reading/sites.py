"""Group the streams into sites. All streams of a site reach each user through one channel."""

from dataclasses import dataclass, field

from pyomo_miso.forms.designed.reading.channels import Gain
from pyomo_miso.forms.designed.reading.users import User, are_equal
from pyomo_miso.reading.symbols import Matrix


@dataclass
class Site:
    """Some matrices, and their gains at the users.

    Interference has to arrive with exactly the site's gain. A user's signal may be any multiple.
    """

    matrices: list[Matrix] = field(default_factory=list)
    interference: dict[User, Gain | None] = field(default_factory=dict)  # None if it is not heard
    signals: dict[User, Gain] = field(default_factory=dict)

    def gain(self, user: User) -> Gain | None:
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


def sites_of(matrices: list[Matrix], users: list[User]) -> list[Site]:
    """Return the sites of the matrices that send. At worst, each has one of its own."""
    sites: list[Site] = []
    for matrix in matrices:
        site = next((site for site in sites if site.takes(matrix, users)), None)
        if site is None:
            sites.append(site := Site())
        site.add(matrix, users)
    return sites
