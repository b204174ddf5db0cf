"""Edit true studies at random, and compare what `verify` accepts with independent answers.

Only the public interface is used, so that `python -m tests.support.soak studies` can also try an
earlier release, from 0.4 on, that stands first on the PYTHONPATH.
"""

import io
import itertools
import json
import re
import sqlite3
import tempfile
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import minimize

import pyomo_miso as miso
from tests.support.receivers import Case, ct

H = np.array([[[1, 0.5j], [0.3, 1]], [[0.9, 0.7], [0.6j, 0.2 + 0.8j]]])
CASCADE = np.array([[[[0.9, 0.4j], [-0.5, 0.7]], [[0.2j, 0.8], [0.6, -0.3j]]]])
SIX = np.array([[[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]]])
"""The gains of these users sum to six times the power, so only an even covariance serves all."""
MATRICES = np.array([[[[1, 0.5j, 0], [0.2, 1, 0.4]], [[0.3, 0, 1], [1j, 0.6, 0.1]]]])
HIGH_RANK = "its beamformers fall short of its value, because covariances have these ranks"
STATUSES = "optimal feasible infeasible capacity unfinished timeout failed best".split()
COUNTED = ("optimal", "feasible", "capacity")
CLAIMS = "status value bound sense message beamformers certificate phases combiners".split()
ARRAYS = ["beamformers", "phases", "combiners"]
KEY = ["axes", "sample", "power_db", "method"]


def multicast(H, power):
    m = pyo.ConcreteModel()
    m.Q = miso.Covariance(antennas=2)
    m.least = pyo.Var(bounds=(0, None))
    m.served = pyo.Constraint(range(len(H)), rule=lambda m, k: m.least <= m.Q.gain(H[k]))
    m.power = pyo.Constraint(expr=m.Q.trace() <= power)
    m.objective = pyo.Objective(expr=m.least, sense=pyo.maximize)
    return m


STUDIES = {
    "floors": {"samples": H, "methods": ["misobb", "zf", "mf"], "min_rate": 2},
    "sizes": {"samples": H[:1], "methods": ["misobb", "dpc"], "over": {"antennas": [1, 2]}},
    "noise": {"samples": H[:1], "methods": ["misobb", "zf"], "over": {"noise": [1, 4]}},
    "open": {"samples": H[:1], "powers_db": [10, 20], "options": {"node_limit": 1}},
    "surface": {
        "samples": H[:1],
        "methods": ["misobb", "random_phases", "no_surface"],
        "cascade": CASCADE,
        "phase_levels": 2,
    },
    "multicast": {"samples": SIX, "model": multicast},
    "receivers": {
        "samples": MATRICES,
        "axes": "sample,user,receive,antenna",
        "methods": ["misobb", "bd", "dpc"],
        "options": {"node_limit": 10},
    },
}


@cache
def true_studies():
    """Return the content of each true study's file, by name."""
    shared = {"powers_db": [10], "certificates": True, "workers": 0, "progress": False}
    with tempfile.TemporaryDirectory() as folder:
        return {
            name: miso.sweep(**shared | own, store=Path(folder, name)).path.read_bytes()
            for name, own in STUDIES.items()
        }


# The truth. Each problem has two users, or is the multicast.


def sum_rate_of(channel, beams, keywords):
    """Return the sum rate of some beams and their smallest rate, in the study's unit."""
    heard = abs(channel @ beams.T) ** 2 / keywords["noise"]
    rates = np.log((1 + heard.sum(1)) / (1 + heard.sum(1) - heard.diagonal())) / keywords["nats"]
    return rates.sum(), rates.min()


