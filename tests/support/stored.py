"""Judge a certificate's claim with nothing of the checker or the solver.

A search in floating point looks for a point that beats the bound. Such a point, and the stored
solution, are then evaluated in exact arithmetic. Only the functions of an SINR are rounded there.
"""

import math
from fractions import Fraction

import numpy as np

from tests.support.stored_designs import Designed
from tests.support.stored_mimo import Format7

MISS = Fraction(1, 10**9)
"""A point that refutes a bound may miss a row by this part of its terms."""
STORED_MISS = Fraction(2, 10**8)
"""The stored point may miss by the 1e-8 that the manual allows, and its own rounding."""
REFUTING_DEPTH = Fraction(1, 10**19)
"""So it may leak 1e-28 into a null, which is the rounding of a beam."""
BUDGET_DEPTH = Fraction(1, 10**10)
"""A row with a constant is no null, so a point may leak only 2e-18 there."""
BEATS = 1e-6
"""A refuting point must beat the bound by this part of the objective's terms."""


def utility(g, a):
    return np.log(g) if a == 1 else g ** (1 - a) / (1 - a)


FUNCTIONS = {
    "sinr": lambda g, a: g,
    "rate": lambda g, a: np.log1p(g),
    "mse": lambda g, a: -1 / (1 + g),
    "distorted rate": lambda g, a: np.log1p(g / (1 + a * g)),
    "utility": utility,
    "fair rate": lambda g, a: utility(np.log1p(g), a),
    "short packet": lambda g, a: np.maximum(np.log1p(g) - a * np.sqrt(g * (2 + g)) / (1 + g), 0),
}


def exact(array):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, dtype=float))


def exact_amplitudes(vectors, beams):
    """The real and the imaginary part of vectors @ beams."""
    a, b, x, y = map(exact, (vectors.real, vectors.imag, beams.real, beams.imag))
    return a @ x - b @ y, a @ y + b @ x


def exact_power(*parts):
    return sum(part**2 for part in parts)


def exact_loss(channels, powers, j):
    """One plus the residual of covariance j, by elimination on the real form of the matrices."""
    real, imag = exact(channels.real), exact(channels.imag)
    rows = np.hstack([real, imag]), np.hstack([-imag, real])
    others = np.where(np.arange(len(powers)) == j, 0, powers)
    R = exact(np.eye(rows[0].shape[1])) + sum((own.T * others) @ own for own in rows)
    table = np.block([[R, rows[0][j][:, None]], [rows[0][j], Fraction(0)]])
    for _ in range(len(R)):
        table = table[1:, 1:] - np.outer(table[1:, 0], table[0, 1:]) / table[0, 0]
    return exact_power(rows[0][j]).sum() / -table[0, 0] if table[0, 0] else Fraction(1)


