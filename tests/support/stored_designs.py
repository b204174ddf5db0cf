"""Judge a certificate of format 5 with nothing of the checker, as stored.py does the others.

Phases are no rational numbers, so this works in extended precision and not in fractions.
"""

import numpy as np

from tests.support.stored_claims import refutation

LONG = np.longdouble


class Format5:
    def __init__(self, arrays, functions):
        self.c = arrays
        self.functions = functions
        self.elements = len(arrays["paths"]) - 1
        self.phase_levels = int(arrays["levels"])
        self.wants = arrays["stream"][:, None] == np.arange(arrays["stream"].max() + 1)
        self.shape = arrays["paths"].shape[2], self.wants.shape[1]
        self.parts = self.elements + arrays["rows"].shape[1]

    def stored_point(self):
        return self.c["beams"][:1], self.c["choice"][:1]

    def values(self, beams, choice, miss):
        """The objectives of some points, which are -inf if they are infeasible, and their sizes."""
        c = self.c
        beams, choice = beams.astype(np.clongdouble), choice.astype(LONG)
        if self.elements:
            allowed = (choice % 1 == 0).all(1) | (not self.phase_levels)
            phases = np.exp(2j * np.arccos(LONG(-1)) * choice / (self.phase_levels or 1))
            H = c["paths"][0] + np.einsum("pm,mkn->pkn", phases, c["paths"][1:])
        else:
            H = c["paths"][0]
            on = np.append(choice, np.ones((len(choice), 1)), axis=1)[:, c["switch"]]
            least = abs(c["rows"]).min(1, where=c["rows"] != 0, initial=1e300) * c["rows"].any(1)
            allowed = (choice @ c["rows"].T <= c["limits"] + miss * least).all(1)
            allowed &= (choice * (1 - choice) == 0).all(1) & ~(beams.any(2) & (on == 0)).any(1)
        heard = abs(H @ beams) ** 2
        sinr = (heard * self.wants).sum(2) / (1 + (heard * ~self.wants).sum(2))
        power = (abs(beams) ** 2).sum((1, 2))
        allowed &= (power <= c["budget"] * (1 + miss)) & (sinr >= c["floor"] * (1 - miss)).all(1)
        reached = np.expm1(np.log1p(c["scale"] * sinr) / c["exponent"])
        terms = [c["constant"] - 0 * power, -c["price"] * power]
        size = 0
        for j, name in enumerate(c["function"]):
            target = reached[:, c["term"] == j].min(1).clip(None, c["top"][j])
            terms.append(c["weight"][j] * self.functions[name](target, c["parameter"][j]))
            size += c["weight"][j] * (name in ("utility", "fair rate"))
        value = np.sum(terms, 0)
        return np.where(allowed & ~np.isnan(value), value, -np.inf), size + np.abs(terms).sum(0)

    def best(self, hint, rng, rounds=14, batch=96):
        """Sample on all scales, and climb by random steps. Returns a value and its size."""
        c = self.c
        top = self.phase_levels or 1 if self.elements else 2

        def noise():
            return rng.normal(size=(batch, *self.shape, 2)) @ [1, 1j]

        def choices():
            drawn = rng.random((batch, self.parts)) * top
            return np.floor(drawn) if self.phase_levels or not self.elements else drawn

        beams = noise() * 10 ** rng.uniform(-2, 2, (batch, 1, 1)) ** rng.choice(
            [1, 5], (batch, 1, 1)
        )
        choice = choices()
        if hint[0].shape == (1, *self.shape) and hint[1].shape == (1, self.parts):
            beams[:6] = hint[0] * np.reshape([1, 1 + 1e-7, 0.7, 0, 1.5, 30], (6, 1, 1))
            choice[:6] = hint[1]
        for turn in range(rounds):
            if not self.elements:
                beams = beams * np.append(choice, np.ones((batch, 1)), axis=1)[:, c["switch"], None]
            power = (abs(beams) ** 2).sum((1, 2), keepdims=True)
            beams = beams * np.sqrt(np.fmin(c["budget"] / power * (1 - 1e-12), 1.0))
            values, sizes = self.values(beams, choice, miss=1e-9)
            best = values.argmax()
            found = values[best], sizes[best]
            step = (
                10 ** rng.uniform(-1 - turn / 4, 0, (batch, 1, 1))
                * (np.arange(batch) > 0)[:, None, None]
            )
            beams = beams[best] + step * noise() * abs(beams[best]).max()
            choice = np.where(rng.random(choice.shape) < step[:, 0], choices(), choice[best])
        return found

    def false_claim(self, hint):
        has_point = len(self.c["beams"])
        stored = self.values(*self.stored_point(), miss=2e-8) if has_point else None
        return refutation(self, stored, hint)
