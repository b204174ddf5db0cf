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
LINKS = "tests/forms/test_bounds.py -k each_kind and scs"
GENERAL = "tests/forms/test_bounds.py -k general_form"
FORGERIES = "tests/certificate/test_forgeries.py -k not mutation"
READER = "tests/reading/test_translation.py tests/reading/test_rewritings.py"
READER += " -k not planted and not lost_row"
DIRECT = "tests/forms/links/test_direct.py -k not judged"
POWERS = "tests/forms/links/test_log_powers.py -k box"
BINARIES = "tests/forms/links/test_binaries.py -k schedule or forced"
MATRICES = "tests/forms/semidefinite/test_large_matrices.py -k not too_large"
DESIGNED = "tests/forms/designed/test_designed_boxes.py -k box"
DESIGNS = "tests/forms/designed/test_designed.py -k not radar and not ends_by_itself"
OWN_NUMBERS = "tests/certificate/test_own_numbers.py -k not follow"
CHECKER = "certificate/misocheck"
BUGS = (
    Bug(
        "link bounds 0.01 too low",
        "forms/links/engine/dual.py",
        "Proof(float(bound),",
        "Proof(float(bound) - 0.01,",
        LINKS,
    ),
    Bug(
        "a bracket at its lower end only",
        "forms/links/engine/brackets.py",
        "total += max(at_lower, at_upper)",
        "total += at_lower",
        LINKS,
    ),
    Bug(
        "link boxes reduced too far",
        "forms/links/engine/branching.py",
        "max(at_lower, at_upper) - excess",
        "max(at_lower, at_upper) - 0.05 * excess",
        LINKS,
    ),
    Bug(
        "signal caps too low",
        "forms/links/engine/ranges.py",
        "cap=totals[problem.signals] +",
        "cap=0.5 * totals[problem.signals] +",
        LINKS,
    ),
    Bug(
        "interference ranges too short",
        "forms/links/engine/ranges.py",
        "upper=totals[: problem.levels],",
        "upper=0.02 * totals[: problem.levels],",
        "tests/forms/test_bounds.py -k without_heuristics and clarabel",
    ),
    Bug(
        "general bounds 0.01 too low",
        "forms/general/engine/nodes.py",
        "out.bound[node] = bound\n",
        "out.bound[node] = bound - 0.01\n",
        GENERAL,
    ),
    Bug(
        "general boxes reduced too far",
        "forms/general/engine/nodes.py",
        "*slab)) <= cutoff:",
        "*slab)) <= cutoff + 0.3:",
        GENERAL,
    ),
    Bug(
        "general ranges lose their negative part",
        "forms/general/engine/ranges.py",
        "return low if low == low else",
        "return max(low, 0.0) if low == low else",
        "tests/solving/test_verdicts.py",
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
        "tests/certificate/test_lemmas.py -k region",
    ),
    Bug(
        "the checker sizes a row before it folds the switches",
        f"{CHECKER}/solution.py",
        "exact[: problem.links] = False",
        "exact[:] = False",
        FORGERIES,
    ),
    Bug(
        "a time share's bracket counts too little",
        "forms/links/engine/brackets.py",
        "brackets.earned[brackets.share[k]] += max(at_lower, at_upper)",
        "brackets.earned[brackets.share[k]] += 0.9 * max(at_lower, at_upper)",
        "tests/forms/test_bounds.py -k time_shares",
    ),
    Bug(
        "a table's maximiser stops early",
        "functions/table.py",
        "if a[SLOPE, middle] > price:",
        "if a[SLOPE, middle] > 3 * price:",
        LINKS,
    ),
    Bug(
        "the checker forgets what a time share earns",
        "certificate/misocheck/lagrangian.py",
        "add_up([earned[:, share], brackets[:, level]])",
        "earned[:, share]",
        FORGERIES,
    ),
    Bug(
        "the checker takes a table of any shape",
        "certificate/misocheck/tables.py",
        "need(in_shape,",
        "need(True,",
        FORGERIES,
    ),
    Bug(
        "the reader loses the noise of an SINR",
        "reading/sinr.py",
        "expanded(signal) / noise",
        "expanded(signal)",
        READER,
    ),
    Bug(
        "the reader turns a ceiling into a looser row",
        "reading/rewritings/sinr_limits.py",
        "+ 1) * most -",
        "+ 1) * 1.1 * most -",
        READER,
    ),
    Bug(
        "the reader drops the bounds of a defined scalar",
        "reading/rewritings/definitions.py",
        "editor.add_row(value - lower,",
        "editor.add_row(value - lower + 9,",
        READER,
    ),
    Bug(
        "the reader forgets a short packet's dip",
        "reading/rewritings/short_packets.py",
        "if floor > 0 >= least:",
        "if False:",
        "tests/reading/test_rewritings.py -k Dip",
    ),
    Bug(
        "the reader misweighs a dispersion",
        "reading/rewritings/short_packets.py",
        "backoff = -affine",
        "backoff = -1.05 * affine",
        READER,
    ),
    Bug(
        "the reader drops a part of an eavesdropper's rate",
        "reading/rewritings/eavesdroppers.py",
        "if interference.count:",
        "if False:",
        READER,
    ),
    Bug(
        "the reader bounds decoded rates too tightly",
        "reading/rewritings/decoding.py",
        "Ratio(signals, base)",
        "Ratio(signals, base + 0.1)",
        READER,
    ),
    Bug(
        "the reader shrinks a big M too far",
        "forms/links/reading/big_m.py",
        "math.log2(2 * max(",
        "math.log2(0.1 * max(",
        READER,
    ),
    Bug(
        "the reader conjugates a channel",
        "reading/factoring.py",
        "sign[one], rows[one],",
        "sign[one], rows[one].conj(),",
        READER,
    ),
    Bug(
        "the reader loses the unit of a logarithm",
        "reading/algebra.py",
        "(a / unit,)) + math.log(unit)",
        "(a / unit,))",
        READER,
    ),
    Bug(
        "the reader halves a convex fraction",
        "reading/rewritings/slack_matrices.py",
        "name)[1:]) * sign",
        "name)[1:]) * sign / 2",
        READER,
    ),
    Bug(
        "the reader lets a table cut under its function",
        "reading/tables/sampling.py",
        "** 2 / 8 *",
        "** 2 / 8e3 *",
        "tests/reading/test_tables.py",
    ),
    Bug(
        "the reader drops the falls of a function",
        "reading/rewritings/tables.py",
        "heights[0] - falls[-1] +",
        "heights[0] - 1.1 * falls[-1] +",
        READER,
    ),
    Bug(
        "the reader marks a numerator for its denominator",
        "reading/rewritings/marks.py",
        " and same(base, above)",
        "",
        READER,
    ),
    Bug(
        "the reader shrinks a time share",
        "reading/rewritings/shares.py",
        "editor.add_row(scaled - scalar,",
        "editor.add_row(scaled * 0.98 - scalar,",
        READER,
    ),
    Bug(
        "the reader lowers a slot's energy limit",
        "reading/rewritings/energies.py",
        "share * linear.constant",
        "share * linear.constant * 0.98",
        READER,
    ),
    Bug(
        "the reader lowers a fronthaul's capacity",
        "reading/rewritings/cleared.py",
        "math.exp(most_log)",
        "math.exp(0.98 * most_log)",
        READER,
    ),
    Bug(
        "the reader splits a logarithm wrongly",
        "reading/rewritings/logarithms.py",
        "(x + c, 1.0)",
        "(x + 0.98 * c, 1.0)",
        READER,
    ),
    Bug(
        "the reader lets a switched term through",
        "reading/rewritings/products.py",
        "(on * upper - product,",
        "(on * upper + 0.1 - product,",
        READER,
    ),
    Bug(
        "the reader loses a part of a product",
        "reading/rewritings/products.py",
        "factor=2 * width",
        "factor=1.98 * width",
        READER,
    ),
    Bug(
        "the reader inverts a power wrongly",
        "reading/rewritings/inverses.py",
        "inverse - symbol.args[0]",
        "inverse - symbol.args[0] * 1.02",
        READER,
    ),
    Bug(
        "the reader keeps a beam with a negative signal on",
        "reading/rewritings/signed.py",
        "* (value >= 0)",
        "* 1",
        READER,
    ),
    Bug(
        "the reader adds amplitudes without their weights",
        "reading/rewritings/amplitudes.py",
        "np.array([coefficients]",
        "np.array([np.square(coefficients)]",
        READER,
    ),
    Bug(
        "the direct route forgets what it has discarded",
        "forms/links/engine/native/series.py",
        "float(tree.heap.discarded[0]), value)",
        "value)",
        DIRECT,
    ),
    Bug(
        "the direct route shrinks the root box",
        "forms/links/engine/native/series.py",
        "self.boxes.upper[root] = upper",
        "self.boxes.upper[root] = upper / 1e3",
        DIRECT,
    ),
    Bug(
        "the direct route keeps the example's gains",
        "forms/links/engine/native/refill.py",
        "problem.weight[self._trace_terms] * self._trace_signs",
        "scale[self._is_trace]",
        DIRECT,
    ),
    Bug(
        "log powers count a silent link as nothing",
        "forms/links/engine/powers/relaxation.py",
        "        total += peak\n        size += abs(peak)",
        "        total += peak * (slope > 0)\n        size += abs(peak)",
        POWERS,
    ),
    Bug(
        "log powers cut too far",
        "forms/links/engine/powers/branching.py",
        "max(at_lower, at_upper) - excess",
        "max(at_lower, at_upper) - excess / 30",
        POWERS,
    ),
    Bug(
        "log powers switch a link on too soon",
        "forms/links/engine/powers/branching.py",
        "rate - excess / weight)",
        "rate - excess / weight / 30)",
        POWERS,
    ),
    Bug(
        "the checker takes a bracket in log powers at one end",
        f"{CHECKER}/log_powers.py",
        "bracket(np.maximum(box.top, TINY))",
        "bracket(box.floor)",
        POWERS,
    ),
    Bug(
        "the checker overrates the harm in a schedule",
        f"{CHECKER}/schedules.py",
        "- dot(weight * chord, leak)",
        "- 2 * dot(weight * chord, leak)",
        BINARIES,
    ),
    Bug(
        "schedules overrate the harm",
        "forms/links/engine/powers/schedules.py",
        "_RateBounds(best_rate, loss /",
        "_RateBounds(best_rate, 2 * loss /",
        BINARIES,
    ),
    Bug(
        "a row on binaries is broken too soon",
        "forms/links/engine/binaries.py",
        "slack < 0",
        "slack < 0.5",
        BINARIES,
    ),
    Bug(
        "the reader shrinks a function on its wrong side",
        "reading/rewritings/isotropy.py",
        " or not _are_on_their_convex_side(program, functions)",
        "",
        MATRICES,
    ),
    Bug(
        "the reader shrinks an inverse wrongly",
        "reading/rewritings/isotropy.py",
        "rest * others**2",
        "rest * others * (others + 1)",
        MATRICES,
    ),
    Bug(
        "the semidefinite bound overrates an inverse",
        "forms/semidefinite/engine/dual.py",
        "-2 * np.sqrt(weight",
        "-2.001 * np.sqrt(weight",
        MATRICES,
    ),
    Bug(
        "the semidefinite bound trusts its matrices",
        "forms/semidefinite/engine/dual.py",
        "[-1] + error > 0",
        "[-1] + error > 1e9",
        MATRICES,
    ),
    Bug(
        "a designed root without the interference",
        "forms/designed/engine/brackets.py",
        "own[:, None] ** 2 * self.needed - (self.needed[:, 0] * others)[:, None]",
        "own[:, None] ** 2 * self.needed",
        DESIGNED,
    ),
    Bug(
        "a designed term under its chords",
        "forms/designed/engine/brackets.py",
        "    return heights\n",
        "    return heights - 0.01\n",
        DESIGNED,
    ),
    Bug(
        "a designed arc taken for its middle",
        "forms/designed/engine/brackets.py",
        " / np.cos(np.pi * width)",
        "",
        DESIGNED,
    ),
    Bug(
        "a designed surface by its second eigenvalue",
        "forms/designed/engine/surface.py",
        "total * spectrum[:, -1]",
        "total * spectrum[:, -2]",
        DESIGNED,
    ),
    Bug(
        "a designed surface on too short an arc",
        "forms/designed/engine/surface.py",
        "(self.upper - self.lower) / 2))",
        "(self.upper - self.lower) / 4))",
        DESIGNED,
    ),
    Bug(
        "a designed selection without its free switches",
        "forms/designed/engine/selection.py",
        "return smooth, base + (profits.clip(0) * self.free).sum(1)",
        "return smooth, base",
        DESIGNED,
    ),
    Bug(
        "designed switches fixed too soon",
        "forms/designed/engine/selection.py",
        "ceiling[:, None] - abs(profits) <",
        "ceiling[:, None] - 30 * abs(profits) <",
        DESIGNED,
    ),
    Bug(
        "designed targets shrunk too far",
        "forms/designed/engine/branching.py",
        "<= excess[:, None, None]",
        "<= 0.02 * excess[:, None, None]",
        DESIGNED,
    ),
    Bug(
        "a designed lift that counts interference twice",
        "forms/designed/engine/multicast.py",
        "-1.0, self.brackets.needed[:, :1])",
        "-1.0, 2 * self.brackets.needed[:, :1])",
        DESIGNED,
    ),
    Bug(
        "a designed first phase fixed beside a direct path",
        "forms/designed/engine/surface.py",
        "top[0] *= self.paths[0].any()",
        "top[0] = 0",
        DESIGNS,
    ),
    Bug(
        "a designed reading that takes a null for a switch",
        "forms/designed/reading/switches.py",
        " and on_one_antenna.all()",
        "",
        DESIGNS,
    ),
    Bug(
        "a designed reading that ignores a conjugate",
        "forms/designed/form.py",
        "-1.0 if True in conjugated else 1.0",
        "1.0",
        DESIGNS,
    ),
    Bug(
        "the designed checker ignores an arc's far side",
        "certificate/misocheck/designed/roots.py",
        "(first < opposite) & (opposite < last)",
        "opposite < 0",
        DESIGNED,
    ),
    Bug(
        "the designed checker takes any row of weights",
        "certificate/misocheck/designed/roots.py",
        "(square >= 0) & (a >= 0)",
        "square == square",
        DESIGNED,
    ),
    Bug(
        "the designed checker takes all phases for real",
        "certificate/misocheck/designed/norms.py",
        "problem.levels == 2",
        "problem.levels >= 2",
        DESIGNED,
    ),
    Bug(
        "the designed checker forces switches too soon",
        "certificate/misocheck/designed/norms.py",
        "abs(entries) > slack[:, row]",
        "abs(entries) + 1 > slack[:, row]",
        DESIGNED,
    ),
    Bug(
        "the designed checker halves a lifted ceiling",
        "certificate/misocheck/designed/lifts.py",
        "along**2 / np.maximum(values, TINY)).sum((1, 2)) * (1 + error) + 1 / HUGE",
        "along**2 / abs(values)).sum((1, 2)) / 2",
        DESIGNED,
    ),
    Bug(
        "the checker trusts the comparison",
        f"{CHECKER}/against.py",
        "if not _identical(problem, stored):",
        "if False:",
        OWN_NUMBERS,
    ),
    Bug(
        "the designed checker trusts the comparison",
        f"{CHECKER}/against.py",
        "if not _identical(problem, certificate.problem):",
        "if False:",
        OWN_NUMBERS,
    ),
    Bug(
        "a pairing may leave a link out",
        f"{CHECKER}/pairing.py",
        "need_order(links[links != NO_PARTNER], np.flatnonzero(~idle_links(given)))",
        "pass",
        OWN_NUMBERS,
    ),
)


def failing_test(bug: Bug) -> str | None:
    with tempfile.TemporaryDirectory() as folder:
        for name in ("pyomo_miso", "tests", "models", "docs", "scripts"):
            shutil.copytree(ROOT / name, Path(folder, name))
        path = Path(folder, "pyomo_miso", bug.file)
        if bug.right not in (source := path.read_text()):
            raise SystemExit(f"{bug.file} no longer has {bug.right!r}; update this script.")
        path.write_text(source.replace(bug.right, bug.wrong, 1))
        files, _, selection = bug.tests.partition(" -k ")
        command = [
            sys.executable,
            "-m",
            "pytest",
            "-xq",
            "--tb=no",
            *files.split(),
            "-k",
            selection,
        ]
        lines = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    return next((line.split()[1] for line in lines.splitlines() if line.startswith("FAILED")), None)


if __name__ == "__main__":
    missed = 0
    for bug in (bug for bug in BUGS if all(word in bug.name for word in sys.argv[1:])):
        test = failing_test(bug)
        missed += test is None
        print(f"{bug.name}: {f'caught by {test}' if test else 'MISSED'}", flush=True)
    raise SystemExit(missed)
