"""What a solve takes from its process and its machine: memory, BLAS, warnings and the cache."""

import math
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest
from threadpoolctl import threadpool_info

import pyomo_miso as miso
from pyomo_miso.base import compiling
from pyomo_miso.search import memory
from tests.support.reference import rayleigh, solve


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Call it with the bytes that the machine is to have."""
    monkeypatch.setattr(memory, "_CONTAINER_LIMIT", tmp_path / "memory.max")
    return lambda total: monkeypatch.setattr(
        "psutil.virtual_memory", lambda: SimpleNamespace(total=total)
    )


@pytest.mark.parametrize("certified", [False, True])
@pytest.mark.parametrize("shape", [(8, 8), (6, 3, 6)], ids=["one carrier", "carriers"])
def test_a_search_ends_with_a_true_bound_before_the_memory_does(
    shape, certified, machine, caplog, tmp_path
):
    model = miso.broadcast_channel(rayleigh(0, *shape), 30)
    best = solve(model, backend="native").problem.lower_bound
    machine(3e4)
    proof = tmp_path / "p.npz" if certified else None
    results = solve(model, backend="native", certificate=proof)
    assert results.solver.termination_condition == "resourceInterrupt"
    assert 0 < results.problem.lower_bound and best <= results.problem.upper_bound < math.inf
    assert "0.015 MB" in caplog.text and "'memory_limit'" in caplog.text
    assert not certified or miso.verify(proof, against=model)
    assert pyo.check_optimal_termination(solve(model, backend="native", memory_limit=math.inf))


def test_the_default_heeds_a_container_and_other_workers(machine, monkeypatch):
    machine(16e9)
    memory._CONTAINER_LIMIT.write_text("max\n")
    assert memory.default_memory_limit() == 8e9
    memory._CONTAINER_LIMIT.write_text("4000000000\n")
    assert memory.default_memory_limit() == 2e9
    monkeypatch.setattr("multiprocessing.parent_process", object)
    monkeypatch.setattr("os.cpu_count", lambda: 4)
    assert memory.default_memory_limit() == 5e8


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


def double(x):
    return 2 * x


def loaded(*folders):
    """Load `double` as a new process would. Return what the user is told."""
    function = compiling.cached(double, digest=7)
    function._cache.folders = list(folders)
    told = []
    compiling.load(function, lambda: function(1.0), "Compiling.", told.append)
    assert function(21.0) == 42
    return " ".join(told)


def test_a_cache_is_read_where_it_cannot_be_written(tmp_path, monkeypatch):
    assert "Compiling" in loaded(tmp_path / "shared")

    def read_only(*_, **__):
        raise PermissionError

    monkeypatch.setattr(Path, "mkdir", read_only)  # permissions would not stop root
    assert loaded(tmp_path / "own", tmp_path / "shared") == ""
    assert "No cache can be written" in loaded(tmp_path / "own")


@pytest.mark.parametrize(
    "damage",
    [
        lambda own: own[: len(own) // 2],
        lambda own: b"",
        lambda own: own[:99] + bytes([own[99] ^ 1]) + own[100:],
    ],
    ids=["cut short", "empty", "one byte"],
)
def test_a_damaged_cache_is_named_and_compiled_again(damage, tmp_path):
    loaded(tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    told = loaded(tmp_path)
    assert str(file) in told and "Compiling" in told
    assert loaded(tmp_path) == ""
