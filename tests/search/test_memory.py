"""A search keeps within the memory of its machine."""

import math
from types import SimpleNamespace

import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.search import memory
from tests.support.reference import rayleigh, solve


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """Call it with the bytes that the machine is to have."""
    monkeypatch.setattr(memory, "_CONTAINER_LIMIT", tmp_path / "memory.max")
    return lambda total: monkeypatch.setattr(
        "psutil.virtual_memory", lambda: SimpleNamespace(total=total)
    )


@pytest.mark.slow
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
