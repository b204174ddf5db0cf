"""Judge a certificate of format 7 with nothing of the checker, as stored.py does the others.

It works in extended precision, and takes each determinant by Gram and Schmidt.
"""

import numpy as np

from tests.support.stored_claims import refutation


def log_det(factors):
    """ln det(I + F F^H) for F [..., receive, column]."""
    noise = np.broadcast_to(np.eye(factors.shape[-2]), (*factors.shape[:-1], factors.shape[-2]))
    rows, total = np.concatenate([noise, factors], axis=-1), 0
    while rows.shape[-2]:
        first, rows = rows[..., :1, :], rows[..., 1:, :]
        size = (abs(first) ** 2).sum(-1, keepdims=True)
        rows = rows - (rows * first.conj()).sum(-1, keepdims=True) / size * first
        total = total + np.log(size[..., 0, 0])
    return total


class Format7:
    def __init__(self, arrays):
        self.c = c = arrays
        self.H = c["channels"][c["site"]]  # [sender, receiver, receive, antenna]
        self.traces, self.weights, self.vectors = (
            c[name][c["site"]] for name in ("traces", "weights", "vectors")
        )

    def stored_point(self):
        return self.c["precoders"][:1]

    def costs(self, V):
        """[point, row] the costs, and the sizes of their terms."""
        power, gains = (abs(V) ** 2).sum((2, 3)), (abs(self.vectors @ V) ** 2).sum(3)
        return [
            power @ part(self.traces) + np.einsum("krt,pkt->pr", part(self.weights), gains)
            for part in (np.positive, np.abs)
        ]

    def values(self, V, miss, leak=0.0):
        """The objectives of some points, which are -inf if they are infeasible, and their sizes."""
        c, V = self.c, V.astype(np.clongdouble)
        heard = np.moveaxis(self.H @ V[:, :, None], 1, 3)  # [point, receiver, receive, sender, .]
        others = heard * (1 - np.eye(len(self.H)))[:, None, :, None]
        whole, without = (log_det(each.reshape(*each.shape[:3], -1)) for each in (heard, others))
        earned = (whole - without) @ c["rates"].T
        costs, sizes = self.costs(V)
        rows, sizes = c["constant"] + earned - costs, sizes + abs(c["constant"]) + earned
        strengths = np.einsum("krt,ktn->kr", abs(self.weights), abs(self.vectors) ** 2)
        sizes += leak * (abs(V) ** 2).sum((2, 3)) @ strengths
        allowed = (rows >= -miss * sizes)[:, 2:].all(1) & (rows[:, 1] > 0)
        allowed &= (V.any(2).sum(2) <= c["streams"]).all(1)
        value = rows[:, 0] / rows[:, 1]
        size = (sizes[:, 0] + 1e-6 * c["rates"][0].sum()) / rows[:, 1]
        return np.where(allowed & ~np.isnan(value), value, -np.inf), size

    def best(self, hint, rng, rounds=10, batch=48):
        """Sample on all scales, and climb by random steps. Returns a value and its size."""
        c = self.c
        users, _, receive, antennas = self.H.shape
        is_hinted = hint.shape[:3] == (1, users, antennas)
        shape = batch, users, antennas, hint.shape[3] if is_hinted else receive
        limits = (np.arange(len(c["constant"])) > 1) & (c["constant"] > 0) & ~c["rates"].any(1)

        def noise():
            return rng.normal(size=(*shape, 2)) @ [1, 1j]

        V = noise() * 10 ** rng.uniform(-2, 2, (batch, users, 1, 1))
        if is_hinted:
            V[:4] = hint * np.reshape([1, 0.7, 0, 30], (4, 1, 1, 1))
        for turn in range(rounds):
            V = V * (V.any(2).cumsum(2) <= c["streams"][:, None])[:, :, None]
            load = (self.costs(V)[0][:, limits] / c["constant"][limits]).max(1, initial=1)
            V = V / np.sqrt(load)[:, None, None, None]
            values, sizes = self.values(V, miss=1e-9)
            best = values.argmax()
            step = 10 ** rng.uniform(-1 - turn / 4, 0, batch) * (np.arange(batch) > 0)
            V = V[best] + step[:, None, None, None] * noise() * abs(V[best]).max()
        return values[best], sizes[best]

    def false_claim(self, hint):
        has_point = len(self.c["precoders"])
        stored = self.values(self.stored_point(), miss=2e-8, leak=1e-5) if has_point else None
        return refutation(self, stored, hint)
