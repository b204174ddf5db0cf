"""Write a program's rows and receivers as the arrays of a problem."""

from typing import NamedTuple

import numpy as np

from pyomo_miso.base.arrays import Array
from pyomo_miso.forms.mimo.engine.problem import FIRST_CONSTRAINT, Problem
from pyomo_miso.forms.mimo.reading.goals import Goal, goals_of, receivers_in
from pyomo_miso.reading.affine import Affine
from pyomo_miso.reading.factoring import TermList, factored_terms
from pyomo_miso.reading.program import Program
from pyomo_miso.reading.receivers import ROUNDING, MimoReceiver, probes
from pyomo_miso.reading.refusal import Unfit
from pyomo_miso.reading.symbols import Gain, Matrix


class Layout(NamedTuple):
    """A problem, and what its users and rows are in the program."""

    problem: Problem
    matrices: list[Matrix]  # [user]
    row_names: list[str]
    receivers: dict[Matrix, MimoReceiver]
    silent: set[Matrix]  # those with a budget of zero; their precoders in the problem mean nothing


class _Site(NamedTuple):
    """One covariance's part of the problem's arrays."""

    channels: Array  # [receiver, receive, antenna]
    traces: Array  # [row]
    weights: Array  # [row, term]
    vectors: Array  # [term, antenna]

    def is_like(self, other: "_Site") -> bool:
        """Whether they are equal, though the vectors may differ in their order, scale and phase."""
        if not (
            np.array_equal(self.channels, other.channels)
            and np.array_equal(self.traces, other.traces)
            and np.array_equal(*(np.count_nonzero(own.weights, axis=1) for own in (self, other)))
        ):
            return False
        x, y = probes(self.vectors.shape[1])
        costs = (
            own.weights @ (own.vectors @ x * (own.vectors @ y).conj()) for own in (self, other)
        )
        sizes = abs(self.weights) @ (abs(self.vectors) ** 2).sum(1, keepdims=True)
        return bool((abs(np.subtract(*costs)) <= ROUNDING * sizes).all())


def lay_out(program: Program) -> Layout:
    """Return a program's problem, whose users are in the model's order. Raises Unfit."""
    goals = goals_of(program)
    receivers = receivers_in(goals)
    matrices = _as_declared(program.matrices)
    silent = _silent(goals, matrices)
    goals = _without(silent, goals, matrices)
    costs = factored_terms([-body for body, _ in goals], matrices)
    channels = _whitened(receivers, matrices)
    is_silent = [matrix in silent for matrix in matrices]
    channels[is_silent] = 0
    sites: list[_Site] = []
    site = []
    for k, matrix in enumerate(matrices):
        own = _Site(channels[k], *_costs(costs.where(costs.matrix == k), len(goals), matrix.size))
        site.append(next((s for s, known in enumerate(sites) if known.is_like(own)), len(sites)))
        if site[-1] == len(sites):
            sites.append(own)
    rates = np.zeros((len(goals), len(matrices)))
    for matrix, receiver in receivers.items():
        rates[:, matrices.index(matrix)] = [body.terms.get(receiver.rate, 0) for body, _ in goals]
    problem = Problem(
        site=np.array(site),
        streams=np.array([min(m.streams or m.size, m.size) for m in matrices]),
        constant=np.array([body.constant for body, _ in goals]),
        rates=np.where(is_silent, 0.0, rates),
        **{name: _stacked([getattr(own, name) for own in sites]) for name in _Site._fields},
    )
    if (is_unlimited := np.isinf(problem.most_power[problem.site])).any():
        name = matrices[is_unlimited.argmax()].name
        raise Unfit(
            f"no positive limit on the power holds all antennas of '{name}'",
            f"Add one such as {name}.trace() <= P, which may be generous.",
        )
    return Layout(problem, matrices, [name for _, name in goals], receivers, silent)


def _as_declared(matrices: tuple[Matrix, ...]) -> list[Matrix]:
    first = matrices[0].block
    assert first is not None
    places = {id(block): place for place, block in enumerate(first.model().block_data_objects())}
    return sorted(matrices, key=lambda matrix: places.get(id(matrix.block), len(places)))


def _silent(goals: list[Goal], matrices: list[Matrix]) -> set[Matrix]:
    """Return the covariances whose traces are in a sum of powers that must be zero."""
    nulls = [-body for body, _ in goals[FIRST_CONSTRAINT:] if not (body.constant or body.terms)]
    terms = factored_terms(nulls, matrices)
    is_power = ~np.isin(terms.affine, terms.affine[terms.weight < 0])
    return {matrices[k] for k in terms.matrix[is_power & terms.is_trace]}


def _without(silent: set[Matrix], goals: list[Goal], matrices: list[Matrix]) -> list[Goal]:
    """Take these covariances out of all rows. The engine needs a limit on each, so any is added."""
    kept: list[Goal] = []
    for body, name in goals:
        linear = {term: c for term, c in body.linear.items() if term.matrix not in silent}
        if len(kept) < FIRST_CONSTRAINT or linear or body.terms or body.constant < 0:
            kept.append(Goal(Affine(body.constant, body.terms, linear), name))
    limits = (Affine(1.0, linear={Gain(m, None): -1.0}) for m in matrices if m in silent)
    return kept + [Goal(limit, "a transmitter that is off") for limit in limits]


def _whitened(receivers: dict[Matrix, MimoReceiver], matrices: list[Matrix]) -> Array:
    """Return [sender, receiver, receive, antenna] the channels at a noise of 1."""
    receive = max(len(receiver.noise) for receiver in receivers.values())
    antennas = max(matrix.size for matrix in matrices)
    channels = np.zeros((len(matrices), len(matrices), receive, antennas), dtype=complex)
    for matrix, receiver in receivers.items():
        whitener = np.linalg.inv(np.linalg.cholesky(receiver.noise))
        for sender, H in receiver.channels.items():
            place = matrices.index(sender), matrices.index(matrix)
            channels[place][: len(H), : sender.size] = whitener @ H
    return channels


def _costs(terms: TermList, rows: int, size: int) -> tuple[Array, Array, Array]:
    """Return the traces, the weights and the distinct vectors of a covariance of this size."""
    on_trace, gains = terms.where(terms.is_trace), terms.where(~terms.is_trace)
    traces = np.bincount(on_trace.affine, on_trace.weight, rows).astype(float)
    vectors, place = np.unique(gains.vectors, axis=0, return_inverse=True)
    weights = np.zeros((rows, len(vectors)))
    np.add.at(weights, (gains.affine, place.ravel()), gains.weight)
    # The antennas that fill it up cost what its own do on average, and never earn anything.
    fillers = np.eye(vectors.shape[1])[size:]
    cost = weights.clip(0) @ (abs(vectors) ** 2).sum(1) / size - traces.clip(max=0)
    weights = np.hstack([weights, np.outer(cost, np.ones(len(fillers)))])
    return traces, weights, np.vstack([vectors, fillers])


def _stacked(arrays: list[Array]) -> Array:
    """Stack arrays, and fill the smaller ones up with zeros."""
    shape = np.max([array.shape for array in arrays], axis=0)
    return np.array([np.pad(a, [(0, more) for more in shape - a.shape]) for a in arrays])
