"""A worker is not killed while it compiles. The child, its compiler and the clock are mocks."""

import multiprocessing
import pickle
from unittest.mock import Mock

import pytest
from numba.core import event

from pyomo_miso.base import compiling
from pyomo_miso.sweeps import worker

PATIENCE = 10


class Task:
    """A future whose every wait takes one second. At some seconds, it calls the watchers."""

    def __init__(self, seconds, told):
        self.now, self._seconds, self._told = 0, seconds, told

    def done(self):
        return self.now >= self._seconds

    def exception(self, timeout):
        self.now += 1
        if self.now in self._told:
            for watcher in compiling.watchers:
                watcher(self._told[self.now])
        raise TimeoutError

    def result(self):
        return "solved"


@pytest.fixture
def watchers(monkeypatch):
    own = []
    for module in (compiling, worker):
        monkeypatch.setattr(module, "watchers", own)
    return own


@pytest.fixture
def to_child(watchers, monkeypatch, tmp_path):
    """The parent's end of the pipe, after this process has prepared itself as a child."""
    for name in ("os", "signal", "threading", "Runner", "_runner", "_to_parent"):
        monkeypatch.setattr(worker, name, Mock(), raising=False)
    own, childs = multiprocessing.Pipe()
    with own, childs:
        own.send_bytes(pickle.dumps("job"))
        worker._prepare(childs, 0, tmp_path)
        own.recv_bytes()
        yield own


def test_a_long_compilation_is_waited_for(to_child, monkeypatch):
    task = Task(105, {2: True, 100: False})
    monkeypatch.setattr(worker, "monotonic", lambda: task.now)
    assert worker._result(task, PATIENCE, to_child) == "solved"


@pytest.mark.parametrize(("told", "start"), [({}, 0), ({2: True, 100: False}, 100)])
def test_a_hang_is_still_ended(to_child, monkeypatch, told, start):
    task = Task(1000, told)
    monkeypatch.setattr(worker, "monotonic", lambda: task.now)
    with pytest.raises(TimeoutError):
        worker._result(task, PATIENCE, to_child)
    assert task.now == start + PATIENCE + 1


def load(first_call):
    compiling.load(Mock(_cache=Mock(troubles=[])), first_call, "Compiling.", lambda notice: None)


def compile_twice():
    for _ in range(2):
        with event.trigger_event("numba:compile"):
            pass


def test_watchers_hear_once_of_a_compilation_and_not_of_a_loading(watchers):
    watchers.append((heard := []).append)
    load(lambda: None)
    assert heard == []
    load(compile_twice)
    assert heard == [True, False]


def test_watchers_hear_of_the_end_of_a_compilation_that_fails(watchers):
    def fail():
        compile_twice()
        raise MemoryError

    watchers.append((heard := []).append)
    with pytest.raises(MemoryError):
        load(fail)
    assert heard == [True, False]
