import csv
import os
import re
import runpy
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
import warnings
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import pyomo_miso as miso
from pyomo_miso.solving.log import LOGGER
from tests.support import DATA, WINDOWS

SILENT = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
DAY = 86_400
CHANNELS = miso.rayleigh_channels(6, 2, 2)
sweep = partial(miso.sweep, progress=False)


def findings(results):
    return results.dataframe().drop(columns="seconds")


def wait_for(condition, is_alive=lambda: True):
    while not condition():
        assert is_alive()
        time.sleep(0.02)


def fake_clock(monkeypatch, is_racing):
    """The workers' clock stands still, but for a year at each look while `is_racing()`."""
    years = []

    def now():
        years.extend([1] * is_racing())
        return 3e7 * len(years)

    monkeypatch.setattr("pyomo_miso.sweeps.worker.monotonic", now)


def stored(path):
    try:
        return len(miso.SweepResults(path).dataframe())
    except miso.InputError:
        return 0


def test_values_are_those_of_the_methods_themselves(tmp_path):
    methods = ["misobb", "wmmse", "zf", "dpc"] + ["pricing"] * pyo.SolverFactory(
        "misopricing"
    ).available()
    keywords = {"noise": 0.5, "weights": [1, 2], "unit": "nat"}
    results = sweep(CHANNELS, [10], methods, store=tmp_path / "s", workers=0, **keywords)
    values = results.dataframe().pivot(index="sample", columns="method", values="value")
    own = [miso.wmmse(H, 10, **keywords).value for H in CHANNELS]
    assert values.wmmse.tolist() == pytest.approx(own)
    assert (values.drop(columns="dpc").max(axis=1) <= values.misobb + 1e-3).all()
    row = results.summary().set_index("method").loc["wmmse"]
    interval = stats.t.interval(0.95, 5, np.mean(own), stats.sem(own))
    assert (row["mean"] - row.half_width, row["mean"] + row.half_width) == pytest.approx(interval)
    assert (results.summary().counted == 6).all()


@pytest.mark.slow
def test_a_function_that_returns_a_minimising_model(tmp_path):
    def model(sample, power):
        m = miso.broadcast_channel([[1.0 + sample]], power)
        m.utility.expr, m.utility.sense = -m.rate[0], pyo.minimize
        return m

    methods = {"misobb": "misobb", "half": lambda sample, power: (power / 2) ** 0.5}
    table = sweep(2, 10, methods, model=model, store=tmp_path / "s", workers=1).dataframe()
    assert table.value.tolist() == pytest.approx(-np.log2([6, 11, 21, 41]))
    assert table.distance[0] == pytest.approx(np.log2(11 / 6), abs=1e-3)


@pytest.mark.slow
def test_faults_are_recorded_and_stop_nothing(tmp_path, monkeypatch):
    def moody(sample, power):
        print("this must not reach the pipe")
        if sample == 1:
            raise RuntimeError("no luck")
        if sample == 2:
            os._exit(7)
        if sample == 3:
            (tmp_path / f"{os.getpid()}.hangs").touch()
            time.sleep(DAY)
        return 2.0 if sample == 4 else 1.0

    def model(sample, power):
        return miso.broadcast_channel([[1]], power)

    def hangs():
        return any(psutil.pid_exists(int(file.stem)) for file in tmp_path.glob("*.hangs"))

    fake_clock(monkeypatch, hangs)
    results = sweep(6, 0, moody, model=model, store=tmp_path / "s", time_limit=DAY, workers=1)
    table = results.dataframe()
    assert list(table.status) == "feasible failed failed timeout infeasible feasible".split()
    assert "no luck" in table.message[1] and "code 7" in table.message[2]
    assert results.summary()["mean"][0] == 1
    assert "leaves out 2 failed, 1 infeasible, 1 timeout" in str(results)
    assert "4 of 6 left out" in results.plot().axes[0].get_legend().texts[0].get_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_child_that_is_replaced_for_its_size_is_prepared_like_the_first(
    tmp_path, monkeypatch, capfd
):
    class SlowToLoadAgain:
        """It takes longer to load in the second child than a task may take."""

        def __reduce__(self):
            return load, ()

        def __call__(self, sample, power):
            return hoard(sample, power)

    def load():
        (tmp_path / f"{os.getpid()}.loaded").touch()
        return hoard

    def hoard(sample, power):
        print("this must not reach standard output", flush=True)
        assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN
        (tmp_path / str(sample)).write_text(str(os.getpid()))
        if sample == 0:
            sys.hoard = np.ones(45_000_000)
            sys.modules["loky.process_executor"]._MEMORY_LEAK_CHECK_DELAY = 0
        return 1.0

    def model(sample, power):
        return miso.broadcast_channel([[1]], power)

    def years_of_loading():
        return 3e7 * len(list(tmp_path.glob("*.loaded")))

    monkeypatch.setattr("pyomo_miso.sweeps.worker.monotonic", years_of_loading)
    methods = {"hoard": SlowToLoadAgain()}
    results = sweep(3, 0, methods, model=model, store=tmp_path / "s", time_limit=DAY, workers=1)
    assert list(results.dataframe().status) == ["feasible"] * 3
    assert (tmp_path / "0").read_text() != (tmp_path / "1").read_text()
    assert "must not reach" not in capfd.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("load", "words"), [((int, ("x",)), "ValueError: invalid literal"), ((os._exit, (3,)), "EXIT")]
)
def test_a_child_that_cannot_load_the_job_says_why(load, words, tmp_path):
    class Unloadable:
        def __reduce__(self):
            return load

        def __call__(self, H, power):
            return H

    with pytest.raises(miso.InputError, match=f"(?s)could not start.*{words}"):
        sweep(CHANNELS, 0, {"own": Unloadable()}, store=tmp_path / "s", workers=1)


