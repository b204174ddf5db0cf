"""The outcome of a check."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


class Rejected(Exception):
    """The reason why a certificate does not prove its claim."""


class Different(Exception):
    """The first difference between the certificate's problem and the given one."""


def need(holds: ArrayLike, otherwise: str) -> None:
    """Reject the certificate, for the reason given, unless every entry of `holds` is true."""
    if not np.all(holds):
        raise Rejected(otherwise)


@dataclass(frozen=True)
class Verdict:
    """True only if the claim holds: no feasible point of `problem` beats `bound`.

    The stored solution is then feasible and worth `value`, up to the tolerances that
    docs/proof-links.md and docs/proof-designed.md state.

    Attributes:
        holds: Whether the certificate was accepted.
        message: What it proves, or why it was rejected.
        problem: The problem that it is about, as text.
        value: The worth of its solution, in the model's own sense. It is infinite without one.
        bound: The value that no feasible point beats.
        rewritings: The names of the rewritings that lead from your model to that problem. They are
            trusted, and not checked.
        relaxations: Those of them after which the problem may have a better optimum than yours.
    """

    holds: bool
    message: str
    problem: str = ""
    value: float = math.nan
    bound: float = math.nan
    rewritings: tuple[str, ...] = ()
    relaxations: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.holds

    def __str__(self) -> str:
        return f"{self.problem}{'VERIFIED' if self.holds else 'REJECTED'}: {self.message}"
