"""Judge a certificate of format 5 or 8 with nothing of the checker, as stored.py does the others.

Phases are no rational numbers, so this works in extended precision and not in fractions.
"""

import numpy as np

from tests.support.stored_claims import refutation

LONG = np.longdouble


def as_format_8(old):
    """The arrays of format 5 that state the problem and the point, under their later names."""
    elements, streams = len(old["paths"]) - 1, old["stream"].max() + 1
    antennas, panels = old["paths"].shape[2], int(elements > 0)
    phases = np.exp(2j * np.arccos(LONG(-1)) * old["choice"] / (old["levels"] or 1))
    return old | {
        "paths": old["paths"][:, None],
        "panel_kind": ["elements"] * panels,
        "panel_count": [elements] * panels,
        "panel_width": [1] * panels,
        "panel_levels": [old["levels"]] * panels,
        "switch": old["switch"][None],
        "switch_rows": old["rows"],
        "switch_limits": old["limits"],
        "chains": 0,
        "site": np.zeros(streams, dtype=int),
        "on_antennas": np.multiply.outer([old["price"], 0, 1], np.ones((streams, antennas))),
        "probes": np.zeros((0, antennas)),
        "on_probes": np.zeros((3, streams, 0)),
        "on_listeners": np.zeros((3, streams, 0)),
        "on_switches": np.zeros((3, old["rows"].shape[1])),
        "limit": np.array([0, -1, old["budget"]]),
        "equation": np.zeros(3, dtype=bool),
        "choice": phases if elements else old["choice"],
    }


def projected(kind, count, width, levels, given):
    """Coefficients [point, coefficient] that a panel can take. It keeps those that it can."""
    if kind in ("connected", "symmetric"):
        blocks = given.reshape(-1, count, width, width).astype(complex)
        left, _, right = np.linalg.svd(blocks + blocks.swapaxes(2, 3) * (kind == "symmetric"))
        return (left @ right).reshape(given.shape)
    sides = given.reshape(-1, width, count)
    if levels:
        step = 2 * np.pi / levels
        sides = abs(sides) * np.exp(1j * step * np.round(np.angle(sides) / step))
    norms = np.sqrt((abs(sides) ** 2).sum(1, keepdims=True))
    return (sides / (norms.clip(1) if kind == "absorbing" else norms)).reshape(given.shape)