class Format2:
    """Functions of SINRs under rows. A point is beams[covariance, antenna, column] and scalars.

    It also takes format 3, with its tables and time shares, and format 6 with its uplink.
    """

    def __init__(self, arrays):
        self.c = c = arrays
        self.links, self.levels = len(c["level"]), len(c["level_carrier"])
        self.first_row = self.links + self.levels
        forms = np.arange(self.first_row + len(c["constant"]))
        self.enters = (c["form"][..., None] == forms) * c["weights"][..., None]
        self.antennas = np.arange(c["vectors"].shape[2]) < c["size"][:, None]
        self.lower, self.upper = c["floor"][self.links :], c["top"][self.links :]
        self.binary = c["binary"][self.links :]
        self.share = np.full(self.links, -1)
        if c["version"] in (3, 6):
            self.share = c["share"][c["level"]]
            points = np.array([c["knots"], c["heights"]])
            self.tables = np.split(points, c["table_starts"][1:], axis=1)
        self.senders = []  # [link] its covariance, in an uplink
        if c["version"] == 6 and c["uplink"].size:
            self.senders = self.enters[..., self.levels : self.first_row].sum(1).argmax(0)

    def _residuals(self, powers):
        """[batch, link] for powers [batch, covariance]. Any R is at least I, however it rounds."""
        found = np.zeros((len(powers), self.links))
        for link, j in enumerate(self.senders):
            u = self.c["uplink"]
            others = np.nan_to_num(powers * (np.arange(len(u)) != j)).clip(0, 1e100)
            values, vectors = np.linalg.eigh((u.conj().T * others[:, None]) @ u)
            kept = (abs(u[j] @ vectors) ** 2 / (1 + values.clip(0))).sum(1)
            found[:, link] = np.vdot(u[j], u[j]).real / kept - 1
        return found

    def _time(self, scalars):
        """[..., link] its time share, or 1."""
        time = np.ones((*scalars.shape[:-1], self.links))
        time[..., self.share >= 0] = scalars[..., self.share[self.share >= 0] - self.links]
        return time

    def stored_point(self):
        return self.c["beams"], self.c["scalars"]

    def _worth(self, variables):
        pairs = zip(self.c["function"], self.c["parameter"], strict=True)
        worth = np.zeros(variables.shape)
        for v, (name, a) in enumerate(pairs):
            if name == "table":
                worth[..., v] = np.interp(variables[..., v], *self.tables[int(a)])
            elif self.c["values"][:, v].any():
                worth[..., v] = FUNCTIONS[name](variables[..., v], a)
        worth[..., : self.links] *= self._time(variables[..., self.links :])
        return worth

    def _state(self, beams, scalars):
        """[batch, ...] the SINRs, the rows, and the sizes of their terms."""
        c = self.c
        powers = (abs(beams) ** 2).sum((2, 3))[..., None]
        amounts = (abs(c["vectors"] @ beams) ** 2).sum(3) + c["whole"] * powers
        unnulled = float(REFUTING_DEPTH) * (abs(c["vectors"]) ** 2).sum(2) * powers
        forms = np.tensordot(amounts, self.enters, 2)
        sizes = np.tensordot(amounts + unnulled, abs(self.enters), 2)[:, self.first_row :]
        signals = c["steady"] + forms[:, self.levels : self.first_row]
        noise = self._time(scalars) + forms[:, c["level"]] + self._residuals(powers[..., 0])
        sinr = np.minimum(signals / noise, c["top"][: self.links])
        variables = np.hstack([sinr, scalars])
        worth = self._worth(variables)
        rows = c["constant"] + variables @ c["arguments"].T
        sizes += abs(rows) + abs(worth) @ c["values"].T + 1e-300
        sizes += abs(scalars * ~self.binary) @ abs(c["arguments"][:, self.links :]).T
        return sinr, rows + forms[:, self.first_row :] + worth @ c["values"].T, sizes

    def rough(self, beams, scalars):
        """[batch] objectives, and how far each point is from being feasible."""
        c = self.c
        sinr, rows, sizes = self._state(beams, scalars)
        missed = (np.where(c["equal"], abs(rows), -rows) / sizes)[:, 2:]
        floor = c["floor"][: self.links]
        short = (floor - sinr) / (floor + 1e-300)
        return c["offset"] + rows[:, 0] / rows[:, 1], np.hstack([missed, short]).clip(0).sum(1)

    def fitted(self, beams, scalars):
        """With the nulls kept, the budgets met, and the continuous scalars at their ceilings."""
        c, beams, scalars = self.c, beams.copy(), scalars.copy()
        limits = ~(c["values"].any(1) | c["arguments"].any(1))
        limits &= (self.enters[..., self.first_row :] <= 0).all((0, 1)) & (
            np.arange(len(limits)) > 1
        )
        nulls = self.enters[..., self.first_row :][..., limits & (c["constant"] == 0)].any(2)
        for j in np.flatnonzero(nulls.any(1)):
            vectors = c["vectors"][j, nulls[j]]
            vectors = vectors / (abs(vectors).max(1, keepdims=True) + 1e-300)
            beams[:, j] -= np.linalg.pinv(vectors) @ vectors @ beams[:, j]
        budgets = limits & (c["constant"] > 0)
        load = 1 - self._state(beams, scalars)[1][:, budgets] / c["constant"][budgets]
        beams /= np.sqrt(load.max(1, initial=1))[:, None, None, None]
        rows = self._state(beams, scalars)[1][:, 2:]
        for v in [*np.flatnonzero(~self.binary)] * 2:
            column = c["arguments"][2:, self.links + v]
            if (column < 0).any():
                room = (rows[:, column < 0] / -column[column < 0]).min(1)
                moved = (scalars[:, v] + room).clip(self.lower[v], self.upper[v]) - scalars[:, v]
                scalars[:, v] += moved
                rows += np.outer(moved, column)
        return beams, scalars

    def exactly(self, beams, scalars, miss, null_depth):
        """The objective and the size of its terms; None if the point misses by more."""
        c = self.c
        forms, sizes, unnulled = np.zeros((3, self.enters.shape[2]), dtype=object)
        traces = exact_power(exact(beams.real), exact(beams.imag)).sum((1, 2))
        for link, j in enumerate(self.senders):
            forms[c["level"][link]] += exact_loss(c["uplink"], traces, j) - 1
        for j, (own, trace) in enumerate(zip(beams, traces, strict=True)):
            amounts = exact_power(*exact_amplitudes(c["vectors"][j], own)).sum(1)
            norms = exact_power(exact(c["vectors"][j].real), exact(c["vectors"][j].imag)).sum(1)
            for t in np.flatnonzero(c["weights"][j]):
                weight, whole = Fraction(float(c["weights"][j, t])), int(c["whole"][j, t])
                amount = amounts[t] + whole * trace
                if amount or norms[t] or whole:
                    forms[c["form"][j, t]] += weight * amount
                    sizes[c["form"][j, t]] += abs(weight) * amount
                    unnulled[c["form"][j, t]] += abs(weight) * (norms[t] + whole) * trace
        signals = exact(c["steady"]) + forms[self.levels : self.first_row]
        inside = (self.lower <= scalars) & (scalars <= self.upper)
        inside &= ~self.binary | (scalars == 0) | (scalars == 1)
        if not inside.all():
            return None
        sinr = signals / (exact(self._time(scalars)) + forms[c["level"]])
        sinr = np.minimum(np.array(sinr, dtype=float), c["top"][: self.links])
        if (sinr < c["floor"][: self.links] * (1 - float(miss))).any():
            return None
        variables = np.append(sinr, scalars)
        worth = self._worth(variables)
        if not np.isfinite(worth).all():
            return None
        nonlinear = exact(c["values"]) * exact(worth)
        linear = exact(c["arguments"]) * exact(variables)
        switches = exact(c["constant"]) + linear[:, c["binary"]].sum(1)
        rest = np.hstack([nonlinear, linear[:, ~c["binary"]]])
        rows = switches + rest.sum(1) + forms[self.first_row :]
        sizes = abs(switches) + abs(rest).sum(1) + sizes[self.first_row :]
        fixed = np.append(np.zeros(self.links, dtype=bool), self.lower == self.upper) & ~c["binary"]
        has_budget = switches + (linear + nonlinear)[:, fixed].sum(1) != 0
        has_budget[0] = False
        depths = np.where(has_budget, min(null_depth, BUDGET_DEPTH), null_depth)
        sizes += depths * unnulled[self.first_row :]
        summed = abs(np.column_stack([exact(c["constant"]), linear[:, fixed | c["binary"]]]))
        if miss == STORED_MISS:  # its author may have summed these in floating point
            sizes += ((summed != 0).sum(1) - 2).clip(0) * summed.sum(1) / 2**52 / miss
        if (np.where(c["equal"], abs(rows), -rows) > miss * sizes)[2:].any():
            return None
        gains = (self.enters[..., self.first_row :] > 0).any((0, 1))
        overdrawn = (c["constant"] < 0) & ~(gains | c["values"].any(1) | c["arguments"].any(1))
        if overdrawn[2:].any():  # no point meets a negative budget, however little it leaks
            return None
        logarithms = c["values"][0] @ np.where(
            np.isin(c["function"], ["utility", "fair rate"]), 1, 1e-6
        )
        size = abs(c["offset"]) + (sizes[0] + logarithms) / rows[1]
        return float(c["offset"] + rows[0] / rows[1]), float(size)


