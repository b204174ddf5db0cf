"""Check a certificate of optimality: `python checker.py proof.npz`.

This file stands alone and needs only NumPy. docs/certificates.md gives the format and the proof.
Every test is written so that a NaN fails it.
"""

import hashlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
FORMAT, LEAF, CARRIERS = 1, -1, -2
EPS, TINY = float(np.finfo(float).eps), 1e-100
# Each array's kind and axes: Streams, aNtennas, limits (D), users (K), Entries of the trees,
# Proofs, carrier splits (X), and Beams (none, or one a stream).
LAYOUT = {
    "channel": "cSSN",
    "size": "iS",
    "limits": "cDSNN",
    "budgets": "fD",
    "user": "iS",
    "share": "fS",
    "weights": "fK",
    "floors": "fK",
    "alpha": "f",
    "offset": "f",
    "sense": "i",
    "names": "US",
    "beams": "cBN",
    "value": "f",
    "bound": "f",
    "lower": "fS",
    "upper": "fS",
    "axis": "iE",
    "point": "fE",
    "proof": "iE",
    "level_prices": "fPS",
    "limit_prices": "fPD",
    "rate_weights": "fPK",
    "carrier": "iS",
    "split_prices": "fXD",
    "split_lower": "fXS",
    "split_upper": "fXS",
}


class Rejected(Exception):
    """Why a certificate does not prove its claim."""


def need(holds: Any, otherwise: str) -> None:
    if not np.all(holds):
        raise Rejected(otherwise)


@dataclass(frozen=True)
class Verdict:
    """True only if the claim holds: the optimum of `problem` lies between `value` and `bound`."""

    holds: bool
    message: str
    problem: str = ""
    value: float = np.nan
    bound: float = np.nan

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return f"{self.problem}{'VERIFIED' if self.holds else 'REJECTED'}: {self.message}"


def verify(path: str | PathLike[str]) -> Verdict:
    """Check the root box, that the leaves cover it, each leaf's bound, and the solution."""
    try:
        with np.errstate(all="ignore"):
            c = load(path)
            value, bound, sense = float(c["value"]), float(c["bound"]), int(c["sense"])
            check_solution(c, sense * value)
            leaves = check_bound(c, sense * bound)
            need(sense * value <= sense * bound, "the solution beats the claimed bound")
    except (Rejected, np.linalg.LinAlgError, MemoryError) as reason:
        return Verdict(False, f"{reason}.")
    found = f"the solution is feasible and worth {value:.9g}" if len(c["beams"]) else "no solution"
    claim = f"no feasible point beats {bound:.9g} (gap {abs(bound - value):.3g})"
    claim = "the problem is infeasible" if sense * bound == -np.inf else claim
    return Verdict(True, f"{found}; {claim}. {leaves} leaves checked.", describe(c), value, bound)


def load(path: str | PathLike[str]) -> dict[str, Array]:
    try:
        with open(path, "rb") as stream:
            need(stream.read(2) == b"PK", "it is no .npz file")
            stream.seek(0)
            file = np.load(stream, allow_pickle=False)
            need(file["version"].tolist() == FORMAT, f"this checker knows only format {FORMAT}")
            c = {name: file[name] for name in LAYOUT}
    except Exception as error:
        raise Rejected(f"{path} cannot be read as a certificate: {error}") from None
    lengths: dict[str, int] = {}
    for name, layout in LAYOUT.items():
        kind, axes = layout[0], layout[1:]
        wanted = [lengths.setdefault(a, n) for a, n in zip(axes, c[name].shape, strict=False)]
        need(c[name].ndim == len(axes) and list(c[name].shape) == wanted, f"'{name}' is misshapen")
        need(c[name].dtype.kind == kind, f"'{name}' has the wrong type")
        if kind != "U":
            c[name] = c[name].astype({"c": complex, "f": float, "i": np.int64}[kind])
            infinite = name in ("alpha", "value", "bound")
            need(c[name] == c[name] if infinite else abs(c[name]) < 1e150, f"'{name}' is no number")
    for name in ("budgets", "weights", "floors", "alpha", "limit_prices", "rate_weights", "user"):
        need(c[name] >= 0, f"'{name}' is negative")
    need(min(lengths[a] for a in "SNK") > 0 and lengths["B"] in (0, lengths["S"]), "it is empty")
    need((c["user"] < lengths["K"]) & (c["share"] > 0) & (abs(c["sense"]) == 1), "bad rates")
    need((c["size"] > 0) & (c["size"] <= lengths["N"]), "bad antenna counts")
    need(c["limits"] == adjoint(c["limits"]), "a limit is not Hermitian")
    spectrum = np.linalg.eigvalsh(c["limits"])
    need(spectrum >= -2 * (4 + lengths["N"]) * EPS * spectrum[..., -1:], "a limit is not PSD")
    return c


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def fair(rates: Array, alpha: float) -> Array:
    return np.log(rates) if alpha == 1 else rates ** (1 - alpha) / (1 - alpha)


