"""Plant one bug at a time in a copy of the package, and show that the tests catch each."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Bug(NamedTuple):
    name: str
    file: str
    right: str
    wrong: str
    tests: str  # pytest's arguments


# A change in a file that numba compiles would cost a minute, so these boxes run on SCS.
LINKS = "tests/test_bounds.py -k each_kind and scs"
GENERAL = "tests/test_bounds.py -k general_form"
FORGERIES = "tests/test_forgeries.py -k not mutation"
CHECKER = "certificate/checker.py"
BUGS = (
    Bug(
        "link bounds 0.01 too low",
        "links/dual.py",
        "Proof(float(bound),",
        "Proof(float(bound) - 0.01,",
        LINKS,
    ),
    Bug(
        "a bracket at its lower end only",
        "links/brackets.py",
        "total += max(at_lower, at_upper)",
        "total += at_lower",
        LINKS,
    ),
    Bug(
        "link boxes reduced too far",
        "links/branching.py",
        "max(at_lower, at_upper) - excess",
        "max(at_lower, at_upper) - excess / 20",
        LINKS,
    ),
    Bug(
        "signal caps too low",
        "links/ranges.py",
        "cap=totals[problem.signals] +",
        "cap=0.5 * totals[problem.signals] +",
        LINKS,
    ),
    Bug(
        "interference ranges too short",
        "links/ranges.py",
        "upper=totals[: problem.levels],",
        "upper=0.02 * totals[: problem.levels],",
        "tests/test_bounds.py -k without_heuristics and clarabel",
    ),
    Bug(
        "general bounds 0.01 too low",
        "general/nodes.py",
        "out.bound[node] = bound\n",
        "out.bound[node] = bound - 0.01\n",
        GENERAL,
    ),
    Bug(
        "general boxes reduced too far",
        "general/nodes.py",
        "*slab)) <= cutoff:",
        "*slab)) <= cutoff + 0.3:",
        GENERAL,
    ),
    Bug(
        "general ranges lose their negative part",
        "general/ranges.py",
        "return low if low == low else",
        "return max(low, 0.0) if low == low else",
        "tests/test_verdicts.py",
    ),
    Bug(
        "the checker takes a negative total for an empty box",
        CHECKER,
        "np.where(aimless[which], np.where(total",
        "np.where(aimless[which] | (paid is not None) & (total < 0), np.where(total",
        FORGERIES,
    ),
    Bug(
        "the checker ignores indefinite matrices",
        CHECKER,
        " + charges(c, within, y))",
        " + 0 * charges(c, within, y))",
        FORGERIES,
    ),
    Bug(
        "the checker tries one end of a bracket",
        CHECKER,
        "brackets.max(0).sum(1) + scalar",
        "brackets.min(0).sum(1) + scalar",
        FORGERIES,
    ),
    Bug(
        "the checker trusts the root box",
        CHECKER,
        'c["upper"] >= np.append(',
        '2 * c["upper"] >= np.append(',
        FORGERIES,
    ),
    Bug(
        "the checker takes any split",
        CHECKER,
        'need(inside, "a leaf lies outside the box of its carrier split")\n            highest',
        "highest",
        FORGERIES,
    ),
)


def failing_test(bug: Bug) -> str | None:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("pyomo_miso", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        path = Path(folder, "pyomo_miso", bug.file)
        if bug.right not in (source := path.read_text()):
            raise SystemExit(f"{bug.file} no longer has {bug.right!r}; update this script.")
        path.write_text(source.replace(bug.right, bug.wrong, 1))
        file, _, selection = bug.tests.partition(" -k ")
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", file, "-k", selection]
        lines = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    return next((line.split()[1] for line in lines.splitlines() if line.startswith("FAILED")), None)


if __name__ == "__main__":
    missed = 0
    for bug in (bug for bug in BUGS if all(word in bug.name for word in sys.argv[1:])):
        test = failing_test(bug)
        missed += test is None
        print(f"{bug.name}: {f'caught by {test}' if test else 'MISSED'}", flush=True)
    raise SystemExit(missed)
