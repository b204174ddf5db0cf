"""Each entry of scripts/planted_bugs.toml still fits the source and the tests that it names."""

import re

import pytest
from plant_bugs import Bug, read_bugs

from tests.support import ROOT

BUGS = read_bugs()
each_bug = pytest.mark.parametrize("bug", BUGS, ids=lambda bug: bug.name)


@each_bug
def test_it_changes_one_place_and_still_compiles(bug):
    assert bug.new != bug.old
    compile(bug.planted(), bug.file, "exec")


@each_bug
def test_its_tests_exist(bug):
    """A word of the selection is part of a test's name, or of a string that names a case."""
    source = "".join((ROOT / "tests" / file).read_text(encoding="utf-8") for file in bug.tests)
    names = " ".join(re.findall(r'def test_\w+|"[^"\n]*"', source))
    assert "def test_" in names
    for word in set(re.findall(r"\w+", bug.select)) - {"and", "or", "not"}:
        assert word in names


def test_no_two_have_the_same_name():
    assert len({bug.name for bug in BUGS}) == len(BUGS)


@pytest.mark.parametrize("old", ["a text that is not there", "class "])
def test_a_text_that_is_missing_or_repeated_is_refused(old):
    with pytest.raises(ValueError, match="times, and not once"):
        Bug("stale", "errors.py", old, "", []).planted()
