"""A study knows a method again on any Python, and notices when it has changed."""

import ast
import linecache
import sqlite3
import subprocess
import sys
import types
import typing
import warnings
from contextlib import closing
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pyomo.version
import pytest

import pyomo_miso as miso
from pyomo_miso.sweeps.earlier_fingerprint import _format2_fingerprint, format3_fingerprint
from pyomo_miso.sweeps.fingerprint import PYTHON, digest_of, fingerprint
from pyomo_miso.sweeps.first_fingerprint import first_fingerprint

sweep = partial(miso.sweep, [[[1, 0.5j], [0.3, 1]]], 0, workers=0, progress=False)

METHODS = """
import dataclasses, enum, functools, typing
import pyomo_miso as miso

def scaled(H, share):
    return miso.matched_filter(H, share)

@dataclasses.dataclass(frozen=True)
class Settings:
    share: float = 0.11
    steps: list = dataclasses.field(default_factory=lambda: [0.12])

class Annotated:
    share: float = 0.13

class Pair(typing.NamedTuple):
    share: float = 0.5
    def half(self):
        return 0.14 * self.share

class Mode(enum.Enum):
    LOW = 0.15

def weakened(function):
    @functools.wraps(function)
    def wrapper(H, power):
        return function(H, 0.16 * power)
    return wrapper

def of_share(share):
    return lambda H, power: scaled(H, share)

def plain(H, power: float):
    return scaled(H, 0.17)

def importing(H, power):
    import own_table
    return scaled(H, own_table.share)

pair = Pair()
methods = {
    "plain": plain,
    "first": lambda H, p: scaled(H, 0.18), "second": lambda H, p: scaled(H, 0.19),
    "closure": of_share(0.21),
    "dataclass": lambda H, p: scaled(H, Settings().share * Settings().steps[0]),
    "annotated": lambda H, p: scaled(H, Annotated.share),
    "tuple": lambda H, p: scaled(H, pair.half()),
    "enum": lambda H, p: scaled(H, Mode.LOW.value),
    "decorated": weakened(scaled),
    "importing": importing,
}
model = lambda H, power: miso.broadcast_channel(H, 2 * power)
"""
PRESENT = {
    "plain": "c61f54b4eaf2ac89473ee9c8",
    "first": "29de51b0fe7113b5f60c9f50",
    "second": "8f74666f12a975ec0a2e364d",
    "closure": "3a783273301e5b2b9c770c7a",
    "dataclass": "1c7f995e5ee2531965fddf02",
    "annotated": "ce973108e92c90a28f936f09",
    "tuple": "6e2c12db0933ef7f1f357ca5",
    "enum": "b0260129b6556f1e50bf6ab7",
    "decorated": "307ce063dbf9551bfafb28ce",
    "importing": "c9cd7dfa8af7295419008803",
}
"""Studies hold these digests, so they must never change, on any Python."""
EARLIER = {
    "plain": "718a43c00ca9b955b33a3d72",
    "first": "1d9eb78d494f59fc4cf2a3f7",
    "second": "e895595c45bb87face266336",
    "closure": "db6d6ea0fde2716fa289b268",
    "dataclass": "5c988463bf6a04df6f420260",
    "annotated": "f074ecd5740c60c981a132ca",
    "tuple": "ec5906490a849178e1ea806b",
    "enum": "aa6a9bc617cdc0fd13027c43",
    "decorated": "ede7887e76663c8cf4e14774",
    "importing": "180eb4fc3123685be4fd9142+4befacbcc60e16f8acda02e3",
    "model": "37308c7becb87ceae8ccdbff",
}
"""The earlier releases stored these on Python 3.11."""
OF_FORMAT_2 = EARLIER | {
    "dataclass": "89d8386c1be63d8eb75905e7",
    "importing": "180eb4fc3123685be4fd9142",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Give a function that saves a text as a module's file, and runs it."""
    (tmp_path / "own_table.py").write_bytes(b"share = 0.5\n")
    monkeypatch.syspath_prepend(tmp_path)

    def load(text):
        module = types.ModuleType("own_methods")
        monkeypatch.setitem(sys.modules, module.__name__, module)
        module.__file__ = str(tmp_path / f"methods_{len(list(tmp_path.iterdir()))}.py")
        with open(module.__file__, "w") as file:
            file.write(text)
        exec(compile(text, module.__file__, "exec"), vars(module))
        return module

    yield load
    sys.modules.pop("own_table", None)


def digests(module):
    return {label: fingerprint(method) for label, method in module.methods.items()}


def change(path, *statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(*statement)


def test_digests_are_the_same_on_every_python(load):
    assert digests(load(METHODS)) == PRESENT
    assert digests(load("# a remark\n" + METHODS.replace("H, p:", "H,  p :"))) == PRESENT


@pytest.mark.parametrize(
    "old, new, label",
    [
        ("0.11", "0.3", "dataclass"),
        ("0.12", "0.3", "dataclass"),
        ("frozen=True", "frozen=False", "dataclass"),
        ("0.13", "0.3", "annotated"),
        ("0.14", "0.3", "tuple"),
        ("0.15", "0.3", "enum"),
        ("0.16", "0.3", "decorated"),
        ("0.17", "0.3", "plain"),
        ("0.18", "0.3", "first"),
        ("0.19", "0.3", "second"),
        ("0.21", "0.3", "closure"),
    ],
)
def test_an_edit_changes_the_digest_of_its_own_method_only(old, new, label, load):
    edited = digests(load(METHODS.replace(old, new)))
    assert [own for own in PRESENT if edited[own] != PRESENT[own]] == [label]


def test_an_edit_after_the_import_counts_for_nothing_until_it_runs(load):
    module = load(METHODS)
    with open(module.__file__, "w") as file:
        file.write("\n\n" + METHODS.replace("0.18", "0.3"))
    stale = digests(module)
    assert [own for own in PRESENT if stale[own] != PRESENT[own]] == ["first"]
    assert stale["first"] != digests(load(METHODS.replace("0.18", "0.3")))["first"]


def test_a_notebook_and_a_command_give_the_digest_of_a_file(load, monkeypatch):
    text = "import math\nf = lambda H, power: math.sqrt(power) * H\n"
    monkeypatch.setitem(linecache.cache, "<cell>", (len(text), None, [text], "<cell>"))
    notebook = {}
    for statement in ast.parse(text).body:
        exec(compile(ast.Module([statement], []), "<cell>", "exec"), notebook)
    show = "from pyomo_miso.sweeps.fingerprint import fingerprint; print(fingerprint(f))"
    printed = subprocess.check_output([sys.executable, "-c", text + show], text=True)
    assert fingerprint(load(text).f) == fingerprint(notebook["f"]) == printed.strip()


def test_a_study_takes_each_kind_of_method_and_resumes(load, tmp_path):
    def run():
        module = load(METHODS)
        return sweep(module.methods, model=module.model, store=tmp_path / "s").dataframe()

    before = run()
    assert set(before.status) == {"feasible"} and run().equals(before)


@pytest.mark.parametrize("stored", [EARLIER, OF_FORMAT_2])
def test_the_digests_of_earlier_releases_stay_valid(stored, load, tmp_path, caplog):
    module, path = load(METHODS), tmp_path / "s"
    labels = module.methods if PYTHON == "3.11" else ["plain", "decorated"]  # without bytecode
    methods = {label: module.methods[label] for label in labels}
    model = module.model if PYTHON == "3.11" else None
    run = partial(sweep, model=model, rescale=["plain"], store=path)
    before = run(methods).dataframe()
    for label in labels:
        source = stored[label] + " rescaled" * (label == "plain")
        change(path, "UPDATE solves SET source = ? WHERE method = ?", (source, label))
    if model:
        query = "UPDATE sweep SET inputs = replace(inputs, ?, ?)"
        change(path, query, (fingerprint(model), EARLIER["model"]))
    edited = load(METHODS.replace("0.17", "0.3")).plain
    after = run(methods | {"plain": edited}).dataframe()
    assert set(after.merge(before).method) == set(labels) - {"plain"}
    assert caplog.text.count("has changed") == 1


def test_code_without_a_source_says_why_it_cannot_move_to_another_python(tmp_path, caplog):
    method = eval("lambda H, power: 0.1 * H.conj()")
    model = eval("lambda H, power: miso.broadcast_channel(H, power)")
    run = partial(sweep, {"own": method}, model=model, store=tmp_path / "s")
    assert run().dataframe().equals(run().dataframe()) and not caplog.text
    assert fingerprint(method) != fingerprint(eval("lambda H, power: 0.2 * H.conj()"))
    versions = f"Python {PYTHON}", "Python 3.9"
    change(tmp_path / "s", "UPDATE solves SET source = replace(source, ?, ?)", versions)
    run()
    assert "may have changed" in caplog.text and "stored on Python 3.9" in caplog.text
    change(tmp_path / "s", "UPDATE sweep SET inputs = replace(inputs, ?, ?)", versions)
    with pytest.raises(miso.InputError, match="model function was stored on Python 3.9"):
        run()


def test_reading_a_source_repeats_no_warning_and_leaves_the_filters(load):
    with pytest.warns(SyntaxWarning):
        method = load("f = lambda H, power: H if power is 1 else -H\n").f
    with warnings.catch_warnings(action="error"):
        filters = list(warnings.filters)
        assert "Python" not in fingerprint(method) and warnings.filters == filters


OWN_OBJECTS = """
import numpy as np
import pyomo.environ as pyo
import pyomo_miso as miso

H = [[1, 0.5j], [0.25, 1]]
beams = pyo.ConcreteModel()
beams.w = miso.Beamformer(antennas=2)

def naming(thing):
    def method(H, power):
        return thing and miso.matched_filter(H, power)
    return method

methods = {
    "drawn": naming(miso.rayleigh_channels(2, 2, 2)),
    "read": naming(miso.read_channels([H], "sample,user,antenna")),
    "builder": naming([miso.broadcast_channel(H, 1)]),
    "beams": naming([beams]),
}
"""
OF_CHANNELS = {
    first_fingerprint: ("88a1b93a759720433850711a", "f3a20472004d96cf164a6bda"),
    _format2_fingerprint: ("b6c543453fbe3fbba5269b0b", "b2c394fd5ae1435fda1b7d30"),
    format3_fingerprint: ("2dd4fa22d3b8c12f55e33910", "d932a46593d5d92971971107"),
    fingerprint: ("e940b7241adfe7cbd30ee251", "50d7bb3ae549ef400ef88f11"),
}
OF_MODELS = {
    format3_fingerprint: ("6b304c337a52692d5ac5900a", "6f27ea6c0e1334c4841bc1ae"),
    fingerprint: ("bc63e7a5178bf36678bfff24", "189bddb57c7c0a96fcbce791"),
}
"""These hold Pyomo's own state too, which is that of its version 6.11."""


@pytest.mark.parametrize("digest", OF_CHANNELS)
def test_a_function_that_names_our_objects_keeps_its_stored_digest(digest, load):
    drawn, read, *models = map(digest, load(OWN_OBJECTS).methods.values())
    assert (drawn, read) == OF_CHANNELS[digest]
    if digest in OF_MODELS and pyomo.version.version_info[:2] == (6, 11):
        assert tuple(models) == OF_MODELS[digest]


def test_a_model_counts_with_its_data_and_not_with_the_solves_of_others(load):
    module = load(OWN_OBJECTS)
    before = digests(module)
    pyo.SolverFactory("misobb").solve(miso.broadcast_channel([[1.0]], 1))
    assert digests(module) == before
    edited = digests(load(OWN_OBJECTS.replace("0.25", "0.3").replace("2, 2, 2", "2, 2, 2, seed=1")))
    assert [label for label in before if edited[label] == before[label]] == ["beams"]


@pytest.mark.parametrize(
    "text",
    [
        "@functools.wraps(miso.zero_forcing)\ndef f(H, power): return 0.5 * H",
        "class F:\n def g(self, a): 0\n __call__ = functools.partialmethod(g, a=0.5)\nf = F()",
        "class F:\n @functools.cache\n def __call__(self, H, p): return 0.5\nf = F()",
        "class F:\n __call__ = staticmethod(functools.partial(miso.wmmse, noise=0.5))\nf = F()",
    ],
)
def test_an_edit_behind_a_wrapper_of_the_standard_library_is_noticed(text, load):
    text = f"import functools, pyomo_miso as miso\n{text}\n"
    first, again, edited = (load(own).f for own in (text, text, text.replace("0.5", "0.6")))
    assert fingerprint(first) == fingerprint(again) != fingerprint(edited)


def test_a_bare_union_has_one_digest_on_every_python():
    assert fingerprint(typing.Union) == digest_of(iter(["Union", "None"]))


def test_a_precoding_has_the_digests_that_it_had_before_it_gained_phases():
    held = miso.Precoding(np.eye(2), np.ones(2), 2.0)
    assert first_fingerprint(held) == "2c5d23bfb0144008a2f2d80a"
    assert _format2_fingerprint(held) == "ed65aa4072738de80335cb83"


@pytest.mark.parametrize("powers", [None, np.array([10.0])])
def test_beamformers_have_the_digests_that_they_had_before_they_could_hold_labels(powers):
    held = miso.Beamformers(np.ones((1, 2, 2)), "sample,user,antenna")
    held._powers_db = powers
    assert first_fingerprint(held) == "cae43e768f8b13b868e75b45"
    assert _format2_fingerprint(held) == "bc692179651ad7df2470c1bd"
