"""A solve leaves the threads of BLAS and the filters of warnings as it found them."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

import pyomo_miso as miso
from tests.support.reference import rayleigh, solve


def blas_threads():
    return {own["filepath"]: own["num_threads"] for own in threadpool_info()}


def test_overlapping_solves_leave_blas_and_the_warnings_as_they_were():
    """The first to begin ends first, which undoes two plain `with` blocks in the wrong order."""
    first_runs, second_runs, first_ended = (threading.Event() for _ in range(3))
    seen = set()

    def search(own, awaited):
        def meet(_):
            own.set()
            awaited.wait()
            seen.update(blas_threads().values())

        solve(miso.broadcast_channel(rayleigh(0, 3, 3), 10), node_limit=3, callback=meet)

    solve(miso.broadcast_channel(rayleigh(0, 3, 3), 10), node_limit=3)  # this imports all
    with ThreadPoolExecutor(2) as pool:
        before = blas_threads(), list(warnings.filters)
        first = pool.submit(search, first_runs, second_runs)
        first_runs.wait()
        second = pool.submit(search, second_runs, first_ended)
        first.result()
        first_ended.set()
        second.result()
        assert (blas_threads(), warnings.filters) == before
    assert seen == {1}


@pytest.mark.parametrize("keywords", [{}, {"min_rate": 0.5}, {"cascade": rayleigh(1, 3, 2, 3)}])
def test_a_solve_never_sets_the_warnings_aside(keywords, monkeypatch):
    """Two threads that do so at once can leave them off for good."""
    model = miso.broadcast_channel(rayleigh(0, 3, 3), 10, **keywords)
    solve(model, node_limit=3)  # some imports do it
    calls = []
    real = warnings.catch_warnings
    monkeypatch.setattr(warnings, "catch_warnings", lambda **own: calls.append(own) or real(**own))
    solve(model, node_limit=3)
    assert not calls


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "darwin", reason="threadpoolctl does not see Apple's BLAS")
def test_a_blas_that_is_loaded_after_a_baseline_is_held_too():
    script = """
import pyomo.environ as pyo, pyomo_miso as miso, threadpoolctl
H, counts = [[2, 1j], [1, 1]], set()
miso.wmmse(H, 5)
note = lambda _: counts.update(own["num_threads"] for own in threadpoolctl.threadpool_info())
pyo.SolverFactory("misobb").solve(miso.broadcast_channel(H, 5), callback=note)
print(counts)
"""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.splitlines()[-1] == "{1}"
