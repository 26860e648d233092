"""Noticing between polls which chains of an nf_tables table have changed.

Nothing is read while the generation stands. After that, the list of chains gives each one's count of rules and
callers, and the user's own chains are sampled. That misses only a change which keeps a chain's count, and lies in a
guard chain or behind the first rule of a long one.

Notifications would miss nothing. But while anybody listens, the kernel holds 8 KiB for each rule that a batch adds or
deletes. Reloading a long list would then take hundreds of megabytes, which a small machine does not have.
"""

import contextlib
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple, TypeVar

from reorderd.kernel.netlink import BODY, Netlink, attribute, attributes, string
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.dumps import generation, latest_generation
from reorderd.kernel.nft.encoding import ChainRequests, chain_list_request
from reorderd.kernel.nft.messages import rules_of
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.model import Table

_SAMPLED_CHAINS, _SHORT_CHAIN = 64, 256

_Landed = TypeVar("_Landed")


class _Listed(NamedTuple):
    name: str
    is_guard: bool
    use: int
    handle: bytes
    policy: bytes | None

    @classmethod
    def of(cls, body: bytes) -> "_Listed":
        found = attributes(body)
        name, use = string(found[nft.NFTA_CHAIN_NAME]), int.from_bytes(found[nft.NFTA_CHAIN_USE])
        return cls(name, is_guard_name(name), use, found[nft.NFTA_CHAIN_HANDLE], found.get(nft.NFTA_CHAIN_POLICY))


class Watch:
    """For one table. Its reads are not proven whole, since a torn one only causes a needless poll."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self._generation: int | None = None
        self._listed: dict[bytes, _Listed] = {}
        self._samples: dict[str, int] = {}
        self._changed: set[str] | None = None

    def changed_chains(self) -> frozenset[str] | None:
        try:
            with Netlink() as link:
                self._look(link)
        except OSError:
            return None
        changed, self._changed = self._changed, set()
        return None if changed is None else frozenset(changed)

    def own_commit(self, link: Netlink, commit: Callable[[], _Landed]) -> _Landed:
        """Run `commit`, which returns something true if it lands. If no other landed, its changes are not reported."""
        if self._generation is None:
            return commit()
        self._look(link)
        expected = self._generation + 1
        if landed := commit():
            news = None if self._changed is None else set(self._changed)
            with contextlib.suppress(OSError):
                self._look(link)
                if latest_generation(link) == expected:
                    self._changed = news
        return landed

    def _look(self, link: Netlink) -> None:
        if latest_generation(link) == self._generation:
            return
        present, listed = generation(link), self._list(link)
        in_use = (chain for chain in listed.values() if chain.use and not chain.is_guard)
        longest = sorted(in_use, key=lambda chain: -chain.use)[:_SAMPLED_CHAINS]
        samples = {chain.name: self._sample(link, chain) for chain in longest}
        if self._changed is not None:
            gone = {self._listed[body] for body in self._listed.keys() - listed.keys()}
            come = {listed[body] for body in listed.keys() - self._listed.keys()}
            self._changed.update(chain.name for chain in gone ^ come)
            self._changed.update(name for name, sample in samples.items() if self._samples.get(name, sample) != sample)
        self._generation, self._listed, self._samples = present, listed, samples

    def _list(self, link: Netlink) -> dict[bytes, _Listed]:
        family, table, _ = nft.ChainAddress.of(self._table, "")
        ours, messages = attribute(nft.NFTA_CHAIN_TABLE, table), link.dump_with_room(chain_list_request(family))[0]
        bodies = [message[BODY:] for message in messages if message.startswith(ours, BODY)]
        return {body: self._listed.get(body) or _Listed.of(body) for body in bodies}

    def _sample(self, link: Netlink, chain: _Listed) -> int:
        address = nft.ChainAddress.of(self._table, chain.name)
        request = ChainRequests(address).dump()
        messages = link.dump_with_room(request)[0] if chain.use <= _SHORT_CHAIN else _first_rule(request)
        return hash(tuple((rule.handle, rule.raw) for rule in rules_of(address, messages)))


def _first_rule(request: bytes) -> list[bytes]:
    """Dump only a chain's first rule. That takes a socket of its own, since only closing it ends a dump early."""
    with Netlink() as link:
        link.socket.send(request)
        return [message for _, message in islice(link.pending(), 1)]