def test_a_child_that_dies_before_it_has_read_a_large_job_hangs_nothing(tmp_path, monkeypatch):
    weights = np.ones(1_000_000)
    monkeypatch.setenv("PYTHONHASHSEED", "no number")  # Python refuses to start
    with pytest.raises(miso.InputError, match="could not start"):
        sweep(CHANNELS, 0, lambda H, power: weights[0] * H, store=tmp_path / "s", workers=1)


def test_a_solve_at_its_limit_is_not_averaged_and_can_be_retried(tmp_path):
    def once(H, power):
        return miso.matched_filter(H, power * os.path.getsize(tmp_path / "flag"))

    call = partial(sweep, CHANNELS, 20, ["misobb", once], store=tmp_path / "s", workers=0)
    call = partial(call, options={"node_limit": 0})
    assert list(call().summary().left_out) == ["6 unfinished", "6 failed"]
    (tmp_path / "flag").write_text("1")
    assert list(call().summary().counted) == [0, 0]
    assert list(call(retry=True).summary().counted) == [0, 6]


GATED = """
import os, pathlib, time, pyomo_miso as miso

def gated(H, power):
    "It holds all calls but the first, for as long as a file named shut exists."
    beside = pathlib.Path(__file__).with_name
    while beside("called").exists() and beside("shut").exists():
        beside(f"{os.getpid()}.waits").touch()
        time.sleep(0.02)
    beside("called").touch()
    return miso.matched_filter(H, power)
"""


def shut_gate(folder):
    (folder / "gate.py").write_text(GATED)
    (folder / "shut").touch()
    return runpy.run_path(str(folder / "gate.py"), run_name="gate")["gated"]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_loses_nothing(tmp_path):
    gated, path = shut_gate(tmp_path), tmp_path / "s"
    line = "-m pyomo_miso sweep --rayleigh 6 --users 2 --antennas 2 --power-db 10 20 --workers 2"
    command = [sys.executable, *line.split(), "--methods", "misobb", "gate.py:gated", "--out", "s"]
    with subprocess.Popen(command, cwd=tmp_path, **SILENT) as first:
        wait_for(lambda: stored(path) >= 1, lambda: first.poll() is None)
        children = psutil.Process(first.pid).children()
        first.kill()
    before = miso.SweepResults(path).dataframe().drop(columns="distance")  # it needs other rows
    assert children and 1 <= len(before) < 24
    assert "not run" in str(miso.SweepResults(path))
    wait_for(lambda: all(map(has_ended, children)))
    (tmp_path / "shut").unlink()
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    after = miso.SweepResults(path)
    assert len(after.dataframe().merge(before)) == len(before)  # with the same seconds: not rerun
    whole = sweep(CHANNELS, [10, 20], ["misobb", gated], store=tmp_path / "w", workers=0)
    assert findings(after).equals(findings(whole))