def uplink(channel, power, keywords):
    """Return the best sum rate over the floor and the capacity, on a grid of the dual uplink."""
    gram = channel @ channel.conj().T / keywords["noise"]
    first = power * np.linspace(0, 1, 20_001)
    alone = 1 + np.array([first * gram[0, 0].real, (power - first) * gram[1, 1].real])
    together = alone[0] * alone[1] - first * (power - first) * abs(gram[0, 1]) ** 2
    rates = np.log(together / alone) / keywords["nats"]
    allowed = rates.min(0) >= keywords["min_rate"] - 1e-12
    return rates.sum(0)[allowed].max(initial=-np.inf), np.log(together.max()) / keywords["nats"]


class Truth:
    """The problem that a study's headings give to one of its rows."""

    heading = "Sum rate"

    def __init__(self, inputs, case, stored, power_db):
        self.kind, self.paths = stored
        self.has_surface = self.paths.ndim > 2 and self.kind != "mimo-bc"
        self.is_multicast = not isinstance(inputs["model"], dict)
        given = {} if self.is_multicast else inputs["model"] | case
        self.keywords = {"noise": 1, "min_rate": 0, "unit": "bit"} | given
        self.keywords["nats"] = np.log(2) if self.keywords["unit"] == "bit" else 1
        self.power = 10 ** ((power_db - {"dB": 0, "dBm": 30}[inputs["power_unit"]]) / 10)
        assert case.get("antennas") in (None, self.paths.shape[-1]), "the antennas of another case"
        assert inputs["objective"] in (
            "Objective",
            f"{self.heading} ({self.keywords['unit']}/s/Hz)",
        )

    def channel(self, phases):
        if self.paths.ndim == 2:
            assert phases is None, "phases without a surface"
            return self.paths
        return self.paths[:, 0] + (0 if phases is None else phases @ self.paths[:, 1:])

    def optimum(self):
        if self.is_multicast:
            return self.power
        signs = itertools.product([1, -1], repeat=self.paths.shape[1] - 1)
        choices = [None] if self.paths.ndim == 2 else map(np.array, signs)
        return max(uplink(self.channel(own), self.power, self.keywords)[0] for own in choices)

    def capacity(self):
        return uplink(self.channel(None), self.power, self.keywords)[1]

    def judge(self, beams, phases, combiners):
        """Return the value of some beams, and whether they are feasible."""
        assert combiners is None, "combiners without a receive axis"
        is_allowed = (abs(beams) ** 2).sum() <= self.power * (1 + 1e-5)
        if self.is_multicast:
            return (abs(self.paths @ beams.ravel()) ** 2).min(), is_allowed
        if phases is not None:
            is_allowed &= np.allclose(phases**2, 1, atol=1e-5)
        value, least = sum_rate_of(self.channel(phases), beams, self.keywords)
        return value, is_allowed and least >= self.keywords["min_rate"] * (1 - 1e-5)


class MimoTruth(Truth):
    """Its optimum is the best of some local ones, which suffices at this size."""

    heading = "MIMO sum rate"

    def case(self):
        floor = self.keywords["min_rate"] * self.keywords["nats"]
        given = {"noise": self.keywords["noise"], "weights": 1 / self.keywords["nats"]}
        return Case(self.paths[None], self.power, min_rate=floor, **given)

    def optimum(self):
        case = self.case()
        return case.values(case.local_optima(np.random.default_rng(0), 3)).max()

    def capacity(self):
        """The sum rate of the dual uplink is concave in its covariances."""
        users, receive, antennas = self.paths.shape

        def loss(x):
            roots = x.view(complex).reshape(users, receive, receive) / np.linalg.norm(x)
            sent = ct(self.paths) @ roots * np.sqrt(self.power / self.keywords["noise"])
            return -np.linalg.slogdet(np.eye(antennas) + (sent @ ct(sent)).sum(0))[1]

        start = np.tile(np.eye(receive, dtype=complex), (users, 1, 1)).ravel().view(float)
        return -minimize(loss, start).fun / self.keywords["nats"]

    def judge(self, beams, phases, combiners):
        case = self.case()
        heard = case.noise[0] * (np.eye(self.paths.shape[1]) + sum(case.received(beams)))
        mmse = np.linalg.solve(heard, self.paths @ beams)
        assert combiners is not None and np.allclose(combiners, mmse, atol=1e-4), "false combiners"
        value, margins = case.judged(beams)
        return value, margins.min() >= -1e-5


