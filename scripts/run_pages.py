"""Run the code of some pages of the manual, and write its outputs and figures into them.

A fenced block marked `output` holds what the block before it prints. A picture under figures/ is
replaced by the file of its name, if the page's code writes one. The tests run the pages likewise.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from pyomo_miso.cli.main import main

FIGURES = Path(__file__).resolve().parents[1] / "docs/figures"
BLOCK = re.compile(r"```(\w*)\n(.*?)```", re.S)


def with_outputs(page: str, names: dict[str, Any]) -> str:
    """Run a page's Python and pyomo-miso commands here, and return it with fresh outputs."""
    printed = io.StringIO()

    def run(block: re.Match[str]) -> str:
        nonlocal printed
        language, code = block.groups()
        if language == "output":
            return f"```output\n{printed.getvalue()}```"
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            if language == "python":
                exec(code, names)
            for line in re.findall(r"^pyomo-miso (.*)", code.replace("\\\n", " "), re.M):
                if main(shlex.split(line, comments=True)) != 0:
                    raise RuntimeError(f"This command has failed: pyomo-miso {line}")
        return block[0]

    return BLOCK.sub(run, page)


def figures_of(page: str) -> list[str]:
    """Return the file names of the pictures that a page shows."""
    return re.findall(r"figures/([\w.-]+\.png)\)", page)


if __name__ == "__main__":
    for path in [Path(word).resolve() for word in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            text = with_outputs(path.read_text(encoding="utf-8"), {})
            path.write_text(text, encoding="utf-8")
            for name in filter(lambda name: Path(name).exists(), figures_of(text)):
                shutil.copy(name, FIGURES)
