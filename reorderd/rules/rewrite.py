"""A change that builds, alters or removes an index: the user's rules change chains, and guards come and go."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from reorderd.rules.model import Chain, Family, Rule, Table
from reorderd.text import encode

GUARD_PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "ipv6-icmp", 132: "sctp"}
PORT_PROTOCOLS = (6, 17)
LAST_UID = 2**32 - 2
IFNAMSIZ = 16


class GuardTest(NamedTuple):
    """All that a guard may test. Nothing is negated, and with no field set every packet passes."""

    source: IPv4Network | IPv6Network | None = None
    destination: IPv4Network | IPv6Network | None = None
    in_interface: str = ""
    """A name, or the start of one and a `+`."""
    out_interface: str = ""
    protocol: int = 0
    """A key of GUARD_PROTOCOLS."""
    source_ports: tuple[int, int] | None = None
    """The lowest and the highest. Only with one of PORT_PROTOCOLS, and never all ports."""
    destination_ports: tuple[int, int] | None = None
    multiport: bool = False
    """The ports are tested by `multiport`, which neither passes nor drops a fragment other than the first."""
    uids: tuple[int, int] | None = None

    @property
    def text(self) -> str:
        """In the order of iptables-save."""
        protocol = GUARD_PROTOCOLS.get(self.protocol)
        values = (self.source, self.destination, self.in_interface, self.out_interface, protocol)
        words = [f"-{flag} {value}" for flag, value in zip("sdiop", values, strict=True) if value]
        if self.uses_protocol_match:
            words.append(f"-m {protocol}")
        for side, ports in (("s", self.source_ports), ("d", self.destination_ports)):
            if ports:
                words += [f"-m multiport --{side}ports" if self.multiport else f"--{side}port", _span(ports, ":")]
        if self.uids:
            words += ["-m owner --uid-owner", _span(self.uids, "-")]
        return " ".join(words)

    @property
    def uses_protocol_match(self) -> bool:
        """Whether it has `-m tcp` or `-m udp`."""
        return bool(self.source_ports or self.destination_ports) and not self.multiport

    def is_valid_in(self, family: Family) -> bool:
        ranges = [ports for ports in (self.source_ports, self.destination_ports) if ports]
        return (
            all(f"ipv{network.version}" == family for network in (self.source, self.destination) if network)
            and all(len(encode(name)) < IFNAMSIZ for name in (self.in_interface, self.out_interface))
            and (not self.protocol or self.protocol in GUARD_PROTOCOLS)
            and all(self.protocol in PORT_PROTOCOLS and 0 <= low <= high <= 0xFFFF for low, high in ranges)
            and (0, 0xFFFF) not in ranges
        )


def _span(ends: tuple[int, int], separator: str) -> str:
    return f"{ends[0]}{separator}{ends[1]}" if ends[1] > ends[0] else str(ends[0])


class Kept(NamedTuple):
    """A rule of the present table, which keeps its bytes and its counters."""

    chain: str
    position: int
    """From 0."""


class NewGuard(NamedTuple):
    test: GuardTest
    chain: str
    goto: bool

    @property
    def spec(self) -> str:
        return f"{self.test.text} -{'g' if self.goto else 'j'} {self.chain}".lstrip()


@dataclass(frozen=True)
class Rewrite:
    """Every `Kept` names a rule of `chains` or `removed`, and at most once. A rule that none names is deleted."""

    chains: Mapping[str, Sequence[Kept | NewGuard]]
    """All that each chain is to hold. A chain that the table lacks is made."""
    removed: Sequence[str] = ()
    """The chains to delete. Only they and `chains` lead to them."""
    open_ended: frozenset[str] = frozenset()
    """Those of `chains` to which others may prepend and append until the commit. Such rules stay at their ends."""

    def kept_positions(self, name: str) -> list[int]:
        """Return the old positions of the rules that stay in the chain, in their new order."""
        return [entry.position for entry in self.chains[name] if isinstance(entry, Kept) and entry.chain == name]

    def applied_to(self, table: Table) -> Table:
        """Return the table as it would be."""
        gone = set(self.removed)
        chains = {name: chain for name, chain in table.chains.items() if name not in gone}
        for name, entries in self.chains.items():
            old = table.chains.get(name) or Chain(name)
            rules = [
                table.chains[entry.chain].rules[entry.position] if isinstance(entry, Kept) else Rule(entry.spec)
                for entry in entries
            ]
            chains[name] = Chain(name, old.policy, old.policy_packets, rules, counts_policy=old.counts_policy)
        return replace(table, chains=chains)
