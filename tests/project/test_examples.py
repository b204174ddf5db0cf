"""Every script in models/ and all Python and pyomo-miso commands in the docs run, as shown."""

import re
import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest
from run_pages import BLOCK, FIGURES, figures_of, with_outputs

import pyomo_miso as miso
from tests.support import ROOT

PAGES = [
    p
    for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in p.read_text(encoding="utf-8")
]


NUMBER = re.compile(r"\b[0-9a-f]{64}\b|-?\d+\.\d+(?:e-\d+)?|\d+e-\d+")


@pytest.mark.slow_except(every=6)
@pytest.mark.parametrize("script", sorted(ROOT.glob("models/*.py")), ids=lambda path: path.name)
def test_script(script):
    names = runpy.run_path(script, run_name="__main__")
    assert pyo.check_optimal_termination(names["results"])
    assert not miso.inspect(names["model"]).fallback


@pytest.mark.slow_except(
    "backends.md", "certificates.md", "extending.md", "modelling.md", "options.md"
)
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    if any("misopricing" in code for _, code in BLOCK.findall(text)):
        pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pyomo_miso.sweeps.executors.cores", lambda: 0)  # workers are slow to start
    names = {}
    fresh = with_outputs(text, names)
    if page.name != "labels.md":  # it checks its own statuses
        assert pyo.check_optimal_termination(names["results"])
    # Another machine may end elsewhere within the gap, and draw other last bits of a channel.
    assert NUMBER.sub("#", fresh).split() == NUMBER.sub("#", text).split()
    assert numbers(fresh) == pytest.approx(numbers(text), abs=0.03)
    for name in figures_of(text):
        assert (FIGURES / name).exists() and (Path(name).exists() or page.name == "pricing.md")


def numbers(text):
    return [float(word) for word in NUMBER.findall(text) if len(word) < 64]


def test_the_api_reference_has_every_public_name():
    listed = re.findall(
        r"^::: pyomo_miso\.(\w+)$", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M
    )
    assert sorted([*listed, "__version__"]) == sorted(miso.__all__)
