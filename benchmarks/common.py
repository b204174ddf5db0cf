"""What the benchmark scripts share: seeded channels, a clock and Markdown tables."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo


def rayleigh(seed: int, *shape: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)


def timed(function: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*args, **keywords), time.perf_counter() - started


def misobb(model: Any, **options: Any) -> tuple[float, float, int, float]:
    """The value, bound, nodes and seconds of one solve."""
    results, seconds = timed(pyo.SolverFactory("misobb").solve, model, **options)
    problem = results.problem
    return problem.lower_bound, problem.upper_bound, results.extra_info.nodes, seconds


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(names: Iterable[object]) -> None:
    names = list(names)
    print()
    row(*names)
    print("|---" * len(names) + "|")
