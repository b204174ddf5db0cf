"""Find the users behind a program's receivers: each has one channel, and hears every stream."""

from dataclasses import dataclass

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.designed.reading.goals import Demand
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.factoring import factored_terms
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.sinr import Receiver
from pyomo_miso.reading.symbols import Matrix, SurfaceGain

_SAME = 1e-14
"""Two channels are the same if they differ by this part of their norm, once they are in phase."""


@dataclass
class User:
    """One row of the designed problem."""

    name: str
    paths: Array  # [path, antenna] over its noise amplitude; without a surface it has one path
    stream: Matrix
    floor: float = 0.0
    reward: int = -1
    scale: float = 1.0
    exponent: float = 1.0


def users_of(program: Program, demands: list[Demand]) -> list[User]:
    """Return the users, with all that the demands ask of each. Raises Unfit."""
    if len({matrix.size for matrix in program.matrices}) != 1:
        raise Unfit("its beams do not all have the same antennas")
    users: list[User] = []
    known: dict[Receiver, tuple[User, float]] = {}
    for demand in demands:
        if demand.receiver not in known:
            known[demand.receiver] = _user_of(program, demand.receiver, users)
        user, multiple = known[demand.receiver]
        user.floor = max(user.floor, demand.floor / multiple)
        if demand.reward >= 0 and user.reward >= 0:  # it counts twice, like two users in one place
            user = User(user.name, user.paths, user.stream)
            users.append(user)
        if demand.reward >= 0:
            user.reward = demand.reward
            user.scale, user.exponent = demand.scale * multiple, demand.exponent
    for matrix in program.matrices:
        receivers = [user.name for user in users if user.stream is matrix]
        if len(receivers) > 1 and not (matrix.is_beamformer or matrix.size == 1):
            raise Unfit(
                f"the Covariance '{matrix.name}' is the signal of several SINRs, so it may need "
                "several beams; for one beam, declare it as a Beamformer"
            )
    return sorted(users, key=lambda user: program.matrices.index(user.stream))


def _user_of(program: Program, receiver: Receiver, users: list[User]) -> tuple[User, float]:
    """Return the user whose SINR a receiver is a multiple of, and that multiple.

    A new user is appended to `users`.
    """
    fault = Unfit(
        f"'{receiver.name}' has an SINR that is not one beam over all the others, with all of them "
        "received through the same channel"
    )
    signals = _channels(program, receiver.signal)
    others = _channels(program, receiver.interference)
    if signals is None or others is None or len(signals) != 1:
        raise fault
    ((stream, signal),) = signals.items()
    paths = next(iter(others.values()), signal)
    multiple = _power_ratio(signal, paths)
    is_even = all(abs(_power_ratio(own, paths) - 1) <= 4 * _SAME for own in others.values())
    if not (multiple > 0 and is_even and others.keys() == set(program.matrices) - {stream}):
        raise fault
    for user in users:
        ratio = _power_ratio(paths, user.paths) if user.stream is stream else 0.0
        if abs(ratio - 1) <= 4 * _SAME or (ratio > 0 and not others):
            return user, multiple * ratio
    users.append(User(receiver.name, paths, stream))
    return users[-1], multiple


def _channels(program: Program, affine: Affine) -> dict[Matrix, Array] | None:
    """Return the paths [path, antenna] of each matrix, if an expression is one gain on each."""
    count = 1 + (len(program.surface.angles) if program.surface else 0)
    phased = {s: c for s, c in affine.linear.items() if isinstance(s, SurfaceGain)}
    plain = Affine(linear={s: c for s, c in affine.linear.items() if s not in phased})
    terms = factored_terms([plain], program.matrices)
    is_single_antenna = terms.vectors.shape[1] == 1
    if (terms.is_trace.any() and not is_single_antenna) or affine.terms or affine.constant:
        return None
    direct = (terms.vectors + terms.is_trace[:, None])[:, None] * np.eye(count, 1)
    matrices = [*(gain.matrix for gain in phased), *(program.matrices[j] for j in terms.matrix)]
    weights = [*phased.values(), *terms.weight]
    if len(set(matrices)) < len(matrices) or min(weights, default=1.0) <= 0:
        return None
    all_paths = [*(gain.paths for gain in phased), *direct]
    return {m: np.sqrt(w) * own for m, w, own in zip(matrices, weights, all_paths, strict=True)}


def _power_ratio(paths: Array, other: Array) -> float:
    """Return |c|^2 if `paths` is c times `other`, and otherwise zero."""
    factor = np.vdot(other, paths) / np.vdot(other, other)
    is_multiple = np.linalg.norm(paths - factor * other) <= _SAME * np.linalg.norm(paths)
    return float(abs(factor) ** 2) if is_multiple else 0.0
