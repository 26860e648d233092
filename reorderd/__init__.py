"""Reorder and index long iptables chains without changing what the firewall does.

The public names are imported when they are first used, so that a command loads only what it needs.
"""

__version__ = "0.4.0"

TYPE_CHECKING = False  # Importing typing would take a drop-in command longer than its work does.
if TYPE_CHECKING:
    from reorderd import errors as errors
    from reorderd.config import Config as Config
    from reorderd.config import load_config as load_config
    from reorderd.errors import InputError as InputError
    from reorderd.errors import ReorderdError as ReorderdError
    from reorderd.errors import UnsafeOrderError as UnsafeOrderError
    from reorderd.ordering import Delete as Delete
    from reorderd.ordering import DetList as DetList
    from reorderd.ordering import Insert as Insert
    from reorderd.ordering import Optimum as Optimum
    from reorderd.ordering import RandList as RandList
    from reorderd.ordering import StaticList as StaticList
    from reorderd.ordering import offline_optimum as offline_optimum
    from reorderd.packets.questions.answers import Difference as Difference
    from reorderd.packets.questions.answers import LintReport as LintReport
    from reorderd.packets.questions.answers import Trace as Trace
    from reorderd.packets.questions.diff import diff as diff
    from reorderd.packets.questions.lint import lint as lint
    from reorderd.packets.questions.trace import Probe as Probe
    from reorderd.packets.questions.trace import trace as trace
    from reorderd.planning.graph import dependency_graph as dependency_graph
    from reorderd.planning.plan import Plan as Plan
    from reorderd.planning.plan import make_plan as make_plan
    from reorderd.rules.dumps.savefile import SaveFile as SaveFile
    from reorderd.rules.programs.owners import context_of as context_of
    from reorderd.rules.reader import parse as parse
    from reorderd.rules.reader import read_file as read_file
    from reorderd.rules.verify import Violation as Violation
    from reorderd.rules.verify import check_tables as check_tables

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
    __all__ = sorted(["errors", *(name for names in _HOMES.values() for name in names)])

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