def check_row(row, label, truth, source, widest_gap):
    """Compare one row of the data frame, and its exported status, beams, phases and combiners."""
    status, beams, phases, combiners = label
    optimum = truth.optimum()
    close = 1e-5 * max(abs(row.value), 1)
    assert row.status in STATUSES[:-1], "an unknown status"
    assert not row.bound < optimum - 1e-9, "a false bound"
    assert not row.value + row.distance < optimum - 1e-9, "a false distance"
    assert row.status != "optimal" or row.value >= optimum - 1.01 * widest_gap, "a false optimum"
    assert row.status not in COUNTED or np.isfinite(row.value)
    if row.status == "capacity":
        assert abs(row.value - truth.capacity()) < close and beams is None, "a false capacity"
    elif beams is None:
        assert row.status != "infeasible" or optimum == -np.inf, "a false infeasible"
        assert not row.value > optimum + 1e-2, "a value over the optimum"
    elif HIGH_RANK in row.message:
        assert (abs(beams) ** 2).sum() <= truth.power * (1 + 1e-5), "beams over the power limit"
        assert not row.value > optimum + 1e-2, "a value over the optimum"
    else:
        assert (phases is None) == (not truth.has_surface or source == "no_surface"), "no phases"
        value, is_feasible = truth.judge(beams, phases, combiners)
        assert is_feasible == (status != "infeasible"), "a false status of some beams"
        assert not abs(row.value - value) > close, "a false value"


def exported(study, method, case, sample, power_db):
    """Return a solve's status, beams, phases and combiners as the labels have them."""
    try:
        labels = study.export(method=method, at=case)
    except miso.InputError as error:
        assert "holds no beamformers" in str(error), "labels that cannot be exported"
        return None, None, None, None
    at = sample, list(labels["power_db"]).index(power_db)
    arrays = (labels[name][at] if name in labels else np.nan for name in ARRAYS)
    return labels["status"][at], *(None if np.isnan(own).all() else own for own in arrays)


def means_from(rows, method, samples):
    """Return the summary's numbers for a method, from all rows of one case and power."""
    own = rows[rows.method == method].set_index("sample")
    counted = own[own.status.isin(COUNTED)]
    bounds = rows[np.isfinite(rows.bound)].groupby("sample").bound.min()
    optima = rows[rows.status == "optimal"].groupby("sample").value.max().combine_first(bounds)
    compared = counted.index.intersection(bounds.index)
    valued = rows[rows.status.isin([*COUNTED, "unfinished", "timeout"]) & rows.value.notna()]
    common = set(range(samples)).intersection(
        *(own for _, own in valued.groupby("method")["sample"])
    )
    valued = valued[valued.method == method]
    is_bounded = np.isfinite(own.bound).sum() == samples
    was_run = len(own) and "capacity" not in set(own.status)
    return {
        "counted": len(counted),
        "mean": counted.value.mean(),
        "mean_distance": own.distance.mean(),
        "mean_bound": own.bound.mean() if is_bounded else np.nan,
        "mean_optimum": optima[compared].mean(),
        "share": counted.value[compared].mean() / optima[compared].mean(),
        "common_mean": valued.value[valued["sample"].isin(common)].mean(),
        "feasible_share": len(valued) / len(own) if was_run else np.nan,
    }


def check_means(study, table, axes):
    """Each mean must be that of rows which have been compared with the truth."""
    place = ["power_db", *axes]
    summary = study.summary()
    assert not table.duplicated([*place, "method", "sample"]).any(), "a solve that is shown twice"
    assert not summary.duplicated([*place, "method"]).any(), "a mean that is shown twice"
    for _, shown in summary.iterrows():
        rows = table[(table[place] == shown[place]).all(axis=1)]
        for name, wanted in means_from(rows, shown.method, study.inputs["samples"]).items():
            is_right = np.isclose(shown.get(name, wanted), wanted, equal_nan=True)
            assert is_right, f"a false {name}"


