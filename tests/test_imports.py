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


def reached_from(*prefixes):
    reached, pending = set(), [module for module in MODULES if module.startswith(prefixes)]
    assert all(any(module.startswith(prefix) for module in pending) for prefix in prefixes)
    while pending:
        new = IMPORTS[pending.pop()] - reached
        reached |= new
        pending += new
    return reached


def test_nothing_that_plans_or_commits_uses_the_packet_model():
    """The model goes by what called chains hold now, which no commit may rely on."""
    users = {module for module in MODULES if package_of(module) not in ("", "packets", "cli")}
    assert {module for module in users if any(package_of(other) == "packets" for other in IMPORTS[module])} <= {
        "reorderd.service.reporting.dead_rules"
    }
    commits = ("service.firewall", "planning", "dropin", "cli.output", "cli.commands.apply", "cli.commands.restore")
    assert "packets" not in map(package_of, reached_from(*(f"reorderd.{name}" for name in commits)))


def test_the_check_imports_nothing_that_it_checks():
    reached = reached_from("reorderd.rules.check")
    assert "reorderd.rules.meaning.pairs" in reached
    assert {package_of(module) for module in reached} <= {"rules", "errors", "text"}


def test_a_package_imports_only_those_below_it():
    assert {path.parent.name for path in (ROOT / "reorderd").glob("*/__init__.py")} == set(LAYERS)
    rank = {module: LAYERS.index(package_of(module)) for module in MODULES if package_of(module) in LAYERS}
    upward = [(module, other) for module in rank for other in IMPORTS[module] if rank.get(other, 0) > rank[module]]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)
