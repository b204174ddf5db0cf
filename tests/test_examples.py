"""Every script in models/ and all Python and pyomo-miso commands in the docs run."""

import re
import runpy
import shlex
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_miso as miso
from pyomo_miso.cli.main import main

ROOT = Path(__file__).parent.parent
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]


def blocks(page):
    return re.findall(r"```(\w*)\n(.*?)```", page.read_text(), re.S)


@pytest.mark.parametrize("script", sorted(ROOT.glob("models/*.py")), ids=lambda path: path.name)
def test_script(script):
    names = runpy.run_path(script, run_name="__main__")
    assert pyo.check_optimal_termination(names["results"])
    assert not miso.inspect(names["model"]).fallback


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, tmp_path, monkeypatch):
    if "misopricing" in "".join(code for _, code in blocks(page)):
        pytest.importorskip("cyipopt", reason="Ipopt is not installed; see docs/pricing.md")
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^pyomo-miso (.*)", code.replace("\\\n", " "), re.M):
            assert main(shlex.split(line, comments=True)) == 0, line
    assert pyo.check_optimal_termination(names["results"])
