"""Committing a rewrite to a legacy table: one replacement of the table, under the xtables lock."""

import ctypes
import struct
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from reorderd.errors import ReadBackError
from reorderd.kernel.edits import STEPS_PER_RULE, Edit, edits_of, guarded_chains, new_guards, relied_on
from reorderd.kernel.legacy.guards import guard_bytes
from reorderd.kernel.legacy.libiptc import LegacyTable
from reorderd.kernel.locks import xtables_lock
from reorderd.rules.meaning.extensions import MATCHES, TARGETS, State
from reorderd.rules.model import Chain, Family, Rule, Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite
from reorderd.text import encode

_SIZE = struct.Struct("H")
_OFFSETS = struct.Struct("4xHH")  # Behind the addresses: nfcache, then where the target and the next entry start.


class _EditableTable(LegacyTable):
    def __init__(self, family: Family, name: str) -> None:
        super().__init__(family, name)
        self._as_read: dict[bytes, list[tuple[bytes, bytes, int]]] = {}

    def _entries(self, chain: bytes) -> Iterator[tuple[bytes, bytes, int]]:
        if chain not in self._as_read:
            self._as_read[chain] = list(super()._entries(chain))
        return iter(self._as_read[chain])

    def target_of(self, rule: Rule) -> str:
        return self.extension_names(rule.raw)[-1]

    def copy_of(self, rule: Kept) -> bytes:
        """The entry as `chains` read it, with its counters."""
        head, body, _ = self._as_read[encode(rule.chain)][rule.position]
        return head + body

    def new_entry(self, raw: bytes) -> bytes:
        addresses, body = raw[: self._address_bytes], raw[self._address_bytes :]
        target = 0
        while (end := target + _SIZE.unpack_from(body, target)[0]) < len(body):
            target = end
        offsets = _OFFSETS.pack(self._entry_bytes + target, self._entry_bytes + end)
        return (addresses + offsets).ljust(self._entry_bytes, b"\0") + body

    def create(self, chain: str) -> None:
        self._check(self._library.iptc_create_chain(encode(chain), self._handle))

    def edit(self, edit: Edit, guards: Mapping[NewGuard, bytes]) -> None:
        name = encode(edit.chain)
        if edit.staying:
            for gone, old in enumerate(edit.leaving):
                self._check(self._library.iptc_delete_num_entry(name, old - gone, self._handle))
        else:
            self._check(self._library.iptc_flush_entries(name, self._handle))
        for position, entry in enumerate(edit.entries):
            if not edit.stays(entry):
                data = self.copy_of(entry) if isinstance(entry, Kept) else self.new_entry(guards[entry])
                self._check(self._library.iptc_insert_entry(name, data, position, self._handle))

    def keep_policy_counters(self, chain: str) -> None:
        """libiptc zeroes them in every commit, unless the policy is set."""
        name, counters = encode(chain), (ctypes.c_uint64 * 2)()
        policy = self._library.iptc_get_policy(name, counters, self._handle)
        self._check(self._library.iptc_set_policy(name, policy, counters, self._handle))

    def remove(self, chains: Sequence[str]) -> None:
        """All are emptied first, since they may lead to each other."""
        for step in (self._library.iptc_flush_entries, self._library.iptc_delete_chain):
            for chain in chains:
                self._check(step(encode(chain), self._handle))


def commit_rewrite(planned: Table, rewrite: Rewrite, lock_timeout: float) -> bool:
    """Returns False, with nothing changed, if the table has changed in a way that matters since `planned`."""
    edits = [edit.refilled() if _is_slow(edit) else edit for edit in edits_of(planned, rewrite)]
    guards = {guard: guard_bytes(guard, planned.family) for guard in new_guards(rewrite)}
    wanted = {
        edit.chain: [
            planned.chains[entry.chain].rules[entry.position].raw if isinstance(entry, Kept) else guards[entry]
            for entry in edit.entries
        ]
        for edit in edits
    }
    with xtables_lock(lock_timeout):
        table = _EditableTable(planned.family, planned.name)
        with table:
            live = {chain.name: chain for chain in table.chains()}
            expected = {name: _bytes_of(chain) for name, chain in live.items()}
            if not _is_as_planned(table, live, planned, rewrite, edits) or gained_state(table, planned, expected):
                return False
            if not edits and not rewrite.removed:
                return True
            for edit in edits:
                if edit.chain not in live:
                    table.create(edit.chain)
            for edit in edits:
                table.edit(edit, guards)
            table.remove(rewrite.removed)
            for name, chain in live.items():
                if chain.policy:
                    table.keep_policy_counters(name)
            table.commit()
        with LegacyTable(planned.family, planned.name) as result:
            written = result.chains()
    for name in rewrite.removed:
        del expected[name]
    if {chain.name: _bytes_of(chain) for chain in written} != expected | wanted:
        raise ReadBackError(
            f"{planned.label} is not as it was written. Does some program change it without taking the xtables lock?"
        )
    return True


def _bytes_of(chain: Chain) -> list[bytes]:
    return [rule.raw for rule in chain.rules]


def _is_slow(edit: Edit) -> bool:
    """libiptc walks to a position from the nearer end, past at most the rules that stay."""
    changes = edit.old_length + len(edit.entries) - 2 * len(edit.staying)
    return changes * len(edit.staying) // 2 > STEPS_PER_RULE * max(edit.old_length, len(edit.entries))


def _is_as_planned(
    table: _EditableTable, live: Mapping[str, Chain], planned: Table, rewrite: Rewrite, edits: Sequence[Edit]
) -> bool:
    def content(chain: Chain | None) -> tuple[str | None, list[bytes]] | None:
        return (chain.policy, _bytes_of(chain)) if chain else None

    altered = {
        name for name in {*live, *planned.chains} if content(live.get(name)) != content(planned.chains.get(name))
    }
    if altered & relied_on(rewrite):
        return False
    arrived: list[bytes] = []
    for name in altered & live.keys():
        arrived += Counter(_bytes_of(live[name])) - Counter(_bytes_of(planned.chains.get(name) or Chain(name)))
    called = {table.extension_names(raw)[-1] for raw in arrived} & live.keys()
    return not called or not called & guarded_chains(planned, rewrite, edits, table.target_of)


def gained_state(table: LegacyTable, planned: Table, live: Mapping[str, list[bytes]]) -> bool:
    """Whether a rule that the commit might refill has arrived, in any chain, since the plan allowed it."""
    seen = {rule.raw for chain in planned.chains.values() for rule in chain.rules}
    for raw in {raw for rules in live.values() for raw in rules} - seen:
        *matches, target = table.extension_names(raw)
        if target and target not in TARGETS and target not in live:
            return True
        if any(name not in MATCHES or MATCHES[name].state in (State.BUDGET, State.RATE) for name in matches):
            return True
    return False
