"""Every script in models/ and every Python block of the docs runs to a proven optimum."""

import re
import runpy
from pathlib import Path

import pyomo.environ as pyo
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [
    p for p in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if "```python" in p.read_text()
]


@pytest.mark.parametrize("script", sorted(ROOT.glob("models/*.py")), ids=lambda path: path.name)
def test_script(script):
    assert pyo.check_optimal_termination(runpy.run_path(script, run_name="__main__")["results"])


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page):
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)), names)
    assert pyo.check_optimal_termination(names["results"])