class Format1:
    """A fair utility of rates under power limits. It has no scalars."""

    def __init__(self, arrays):
        self.c = c = arrays
        self.antennas = np.arange(c["channel"].shape[2]) < c["size"][:, None]
        self.lower = self.upper = np.zeros(0)
        self.binary = np.zeros(0, dtype=bool)

    def stored_point(self):
        return self.c["beams"][..., None], np.zeros(0)

    def fitted(self, beams, scalars):
        """With the positive budgets met."""
        budgets = self.c["budgets"]
        load = self._used(beams)[:, budgets > 0] / budgets[budgets > 0]
        return beams / np.sqrt(load.max(1, initial=1))[:, None, None, None], scalars

    def _used(self, beams):
        return np.einsum("bjar,djac,bjcr->bd", beams.conj(), self.c["limits"], beams).real

    def _objective(self, sinr):
        """The objective, the size of its terms, and the rates."""
        c, alpha = self.c, float(self.c["alpha"])
        rates = (c["share"] * np.log1p(sinr)) @ (c["user"][:, None] == np.arange(len(c["floors"])))
        if alpha == math.inf:
            return c["offset"] + rates.min(-1), abs(c["offset"]) + rates.min(-1), rates
        terms = np.where(c["weights"] > 0, c["weights"] * utility(rates, alpha), 0)
        size = abs(c["offset"]) + abs(terms).sum(-1) + (alpha > 0) * c["weights"].sum()
        return c["offset"] + terms.sum(-1), size, rates

    def rough(self, beams, scalars):
        c = self.c
        heard = (abs(c["channel"] @ beams) ** 2).sum(3)
        leaks = (heard * (1 - np.eye(heard.shape[1]))).sum(1)
        value, _, rates = self._objective(np.einsum("bjj->bj", heard) / (1 + leaks))
        used = self._used(beams)
        over = (used - c["budgets"]) / (used + c["budgets"] + 1e-300)
        short = (c["floors"] - rates) / (c["floors"] + 1e-300)
        return value, np.hstack([over, short]).clip(0).sum(1)

    def exactly(self, beams, scalars, miss, null_depth):
        c = self.c
        pairs = zip(c["channel"], beams, strict=True)
        heard = np.array([exact_power(*exact_amplitudes(*pair)).sum(1) for pair in pairs])
        sinr = heard.diagonal() / (1 + heard.sum(0) - heard.diagonal())
        value, size, rates = self._objective(sinr.astype(float))
        for matrices, budget in zip(c["limits"], exact(c["budgets"]), strict=True):
            used = unnulled = 0
            for matrix, own in zip(matrices, beams, strict=True):
                real, imag = exact_amplitudes(matrix, own)
                used += (exact(own.real) * real + exact(own.imag) * imag).sum()
                unnulled += Fraction(float(matrix.trace().real * (abs(own) ** 2).sum()))
            if used - budget > miss * (used + budget + null_depth * unnulled):
                return None
        if (rates < c["floors"] * (1 - 2 * float(miss))).any() or not np.isfinite(value):
            return None
        return float(value), float(size)