@pytest.mark.slow
@pytest.mark.skipif(WINDOWS, reason="neither signal can be sent to a process there")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
def test_a_certified_sweep_that_is_stopped_leaves_no_folder(ending, tmp_path):
    script = """
import pathlib, signal, time, pyomo_miso as miso
signal.signal(signal.SIGINT, signal.default_int_handler)
options = {"callback": lambda _: pathlib.Path("searching").touch() or time.sleep(86_400)}
miso.sweep([[[1, 2], [1j, 1]]], 10, store="s", certificates=True, workers=1, options=options)
"""
    (temporary := tmp_path / "temporary").mkdir()
    settings = {"cwd": tmp_path, "env": os.environ | {"TMPDIR": str(temporary)}}
    with subprocess.Popen([sys.executable, "-c", script], **settings, **SILENT) as run:
        wait_for((tmp_path / "searching").exists, lambda: run.poll() is None)
        children = psutil.Process(run.pid).children()
        assert os.listdir(temporary)
        run.send_signal(signal.Signals[ending])
    wait_for(lambda: all(map(has_ended, children)))
    assert not os.listdir(temporary)


@pytest.mark.slow
def test_a_worker_that_dies_in_a_proof_leaves_no_folder_and_no_filter(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(temporary))
    timeouts = []

    def wait(pending, timeout, return_when):
        timeouts.append(timeout)
        return futures.wait(pending, timeout, return_when)

    monkeypatch.setattr("pyomo_miso.sweeps.executors.wait", wait)
    options = {"callback": lambda _: os._exit(5 if os.listdir(temporary) else 6)}
    study = sweep(
        [CHANNELS[0]], 10, store=tmp_path / "s", certificates=True, options=options, workers=1
    )
    assert "exit code 5" in study.dataframe().message[0] and not os.listdir(temporary)
    assert "loky" not in str(warnings.filters)
    assert max(timeouts) < 1  # Windows delivers Ctrl-C only between two waits


def test_a_task_does_not_swallow_the_warnings_of_another_thread(tmp_path, caplog):
    def method(H, power):
        with ThreadPoolExecutor() as pool:
            pool.submit(LOGGER.warning, "from elsewhere").result()
        LOGGER.warning("from the task")
        return miso.matched_filter(H, power)

    sweep(CHANNELS, 0, method, store=tmp_path / "s", workers=0)
    assert caplog.messages.count("from elsewhere") == 6
    assert sum("from the task" in message for message in caplog.messages) == 1


def test_ctrl_c_inside_a_solver_ends_the_sweep_and_stores_nothing(tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pyomo_miso.search.tree.Tree._step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sweep(CHANNELS, 10, store=tmp_path / "s", workers=0)
    assert stored(tmp_path / "s") == 0


def scaled(factor):
    return lambda H, power: factor * H.conj()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"samples": miso.rayleigh_channels(6, 2, 2, seed=1)}, "channels was"),
        ({"noise": 2}, "model was"),
        ({"unit": "nat"}, "objective was"),
    ],
)
def test_other_inputs_are_refused(change, words, tmp_path):
    inputs = {"samples": CHANNELS, "powers_db": 10, "store": tmp_path / "s", "workers": 0}
    for _ in range(2):
        sweep(**inputs, methods={"own": scaled(0.1)})
    before = (tmp_path / "s").read_bytes()
    with pytest.raises(miso.InputError, match=words):
        sweep(**inputs | {"methods": {"own": scaled(0.1)}} | change)
    assert (tmp_path / "s").read_bytes() == before


@pytest.mark.slow
def test_a_function_is_known_again_in_another_process(tmp_path):
    script = """
import logging, sys, numpy as np, pyomo_miso as miso
logging.getLogger(sys.argv[1])
log, rng = logging.getLogger("own"), np.random.default_rng(0)
class Net:
    def __init__(self):
        self.weights, self.tags = float(sys.argv[2]) * np.eye(2), {"a", "b", "c"}
    def __call__(self, H, power):
        log.debug("%s", rng.random())
        return H @ self.weights
miso.sweep(miso.rayleigh_channels(2, 2, 2), 20, Net(), store="s", workers=1)
"""
    (tmp_path / "own.py").write_text(script)
    run = partial(subprocess.run, cwd=tmp_path, capture_output=True, text=True)
    ends = [run([sys.executable, "own.py", *words]) for words in ("a1", "b1", "a2")]
    assert [end.returncode for end in ends] == [0, 0, 0]
    assert ["has changed" in end.stdout + end.stderr for end in ends] == [False, False, True]
    assert miso.SweepResults(tmp_path / "s").summary().counted[0] == 2


