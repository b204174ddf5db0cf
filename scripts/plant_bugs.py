"""Plant each bug of planted_bugs.toml in a copy of the project, and name the test that catches it.

Arguments choose the bugs whose name or file contains one of them.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = "pyomo_miso", "tests", "benchmarks", "models", "docs", "scripts"


class Bug(NamedTuple):
    """An entry of planted_bugs.toml, which explains the fields."""

    name: str
    file: str
    old: str
    new: str
    tests: list[str]
    select: str = ""

    def planted(self) -> str:
        """The text of the file with this bug in it."""
        source = (ROOT / "pyomo_miso" / self.file).read_text(encoding="utf-8")
        if (count := source.count(self.old)) != 1:
            raise ValueError(
                f"{self.file} has {self.old!r} {count} times, and not once. "
                f"Update {self.name!r} in scripts/planted_bugs.toml."
            )
        return source.replace(self.old, self.new)


def read_bugs() -> list[Bug]:
    text = (ROOT / "scripts/planted_bugs.toml").read_text(encoding="utf-8")
    return [Bug(**entry) for entry in tomllib.loads(text)["bug"]]


def run_pytest(folder: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", *arguments]
    variables = os.environ | {"PYTHONPATH": folder}
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)


def failing_test(bug: Bug) -> str | None:
    """The first of the bug's tests that fails with the bug. It has to pass without it."""
    tests = *(f"tests/{file}" for file in bug.tests), "-k", bug.select
    with tempfile.TemporaryDirectory() as copy:
        for folder in FOLDERS:
            shutil.copytree(ROOT / folder, Path(copy, folder))
        shutil.copy(ROOT / "pyproject.toml", copy)
        source = Path(copy, "pyomo_miso", bug.file)
        source.write_text(bug.planted(), encoding="utf-8")
        planted = run_pytest(copy, *tests)
        if not planted.returncode:
            return None
        shutil.copy2(ROOT / "pyomo_miso" / bug.file, source)
        mended = run_pytest(copy, *tests, "--last-failed")
    failure = re.search(r"^FAILED (.+?)( - .*)?$", planted.stdout, re.MULTILINE)
    if mended.returncode or not failure:
        raise SystemExit(f"The tests of {bug.name!r} are broken:\n{planted.stdout}{mended.stdout}")
    return failure[1]


def main(words: list[str]) -> int:
    bugs = [b for b in read_bugs() if not words or any(w in b.name or w in b.file for w in words)]
    if not bugs:
        raise SystemExit(f"No bug has one of {words} in its name or file.")
    missed = 0
    for bug in bugs:
        test = failing_test(bug)
        missed += test is None
        print(f"{bug.name}: {f'caught by {test}' if test else 'MISSED'}", flush=True)
    return missed


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
