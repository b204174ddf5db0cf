import csv
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from scipy import stats

import pyomo_miso as miso

CHANNELS = miso.rayleigh_channels(6, 2, 2)
sweep = partial(miso.sweep, progress=False)


def findings(results):
    return results.dataframe().drop(columns="seconds")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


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


def test_a_function_that_returns_a_minimising_model(tmp_path):
    def model(sample, power):
        m = miso.broadcast_channel([[1.0 + sample]], power)
        m.utility.expr, m.utility.sense = -m.rate[0], pyo.minimize
        return m

    methods = {"misobb": "misobb", "half": lambda sample, power: (power / 2) ** 0.5}
    table = sweep(2, 10, methods, model=model, store=tmp_path / "s", workers=1).dataframe()
    assert table.value.tolist() == pytest.approx(-np.log2([6, 11, 21, 41]))
    assert table.distance[0] == pytest.approx(np.log2(11 / 6), abs=1e-3)


def test_faults_are_recorded_and_stop_nothing(tmp_path):
    def moody(sample, power):
        print("this must not reach the pipe")
        if sample == 1:
            raise RuntimeError("no luck")
        if sample == 2:
            os._exit(7)
        time.sleep(1000 * (sample == 3))
        return 2.0 if sample == 4 else 1.0

    def model(sample, power):
        return miso.broadcast_channel([[1]], power)

    results = sweep(6, 0, moody, model=model, store=tmp_path / "s", time_limit=0.5, workers=2)
    table = results.dataframe()
    assert list(table.status) == "feasible failed failed timeout infeasible feasible".split()
    assert "no luck" in table.message[1] and "code 7" in table.message[2]
    assert results.summary()["mean"][0] == 1
    assert "leaves out 2 failed, 1 infeasible, 1 timeout" in str(results)
    assert "4 of 6 left out" in results.plot().axes[0].get_legend().texts[0].get_text()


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
        time.sleep(3 * (tmp_path / "0").exists())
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

    monkeypatch.setattr("pyomo_miso.sweeps.worker.GRACE", 2.5 - 2 * 60)  # a task may take 2.5 s
    methods = {"hoard": SlowToLoadAgain()}
    results = sweep(3, 0, methods, model=model, store=tmp_path / "s", time_limit=60, workers=1)
    assert list(results.dataframe().status) == ["feasible"] * 3
    assert (tmp_path / "0").read_text() != (tmp_path / "1").read_text()
    assert "must not reach" not in capfd.readouterr().out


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


def test_a_killed_sweep_resumes_and_loses_nothing(tmp_path):
    line = "-m pyomo_miso sweep --rayleigh 40 --users 2 --antennas 2 --power-db 10 20 --out"
    command, path = [sys.executable, *line.split(), tmp_path / "s"], tmp_path / "s"
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as first:
        wait_for(lambda: stored(path) >= 5)
        children = psutil.Process(first.pid).children()
        first.kill()
    before = miso.SweepResults(path).dataframe()
    assert children and 5 <= len(before) < 80
    assert "not run" in str(miso.SweepResults(path))
    wait_for(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))
    subprocess.run(command, check=True, capture_output=True)
    after = miso.SweepResults(path)
    assert len(after.dataframe().merge(before)) == len(before)  # with the same seconds: not rerun
    whole = sweep(miso.rayleigh_channels(40, 2, 2), [10, 20], store=tmp_path / "w", workers=0)
    assert findings(after).equals(findings(whole))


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


def test_dask_gives_the_same_results_though_a_worker_is_lost(tmp_path):
    call = partial(sweep, miso.rayleigh_channels(30, 2, 2), [10, 20], ["misobb", "zf"])
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    settings |= {"dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(call, store=tmp_path / "d", scheduler=cluster.scheduler_address)
        wait_for(lambda: running.done() or stored(tmp_path / "d") >= 10)
        psutil.Process(min(client.run(os.getpid).values())).kill()
        assert stored(tmp_path / "d") < 120
        on_dask = findings(running.result(200))
        small = sweep(CHANNELS, 0, "mf", store=tmp_path / "c", scheduler=client)
        assert small.summary().counted[0] == 6 and client.status == "running"
    assert on_dask.equals(findings(call(store=tmp_path / "l", workers=0)))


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
    path = shutil.copy(Path(__file__).parent / "data/sweep-1.db", tmp_path)
    table = miso.SweepResults(path).dataframe()
    assert table.value[table.method == "zf"].tolist() == pytest.approx(np.log2([2, 11, 5, 41]))
    channels = miso.read_channels([1, 2], "sample")
    assert sweep(channels, [0, 10], ["misobb", "zf"], store=path).dataframe().equals(table)
    sqlite3.connect(path).execute("PRAGMA user_version = 5").connection.close()
    with pytest.raises(miso.InputError, match="newer format 5"):
        miso.SweepResults(path)
