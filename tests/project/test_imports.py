"""The rules of docs/architecture.md on who imports whom. Lazy imports count too."""

import ast
import re

from tests.support import ROOT

PACKAGE = ROOT / "pyomo_miso"
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or path.stem in ("errors", "version")
}
TABLE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("\n## ")[2]
LAYERS = ["errors", "version", *re.findall(r"^\| `(\w+)` \|", TABLE, re.M)]
FORMS = [f"forms.{path.parent.name}" for path in PACKAGE.glob("forms/*/__init__.py")]


def imported_by(path):
    """The modules of the package without its name, and "pyomo". Relative imports are left out."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        for top, _, rest in (name.partition(".") for name in names):
            if top == "pyomo":
                yield top
            elif top == "pyomo_miso":
                yield rest if rest in SOURCES else rest.rpartition(".")[0]


IMPORTS = {module: set(imported_by(path)) for module, path in SOURCES.items()}
EDGES = [(module, other) for module in IMPORTS for other in IMPORTS[module] if other != "pyomo"]


def is_in(module, *packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def layer(module):
    return LAYERS.index(module.partition(".")[0])


def reached_from(module):
    reached, waiting = set(), [module]
    while waiting:
        further = IMPORTS.get(waiting.pop(), set()) - reached
        reached |= further
        waiting += further
    return reached


def test_the_manual_lists_every_package():
    assert sorted(LAYERS) == sorted({module.partition(".")[0] for module in SOURCES})


def test_no_import_runs_upward():
    assert [(module, other) for module, other in EDGES if layer(other) > layer(module)] == []


def test_the_engines_import_nothing_of_pyomo():
    low = LAYERS[: LAYERS.index("baselines") + 1]
    free = [*low, *(f"{form}.engine" for form in FORMS), "forms.links.direct", "pricing"]
    checked = [module for module in SOURCES if is_in(module, *free)]
    assert "forms.links.engine.solver" in checked and "pyomo" in reached_from("forms.links.form")
    assert [module for module in checked if "pyomo" in reached_from(module)] == []


def test_the_checker_imports_nothing_of_the_project():
    assert [edge for edge in EDGES if is_in(edge[0], "certificate")] == []


def test_only_the_route_knows_the_forms():
    """Each of the others is tied to one form; docs/architecture.md says why."""
    allowed = {
        "solving.route": FORMS,
        "pricing": ["forms.general.engine"],
        "plugin.misopricing": ["forms.general"],
        "sweeps.runner": ["forms.links.direct"],
        "cli.compile": [f"{form}.engine" for form in FORMS],
    } | {form: [form] for form in FORMS}
    assert len(FORMS) >= 4
    for module, other in EDGES:
        if is_in(other, *FORMS):
            assert any(is_in(module, own) and is_in(other, *allowed[own]) for own in allowed), (
                f"{module} imports {other}"
            )


def test_nothing_outside_a_form_asks_which_form_it_has():
    asks = re.compile(r"isinstance\([^)]*\wReading\b")
    askers = [name for name, path in SOURCES.items() if asks.search(path.read_text("utf-8"))]
    assert [name for name in askers if not is_in(name, *FORMS)] == []