def point_name(arrays):
    """The array whose first axis is empty if no point is stored."""
    return "precoders" if "precoders" in arrays else "beams"


def stored_problem(arrays):
    types = {"f": float, "c": complex, "i": int}
    arrays = {k: a.astype(types.get(a.dtype.kind, a.dtype)) for k, a in arrays.items()}
    # The manual defines the stored point as having zeros in place of entries under 1e-100.
    name = point_name(arrays)
    arrays[name] = np.where(abs(arrays[name]) < 1e-100, 0, arrays[name])
    if arrays["version"] == 7:
        return Format7(arrays)
    if arrays["version"] in (5, 8):
        return Designed(arrays, FUNCTIONS)
    return Format1(arrays) if arrays["version"] == 1 else Format2(arrays)


def best_point(problem, hint, rng, rounds=14, batch=96):
    """Sample on all scales, and climb by random steps. `hint` is a point to try as well."""
    shape = (batch, *problem.antennas.shape, 1)
    hinted = hint[0].shape[:2] == problem.antennas.shape and hint[1].shape == problem.lower.shape
    if hinted:
        shape = (batch, *hint[0].shape)

    def noise():
        return (rng.normal(size=(*shape, 2)) @ [1, 1j]) * problem.antennas[..., None]

    def scales(low, high):
        return 10 ** rng.uniform(low, high, (batch, 1, 1, 1))

    beams = noise() * np.where(rng.random((batch, 1, 1, 1)) < 0.7, scales(-2, 1), scales(-30, 30))
    beams *= rng.random((*shape[:2], 1, 1)) < 0.7
    scalars = rng.random((batch, len(problem.lower))) * 10 ** rng.uniform(-6, 1, (batch, 1))
    if hinted:
        beams[:8] = hint[0] * problem.antennas[..., None]
        beams[:8] *= np.reshape([1, 1 - 1e-7, 0.99, 0.7, 0.1, 0, 1.5, 30], (8, 1, 1, 1))
        scalars[:8] = hint[1]
    half = batch // 2
    for turn in range(rounds):
        scalars = np.where(problem.binary, scalars.round(), scalars)
        beams[half:], scalars[half:] = problem.fitted(beams[half:], scalars[half:])
        scalars = scalars.clip(problem.lower, problem.upper)
        values, missed = problem.rough(beams, scalars)
        missed = np.nan_to_num(np.where(missed <= MISS / 2, 0, missed), nan=np.inf)
        best = np.lexsort((np.nan_to_num(-values, nan=np.inf), missed))[0]
        point = beams[best], scalars[best]
        step = scales(-1 - turn / 4, 0)
        beams = point[0] * (1 + step * rng.normal(size=(*shape[:2], 1, 1)))
        beams = beams + step * noise() * abs(point[0]).max() / 2
        moves = step[:, 0, 0] * rng.normal(size=scalars.shape) * (rng.random(scalars.shape) < 0.5)
        scalars = point[1] + moves * (abs(point[1]) + problem.binary + 1e-3)
        beams[0], scalars[0] = point
    return point


