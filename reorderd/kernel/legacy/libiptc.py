"""Editing a legacy table, through the libiptc bindings of python-iptables.

Its Rule objects are avoided: they are slow, they load extensions, and they rebuild a rule from parameters.
"""

import contextlib
import ctypes
import importlib
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

from reorderd.errors import KernelError
from reorderd.kernel.edits import Edit
from reorderd.kernel.legacy.blob import COPY_ATTEMPTS, UNLOCKED_WRITER, read_blob
from reorderd.kernel.legacy.change_detection import Watch
from reorderd.kernel.legacy.entries import Entries
from reorderd.rules.model import Family
from reorderd.rules.rewrite import Kept, NewGuard
from reorderd.text import encode


@cache
def load_library() -> Any:
    """Import python-iptables, which is slow, loads libxtables, and asks for the legacy kernel module."""
    try:
        with contextlib.suppress(ImportError), _without("distutils"):
            return importlib.import_module("iptc")
        return importlib.import_module("iptc")
    except Exception as error:
        raise KernelError(f"python-iptables cannot be loaded: {error}") from error


@contextlib.contextmanager
def _without(module: str) -> Iterator[None]:
    """Hide a module from imports. distutils would bring 12 MB of setuptools in, and only old versions need it."""
    modules: dict[str, Any] = sys.modules
    hidden = modules.setdefault(module, None) is None
    try:
        yield
    finally:
        if hidden:
            del modules[module]


class LegacyTable:
    """libiptc's private copy of a table. `entries` is what it held when it was taken."""

    def __init__(self, table: Any, entries: Entries) -> None:
        self._table, self.entries = table, entries
        self._library, self._handle = table._iptc, table._handle

    def create(self, chain: str) -> None:
        self._check(self._library.iptc_create_chain(encode(chain), self._handle))

    def edit(self, edit: Edit, bytes_of: Callable[[Kept | NewGuard], bytes]) -> None:
        name = encode(edit.chain)
        if edit.staying:
            for gone, old in enumerate(edit.leaving):
                self._check(self._library.iptc_delete_num_entry(name, old - gone, self._handle))
        else:
            self._check(self._library.iptc_flush_entries(name, self._handle))
        for position, entry in enumerate(edit.entries):
            if not edit.stays(entry):
                self._check(self._library.iptc_insert_entry(name, bytes_of(entry), position, self._handle))

    def remove(self, chains: Sequence[str]) -> None:
        """Delete the chains. All are emptied first, since they may lead to each other."""
        for step in (self._library.iptc_flush_entries, self._library.iptc_delete_chain):
            for chain in chains:
                self._check(step(encode(chain), self._handle))

    def commit(self) -> None:
        # libiptc zeroes a policy's counters in every commit, unless the policy is set.
        for name in map(encode, self.entries.blob.built_in.values()):
            counters = (ctypes.c_uint64 * 2)()
            policy = self._library.iptc_get_policy(name, counters, self._handle)
            self._check(self._library.iptc_set_policy(name, policy, counters, self._handle))
        self._check(self._library.iptc_commit(self._handle))

    def _check(self, result: int) -> None:
        if result != 1:
            raise KernelError(f"iptables-legacy's library refused the commit: {self._table.strerror()}")


@contextlib.contextmanager
def open_table(family: Family, name: str, watch: Watch) -> Iterator[LegacyTable]:
    """Copy a table, under the caller's xtables lock. Reads before and after show a writer that ignores the lock."""
    for _ in range(COPY_ATTEMPTS):
        before = read_blob(family, name)
        with contextlib.closing(_copy(family, name)) as table:
            if layout := watch.layout_of(before).recounted(read_blob(family, name)):
                yield LegacyTable(table, Entries(layout))
                return
    raise KernelError(f"the legacy {family} {name} table kept changing while it was copied. {UNLOCKED_WRITER}")


def _copy(family: Family, name: str) -> Any:
    iptc = load_library()
    try:
        table = (iptc.Table if family == "ipv4" else iptc.Table6)(name, autocommit=False)
        table.refresh()  # The library hands out one object per table, which may hold an older copy.
    except Exception as error:
        raise KernelError(f"python-iptables cannot open the {family} {name} table: {error}") from error
    return table