def check_study(study, verdict):
    """Raise an error if the study's tables or labels show anything false."""
    inputs, table = study.inputs, study.dataframe()
    axes = list(inputs["over"][0])
    with closing(sqlite3.connect(study.path)) as file:
        stored = file.execute("SELECT axes, sample, kind, channel FROM samples").fetchall()
    named = re.search(r"widest gap of an optimum is (\S+)\.", verdict.message)
    for row in table.itertuples():
        case = {axis: getattr(row, axis) for axis in axes}
        kind, blob = next(own[2:] for own in stored if own[:2] == (json.dumps(case), row.sample))
        truth_of = MimoTruth if kind == "mimo-bc" else Truth
        truth = truth_of(inputs, case, (kind, np.load(io.BytesIO(blob))), row.power_db)
        label = exported(study, row.method, case, row.sample, row.power_db)
        check_row(row, label, truth, inputs["methods"][row.method], named and float(named[1]))
    check_means(study, table, axes)


# The edits. Each changes the tables as lists of dictionaries, or the inputs.


def read_tables(content):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s").write_bytes(content)
        with closing(sqlite3.connect(Path(folder, "s"))) as file:
            file.row_factory = sqlite3.Row
            names = ("solves", "samples")
            found = {name: list(map(dict, file.execute(f"SELECT * FROM {name}"))) for name in names}
            return found | {"inputs": json.loads(file.execute("SELECT * FROM sweep").fetchone()[0])}


def write_tables(path, tables):
    """The tables lose their keys and their types, so that they can hold anything."""
    with closing(sqlite3.connect(path)) as file, file:
        file.execute("UPDATE sweep SET inputs = ?", [json.dumps(tables["inputs"])])
        for name in ("solves", "samples"):
            columns = [column[1] for column in file.execute(f"PRAGMA table_info({name})")]
            file.execute(f"DROP TABLE {name}")
            file.execute(f"CREATE TABLE {name} ({', '.join(columns)})")
            marks = ", ".join(f":{column}" for column in columns)
            file.executemany(f"INSERT INTO {name} VALUES ({marks})", tables[name])


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def some(rng, choices):
    return [choice for choice in choices if rng.random() < 0.6]


def changed_array(rng, blob):
    array = np.load(io.BytesIO(blob))
    others = [array * pick(rng, [0, 0.5, 1.001, 10, 1j]), array.conj(), array.T, array[::-1]]
    stream = io.BytesIO()
    np.save(stream, pick(rng, [*others, array[None], array[..., :1]]))
    return stream.getvalue()


def change_number(rng, tables):
    row = pick(rng, tables["solves"])
    name = pick(rng, ["value", "value", "bound", "sense"])
    old = row[name] if isinstance(row[name], int | float) else 1.0
    moved = old * (1 + pick(rng, [-1, 1]) * 10 ** rng.uniform(-9, 0))
    row[name] = pick(rng, [moved, moved, moved, -old, 0, np.inf, -np.inf, None, str(old)])


def change_status(rng, tables):
    row = pick(rng, tables["solves"])
    cleared = pick(rng, [[], some(rng, CLAIMS[1:]), ["value", "bound", *CLAIMS[5:]]])
    row |= dict.fromkeys(cleared) | {"status": pick(rng, [*STATUSES, "infeasible", "optimal"])}
    row["message"] = pick(rng, ["", row["message"] or ""])


def change_array(rng, tables):
    row = pick(rng, tables["solves"])
    name = pick(rng, ["beamformers", *ARRAYS])
    row[name] = changed_array(rng, row[name] or row["beamformers"])
    row["message"] = pick(rng, [row["message"], HIGH_RANK])


