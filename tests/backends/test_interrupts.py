"""Ctrl-C during SCS, and what SCS prints.

A verbose SCS prints during its setup and after its last iteration.
The tests press Ctrl-C from inside those prints, which fixes the moment without a clock.
"""

import ctypes
import io
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout

import numpy as np
import pytest
import scs
from scipy.sparse import csc_matrix

import pyomo_miso as miso
from benchmarks.cases.reference import CASES, assert_right, built
from pyomo_miso.backends.interrupts import find_listener, hearing_ctrl_c, layout_is_known
from pyomo_miso.backends.protocol import Cones
from tests.support.reference import solve

pytestmark = pytest.mark.skipif(
    not (find_listener() and layout_is_known()), reason="SCS cannot be disarmed here"
)

LARGE = CASES["bc_k8_n8"]
PROGRAM = miso.ConicProgram(np.ones(1), csc_matrix([[-1.0]]), np.ones(1), Cones(0, 1))
WRONG_CONES = miso.ConicProgram(PROGRAM.c, PROGRAM.A, PROGRAM.b, Cones(0, 2))
ENDLESS = {"eps_abs": 0.0, "eps_rel": 0.0, "eps_infeas": 0.0, "max_iters": 2**31 - 1}
SETUP, END = "problem:", "status:"  # words that SCS prints at those moments


@pytest.fixture(autouse=True)
def python_answers_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def installed_handler():
    """The address of the real handler of SIGINT, which the signal module does not know."""
    prototype = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int)
    return prototype(("PyOS_getsig", ctypes.pythonapi))(signal.SIGINT)


def press():
    signal.raise_signal(signal.SIGINT)


def when_scs_prints(words, action=press, occurrence=1):
    seen = []
    lock = threading.Lock()

    class Trigger(io.StringIO):
        def write(self, text):
            with lock:
                if words in text:
                    seen.append(text)
                due = words in text and len(seen) == occurrence
            if due:
                action()
            return len(text)

    return redirect_stdout(Trigger())


def verbose_solve(program=PROGRAM):
    return miso.make_backend("scs", {"verbose": True}).solve(program)


def endless_backend(**options):
    """`make_backend` would try the options, and so never return."""
    return type(miso.make_backend("scs"))(ENDLESS | options)


def hard_program():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30, 10))
    return miso.ConicProgram(-A.T @ rng.random(30), csc_matrix(A), rng.random(30), Cones(0, 30))


@contextmanager
def once_scs_iterates(action, tmp_path):
    """Give the options that make a quiet SCS log to a pipe, whose reader acts at the first row."""
    os.mkfifo(tmp_path / "log")

    def read():
        with open(tmp_path / "log") as log:
            log.readline()
            action()
            log.read()

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    yield {"log_csv_filename": str(tmp_path / "log")}
    reader.join()


def printed(capfd):
    ctypes.CDLL(None).fflush(None)
    return capfd.readouterr().out


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("moment", [SETUP, END])
def test_a_press_that_scs_would_miss_ends_the_solve(moment, threads):
    m = built(LARGE)
    with when_scs_prints(moment, occurrence=10):
        results = solve(m, threads=threads, node_limit=300, backend_options={"verbose": True})
    assert results.solver.termination_condition == "userInterrupt"
    assert_right(LARGE, m, results, gap=None)


def test_a_press_inside_a_solve_in_another_thread_reaches_the_main_thread():
    options = {"node_limit": 30, "backend_options": {"verbose": True}}
    main_waits = threading.Event()
    with when_scs_prints(SETUP, occurrence=10), ThreadPoolExecutor(1) as pool:
        future = pool.submit(lambda: main_waits.wait() and solve(built(LARGE), **options))
        with pytest.raises(KeyboardInterrupt):
            main_waits.set()
            while not future.done():
                time.sleep(0.01)


def test_a_press_stops_a_long_call_in_silence_and_spares_the_next(tmp_path, capfd):
    with once_scs_iterates(press, tmp_path) as options:
        with hearing_ctrl_c(), pytest.raises(KeyboardInterrupt):
            endless_backend(**options).solve(hard_program())
    with hearing_ctrl_c():
        assert miso.make_backend("scs").solve(PROGRAM).status == "solved"
    assert printed(capfd) == ""


@pytest.mark.parametrize("moment", [SETUP, END])
def test_the_users_handler_runs_once_and_stays(moment):
    calls = []
    signal.signal(signal.SIGINT, lambda *_: calls.append("handled"))
    backend = miso.make_backend("scs", {"verbose": True})
    with when_scs_prints(moment), hearing_ctrl_c():
        assert backend.solve(PROGRAM).status == "solved"
    assert len(calls) == 1
    press()
    assert len(calls) == 2


def test_an_ignored_press_changes_nothing():
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with when_scs_prints("iter |", occurrence=2), hearing_ctrl_c():
        assert verbose_solve(hard_program()).status == "solved"
    assert installed_handler() == signal.SIG_IGN


def test_other_threads_print_during_a_call(tmp_path, capfd):
    with once_scs_iterates(lambda: print("thread"), tmp_path) as options:
        endless_backend(**options, max_iters=2000).solve(hard_program())
    assert printed(capfd) == "thread\n"


@pytest.mark.parametrize("has_stdout", [True, False])
def test_a_failure_of_scs_prints_nothing(has_stdout, capfd):
    stream = sys.stdout if has_stdout else None
    with redirect_stdout(stream):
        with pytest.raises(ValueError):
            miso.make_backend("scs").solve(WRONG_CONES)
        assert sys.stdout is stream
    assert printed(capfd) == ""


def test_scs_prints_when_asked(capfd):
    verbose_solve()
    assert "Splitting Conic Solver" in printed(capfd)


def test_an_event_loop_keeps_its_wakeup_descriptor_and_hears_the_signal():
    signal.signal(signal.SIGINT, lambda *_: None)
    reading, writing = os.pipe2(os.O_NONBLOCK)
    previous = signal.set_wakeup_fd(writing)
    try:
        with when_scs_prints(SETUP), hearing_ctrl_c():
            verbose_solve()
        assert os.read(reading, 10) == bytes([signal.SIGINT])
    finally:
        left = signal.set_wakeup_fd(previous)
        os.close(reading)
        os.close(writing)
    assert left == writing


def test_a_watch_may_begin_and_end_while_other_code_is_inside_scs():
    pythons = installed_handler()
    handlers = []

    def watch():
        handlers.append(installed_handler())
        with hearing_ctrl_c():
            handlers.append(installed_handler())

    with when_scs_prints(SETUP, watch):
        scs.SCS({"A": PROGRAM.A, "b": PROGRAM.b, "c": PROGRAM.c}, {"l": 1}, linear_solver="qdldl")
    assert handlers[0] != pythons
    assert handlers[1] == installed_handler() == pythons
    assert find_listener().calls == 0


@pytest.mark.parametrize("moment", [SETUP, "iter |", END])
def test_where_the_layout_is_not_known_the_flag_tells_of_a_press(moment, monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "unknown")
    backend = miso.make_backend("scs", {"verbose": True})
    with when_scs_prints(moment), hearing_ctrl_c(), pytest.raises(KeyboardInterrupt):
        backend.solve(hard_program())
    calls = []
    signal.signal(signal.SIGINT, lambda *_: calls.append("handled"))
    with when_scs_prints(moment), hearing_ctrl_c():
        backend.solve(hard_program())
    assert len(calls) == 1
