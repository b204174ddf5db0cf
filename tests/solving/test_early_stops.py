"""What a solve returns at a limit, and that it hears the limit and Ctrl-C in each phase.

No test here measures a time. Where one must pass, a backend or the clock is made to pass it.
"""

import _thread
import math
import signal
import threading

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from benchmarks.cases import matrix_models
from pyomo_miso.base import clock
from tests.support import devices
from tests.support.clocks import counted_time
from tests.support.proofs import certified
from tests.support.reference import nodes, rayleigh, solve

SCENARIOS = {
    "square": (miso.broadcast_channel, "bc", (6, 6), 100),
    "crowded": (miso.broadcast_channel, "bc", (9, 3), 1e4),
    "carriers": (miso.broadcast_channel, "bc", (3, 4, 2), 1e3),
    "pairs": (miso.interference_channel, "ic", (5, 5, 3), 1e3),
    "links": (miso.interference_channel, "ic", (24, 24, 1), 1e3),
}


@pytest.mark.slow_except("square-*", "links-native")
@pytest.mark.parametrize("backend", ["native", "scs", "clarabel"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_an_early_stop_matches_zero_forcing_and_wmmse(name, backend):
    build, channel, shape, power = SCENARIOS[name]
    H, keywords = rayleigh(2, *shape), {"weights": np.linspace(1, 2, shape[0]), "noise": 0.5}
    found = solve(build(H, power, **keywords), backend=backend, node_limit=1).problem
    for rival in (miso.zero_forcing, miso.wmmse):
        assert found.upper_bound >= found.lower_bound
        assert found.lower_bound >= rival(H, power, channel=channel, **keywords).value - 1e-9


@counted_time
def test_so_does_the_direct_route():
    H = miso.rayleigh_channels(3, users=6, antennas=6)
    found = miso.optima(H, 100, workers=0, progress=False, options={"node_limit": 3})
    assert (found.value >= [miso.zero_forcing(own, 100).value - 1e-9 for own in H]).all()


@pytest.mark.slow
def test_fifty_links_get_more_than_wmmse_at_the_root():
    G = devices.layout(0, 50)
    rival = miso.wmmse(np.sqrt(G.T)[..., None], 1, channel="ic").value
    found = solve(devices.power_control(G), backend="native", node_limit=1).problem
    assert found.lower_bound > rival + 1


@pytest.mark.slow_except("native")
@pytest.mark.parametrize("backend", ["native", "clarabel"])
def test_carriers_close_at_a_high_snr(backend, tmp_path):
    model = miso.broadcast_channel(rayleigh(0, 4, 8, 16), 8 * 10**6.5)
    proof = certified(model, tmp_path, backend=backend, node_limit=2000)
    assert proof["bound"] - proof["value"] <= 1e-3


def test_carriers_that_rounding_keeps_open_end_by_themselves(tmp_path):
    model = miso.broadcast_channel(rayleigh(0, 4, 4, 8), 4e8)
    results = solve(model, backend="native", abs_gap=1e-5, node_limit=50_000)
    assert results.solver.termination_condition == "other" and nodes(results) < 10_000
    assert results.problem.upper_bound - results.problem.lower_bound < 0.01


@pytest.mark.slow
def test_each_carrier_gets_its_part_of_a_node_limit(tmp_path):
    model = miso.broadcast_channel(rayleigh(0, 6, 8, 6), 800)
    few, more = (certified(model, tmp_path, node_limit=limit) for limit in (50, 600))
    assert more["bound"] - more["value"] < 0.3 * (few["bound"] - few["value"])


def test_a_stopped_search_for_sensing_has_a_point():
    results = solve(matrix_models.rate_and_sensing(rayleigh(0, 2, 8)), node_limit=0)
    assert results.problem.lower_bound > -math.inf


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_time_that_runs_out_in_the_reading_gives_an_infinite_bound(sense, monkeypatch, tmp_path):
    monkeypatch.setattr(clock, "GRACE", -1.0)
    model = miso.broadcast_channel(rayleigh(0, 2, 2), 10)
    model.utility.expr, model.utility.sense = -int(sense) * model.utility.expr, sense
    results = solve(model, time_limit=0, certificate=tmp_path / "p.npz")
    assert results.solver.termination_condition == "maxTimeLimit"
    assert "being read, before any bound" in results.solver.termination_message
    assert (results.problem.lower_bound, results.problem.upper_bound) == (-math.inf, math.inf)
    assert results.problem.sense == sense and results.extra_info.certificate is None
    assert not (tmp_path / "p.npz").exists() and pyo.value(model.Q[0].trace()) == 0


class Deaf:
    """A backend that presses Ctrl-C or uses up the time, and returns only when it is told to."""

    def __init__(self, options):
        self.options = options

    def solve(self, program):
        if self.options["presses"]:
            _thread.interrupt_main()
        else:
            counted_time.skip(1e4)
        self.options["released"].wait(600)
        raise RuntimeError("it was waited for")


@pytest.mark.parametrize("presses", [False, True])
def test_a_deaf_backend_is_left_behind(presses, monkeypatch):
    monkeypatch.setattr("pyomo_miso.backends.registry._QUICK_PROGRAM", 0)
    miso.register_backend("deaf", Deaf)
    options = {"presses": presses, "released": threading.Event()}
    model = miso.interference_channel(rayleigh(0, 2, 2, 2), 10)  # no capacity bounds it
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    try:
        results = solve(model, backend="deaf", backend_options=options)
    finally:
        options["released"].set()
        signal.signal(signal.SIGINT, previous)
    assert results.solver.termination_condition == ("userInterrupt" if presses else "maxTimeLimit")
    assert "before any bound" in results.solver.termination_message
    assert 0 < results.problem.lower_bound < results.problem.upper_bound == math.inf


def test_the_kernel_is_halted_with_a_true_bound(monkeypatch, tmp_path):
    def halted_at_once(function, halt):
        halt()
        return function()

    model = miso.broadcast_channel(rayleigh(0, 4, 4), 10)
    best = solve(model, backend="native").problem.lower_bound
    monkeypatch.setattr("pyomo_miso.forms.links.engine.native.bounding._QUICK_STEP", 0)
    monkeypatch.setattr(
        "pyomo_miso.forms.links.engine.native.bounding.in_background", halted_at_once
    )
    proof = certified(model, tmp_path, node_limit=5, logfile=tmp_path / "log")
    assert best <= proof["bound"] and "handed from native" in (tmp_path / "log").read_text()
