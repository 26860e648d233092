"""Polling a table that differs from the last one only in its counters."""

from dataclasses import replace

import numpy as np

from reorderd.kernel.legacy.blob import Blob
from reorderd.kernel.legacy.entries import Entries
from reorderd.rules.model import Chain, Rule, Table


class SettledTable:
    def __init__(self, entries: Entries, table: Table) -> None:
        """`table` is the snapshot that was made of `entries`, with no unreadable chain."""
        self._entries, self._table = entries, replace(table, chains={})
        self._rules: list[Rule] = []
        """One for each entry, so also for the end of each chain."""
        self._chains: list[tuple[str, str | None, int, int]] = []
        for name, chain in table.chains.items():
            self._chains.append((name, chain.policy, len(self._rules), len(self._rules) + len(chain.rules)))
            self._rules += [*chain.rules, Rule("", chain.policy_packets)]
        self._packets = np.array([rule.packets for rule in self._rules], np.uint64)

    def recount(self, blob: Blob) -> Table | None:
        """None if any byte but a counter's has changed."""
        packets, rules = self._entries.packets_in(blob), self._rules
        if packets is None:
            return None
        hit = np.flatnonzero(packets != self._packets)
        for at, count in zip(hit.tolist(), packets[hit].tolist(), strict=True):
            rules[at] = Rule(rules[at].spec, count, 0, rules[at].raw)
        self._packets = packets
        table = replace(self._table, chains={})
        for name, policy, first, end in self._chains:
            chain = table.chains[name] = Chain(name, policy, 0, rules[first:end])
            if policy:
                chain.policy_packets, chain.counts_policy = rules[end].packets, True
        return table
