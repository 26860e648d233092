"""What `interpret` needs to know about a table, and what it says about a rule."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from operator import attrgetter

from reorderd.rules.meaning.delete_comparison import PLAIN, Look, with_network
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.fields import SOURCE, Field
from reorderd.rules.meaning.named_state import Claim
from reorderd.rules.meaning.syntax import Part
from reorderd.rules.meaning.values import Values
from reorderd.rules.model import Family


@dataclass(frozen=True)
class Context:
    """All that a rule's meaning depends on, beside its text. Never what a called chain holds."""

    family: Family = "ipv4"
    table: str = "filter"
    chains: frozenset[str] = frozenset()
    """The user's chains of the table."""
    owners: Mapping[str, str] = field(default_factory=dict)
    """The chains that belong to another manager, and its name."""
    preserve_accounting: bool = False
    set_counters_tested: bool = False
    """Some rule is known to test the counters of an ipset, so that not even a blocklist's are mere accounting."""
    undoing: bool = False
    """Leave out what release 0.1.0 overlooked: load order, fragments, lookups that act, and lookalikes.

    Only to undo its moves.
    """
    pins: Mapping[str, str] = field(default_factory=dict)
    """Rules that nothing may pass, by their text, and why."""
    putting_back: frozenset[str] = frozenset()
    """The chains in which lookalikes may change places. Only to undo the swaps of an earlier release."""


@dataclass(slots=True, eq=False)
class Meaning:
    spec: str
    target: str = ""
    flow: Flow = Flow.UNKNOWN
    region: dict[Field, Values] = field(default_factory=dict)
    """The packets that reach the rule's first effect. A missing field takes any value."""
    either_port: Values | None = None
    """The region is narrowed to packets that have one of these as source or as destination port."""
    writes: frozenset[Field] = frozenset()
    verdict: str | None = None
    """Set when the rule does nothing but give this verdict, so that its like may pass it."""
    only_watches: bool = False
    """Every packet goes on as it came. The rule may log it, and may keep state that no pure match reads."""
    only_counts: bool = False
    """It watches with pure matches and no target, so that it may pass any rule that only watches."""
    pinned: str | None = None
    """Why nothing may pass the rule."""
    stateful: tuple[Part, ...] = ()
    unknown: str | None = None
    """The extension or option that may do anything."""
    unread: tuple[str, ...] = ()
    """Pure tests whose arguments were not understood."""
    unmodelled: tuple[str, ...] = ()
    """Pure tests that are known, but are no evidence."""
    comments: tuple[str, ...] = ()
    unconditional: bool = False
    hidden_effect: str | None = None
    """What a match that keeps no state of its own does to every packet of the region."""
    transport_match: str = ""
    """The first match that reads the transport header, unless the rule acts before that."""
    reads_transport_first: bool = False
    """Whether every packet that fits the addresses, interfaces and protocol comes to that match."""
    claims: tuple[Claim, ...] = ()
    """The named state that the rule sets up or needs when it is loaded."""
    on_fragments: "Meaning | None" = None
    """What the rule means instead for an IPv6 fragment that hides its protocol."""
    meets_fragments: bool = False
    """Whether such a fragment can come to the rule at all."""
    looks: tuple[Look, ...] = PLAIN
    """What `iptables -D` overlooks in the rule."""

    @property
    def load_order_matters(self) -> bool:
        """Whether loading the rule earlier or later, as in another chain, can change what any rule does."""
        return bool(self.claims)

    @property
    def keeps_state(self) -> bool:
        return bool(self.stateful or self.unknown)


_all_but_the_text = attrgetter(*(each.name for each in fields(Meaning)[1:]))


class ListEntry(Meaning):
    """A rule that is like another but for one range. Its region is made on demand, as it would triple the size."""

    __slots__ = ("_high", "_low", "_shared", "_tested")
    _shared: dict[Field, Values]
    _tested: Field | None
    _low: int
    _high: int

    @classmethod
    def like(cls, other: Meaning, spec: str, tested: Field, low: int, high: int) -> "ListEntry":
        rule = cls(spec, *_all_but_the_text(other))
        rule._tested, rule._low, rule._high = tested, low, high
        if other.looks is not PLAIN and tested.largest == SOURCE["ipv6"].largest:
            is_source = tested is SOURCE["ipv6"]
            rule.looks = tuple([with_network(look, low, high, is_source=is_source) for look in other.looks])
        return rule

    @property
    def region(self) -> dict[Field, Values]:
        if self._tested is None:
            return self._shared
        return {**self._shared, self._tested: Values(((self._low, self._high),))}

    @region.setter
    def region(self, region: dict[Field, Values]) -> None:
        self._shared, self._tested = region, None
