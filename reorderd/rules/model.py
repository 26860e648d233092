"""Tables, chains and rules, whether they come from a file or from the kernel."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Family = Literal["ipv4", "ipv6"]
FAMILIES: tuple[Family, ...] = ("ipv4", "ipv6")
TABLE_NAMES = ("filter", "raw", "mangle", "nat", "security")
BUILTIN_CHAINS = ("PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING")

# A back end puts this before the text of a rule that does more in the kernel than its text says.
OPAQUE_PREFIX = "<opaque> "


class Rule(NamedTuple):
    spec: str
    """The text after `-A CHAIN`, without counters."""
    packets: int = 0
    handle: int = 0
    """The nf_tables handle, which changes whenever the rule is added anew. 0 elsewhere."""
    raw: bytes = b""
    """The kernel's bytes without the counters. Empty in a file."""


@dataclass
class Chain:
    name: str
    policy: str | None = None
    """None for a user's chain."""
    policy_packets: int = 0
    rules: list[Rule] = field(default_factory=list)
    unreadable: str | None = None
    """Why the rules of this live chain are unknown for now."""
    counts_policy: bool | None = None
    """Whether the kernel keeps a policy counter for this built-in chain. None where that cannot be seen: in a file."""

    @property
    def specs(self) -> list[str]:
        return [rule.spec for rule in self.rules]


class Printer(NamedTuple):
    """An iptables that a file names as its maker."""

    version: tuple[int, int, int]
    may_be_nft: bool
    """Older headers do not name the back end."""


@dataclass
class Table:
    family: Family
    name: str
    chains: dict[str, Chain] = field(default_factory=dict)
    generation: int | None = None
    """On nft, a generation in which the kernel held exactly these rules."""
    printers: frozenset[Printer] = field(default=frozenset(), compare=False)
    """In a file, each iptables that its headers name."""
    signs: frozenset[str] = field(default=frozenset(), compare=False)
    """What shows outside the table that other programs are at work."""
    pins: Mapping[str, str] = field(default_factory=dict, compare=False)
    """In a file, the rules that nothing may pass because of the way that they are loaded, and why."""
    backend: str | None = field(default=None, compare=False)
    """The back end that holds a live table."""
    instance: str = field(default="", compare=False)
    """Names one life of a live table. It changes at a reboot, and on nft whenever the handles start again."""

    @property
    def has_rules(self) -> bool:
        return any(chain.rules for chain in self.chains.values())

    @property
    def user_chains(self) -> frozenset[str]:
        return frozenset(name for name, chain in self.chains.items() if chain.policy is None)

    @property
    def label(self) -> str:
        return f"{self.family} {self.name}"
