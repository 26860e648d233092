"""`reorderd` itself offers the names of docs/python-api.md."""

import ast
import importlib
import inspect
import re
import sys

import pytest

import reorderd
from tests.helpers import ROOT
from tests.kernel.host import run

PAGE = (ROOT / "docs/python-api.md").read_text()


def test_a_type_checker_sees_the_very_objects_that_a_program_gets():
    typed = {
        alias.name: getattr(importlib.import_module(node.module), alias.name)
        for node in ast.walk(ast.parse(inspect.getsource(reorderd)))
        if isinstance(node, ast.ImportFrom) and node.module.startswith("reorderd")
        for alias in node.names
    }
    assert typed == {name: getattr(reorderd, name) for name in reorderd.__all__}
    assert set(typed) <= set(dir(reorderd))


def test_the_page_has_every_name_and_its_longer_paths_give_the_same_objects():
    assert [name for name in reorderd.__all__ if f"`{name}" not in PAGE] == []
    rows = re.findall(r"(?m)^\| `(reorderd\.[\w.]+)` \|(.*)", PAGE)
    assert len(rows) >= 7
    for module, names in rows:
        for name in re.findall(r"\w+", names):
            assert getattr(importlib.import_module(module), name) is getattr(reorderd, name)


def test_an_unknown_name_is_an_error():
    with pytest.raises(AttributeError, match="make_plans"):
        _ = reorderd.make_plans


def test_importing_it_loads_nothing_else():
    script = "import sys, reorderd; print(*(m for m in sys.modules if m.startswith(('reorderd', 'numpy', 'yaml'))))"
    assert run(sys.executable, "-c", script).split() == ["reorderd"]
