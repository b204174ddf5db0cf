"""The record of the solver's search. Nothing in it is trusted."""

from dataclasses import dataclass

from ..rounding import Array
from ..tree import Entries


@dataclass(frozen=True)
class Groups:
    """The multipliers of one connected panel, as in Lemma 35."""

    is_symmetrised: bool
    left: Array  # [group, element, p] L
    right: Array  # [group, element, q] R
    left_prices: Array  # [proof, group, p, p] A
    right_prices: Array  # [proof, group, q, q] B


@dataclass(frozen=True)
class Search:
    """A design uses only its own of the last five multipliers."""

    root: Array  # [axis] the top of the root box, whose bottom is zero
    entries: Entries
    origins: Array  # [user] the angle from which the phase of its own amplitude is measured
    budget: Array  # [stream, row] the multipliers that cap the power of each stream
    weights: Array  # [proof, receiver, stream] W
    multipliers: Array  # [proof, row] y
    shares: Array  # [proof, 1 + element] for surfaces
    centres: Array  # [proof, coefficient] for surfaces, with their absorbing sides
    groups: tuple[Groups, ...]  # [connected panel]
    prices: Array  # [proof, row on the switches] for a selection
    lifts: Array  # [proof, user] for a fixed channel