@pytest.fixture
def patient_dask():
    limits = ("comm.timeouts.connect", "comm.timeouts.tcp", "scheduler.worker-ttl")
    with dask.config.set({f"distributed.{name}": "1h" for name in limits}):
        yield


@pytest.mark.slow
def test_dask_gives_the_same_results_though_a_worker_is_lost(tmp_path, patient_dask):
    call = partial(sweep, CHANNELS, [10, 20], ["misobb", shut_gate(tmp_path)])
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    settings |= {"dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(call, store=tmp_path / "d", scheduler=cluster.scheduler_address)
        wait_for(lambda: any(tmp_path.glob("*.waits")), lambda: not running.done())
        dask_worker = psutil.Process(int(next(tmp_path.glob("*.waits")).stem)).parent()
        assert dask_worker.pid in client.run(os.getpid).values()
        dask_worker.kill()
        (tmp_path / "shut").unlink()
        on_dask = findings(running.result())
        small = sweep(CHANNELS, 0, "mf", store=tmp_path / "c", scheduler=client)
        assert small.summary().counted[0] == 6 and client.status == "running"
    assert on_dask.equals(findings(call(store=tmp_path / "l", workers=0)))


@pytest.mark.slow
def test_a_sweep_that_loses_its_scheduler_says_how_to_resume(tmp_path, patient_dask):
    call = partial(sweep, CHANNELS, 10, shut_gate(tmp_path), store=tmp_path / "s")
    script = """
import time, distributed
places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": "."}
cluster = distributed.LocalCluster(
    n_workers=1, threads_per_worker=1, processes=False, protocol="tcp://", **places
)
print(cluster.scheduler_address, flush=True)
time.sleep(86_400)
"""
    settings = SILENT | {"stdout": subprocess.PIPE, "text": True, "cwd": tmp_path}
    settings["env"] = os.environ | {"TMPDIR": str(tmp_path)}
    with (
        subprocess.Popen([sys.executable, "-c", script], **settings) as cluster,
        ThreadPoolExecutor() as pool,
    ):
        try:
            running = pool.submit(call, scheduler=cluster.stdout.readline().strip())
            wait_for(lambda: stored(tmp_path / "s"), lambda: not running.done())
        finally:
            cluster.kill()
    error = running.exception()
    (tmp_path / "shut").unlink()
    assert isinstance(error, miso.InputError)
    assert re.search("lost its Dask scheduler.*same call or command resumes", str(error))
    before = miso.SweepResults(tmp_path / "s").dataframe()
    after = call(workers=0).dataframe()
    assert 0 < len(before) == len(after.merge(before)) < len(after) == 6


def test_labels_stay_text(tmp_path):
    labels = ["=1+1", "-3 dB", "@x", "007", "MARCH1", "TRUE", "réseau, $x^$", "_net", "plain"]
    results = sweep(CHANNELS, 0, dict.fromkeys(labels, "mf"), store=tmp_path / "s", workers=0)
    results.to_csv(tmp_path / "s.csv")
    with open(tmp_path / "s.csv", encoding="utf-8-sig") as stream:
        written = {row["method"] for row in csv.DictReader(stream)}
    assert written == {"'" + label for label in labels[:6]} | set(labels[6:])
    assert set(results.dataframe().method) == set(labels)
    assert len(results.plot(tmp_path / "s.png").axes[0].get_legend().texts) == len(labels)


def test_format_1_opens_and_resumes_and_a_newer_one_is_refused(tmp_path):
    path = shutil.copy(DATA / "sweep-1.db", tmp_path)
    table = miso.SweepResults(path).dataframe()
    assert table.value[table.method == "zf"].tolist() == pytest.approx(np.log2([2, 11, 5, 41]))
    channels = miso.read_channels([1, 2], "sample")
    assert sweep(channels, [0, 10], ["misobb", "zf"], store=path).dataframe().equals(table)
    sqlite3.connect(path).execute("PRAGMA user_version = 7").connection.close()
    with pytest.raises(miso.InputError, match="newer format 7"):
        miso.SweepResults(path)