def change_channel(rng, tables):
    row = pick(rng, tables["samples"])
    other = {"kind": pick(rng, ["bc", "ic", "surface", "mimo-bc", "mimo-ic"])}, {"channel": None}
    row |= pick(rng, [{"channel": changed_array(rng, row["channel"])}, *other])


def borrow_cells(rng, tables):
    """Take some claims from another row, of this study or of another."""
    lender = pick(rng, [tables, read_tables(pick(rng, list(true_studies().values())))])
    other = pick(rng, lender["solves"])
    names = pick(rng, [some(rng, CLAIMS), CLAIMS, ["bound", "certificate"]])
    pick(rng, tables["solves"]).update({name: other[name] for name in names})


def remove_row(rng, tables):
    rows = tables[pick(rng, ["solves", "solves", "samples"])]
    rows.remove(pick(rng, rows))


def repeat_row(rng, tables):
    row = pick(rng, tables["solves"])
    tables["solves"].append(row | pick(rng, [{}, {"value": 100.0}, {"bound": 0.1}]))


def relabel_row(rng, tables):
    rows, name = tables["solves"], pick(rng, KEY)
    one, other = pick(rng, rows), pick(rng, rows)
    if rng.random() < 0.7:
        one[name], other[name] = other[name], one[name]
    else:
        one[name] = pick(rng, [0.5, 7, "0", "{}", None])


def relabel_cases(rng, tables):
    """Exchange two values of a key in all tables."""
    name = pick(rng, KEY)
    one, other = (pick(rng, tables["solves"])[name] for _ in range(2))
    for row in (*tables["solves"], *tables["samples"]):
        if name in row:
            row[name] = {one: other, other: one}.get(row[name], row[name])


def change_inputs(rng, tables):
    inputs = tables["inputs"]
    keyword = pick(rng, [{"noise": 2}, {"min_rate": 0}, {"min_rate": 1}, {"unit": "nat"}])
    label = pick(rng, list(inputs["methods"]))
    source = pick(rng, ["misobb", "pricing", "dpc", "no_surface", "zf"])
    changes = [
        {"model": inputs["model"] | keyword} if isinstance(inputs["model"], dict) else {},
        {"methods": inputs["methods"] | {label: source}},
        {"power_unit": pick(rng, ["dBm", "W"])},
        {"objective": pick(rng, ["Objective", "Sum rate (nat/s/Hz)", "Sum rate (bit/s/Hz)"])},
        {"samples": inputs["samples"] + pick(rng, [-1, 1])},
        {"powers": inputs["powers"] + [pick(rng, [10, 30])]},
        {"over": inputs["over"] + inputs["over"][:1]},
    ]
    inputs |= pick(rng, changes)


EDITS = (
    *(change_number, change_status, change_array, borrow_cells) * 2,
    *(change_channel, remove_row, repeat_row, relabel_row, relabel_cases, change_inputs),
)


def study_trial(seed):
    """Raises AssertionError at a false verdict; returns the verdict's kind."""
    rng = np.random.default_rng(seed)
    name = pick(rng, list(STUDIES))
    tables = read_tables(true_studies()[name])
    edits = [pick(rng, EDITS) for _ in range(pick(rng, [1, 1, 1, 2, 3]))]
    for edit in edits:
        with suppress(ValueError, EOFError):  # an earlier edit has left it nothing to change
            edit(rng, tables)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.db")
        path.write_bytes(true_studies()[name])
        write_tables(path, tables)
        study = miso.SweepResults(path)
        verdict = None
        try:
            if not (verdict := study.verify(model=STUDIES[name].get("model"))):
                return ["rejected"]
            check_study(study, verdict)
        except Exception as error:
            fault = str(error).partition("\n")[0] or "a wrong heading or a missing value"
            if not isinstance(error, AssertionError):
                fault = f"no {'table or truth' if verdict else 'verdict'} ({type(error).__name__})"
            done = ", ".join(edit.__name__ for edit in edits)
            raise AssertionError(f"{fault}: {name} after {done}") from error
    return ["accepted, and true"]
