"""The clock of a solve: its views, the time that it does not count, and who gets to see it."""

import math
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from numba.core import event

import pyomo_miso as miso
from pyomo_miso.base import clock, compiling
from pyomo_miso.base.clock import GRACE, Clock
from pyomo_miso.forms.links.engine import solver
from pyomo_miso.forms.links.engine.native import bounding
from pyomo_miso.forms.links.engine.powers import nodes as log_powers
from pyomo_miso.search.resources import Resources
from pyomo_miso.solving import attempts
from tests.support import devices
from tests.support.clocks import counted_time
from tests.support.reference import rayleigh, solve

AGES = 1e4
"""Far more seconds than the limit that `solve` sets."""


@pytest.fixture(autouse=True)
def _counted_time():
    with counted_time:
        yield


def about(seconds):
    return pytest.approx(seconds, abs=0.01)


@pytest.mark.parametrize(
    ("view", "over", "overdue"),
    [
        (lambda: clock.ending_in(4), 4, 4 + GRACE),
        (lambda: clock.ending_in(20), 10, 10 + GRACE),
        (lambda: clock.allowing(4), 4, 10 + GRACE),
        (lambda: clock.allowing(20), 20, 10 + GRACE),
        (clock.last_call, 10, 10 + GRACE),
        (lambda: clock.last_call(is_interrupted=True), 0.1, 10 + GRACE),
        (clock.never_overdue, 10, math.inf),
        (Clock, math.inf, math.inf),
    ],
)
def test_when_a_view_is_over_and_when_it_is_overdue(view, over, overdue):
    with Clock(10):
        with view():
            assert clock.left() == about(over)
            counted_time.skip(min(overdue, AGES) - 0.05)
            clock.check_time()
            counted_time.skip(0.1)
            assert clock.is_overdue() == (overdue < math.inf)
        assert clock.left() == about(10 - clock.counted())
    assert clock.left() == math.inf


def test_uncounted_time_is_given_back_to_every_view():
    with Clock(10):
        with clock.ending_in(4):
            with clock.uncounted():
                counted_time.skip(AGES)
                clock.check_time()
            assert clock.left() == about(4)
        assert clock.left() == about(10)


@pytest.mark.parametrize(("seconds", "left"), [(2, 8), (AGES, 5)])
def test_loading_takes_at_most_half_of_what_is_left(seconds, left):
    with Clock(10):
        with clock.uncounted(is_loading=lambda: True):
            counted_time.skip(seconds)
        assert clock.left() == about(left)


def test_worker_threads_see_the_clock():
    with Clock(10), ThreadPoolExecutor(2) as pool:
        resources = Resources(None, 2, pool)
        seen = clock.in_background(lambda: resources.map(lambda _: clock.left(), range(4)))
    assert seen == [about(10)] * 4


def test_a_solve_in_another_thread_keeps_its_own_limit():
    """It waits in its callback while a solve without time runs from start to end."""
    is_waiting, may_go_on = threading.Event(), threading.Event()

    def callback(_):
        is_waiting.set()
        assert may_go_on.wait(600)

    def ending(**options):
        model = miso.broadcast_channel(rayleigh(0, 3, 3), 10)
        return solve(model, **options).solver.termination_condition

    with ThreadPoolExecutor(1) as pool:
        patient = pool.submit(ending, callback=callback)
        assert is_waiting.wait(600)
        try:
            assert ending(time_limit=0) == "maxTimeLimit"
        finally:
            may_go_on.set()
        assert patient.result() == "optimal"


def test_what_a_callback_runs_is_free_of_the_limit():
    H = rayleigh(0, 3, 3)

    def work():
        model = miso.broadcast_channel(H, 10)
        beams = miso.wmmse(H, 10)
        return beams.value, miso.score(model, beams.beamformers).value, solve(model).problem

    def callback(_):
        counted_time.skip(AGES)
        found.append(work())

    found = []
    results = solve(miso.broadcast_channel(H, 10), callback=callback)
    assert results.solver.termination_condition == "maxTimeLimit" and len(found) == 2
    rival, score, optimum = work()
    for own in found:
        assert (*own[:2], own[2].upper_bound) == pytest.approx((rival, score, optimum.upper_bound))


def compile_for_ages(module, monkeypatch):
    """Make each `load_kernel` of this module seem to compile."""
    load_kernel = module.load_kernel

    def first_call():
        with event.trigger_event("numba:compile"):
            counted_time.skip(AGES)

    def slow_load(warn):
        load_kernel(warn)
        function = SimpleNamespace(_cache=SimpleNamespace(troubles=[]))
        return compiling.load(function, first_call, "Compiling for ages.", warn)

    monkeypatch.setattr(module, "load_kernel", slow_load)


def test_compiling_does_not_count_against_a_second_attempt(monkeypatch, capsys):
    compile_for_ages(bounding, monkeypatch)
    H = np.random.default_rng(3).normal(size=(10, 3, 2)) @ [1, 1j] / np.sqrt(2)
    m = pyo.ConcreteModel()
    m.w = miso.Beamformer(antennas=3)
    m.heard = pyo.Constraint(range(10), rule=lambda m, k: abs(H[k] @ m.w) ** 2 >= 1)
    m.power = pyo.Objective(expr=miso.norm(m.w) ** 2)
    assert pyo.check_optimal_termination(solve(m, backend="native", tee=True))
    log = capsys.readouterr().out
    assert "for ages" in log and "branches on their phases" in log


def test_compiling_in_mid_search_does_not_count_against_the_later_steps(monkeypatch, caplog):
    compile_for_ages(log_powers, monkeypatch)
    left = {}

    def note_time_left(module, name):
        step = getattr(module, name)

        def noted(*arguments):
            left[name] = clock.left()
            return step(*arguments)

        monkeypatch.setattr(module, name, noted)

    note_time_left(solver, "_with_rivals")
    note_time_left(solver, "_tidied")
    note_time_left(attempts, "with_single_beams")
    results = solve(devices.power_control(devices.layout(3, 10)), backend="native", node_limit=600)
    assert "for ages" in caplog.text and "node limit" in results.solver.termination_message
    assert len(left) == 3 and min(left.values()) > 0