def check_solution(c: dict[str, Array], claimed: float) -> None:
    beams, weights, alpha = c["beams"], c["weights"], float(c["alpha"])
    if not len(beams):
        return need(claimed == -np.inf, "a value is claimed without a solution")
    need(beams[np.arange(beams.shape[1]) >= c["size"][:, None]] == 0, "a beam has extra antennas")
    usage = np.einsum("ja,djab,jb->d", beams.conj(), c["limits"], beams).real
    reach = np.einsum("djaa->dj", c["limits"]).real @ (abs(beams) ** 2).sum(1)
    need(usage <= c["budgets"] * (1 + 1e-8) + 1e-14 * reach, "the solution breaks a power limit")
    received = abs(np.einsum("jta,ja->jt", c["channel"], beams)) ** 2
    sinr = received.diagonal() / (1 + (received * (1 - np.eye(len(beams)))).sum(0))
    rates = np.bincount(c["user"], c["share"] * np.log1p(sinr), len(weights))
    need(rates >= c["floors"] * (1 - 1e-8), "the solution misses a rate floor")
    terms = weights[weights > 0] * fair(rates[weights > 0], alpha)
    terms = rates.min(keepdims=True) if alpha == np.inf else terms
    value, size = terms.sum() + c["offset"], abs(terms).sum() + abs(c["offset"]) + (alpha == 1)
    need(abs(value - claimed) <= 1e-8 * size < np.inf, f"the solution is worth {value:.9g}")


@dataclass(frozen=True)
class Network:
    """Some of the streams. A covariance is `power` times X, and trace(X) <= 1 if it is feasible."""

    c: dict[str, Array]
    streams: Array
    own: list[Array]  # [stream][antenna] the channel to its own receiver, for X
    rows: list[Array]  # [stream][level or limit, antenna, antenna] its matrices, budgets being 1
    caps: Array  # [stream] no feasible signal is larger
    rounding: float


def network(c: dict[str, Array]) -> Network:
    count, _, antennas = c["channel"].shape
    own, rows, caps, closed = [], [], [], c["budgets"] == 0
    rounding = (antennas + count + np.count_nonzero(~closed) + 4) * EPS
    budgets = np.where(closed, np.inf, c["budgets"])[:, None, None]
    for j, size in enumerate(c["size"]):
        limits, basis = c["limits"][:, j, :size, :size], np.eye(size)
        if shut := [a / a.trace() for a in limits[closed] if a.any()]:  # X lies in their null space
            values, vectors = np.linalg.eigh(sum(shut))
            basis = vectors[:, values <= 8 * size * EPS * values[-1]]
        limits = adjoint(basis) @ limits @ basis / budgets
        channel, power, cap = c["channel"][j, :, :size] @ basis, 0.0, 0.0
        if basis.size:
            total, entered = limits.sum(0), np.count_nonzero(limits.any((1, 2)))
            need(abs(total) < np.inf, "a budget is too small to compute with")
            spectrum = np.linalg.eigvalsh(total)
            need(spectrum[0] > 1e-14 * spectrum[-1], "the limits leave some power unbounded")
            power = entered / (spectrum[0] - 4 * EPS * spectrum[-1])
            cap = (channel[j] @ np.linalg.solve(total, channel[j].conj())).real
            cap *= entered + 4 * rounding * power * total.trace().real
        leaks = channel.conj()[:, :, None] * channel[:, None]
        leaks[j] = 0.0
        own.append(np.sqrt(power) * channel[j])
        rows.append(power * np.concatenate([leaks, limits]))
        caps.append(cap)
    return Network(c, np.arange(count), own, rows, np.array(caps), rounding)


