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
READER = "tests/test_translation.py -k not planted and not lost_row"
CHECKER = "certificate/misocheck"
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
        f"{CHECKER}/lagrangian.py",
        "weighs_only_constraints & (total < 0)",
        "total < 0",
        FORGERIES,
    ),
    Bug(
        "the checker ignores indefinite matrices",
        f"{CHECKER}/lagrangian.py",
        "np.maximum(shortfall, 0.0), power",
        "0.0, power",
        FORGERIES,
    ),
    Bug(
        "the checker tries one end of a bracket",
        f"{CHECKER}/lagrangian.py",
        "weight, ends).max(0)",
        "weight, ends).min(0)",
        FORGERIES,
    ),
    Bug(
        "the checker trusts the root box",
        f"{CHECKER}/bound.py",
        "holds = search.root +",
        "holds = 2 * search.root +",
        FORGERIES,
    ),
    Bug(
        "the checker takes any split",
        f"{CHECKER}/carriers.py",
        'need(inside, "a leaf lies outside',
        'need(True, "a leaf lies outside',
        FORGERIES,
    ),
    Bug(
        "the checker narrows its region too far",
        f"{CHECKER}/region.py",
        "affordable = slack *",
        "affordable = 0.5 * slack *",
        "tests/test_lemmas.py -k region",
    ),
    Bug(
        "the checker sizes a row before it folds the switches",
        f"{CHECKER}/solution.py",
        "exact[: problem.links] = False",
        "exact[:] = False",
        FORGERIES,
    ),
    Bug(
        "the reader loses the noise of an SINR",
        "reading/links/translation.py",
        "algebra.expanded(signal).times(1 / base.constant),",
        "algebra.expanded(signal),",
        READER,
    ),
    Bug(
        "the reader turns a ceiling into a looser row",
        "reading/links/translation.py",
        "total([Affine(most), level.times(most)",
        "total([Affine(1.1 * most), level.times(most)",
        READER,
    ),
    Bug(
        "the reader drops the bounds of a defined scalar",
        "reading/links/translation.py",
        "(way,) if way else (1, -1)",
        "()",
        READER,
    ),
    Bug(
        "the reader caps an efficiency's stand-in",
        "reading/links/translation.py",
        "return bool(self._numerators(link))",
        "return False",
        READER,
    ),
    Bug(
        "the reader forgets a short packet's dip",
        "reading/links/translation.py",
        "if receiver.floor > 0:  # the beam",
        "if False:  # the beam",
        "tests/test_answers.py -k dip",
    ),
    Bug(
        "the reader misweighs a dispersion",
        "reading/links/translation.py",
        "Term(ShortPacket, -c / weight,",
        "Term(ShortPacket, -1.05 * c / weight,",
        READER,
    ),
    Bug(
        "the reader drops a part of an eavesdropper's rate",
        "reading/links/shared.py",
        "if level.terms:\n",
        "if False:\n",
        READER,
    ),
    Bug(
        "the reader bounds decoded rates too tightly",
        "reading/links/shared.py",
        "found.receiver(signals, Affine(1.0, level.terms)",
        "found.receiver(signals, Affine(1.1, level.terms)",
        READER,
    ),
    Bug(
        "the reader lets decoded rates into equations",
        "reading/links/shared.py",
        "(falling | equated)",
        "falling",
        READER,
    ),
    Bug(
        "the reader shrinks a big M too far",
        "reading/links/big_m.py",
        "math.log2(2 * max(",
        "math.log2(0.1 * max(",
        READER,
    ),
    Bug(
        "the reader conjugates a channel",
        "reading/links/terms.py",
        "(sign[:, None] * rows)[rank_one]",
        "(sign[:, None] * rows.conj())[rank_one]",
        READER,
    ),
    Bug(
        "the reader loses the unit of a logarithm",
        "reading/algebra.py",
        "total([Affine(math.log(unit)), self",
        "total([Affine(0.0), self",
        READER,
    ),
    Bug(
        "the reader halves a convex fraction",
        "reading/lifting.py",
        ").times(sign)\n        return None",
        ").times(sign / 2)\n        return None",
        READER,
    ),
)


def failing_test(bug: Bug) -> str | None:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("pyomo_miso", "tests", "models"):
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
