"""Polling a table in a generation that was read before. The rules are known, so only the counters are new."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import dumps
from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.encoding import ChainRequests
from reorderd.kernel.nft.expressions import packets_in
from reorderd.kernel.nft.protocol import ChainAddress
from reorderd.rules.model import Chain, Rule, Table


class _KnownChain(NamedTuple):
    address: ChainAddress
    request: bytes
    handle_offset: int
    handles: bytes
    rules: tuple[Rule, ...]
    built_in: bool


class SettledTable:
    def __init__(self, table: Table) -> None:
        """`table` is a proven snapshot of one generation, with no unreadable chain."""
        self._table = Table(table.family, table.name, generation=table.generation)
        self._listed = [(name, tuple(chain.rules), bool(chain.policy)) for name, chain in table.chains.items()]

    @cached_property
    def _chains(self) -> dict[str, _KnownChain]:
        """Made late, since a busy host never sees a generation twice."""
        chains = {}
        for name, rules, built_in in self._listed:
            address = ChainAddress.of(self._table, name)
            handles = b"".join([rule.handle.to_bytes(8) for rule in rules])
            request, at = ChainRequests(address).dump(), dumps.handle_offset(address)
            chains[name] = _KnownChain(address, request, at, handles, rules, built_in)
        return chains

    def recount(self, link: Netlink) -> Table | None:
        """None if the generation has passed, or a dump does not show exactly the known rules."""
        if dumps.latest_generation(link) != self._table.generation:
            return None
        table = replace(self._table, chains={})
        for name, (address, request, at, handles, rules, built_in) in self._chains.items():
            messages = link.dump_with_room(request)[0] if rules else []
            if b"".join([message[at : at + 8] for message in messages]) != handles:
                return None
            try:
                chain = table.chains[name] = nft.fetch_chain(link, address) if built_in else Chain(name)
            except FileNotFoundError:
                return None
            chain.rules = [
                rule if packets == rule.packets else Rule(rule.spec, packets, rule.handle, rule.raw)
                for rule, packets in zip(rules, map(packets_in, messages), strict=True)
            ]
        return table if dumps.latest_generation(link) == table.generation else None