class Designed:
    def __init__(self, arrays, functions):
        c = self.c = as_format_8(arrays) if arrays["version"] == 5 else arrays
        self.functions = functions
        self.wants = c["stream"][:, None] == np.arange(len(c["site"]))
        self.antennas, self.chains = c["paths"].shape[3], int(c["chains"])
        self.shape = self.chains or self.antennas, len(c["site"])
        self.switches = c["switch_rows"].shape[1]
        self.parts = len(c["paths"]) - 1 + self.switches + self.antennas * self.chains
        columns = (c[f"panel_{name}"] for name in ("kind", "count", "width", "levels"))
        self.panels = list(zip(*columns, strict=True))
        if self.chains:
            self.panels = [("elements", self.parts, 1, c["chain_levels"])]

    def stored_point(self):
        return self.c["beams"][:1], self.c["choice"][:1]

    def settled(self, choice):
        """Choices [point, part] near any complex numbers."""
        found = [] if self.panels else [1.0 * (choice.real > 0.5)]
        for kind, count, width, levels in self.panels:
            size = count * width ** (2 if kind in ("connected", "symmetric") else 1)
            own, choice = np.split(choice, [size], axis=1)
            found.append(projected(kind, count, width, levels, own))
        return np.hstack(found)

    def on(self, choice):
        """[point, antenna, stream] 1 where the beam may send."""
        switches = np.append(choice[:, : self.switches].real, np.ones((len(choice), 1)), axis=1)
        return switches[:, self.c["switch"][self.c["site"]].T]

    def measured(self, beams, choice):
        """The SINRs [point, user], and the rows' terms [point, row, term] but for the switches."""
        c, users = self.c, len(self.wants)
        beams, choice = beams.astype(np.clongdouble), choice.astype(np.clongdouble)
        if self.chains:
            beams = choice.reshape(len(choice), self.antennas, self.chains) @ beams
        reflected = np.einsum("pm,mskn->pskn", choice[:, : len(c["paths"]) - 1], c["paths"][1:])
        H = (c["paths"][0] + reflected)[:, c["site"]]
        heard = abs(np.einsum("pjkn,pnj->pkj", H, beams)) ** 2
        own, others = ((heard[:, :users] * mask).sum(2) for mask in (self.wants, ~self.wants))
        powers = np.hstack([abs(beams) ** 2, abs(c["probes"] @ beams) ** 2, heard[:, users:]])
        weights = np.concatenate([c["on_antennas"], c["on_probes"], c["on_listeners"]], axis=2)
        terms = powers.swapaxes(1, 2)[:, None] * weights
        return own / (1 + others), terms.reshape(*terms.shape[:2], -1)

    def values(self, beams, choice, miss):
        """The objectives of some points, which are -inf if they are infeasible, and their sizes."""
        c = self.c
        switches, rows = choice[:, : self.switches].real, c["switch_rows"]
        least = abs(rows).min(1, where=rows != 0, initial=1e300) * rows.any(1)
        allowed = (switches @ rows.T <= c["switch_limits"] + miss * least).all(1)
        allowed &= (abs(self.settled(choice) - choice) <= 1e-11).all(1)
        if self.switches:
            allowed &= ((beams == 0) | (self.on(choice) == 1)).all((1, 2))
        sinr, terms = self.measured(beams, choice)
        usage = terms.sum(2) + switches @ c["on_switches"].T
        sizes = abs(terms).sum(2) + switches @ abs(c["on_switches"]).T
        excess = np.where(c["equation"], abs(usage - c["limit"]), usage - c["limit"])
        allowed &= (excess <= miss * sizes)[:, 2:].all(1) & (sinr >= c["floor"] * (1 - miss)).all(1)
        reached = np.expm1(np.log1p(c["scale"] * sinr) / c["exponent"])
        value, size = c["constant"] - usage[:, 0], abs(c["constant"]) + sizes[:, 0]
        for j, name in enumerate(c["function"]):
            target = reached[:, c["term"] == j].min(1).clip(None, c["top"][j])
            worth = c["weight"][j] * self.functions[name](target, c["parameter"][j])
            value = value + worth
            size = size + abs(worth) + c["weight"][j] * (name in ("utility", "fair rate"))
        denominator = usage[:, 1] - c["limit"][1]
        value = value / denominator
        return np.where(allowed & ~np.isnan(value), value, -np.inf), size / denominator

    def within_limits(self, beams, choice):
        """The beams, made weaker where they use too much."""
        beams = beams * self.on(choice) if self.switches else beams
        usage = self.measured(beams, choice)[1].sum(2)
        room = self.c["limit"] - choice[:, : self.switches].real @ self.c["on_switches"].T
        factors = np.where((usage > 0) & (room >= 0), room / usage, np.inf)[:, 2:]
        factor = np.fmin(factors.min(1, initial=np.inf) * (1 - 1e-12), 1.0)
        return beams * np.sqrt(factor.astype(float))[:, None, None]

    def best(self, hint, rng, rounds=14, batch=96):
        """Sample on all scales, and climb by random steps. Returns a value and its size."""

        def noise(*shape):
            return rng.normal(size=(batch, *shape, 2)) @ [1, 1j]

        scales = 10 ** rng.uniform(-2, 2, (batch, 1, 1)) ** rng.choice([1, 5], (batch, 1, 1))
        beams, choice = noise(*self.shape) * scales, self.settled(noise(self.parts)) + 0j
        if hint[0].shape == (1, *self.shape) and hint[1].shape == (1, self.parts):
            beams[:6] = hint[0] * np.reshape([1, 1 + 1e-7, 0.7, 0, 1.5, 30], (6, 1, 1))
            choice[:6] = hint[1]
        for turn in range(rounds):
            beams = self.within_limits(beams, choice)
            values, sizes = self.values(beams, choice, miss=1e-9)
            best = values.argmax()
            found = values[best], sizes[best]
            step = 10 ** rng.uniform(-1 - turn / 4, 0, (batch, 1)) * (np.arange(batch) > 0)[:, None]
            beams = beams[best] + step[..., None] * noise(*self.shape) * abs(beams[best]).max()
            is_drawn = rng.random(choice.shape) < step
            choice = self.settled(np.where(is_drawn, noise(self.parts), choice[best]))
        return found

    def false_claim(self, hint):
        has_point = len(self.c["beams"])
        stored = self.values(*self.stored_point(), miss=2e-8) if has_point else None
        return refutation(self, stored, hint)
