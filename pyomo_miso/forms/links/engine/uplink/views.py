"""See a link problem as an uplink: a real one, or the dual of a broadcast channel (Lemma 20)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_miso.base.arrays import EPS, Array, adjoint
from pyomo_miso.base.mmse import strengths
from pyomo_miso.forms.links.engine.prepared import Prepared
from pyomo_miso.forms.links.engine.problem import (
    DENOMINATOR,
    OBJECTIVE,
    LinkProblem,
    Point,
)
from pyomo_miso.forms.links.engine.ranges import Ranges
from pyomo_miso.forms.links.engine.uplink.problem import Functions, Uplink
from pyomo_miso.functions import FUNCTIONS, Rate

_OUTWARD = 1e-12
"""The ends of the root box and the boosts are moved outward by this part, to cover rounding."""
_SAME = 1e-10
"""The channels of one receiver, and the prices of the streams' powers, may differ by this part."""
_NO_LINK = -1


class NoUplink(Exception):
    """Says why a link problem is not dual to an uplink."""


@dataclass(frozen=True)
class View:
    """A link problem as an uplink. Each user stands for one of its covariances."""

    prepared: Prepared
    covariances: Array  # [user]
    links: Array  # [user] that of its signal, or _NO_LINK
    channels: Array  # [user, antenna] at unit noise
    signal: Array  # [user] its signal for a unit of power, if nothing is lost in combining
    per_power: Array  # [row, user] what a unit of its power in the uplink adds to each row
    least: Array  # [user] its least power in the uplink
    most: Array  # [user] its largest
    rows: Array  # those of the link problem that `least` and `most` do not cover
    sinr_error: Array  # [user] the relative error of its SINR, from unequal channels

    @property
    def is_dual(self) -> bool:
        """Whether the link problem is a broadcast channel."""
        return not self.prepared.problem.uplink.size

    @cached_property
    def strength(self) -> Array:
        """[user] Its SNR for a unit of power. One that the array does not hear has 1."""
        found = strengths(self.channels)
        return np.where(found > 0, found, 1.0)

    @cached_property
    def boost(self) -> Array:
        """[user] The factor on its gain, without any allowance for rounding."""
        return np.where(self.links == _NO_LINK, 1.0, self.signal / self.strength)

    @cached_property
    def variables(self) -> Array:
        """[item] Its variable in the link problem, or _NO_LINK."""
        others = np.setdiff1d(np.arange(len(self.prepared.problem.kind)), self.links)
        return np.concatenate([self.links, others])

    @cached_property
    def is_scalar(self) -> Array:
        """[item] Whether it is a scalar of the link problem, and so neither a user nor a link."""
        return self.variables >= self.prepared.problem.links

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The least and the largest SNRs [user]."""
        lower, upper = self.least * self.strength, self.most * self.strength
        return lower * (1 - _OUTWARD), upper * (1 + _OUTWARD)

    @cached_property
    def loads(self) -> Array:
        """[limit, user] The part of each power limit among the `rows` that a unit of SNR uses."""
        problem = self.prepared.problem
        limits = self.rows[(problem.limits & (problem.constant > 0))[self.rows]]
        return -self.per_power[limits] / self.strength / problem.constant[limits, None]

    def uplink(self, ranges: Ranges) -> Uplink:
        """Return the arrays, with the floors and the tops of these ranges."""
        is_user = np.arange(len(self.variables)) < len(self.links)
        top = np.where(is_user, self.of_items(ranges.top, np.inf), self.of_items(ranges.highest))
        return self._arrays._replace(floor=self.of_items(ranges.floor), top=top)

    @cached_property
    def _arrays(self) -> Uplink:
        problem = self.prepared.problem
        users, antennas = self.channels.shape
        directions = self.channels / np.sqrt(self.strength)[:, None]
        gram = directions @ adjoint(directions)
        gram = (gram + adjoint(gram)) / 2
        np.fill_diagonal(gram, 1 + users * (antennas + 8) * EPS)
        arguments = self.of_items(problem.arguments)
        arguments[:, :users] = self.per_power / self.strength
        kind = self.of_items(problem.kind, FUNCTIONS.index(Rate))
        return Uplink(
            gram=gram,
            boost=self.boost * (1 + _OUTWARD + self.sinr_error),
            load=max(self.loads, key=self.box[1].dot, default=np.zeros(users)).copy(),
            functions=Functions(kind, self.of_items(problem.parameter), problem.tables),
            floor=np.zeros(0),  # these two depend on the ranges
            top=np.zeros(0),
            constant=problem.constant[self.rows],
            values=np.ascontiguousarray(self.of_items(problem.values)[self.rows]),
            arguments=np.ascontiguousarray(arguments[self.rows]),
            equal=problem.equal[self.rows],
        )

    def of_items(self, of_variables: Array, without_link: float = 0.0) -> Array:
        """Turn numbers [..., variable] into numbers [..., item]."""
        found = of_variables[..., self.variables]
        found[..., self.variables == _NO_LINK] = without_link
        return found

    def of_variables(self, of_items: Array) -> Array:
        """Turn numbers [..., item] into numbers [..., variable]. _NO_LINK sorts first."""
        return of_items[..., np.argsort(self.variables)[-len(self.prepared.problem.kind) :]]

    def point(self, x: Array) -> Point:
        """Return the point of the reduced link problem that has the SINRs of `x` [item]."""
        problem = self.prepared.problem
        powers = np.clip(x[: len(self.links)] / self.strength, self.least, self.most)
        factors = np.zeros((len(problem.size), problem.vectors.shape[2], 1), dtype=complex)
        if self.is_dual:
            on = powers > 0
            beams = _downlink_beams(self.channels[on], powers[on])
            factors[self.covariances[on], : beams.shape[1], 0] = beams
        else:
            factors[self.covariances, 0, 0] = np.sqrt(powers)
        return Point(self.prepared.reduced.project(factors), x[self.is_scalar])


def view_of(prepared: Prepared, ranges: Ranges) -> View:
    """Return the view of a problem with these finite ranges. Raises NoUplink."""
    is_real = prepared.problem.uplink.size
    return _of_real_uplink(prepared, ranges) if is_real else _of_broadcast(prepared, ranges)


def _of_real_uplink(prepared: Prepared, ranges: Ranges) -> View:
    """A constraint on one power alone becomes an end of its range."""
    problem = prepared.problem
    covariances = np.arange(len(problem.size))
    table = np.zeros((problem.quantities, len(covariances)))
    np.add.at(table, (problem.quantity, covariances[:, None]), problem.norm)
    powers = table[problem.rows]
    links = np.full(len(covariances), _NO_LINK)
    links[problem.senders] = np.arange(problem.links)

    has_variables = problem.values.any(1) | problem.arguments.any(1)
    is_range = problem.enforced & ~has_variables & (np.count_nonzero(powers, axis=1) == 1)
    least, most = np.zeros(len(covariances)), ranges.power.copy()
    for r, j in np.argwhere(powers * is_range[:, None]):
        end = -problem.constant[r] / powers[r, j]
        if powers[r, j] > 0 or problem.equal[r]:
            least[j] = max(least[j], end)
        if powers[r, j] < 0 or problem.equal[r]:
            most[j] = min(most[j], end)
    return View(
        prepared=prepared,
        covariances=covariances,
        links=links,
        channels=problem.uplink,
        signal=table[problem.signals].sum(0),
        per_power=powers,
        least=least,
        most=np.maximum(most, least),
        rows=_rows_among(problem, ~is_range),
        sinr_error=np.zeros(len(covariances)),
    )


def _of_broadcast(prepared: Prepared, ranges: Ranges) -> View:
    """The users are the links that have a signal. Any other covariance stays zero."""
    problem = prepared.problem
    if problem.binary.any() or problem.has_shares or problem.auxiliary.size:
        raise NoUplink("it has binary variables, time shares or auxiliary powers")
    if problem.nonconcave.any():
        raise NoUplink("it has a function of an SINR that is not concave")
    senders, signals, terms = problem.signal_terms()
    links = np.flatnonzero(terms)
    covariances, signals = senders[links], signals[links]
    is_one_beam = terms.max(initial=0) == 1 and signals.any(1).all()
    if not is_one_beam or problem.constant_signal.any() or len(set(covariances)) < len(links):
        raise NoUplink("not each stream is the whole signal of one function of an SINR")
    if len(set(problem.size[covariances])) > 1:
        raise NoUplink("its streams have different numbers of antennas")
    signals = signals[:, : problem.size[covariances[0]]]

    price = _price_of_power(problem, covariances)
    is_limit = problem.limits & (price < 0)
    budgets = problem.constant[is_limit] / -price[is_limit]
    budget = budgets.min(initial=ranges.power[covariances].sum())
    channels, mismatch = _interference_channels(problem, links, covariances, signals)
    return View(
        prepared=prepared,
        covariances=covariances,
        links=links,
        channels=channels,
        signal=strengths(signals),
        per_power=np.repeat(price[:, None], len(links), axis=1),
        least=np.zeros(len(links)),
        most=np.full(len(links), budget),
        rows=_rows_among(problem, problem.enforced),
        sinr_error=4 * mismatch * np.sqrt(budget),  # well over the eta of Lemma 20
    )


def _price_of_power(problem: LinkProblem, covariances: Array) -> Array:
    """Return [row] what a unit of power adds to it, from whichever of these streams."""
    row = problem.quantity - problem.rows.start
    in_row = (row >= 0) & (problem.norm != 0)
    table = np.zeros((len(problem.size), len(problem.constant)))
    np.add.at(table, (np.nonzero(in_row)[0], row[in_row]), problem.norm[in_row])
    costs = np.where(np.arange(table.shape[1]) == DENOMINATOR, table, -table)
    least, most = costs[covariances].min(0), costs[covariances].max(0)
    if (in_row & ~problem.is_trace).any() or (most > least * (1 + _SAME)).any():
        raise NoUplink("a limit or a cost holds something other than the total power")
    if (costs < 0).any() or costs[:, problem.equal].any():
        raise NoUplink("it demands or rewards power")
    return np.where(np.arange(len(least)) == DENOMINATOR, least, -least)


def _interference_channels(
    problem: LinkProblem, links: Array, covariances: Array, signals: Array
) -> tuple[Array, Array]:
    """Return the channel [user, antenna] through which each user hears all other streams.

    It is a multiple of the signal's. The second result [user] is how far the terms are from that.
    """
    users, antennas = signals.shape
    hearer, sender, term = problem.level_terms(links, covariances)
    counts = np.zeros((users, users), dtype=int)
    np.add.at(counts, (hearer, sender), 1)
    if (counts != 1 - np.eye(users)).any():
        raise NoUplink("not each user hears all other streams, and each through one channel")

    if users == 1:
        return signals, np.zeros(1)
    order = np.argsort(hearer, kind="stable")
    heard = problem.channels_of(covariances[sender[order]], term[order])[:, :antennas]
    heard = heard.reshape(users, users - 1, antennas)
    multiple = heard @ signals.conj()[..., None] / strengths(signals)[:, None, None]
    least, most = abs(multiple).min((1, 2)), abs(multiple).max((1, 2))
    channels = least[:, None] * signals
    length = np.linalg.norm(channels, axis=1)
    mismatch = np.linalg.norm(heard - multiple * signals[:, None], axis=2).max(1)
    if not ((mismatch < _SAME * length) & (most <= least * (1 + _SAME))).all():
        raise NoUplink("a user hears its own stream and the others through different channels")
    return channels, mismatch + 16 * EPS * length  # twice what the checker adds for rounding


def _rows_among(problem: LinkProblem, wanted: Array) -> Array:
    """Return the objective's two rows, and the `wanted` [row] constraints that have unknowns.

    The equations come first among those.
    """
    constraints = np.flatnonzero(wanted & problem.priced[problem.rows])
    order = np.argsort(~problem.equal[constraints], kind="stable")
    return np.concatenate([[OBJECTIVE, DENOMINATOR], constraints[order]])


def _downlink_beams(channels: Array, powers: Array) -> Array:
    """Return beams [user, antenna] with the SINRs and the sum of these positive uplink `powers`."""
    gram = channels @ adjoint(channels)
    filters = np.linalg.solve(np.eye(len(powers)) + gram * powers, channels)
    beams = filters.conj() / np.linalg.norm(filters, axis=1, keepdims=True)
    leaks = abs(channels @ beams.T) ** 2 * (1 - np.eye(len(powers)))  # [user, beam]
    balance = np.diag((1 + powers @ leaks) / powers) - leaks
    return beams * np.sqrt(np.linalg.solve(balance, np.ones(len(powers))).clip(0))[:, None]
