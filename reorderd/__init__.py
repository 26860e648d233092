"""Reorder and index long iptables chains without changing what the firewall does.

The public names are imported when they are first used, so that a command loads only what it needs.
"""

__version__ = "0.4.0"

TYPE_CHECKING = False  # Importing typing would take a drop-in command longer than its work does.
if TYPE_CHECKING:
    from reorderd import errors
    from reorderd.config import Config, load_config
    from reorderd.errors import InputError, ReorderdError, UnsafeOrderError
    from reorderd.ordering import Delete, DetList, Insert, Optimum, RandList, StaticList, offline_optimum
    from reorderd.packets.questions.answers import Difference, LintReport, Trace
    from reorderd.packets.questions.diff import diff
    from reorderd.packets.questions.lint import lint
    from reorderd.packets.questions.trace import Probe, trace
    from reorderd.planning.graph import dependency_graph
    from reorderd.planning.plan import Plan, make_plan
    from reorderd.rules.dumps.savefile import SaveFile
    from reorderd.rules.programs.owners import context_of
    from reorderd.rules.reader import parse, read_file
    from reorderd.rules.verify import Violation, check_tables

__all__ = [
    "Config",
    "Delete",
    "DetList",
    "Difference",
    "InputError",
    "Insert",
    "LintReport",
    "Optimum",
    "Plan",
    "Probe",
    "RandList",
    "ReorderdError",
    "SaveFile",
    "StaticList",
    "Trace",
    "UnsafeOrderError",
    "Violation",
    "check_tables",
    "context_of",
    "dependency_graph",
    "diff",
    "errors",
    "lint",
    "load_config",
    "make_plan",
    "offline_optimum",
    "parse",
    "read_file",
    "trace",
]

_HOMES = {
    "config": ("Config", "load_config"),
    "errors": ("InputError", "ReorderdError", "UnsafeOrderError"),
    "ordering": ("Delete", "DetList", "Insert", "Optimum", "RandList", "StaticList", "offline_optimum"),
    "packets.questions.answers": ("Difference", "LintReport", "Trace"),
    "packets.questions.diff": ("diff",),
    "packets.questions.lint": ("lint",),
    "packets.questions.trace": ("Probe", "trace"),
    "planning.graph": ("dependency_graph",),
    "planning.plan": ("Plan", "make_plan"),
    "rules.dumps.savefile": ("SaveFile",),
    "rules.programs.owners": ("context_of",),
    "rules.reader": ("parse", "read_file"),
    "rules.verify": ("Violation", "check_tables"),
}

if not TYPE_CHECKING:  # A type checker that saw __getattr__ would accept any misspelt name.

    def __getattr__(name: str) -> object:
        import importlib

        if name == "errors":
            return importlib.import_module("reorderd.errors")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"reorderd.{home}"), name)
        raise AttributeError(f"module 'reorderd' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
