"""One packet's way through all the tables of a family, in the kernel's order."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Copy, Formula, Header, mapped
from reorderd.packets.model.searching import Reasons, Wanted
from reorderd.packets.model.tables import ChainModel, Place, TableModel
from reorderd.packets.model.targets import Target
from reorderd.packets.model.values import one_of
from reorderd.packets.model.variables import Point, Test, Variable
from reorderd.packets.model.walking import Visit, Walker
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.model import Chain, Family, Table

_TABLES = {
    "PREROUTING": ("raw", "mangle", "nat"),
    "INPUT": ("mangle", "filter", "security", "nat"),
    "FORWARD": ("mangle", "filter", "security"),
    "OUTPUT": ("raw", "mangle", "nat", "filter", "security"),
    "POSTROUTING": ("mangle", "nat"),
}
FILTER_CHAINS = ("INPUT", "FORWARD", "OUTPUT")
_TYPES_FOR_THIS_HOST = (the.LOCAL, the.BROADCAST, the.ANYCAST)
_ALL_TYPES = range(len(the.ADDRESS_TYPES))
_TYPE_IF_FOR_THIS_HOST = tuple(kind if kind in _TYPES_FOR_THIS_HOST else the.LOCAL for kind in _ALL_TYPES)
_TYPE_OTHERWISE = tuple(the.UNICAST if kind in (*_TYPES_FOR_THIS_HOST, the.MULTICAST) else kind for kind in _ALL_TYPES)
_ONE_HOP_LESS = (0, *range(255))

Router = Callable[[Header], dict[Field, Formula]]
"""What the routing table says of a packet: whether it is for this host, and where it goes out."""


class Firewall:
    """The flat tables of one family. Where filter or one of its chains is missing, all is accepted there."""

    def __init__(self, family: Family, tables: Iterable[Table]) -> None:
        self.family = family
        own = {table.name: table for table in tables if table.family == family}
        table = own.get("filter") or Table(family, "filter")
        missing = {name: Chain(name, "ACCEPT") for name in FILTER_CHAINS if name not in table.chains}
        own["filter"] = replace(table, chains=table.chains | missing)
        self.tables = {name: TableModel(table) for name, table in own.items()}
        self.reads = frozenset().union(*(table.reads for table in self.tables.values()))
        self.written = frozenset().union(*(table.written for table in self.tables.values()))
        self.reassembles = any(table.tracks_connections for table in self.tables.values())
        # The journey itself reads these, and the connection's mark can come to be the packet's.
        tested: set[Variable] = {the.FOR_THIS_HOST, the.STATE, *self.reads}
        tested.update((the.MARK, the.CONNMARK) if the.MARK in tested or the.CONNMARK in tested else ())
        for model in self.tables.values():
            model.note_writers(frozenset(tested))

    def deciding(self, test: Callable[[Target], bool] = lambda _: True) -> dict[ChainModel, int]:
        """The rules and policies with such a target that can be a journey's end: filter's, and other denies."""
        found = self.tables["filter"].ending(test)
        for table in (table for name, table in self.tables.items() if name != "filter"):
            found |= table.ending(lambda target: test(target) and not target.passes)
        return found

    def minding_all_writes(self) -> "Firewall":
        """Make searches mind every write, since a trace shows each and routes by the mark."""
        for model in self.tables.values():
            model.note_writers(model.tested | self.written - {the.CONTENTS, the.SETS})
        return self


class Leg(NamedTuple):
    hook: str
    visit: Visit


@dataclass
class Journey:
    firewall: Firewall
    walker: Walker
    header: Header
    router: Router | None = None
    translates: bool = True
    legs: list[Leg] = field(default_factory=list)
    asked: list[Test] = field(default_factory=list)
    """What the choice of tables and hooks depended on."""
    chain: str = "PREROUTING"
    """The one of filter's built-in chains that the packet took, if it got so far."""
    decisive: Visit | None = None
    """The visit that stopped the packet, or else filter's."""
    _is_stopped: bool = False
    _is_looped_back: bool = False

    @property
    def end(self) -> Place:
        assert self.decisive and self.decisive.end
        return self.decisive.end

    def arrive(self) -> "Journey":
        """Follow a packet from the network, to this host or through it."""
        self._begin({the.OUT: 0, fields.UID: fields.NO_SOCKET, fields.GID: fields.NO_SOCKET})
        return self._come_in()

    def leave(self, *, follow_loopback: bool = False) -> "Journey":
        """Follow a packet from a socket of this host."""
        self.chain = "OUTPUT"
        self._begin({the.IN: 0, the.MAC: the.NO_MAC, the.FRAGMENT: the.WHOLE, the.SOURCE_TYPE: the.LOCAL})
        self._route()
        if not self._pass("OUTPUT"):
            return self
        self._route()
        if self._pass("POSTROUTING") and follow_loopback and self._ask((the.OUT, one_of(the.LOOPBACK))):
            self._is_looped_back = True
            self._write({the.IN: the.LOOPBACK, the.OUT: 0, the.FOR_THIS_HOST: 1, the.MAC: the.NO_MAC})
            self._come_in()
        return self

    def _begin(self, facts: dict[Field, Formula]) -> None:
        reads = self.firewall.reads
        self._write(facts | ({the.FRAGMENT: the.WHOLE} if self.firewall.reassembles else {}))
        self._note_address_type()
        family = self.firewall.family
        originals = {new: old for old, new in the.ORIGINAL.items() if the.ADDRESSES.get(old, family) == family}
        if not reads.isdisjoint((*originals, the.DNATED, the.SNATED)) and not self._is_reply():
            self._write({new: Copy(old) for new, old in originals.items()})
            self._write({the.DNATED: 0, the.SNATED: 0})

    def _come_in(self) -> "Journey":
        if not self._pass("PREROUTING"):
            return self
        self._route()
        if self._ask((the.FOR_THIS_HOST, the.YES)):
            self.chain = "INPUT"
            self._write({the.OUT: 0} | ({the.FRAGMENT: the.WHOLE} if self.firewall.family == "ipv4" else {}))
            self._pass("INPUT")
        else:
            self.chain = "FORWARD"
            out = self.header.written[the.OUT] or Copy(the.OUT)
            self._write({the.OUT: out, fields.TTL: mapped(self.header.formula(fields.TTL), _ONE_HOP_LESS)})
            if self._pass("FORWARD"):
                self._pass("POSTROUTING")
        return self

    def _route(self) -> None:
        if self.router and not self._is_looped_back:
            self._write(self.router(self.header))
            self._note_address_type()

    def _pass(self, hook: str) -> bool:
        """Walk the tables of one hook, and return whether the packet came through."""
        for name in _TABLES[hook]:
            table = self.firewall.tables.get(name)
            chain = table.chains.get(hook) if table else None
            if chain and (chain.specs or chain.policy.denies or name == "filter"):
                before = self.header
                if name == "raw" and not self._is_seen_again(hook):  # Conntrack has yet to see the packet.
                    self._write({the.STATE: the.INVALID})
                elif name == "nat" and not self._enters_nat(hook):
                    continue
                visit = self.walker.walk(chain, self.header)
                assert visit.end
                self.legs.append(Leg(hook, visit))
                self.header, self._is_stopped = visit.header, not visit.end.target.passes
                if name == "filter" or self._is_stopped:
                    self.decisive = visit
                if self._is_stopped:
                    return False
                self._settle(name, before)
        return True

    def _is_seen_again(self, hook: str) -> bool:
        """Tell whether the packet comes in on lo, and so was tracked and translated on its way out."""
        return hook == "PREROUTING" and self._ask((the.IN, one_of(the.LOOPBACK)))

    def _enters_nat(self, hook: str) -> bool:
        """Tell whether to walk nat, and if so make the packet look like its connection's first.

        nat sees only a connection's first packet. Later ones that go the same way are translated as it was.
        """
        if (
            not self.translates
            or self._is_seen_again(hook)
            or not self._ask((the.STATE, the.TRACKED))
            or self._is_reply()
        ):
            return False
        self._write({the.TRANSLATES_INWARD: hook in ("PREROUTING", "OUTPUT")})
        if not self._ask((the.STATE, one_of(the.NEW))):
            self._write({the.STATE: the.NEW, fields.TCP_FLAGS: the.SYN})
        return True

    def _settle(self, table: str, before: Header) -> None:
        """Undo what held only within the table."""
        if table == "raw" and self.header.written.get(the.STATE) != the.UNTRACKED:
            self._write({each: before.formula(each) for each in (the.STATE, the.CONNMARK)})
        elif table == "nat":
            if before.now[the.STATE] != the.NEW:
                self._write({each: before.formula(each) for each in (the.STATE, fields.TCP_FLAGS, the.MARK)})
            self._note_address_type()

    def _note_address_type(self) -> None:
        if the.DESTINATION_TYPE in self.firewall.reads:
            family = self.firewall.family
            kind: Formula = the.MULTICAST
            if not self._ask((the.DESTINATION[family], the.MULTICASTS[family])):
                is_own = self._ask((the.FOR_THIS_HOST, the.YES))
                kind = Copy(the.DESTINATION_TYPE, _TYPE_IF_FOR_THIS_HOST if is_own else _TYPE_OTHERWISE)
            self._write({the.DESTINATION_TYPE: kind})

    def _is_reply(self) -> bool:
        return self._ask((the.IS_REPLY, the.YES)) and self._ask((the.STATE, one_of(the.ESTABLISHED, the.RELATED)))

    def _ask(self, test: Test) -> bool:
        self.asked += self.header.why(test)
        return test[1].holds(self.header.now[test[0]])

    def _write(self, writes: Mapping[Field, Formula]) -> None:
        self.header = self.header.after(writes)

    def keep_from(self, wanted: Wanted, reasons: Reasons, *, only_in_filter: bool = False) -> None:
        """Add tests by which no packet has a wanted `end`, as this one has not.

        `only_in_filter` promises that all that is wanted is in filter, so that what comes after it does not matter.
        """
        legs = self.legs
        if only_in_filter and self.decisive and self.end.chain.table.name == "filter":
            legs = legs[: [leg.visit is self.decisive for leg in legs].index(True) + 1]
        reasons.add(self.asked)
        for leg in legs:
            visit, end, table = leg.visit, leg.visit.end, leg.visit.chain.table
            assert end
            is_last = leg is legs[-1] and (not self._is_stopped or (only_in_filter and table.name == "filter"))
            # A packet that passed by another rule would go on, where this one did not, or with other writes.
            rewritten = end.target.passes and visit.chain.has_writes and not is_last
            others = table.passes if rewritten or not (end.target.passes or is_last) else {}
            reasons.keep_from(_either(wanted, others.get, end), self.walker, visit, same_writes=rewritten)


def _either(wanted: Wanted, others: Callable[..., int], but: Place) -> Wanted:
    return lambda chain: (wanted(chain) | others(chain, 0)) & ~((chain is but.chain) << but.position)


def travel(firewall: Firewall, walker: Walker, point: Point, *, outgoing: bool = False) -> Journey:
    journey = Journey(firewall, walker, Header(point))
    return journey.leave() if outgoing else journey.arrive()