def false_claim(arrays, hint):
    """Say what is false in a certificate, or return an empty text if nothing is found."""
    with np.errstate(all="ignore"):
        problem = stored_problem(arrays)
        if isinstance(problem, Designed | Format7):
            return problem.false_claim(hint)
        sense, value, bound = (float(arrays[name]) for name in ("sense", "value", "bound"))
        if len(arrays["beams"]):
            found = problem.exactly(*problem.stored_point(), STORED_MISS, Fraction(1, 10**5))
            if found is None:
                return "the stored point is infeasible"
            if not abs(found[0] - sense * value) <= 10 * STORED_MISS * found[1] + 1e-200:
                return f"the stored point is worth {sense * found[0]}, not {value}"
        elif sense * value != -math.inf:
            return "a value is claimed without a point"
        if sense * bound == math.inf:
            return ""
        beams, scalars = best_point(problem, hint, np.random.default_rng(0))
        rough, missed = problem.rough(beams[None], scalars[None])
        if not (rough[0] > sense * bound and missed[0] <= MISS):
            return ""
        found = problem.exactly(beams, scalars, MISS, REFUTING_DEPTH)
        if found is not None and found[0] - BEATS * found[1] > sense * bound:
            return f"a feasible point is worth {sense * found[0]}, beyond the bound {bound}"
    return ""
