"""A search that is recorded for a certificate."""

import pyomo_miso as miso
from tests.support.reference import nodes, rayleigh, solve


def test_a_search_ends_in_time_for_the_check_of_its_certificate(monkeypatch, tmp_path):
    timer = "pyomo_miso.search.recording"
    monkeypatch.setattr(f"{timer}._REHEARSED_NODES", 10)
    monkeypatch.setattr(f"{timer}._CAUTION", 1e9)
    monkeypatch.setattr(f"{timer}._Timer._rehearsed", lambda _, steps, bound: float(len(steps)) / 9)
    model = miso.broadcast_channel(rayleigh(0, 8, 8), 10)
    results = solve(model, backend="native", certificate=tmp_path / "p.npz")
    assert results.solver.termination_condition == "maxTimeLimit" and nodes(results) < 40
    assert miso.verify(tmp_path / "p.npz").bound == results.problem.upper_bound
