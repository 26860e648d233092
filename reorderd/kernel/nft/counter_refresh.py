"""Polling a table in a generation that was read before. The rules are known, so only the counters are new."""

import struct
from collections import deque
from dataclasses import replace

from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import dumps
from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.encoding import ChainRequests
from reorderd.kernel.nft.expressions import packets_in
from reorderd.kernel.nft.protocol import ChainAddress
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.model import Chain, Rule, Table


class SettledTable:
    def __init__(self, table: Table) -> None:
        """Start from a proven snapshot of one generation, which has no unreadable chain."""
        self._table = replace(table, chains={})
        self._rules = {name: chain.rules for name, chain in table.chains.items()}
        self._built_in = [name for name, chain in table.chains.items() if chain.policy]
        self._behind_guards: set[str] | None = None
        """Found late, since a busy host never sees a generation twice."""

    def recount(self, link: Netlink) -> Table | None:
        """Return the table with new counters, or None if the generation has passed or a dump shows other rules.

        A guard chain is dumped only if a packet has passed its guard. A chain without hits keeps the very same list.
        """
        if dumps.latest_generation(link) != self._table.generation:
            return None
        if self._behind_guards is None:
            self._behind_guards = set(filter(is_guard_name, self._rules))
        counted, unvisited = dict(self._rules), set(self._behind_guards)
        waiting = deque(name for name in counted if name not in unvisited)
        while waiting:
            name = waiting.popleft()
            if (hits := self._hits(link, name)) is None:
                return None
            if hits:
                rules = counted[name] = list(counted[name])
                for at, packets in hits:
                    spec, _, handle, raw = rules[at]
                    rules[at] = Rule(spec, packets, handle, raw)
                    if (called := spec.rpartition(" ")[2]) in unvisited:
                        unvisited.remove(called)
                        waiting.append(called)
        table = replace(self._table, chains={name: Chain(name, rules=rules) for name, rules in counted.items()})
        try:
            for name in self._built_in:
                table.chains[name] = replace(nft.fetch_chain(link, ChainAddress.of(table, name)), rules=counted[name])
        except FileNotFoundError:
            return None
        if dumps.latest_generation(link) != table.generation:
            return None
        self._rules = counted
        return table

    def _hits(self, link: Netlink, name: str) -> list[tuple[int, int]] | None:
        """Return the positions and packets of the rules whose counters have changed."""
        address, rules = ChainAddress.of(self._table, name), self._rules[name]
        messages = link.dump_with_room(ChainRequests(address).dump())[0] if rules else []
        start = dumps.handle_offset(address)
        handles = b"".join([message[start : start + 8] for message in messages])
        if handles != struct.pack(f"!{len(rules)}Q", *[rule.handle for rule in rules]):
            return None
        return [(at, packets) for at, packets in enumerate(map(packets_in, messages)) if packets != rules[at].packets]