def signal_prices(net: Network, weights: Array) -> tuple[Array, Array]:
    """m_j = 1 / (h B_j^-1 h^H) for row weights [proof, row], and the charge for rounding."""
    prices, charge = np.zeros((len(weights), len(net.streams))), np.zeros(len(weights))
    for column, j in enumerate(net.streams):
        own, rows = net.own[j], net.rows[j]
        ridge = net.rounding * abs(weights) @ np.einsum("raa->r", rows).real + TINY
        cost = np.tensordot(weights, rows, 1) + ridge[:, None, None] * np.eye(len(own))
        try:
            factor = np.linalg.cholesky(cost)
        except np.linalg.LinAlgError:
            raise Rejected("a leaf's multipliers make some power free") from None
        solved = np.zeros(cost.shape[:2], dtype=complex)
        for a in range(len(own)):
            solved[:, a] = (own[a].conj() - (factor[:, a] * solved).sum(1)) / factor[:, a, a]
        prices[:, column], charge = 1 / ((abs(solved) ** 2).sum(1) + TINY), charge + 3 * ridge
    return prices, charge


def leaf_bounds(net: Network, leaves: list[Any], floors: Array, paid: Array) -> Array:
    """For each (proof, lower, upper): a bound on the utility less paid . usage, at these floors.

    It is -inf where the floors cannot be met. The offset is left out.
    """
    c, streams, alpha = net.c, net.streams, float(net.c["alpha"])
    proof, lower, upper = (np.array(column) for column in zip(*leaves, strict=True))
    need((proof >= 0) & (proof < len(c["level_prices"])), "a leaf has no multipliers")
    used, which = np.unique(proof, return_inverse=True)
    levels = c["level_prices"][used] * np.isin(np.arange(len(c["user"])), streams)
    mu, charge = signal_prices(net, np.hstack([levels, c["limit_prices"][used] + paid]))
    mu, lam, omega = mu[which], levels[:, streams][which], c["rate_weights"][proof]
    user, share, caps = c["user"][streams], c["share"][streams], net.caps[streams]
    alone = np.bincount(c["user"])[user] == 1  # then the user's floor is a least SINR
    least = np.expm1(np.minimum(floors[user] / share, 200.0)) * (1 - 1e-13) * alone
    top = np.where(least > 0, caps / least * (1 + 1e-13) - 1, np.inf)
    ends = np.stack([lower[:, streams], np.minimum(upper[:, streams], top)])
    weight = omega[:, user] * share
    signal = np.maximum(np.minimum(weight / mu - (1 + ends), caps), least * (1 + ends))
    terms = np.stack([weight * np.log1p(signal / (1 + ends)), -mu * signal, lam * ends])
    margin = (len(c["user"]) + len(paid) + len(floors) + 16) * EPS
    brackets = (terms.sum(0) + margin * abs(terms).sum(0)).max(0)
    total = brackets.sum(1) + (c["limit_prices"][proof].sum(1) + charge[which]) * (1 + margin)
    empty = (ends[1] < ends[0]).any(1) | (total < omega @ floors * (1 - margin))
    if alpha == np.inf:
        return np.where(empty, -np.inf, np.inf)
    # Add the largest value of w U(r) - omega r over r >= floor, user by user.
    worth = c["weights"] * np.isin(np.arange(len(floors)), user)
    free = (worth / omega) ** (1 / alpha) if alpha else np.where(omega >= worth, 0.0, np.inf)
    rate = np.maximum(np.where(worth > 0, free, 0.0), floors)
    gain, cost = np.where(worth > 0, worth * fair(rate, alpha), 0.0), omega * rate
    total += (gain - cost + margin * (abs(gain) + cost)).sum(1)
    return np.where(empty, -np.inf, np.where(abs(total) < np.inf, total, np.inf))


def walk(entries: Iterator[Any], lower: Array, upper: Array) -> Iterator[Any]:
    """The leaves (kind, proof, lower, upper) of the next tree. They cover the box."""
    boxes = [(lower, upper)]
    while boxes:
        (lower, upper), (axis, point, proof) = boxes.pop(), next(entries, (None, 0.0, 0))
        if axis is None:
            raise Rejected("the leaves do not cover the root box")
        if axis in (LEAF, CARRIERS):
            yield axis, proof, lower, upper
            continue
        if not (0 <= axis < len(lower) and lower[axis] <= point <= upper[axis]):
            raise Rejected("a split lies outside its box")
        bottom, top = lower.copy(), upper.copy()
        bottom[axis] = top[axis] = point
        boxes += [(bottom, upper), (lower, top)]


def tree_bound(
    net: Network, tree: Iterator[Any], floors: Array, paid: Array, splits: list[float]
) -> float:
    """The highest bound among a tree's leaves; `splits` are the carrier bounds it may cite."""
    c, highest, batch = net.c, -np.inf, []
    for kind, proof, lower, upper in tree:
        if kind == CARRIERS:
            need(0 <= proof < len(splits), "a leaf cites a carrier split that is not there")
            inside = (c["split_lower"][proof] <= lower) & (upper <= c["split_upper"][proof])
            need(inside, "a leaf lies outside the box of its carrier split")
            highest = max(highest, splits[proof])
        else:
            batch.append((proof, lower, upper))
        if len(batch) * c["channel"].shape[2] >= 20_000:
            highest, batch = max(highest, leaf_bounds(net, batch, floors, paid).max()), []
    return max(highest, leaf_bounds(net, batch, floors, paid).max()) if batch else highest


