import numpy as np
import pytest

import pyomo_miso as miso
from pyomo_miso.modeling.builders import model_of
from pyomo_miso.scenarios.scenario import Scenario
from pyomo_miso.sweeps.chunks import Chunks, Done, lost
from pyomo_miso.sweeps.tasks import Finding
from tests.support.reference import rayleigh, solve


def optima(*arguments, **keywords):
    return miso.optima(*arguments, progress=False, **keywords)


class Tensor:
    """What pyomo-miso uses of PyTorch's."""

    def __init__(self, array):
        self._array = array

    def detach(self):
        return self

    def cpu(self):
        return self._array


def test_labels_have_their_values_in_numpy_and_need_no_model(monkeypatch, tmp_path):
    H = rayleigh(0, 50, 4, 4)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pyomo_miso.sweeps.runner.solve_model", None)
    found = optima(Tensor(H), 10, noise=0.5, workers=0)
    amplitudes = H @ found.beamformers.swapaxes(1, 2)
    own, total = np.einsum("skk->sk", amplitudes), 0.5 + (abs(amplitudes) ** 2).sum(2)
    assert np.log2(total / (total - abs(own) ** 2)).sum(1) == pytest.approx(found.value, abs=1e-9)
    assert own == pytest.approx(abs(own), abs=1e-12)
    assert (abs(found.beamformers) ** 2).sum((1, 2)).max() <= 10 * (1 + 1e-9)
    assert (found.bound - found.value <= 1e-3).all() and set(found.status) == {"optimal"}
    assert ([miso.wmmse(h, 10, noise=0.5).value for h in H[:10]] <= found.bound[:10]).all()
    assert "50 optimal" in str(found) and not list(tmp_path.iterdir())


@pytest.mark.slow
def test_workers_give_the_very_same_arrays():
    H = rayleigh(1, 300, 3, 5)
    here, there = (optima(H, 10, workers=workers) for workers in (0, 2))
    assert all(np.array_equal(own, vars(there)[name]) for name, own in vars(here).items())


@pytest.mark.parametrize(
    ("axes", "shape", "keywords"),
    [
        ("sample,user,antenna", (2, 2), {"alpha": np.inf}),
        ("sample,user,antenna", (2, 2), {"min_rate": 0.3, "weights": [0, 1]}),
        ("sample,user,antenna", (2, 2), {"rate_splitting": True}),
        ("sample,user,carrier,antenna", (2, 2, 2), {"circuit_power": 3}),
        ("sample,transmitter,user,antenna", (2, 3, 2), {"serving": "all"}),
    ],
)
@pytest.mark.parametrize("backend", ["native", "scs"])
def test_any_keyword_of_the_builders(axes, shape, keywords, backend):
    H = rayleigh(2, 2, *shape)
    found = optima(H, 10, axes=axes, backend=backend, abs_gap=0.01, workers=0, **keywords)
    for n, own in enumerate(H):
        beams = [*found.beamformers[n], *([] if found.common is None else [found.common[n]])]
        model = model_of(
            Scenario.of_sample("ic" if "transmitter" in axes else "bc", own, 10, keywords)
        )
        score = miso.score(model, np.array(beams), backend="native")
        assert score.feasible and score.value == pytest.approx(found.value[n], abs=1e-5)
        assert score.best <= found.bound[n] <= found.value[n] + 0.01


def test_samples_that_are_not_optimal_are_marked_and_reported(caplog):
    H = rayleigh(3, 2, 3, 3) * np.array([1, 1e-3])[:, None, None]
    found = optima(H, 10, min_rate=0.1)
    assert list(found.status) == ["optimal", "infeasible"] and "'infeasible'" in caplog.text
    assert np.isnan(found.value[1]) and np.isnan(found.beamformers[1]).all()
    best = solve(miso.broadcast_channel(H[0], 100), backend="native").problem
    for limit, status in (({"node_limit": 3}, "unfinished"), ({"time_limit": 0}, "timeout")):
        early = optima(H[:1], 100, **limit)
        assert early.status[0] == status and f"'{status}'" in caplog.text
        assert early.value[0] <= best.upper_bound and best.lower_bound < early.bound[0] < np.inf


@pytest.mark.parametrize(
    ("shape", "keywords", "words"),
    [
        ((2, 2), {}, "Name its axes"),
        ((2, 2, 2, 2), {}, "Name its axes"),
        ((2, 2, 2), {"nosie": 1}, "cannot use nosie"),
        ((2, 2, 2), {"weights": [1, 2, 3]}, "weights has shape"),
        ((2, 2, 2), {"abs_gap": -1}, "abs_gap"),
        ((2, 2, 2), {"certificate": "a.npz"}, "certificates=True"),
        ((2, 2, 2), {"workers": -1}, "workers"),
    ],
)
def test_bad_input(shape, keywords, words):
    with pytest.raises(miso.InputError, match=words):
        optima(np.ones(shape), 10, **keywords)


def test_each_task_is_settled_once_though_chunks_end_early_or_crash():
    chunks, settled, longest = Chunks(iter(range(2000))), {}, 0
    while chunk := chunks.take():
        longest = max(longest, len(chunk))
        done = Done([Finding("optimal")] * min(len(chunk), 100), 1e-3)
        if 777 in chunk:
            done = lost(chunk, "failed", "it crashed")
        for task, finding in chunks.settle(chunk, done):
            assert task not in settled
            settled[task] = finding.status
    assert settled == dict.fromkeys(range(2000), "optimal") | {777: "failed"} and longest > 100
