"""The check is independent of what it checks, and imports run one way."""

import ast
from graphlib import TopologicalSorter

from tests.helpers import ROOT

LAYERS = ["rules", "ordering", "indexing", "planning", "kernel", "packets", "service", "dropin", "demo", "cli"]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "reorderd").rglob("*.py")
}


def imported_by(module):
    """Also within functions, and for type checking."""
    found = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys() - {"reorderd"}


IMPORTS = {module: imported_by(module) for module in MODULES}


def package_of(module):
    return [*module.split("."), ""][1]


def test_the_check_imports_nothing_that_it_checks():
    reached, pending = set(), [module for module in MODULES if module.startswith("reorderd.rules.check")]
    while pending:
        new = IMPORTS[pending.pop()] - reached
        reached |= new
        pending += new
    assert "reorderd.rules.meaning.pairs" in reached
    assert {package_of(module) for module in reached} <= {"rules", "errors", "text"}


def test_a_package_imports_only_those_below_it():
    assert {path.parent.name for path in (ROOT / "reorderd").glob("*/__init__.py")} == set(LAYERS)
    rank = {module: LAYERS.index(package_of(module)) for module in MODULES if package_of(module) in LAYERS}
    upward = [(module, other) for module in rank for other in IMPORTS[module] if rank.get(other, 0) > rank[module]]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)