def check_bound(c: dict[str, Array], claim: float) -> int:
    if claim == np.inf:
        return 0
    net, floors, carrier = network(c), c["floors"], c["carrier"]
    reach = sum(np.einsum("raa->r", rows).real for rows in net.rows)[: len(carrier)]
    holds = (c["lower"] == 0) & (c["upper"] >= reach * (1 + net.rounding))
    need(holds, "the root box does not hold every feasible point")
    entries = zip(*(c[name].tolist() for name in ("axis", "point", "proof")), strict=True)
    splits = []
    for paid, *box in zip(c["split_prices"], c["split_lower"], c["split_upper"], strict=True):
        apart = not c["channel"][carrier[:, None] != carrier].any()
        need(apart and c["alpha"] == 0 and (paid >= 0).all() and min(box[0]) >= 0, "a bad split")
        parts = [replace(net, streams=np.flatnonzero(carrier == k)) for k in np.unique(carrier)]
        bounds = [tree_bound(part, walk(entries, *box), 0 * floors, paid, []) for part in parts]
        terms = np.concatenate([bounds, paid])
        total = terms.sum() + len(terms) * EPS * abs(terms).sum()
        splits.append(-np.inf if terms.min() == -np.inf else total)
    if c["alpha"] == np.inf:  # a point that beats the claim gives every user at least that rate
        floors = np.maximum(floors, claim - c["offset"])
    tree = walk(entries, c["lower"], c["upper"])
    proved = tree_bound(net, tree, floors, 0 * c["budgets"], splits) + c["offset"]
    need(proved <= claim, f"the leaves prove only the bound {c['sense'] * proved:.9g}")
    need(next(entries, None) is None, "the tree has entries left over")
    return int(np.count_nonzero(c["axis"] < 0))


def describe(c: dict[str, Array]) -> str:
    def show(array: Array) -> str:
        return np.array2string(array, 10_000, 6, separator=", ", threshold=100).replace("\n", "")

    alpha, names = float(c["alpha"]), c["names"].tolist()
    term = {0.0: "r_k", 1.0: "log r_k"}.get(alpha, f"r_k^{1 - alpha:g} / {1 - alpha:g}")
    utility = "min_k r_k" if alpha == np.inf else f"sum_k w_k {term}"
    goal = "Maximise" if c["sense"] > 0 else "Minimise the negative of"
    lines = [f"{goal} {c['offset']:g} + {utility}, where".replace(" 0 + ", " ")]
    for k, (weight, floor) in enumerate(zip(c["weights"], c["floors"], strict=True)):
        own = np.flatnonzero(c["user"] == k)
        rate = " + ".join(f"{c['share'][t]:.7g} ln(1 + SINR of {names[t]!r})" for t in own)
        lines.append(f"  w_{k} = {weight:.7g}, r_{k} = {rate} >= {floor:.7g}")
    lines.append("Here 1.442695 is 1 / ln 2, which gives bits. The limits are")
    for matrices, budget in zip(c["limits"], c["budgets"], strict=True):
        plain = [
            (a == np.diag(np.arange(len(a)) < n)).all()
            for a, n in zip(matrices, c["size"], strict=True)
        ]
        terms = [
            f"tr({'' if identity else show(a) + ' '}{name!r})"
            for a, identity, name in zip(matrices, plain, names, strict=True)
            if a.any()
        ]
        lines.append(f"  {' + '.join(terms)} <= {budget:.9g}")
    lines.append("The channel rows, over the noise amplitude and each up to a phase, are")
    for t, name in enumerate(names):
        for row in dict.fromkeys(map(show, c["channel"][c["channel"][:, t].any(1), t])):
            senders = [n for j, n in enumerate(names) if show(c["channel"][j, t]) == row]
            lines.append(f"  to the receiver of {name!r} from {senders}: {row}")
    data = b"".join(c[name].tobytes() for name in list(LAYOUT)[:11])
    return "\n".join([*lines, f"SHA-256 of the problem: {hashlib.sha256(data).hexdigest()}\n"])


if __name__ == "__main__":
    print(verdict := verify(sys.argv[1]) if len(sys.argv) == 2 else Verdict(False, "name one file"))
    sys.exit(not verdict)
