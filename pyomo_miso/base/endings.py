"""Why a solver ended."""

from enum import Enum


class Stop(Enum):
    """Why a search ended."""

    OPTIMAL = "optimal within the gap"
    INFEASIBLE = "proved infeasible"
    UNBOUNDED = "the objective is unbounded"
    TIME = "time limit reached"
    NODES = "node limit reached"
    MEMORY = "memory limit reached"
    INTERRUPTED = "interrupted"
    CALLBACK = "stopped by the callback"
    STALLED = "the relaxations cannot be solved accurately enough to close the gap"
    LOOSE = "the gap stays open, because the bound has stopped improving"
    HANDOVER = "another search takes over"
    """Whoever adds a rule with this reason runs that search, so no solve ends with it."""


class Halt(Enum):
    """Why pricing ended."""

    CONVERGED = "converged to a KKT point, which need not be the global optimum"
    ITERATIONS = "not converged: iteration limit reached"
    TIME = "not converged: time limit reached"
    INTERRUPTED = "not converged: interrupted"
    STALLED = "not converged: no step improves the objective"
    FAILED = "not converged: a convex step has no solution that Ipopt can find"
    NO_START = "not converged: nowhere to start"
