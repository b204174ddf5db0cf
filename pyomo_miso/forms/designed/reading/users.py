"""Find the users behind a program's receivers. Each wants one beam, and may hear any other."""

from dataclasses import dataclass, replace

from pyomo_miso.forms.designed.reading.channels import SAME, ChannelGain, Channels
from pyomo_miso.forms.designed.reading.goals import Demand, floor_as_row
from pyomo_miso.reading.program import Program, Row
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import Receiver
from pyomo_miso.reading.symbols import Matrix


@dataclass(eq=False)
class User:
    """An SINR, with all that is asked of it. Its gains are over its noise."""

    receiver: Receiver  # the first that it was met as
    stream: Matrix
    signal: ChannelGain
    interference: dict[Matrix, ChannelGain]
    floor: float = 0.0
    reward: int = -1
    scale: float = 1.0
    exponent: float = 1.0

    @property
    def name(self) -> str:
        return self.receiver.name


def users_of(
    program: Program, channels: Channels, demands: list[Demand]
) -> tuple[list[User], list[Row]]:
    """Return the users, and as linear rows the floors that belong to no user. Raises Unfit."""
    users: list[User] = []
    rows: list[Row] = []
    known: dict[Receiver, tuple[User, float] | None] = {}
    for demand in demands:
        receiver = demand.receiver
        if receiver not in known:
            new = _user_of(channels, receiver)
            known[receiver] = _among(users, new) if new else None
        if found := known[receiver]:
            _ask(users, *found, demand)
        elif demand.reward < 0:
            rows.append(floor_as_row(receiver, demand.floor, receiver.name))
        else:
            raise Unfit(
                f"'{receiver.name}' has an SINR that is not one beam over other beams, each of "
                "them received through one channel"
            )
    for matrix in program.matrices:
        for user in _spare(channels, matrix, [user for user in users if user.stream is matrix]):
            users.remove(user)
            rows.append(floor_as_row(user.receiver, user.floor, user.name))
    return sorted(users, key=lambda user: program.matrices.index(user.stream)), rows


def are_equal(first: ChannelGain | None, second: ChannelGain | None) -> bool:
    """Return whether two gains are the same up to rounding. None stands for a gain of zero."""
    if not (first and second):
        return first is second
    return first.channel == second.channel and abs(first.weight / second.weight - 1) <= 4 * SAME


def _user_of(channels: Channels, receiver: Receiver) -> User | None:
    """Return a receiver as a user without demands, if it is one."""
    signals = channels.powers(receiver.signal, receiver.name, of_user=True)
    others = channels.powers(receiver.interference, receiver.name, of_user=True)
    if any((powers.weights < 0).any() for powers in others.values()):
        raise Unfit(f"'{receiver.name}' has an interference that may be negative")
    if not signals:
        raise Unfit(f"'{receiver.name}' has an SINR without a signal; give its beam some power")
    if len(signals) != 1 or not signals.keys().isdisjoint(others):
        return None
    gains = {
        m: gain for m, own in (signals | others).items() if (gain := channels.single_gain(own))
    }
    if len(gains) <= len(others):
        return None
    (stream,) = signals
    return User(receiver, stream, gains.pop(stream), gains)


def _among(users: list[User], new: User) -> tuple[User, float]:
    """Return the user whose SINR a new one's is a multiple of, and that multiple.

    If there is none, the new one is appended to `users`.
    """
    for user in users:
        if user.stream is new.stream and user.signal.channel == new.signal.channel:
            heard = user.interference, new.interference
            if all(are_equal(heard[0].get(m), heard[1].get(m)) for m in heard[0] | heard[1]):
                return user, new.signal.weight / user.signal.weight
    users.append(new)
    return new, 1.0


def _ask(users: list[User], user: User, multiple: float, demand: Demand) -> None:
    """Record a demand on this multiple of a user's SINR."""
    user.floor = max(user.floor, demand.floor / multiple)
    if demand.reward < 0:
        return
    if user.reward >= 0:  # it counts twice, like two users in one place
        user = replace(user, floor=0.0)
        users.append(user)
    user.reward, user.scale, user.exponent = demand.reward, demand.scale * multiple, demand.exponent


def _spare(channels: Channels, matrix: Matrix, users: list[User]) -> list[User]:
    """Return those of a matrix's users whose floors have to become rows.

    The bound holds for a covariance of any rank only if that has at most one user.
    """
    if len(users) < 2 or matrix.is_beamformer or matrix.size == 1:
        return []
    spare = [u for u in users if u.reward < 0 and not channels.is_shaped(u.signal.channel)]
    if len({user.receiver for user in users}) - len(spare) > 1:  # one may count in two rewards
        raise Unfit(
            f"the Covariance '{matrix.name}' is the signal of several SINRs, so it may need "
            "several beams; for one beam, declare it as a Beamformer"
        )
    return spare
