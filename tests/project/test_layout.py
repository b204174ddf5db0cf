"""Who may import the tests and their helpers, and that the benchmarks' imports still exist."""

import ast
import pkgutil

import pytest

from tests.support import ROOT


def imports(folder):
    """Each dotted name that a file below the folder imports, with that file."""
    found = []
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found += [(alias.name, path) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                found += [(f"{node.module}.{alias.name}", path) for alias in node.names]
    assert found
    return found


def test_no_test_imports_from_another():
    assert [(name, path) for name, path in imports("tests") if ".test_" in f".{name}"] == []


@pytest.mark.parametrize("folder", ["benchmarks", "models", "scripts"])
def test_nothing_else_imports_from_the_tests(folder):
    assert [(name, path) for name, path in imports(folder) if name.startswith("tests")] == []


def test_the_benchmarks_import_only_what_the_package_has():
    """No test runs them, so a renamed module would break them unnoticed."""
    for name, _ in imports("benchmarks"):
        if name.startswith("pyomo_miso"):
            pkgutil.resolve_name(name)


def test_each_folder_of_tests_is_named_after_one_of_the_package():
    tests = ROOT / "tests"
    folders = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    strangers = {folder.name for folder in folders if not (ROOT / "pyomo_miso" / folder).is_dir()}
    assert strangers == {"project"}
