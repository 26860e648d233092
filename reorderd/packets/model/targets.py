"""What a rule's target does to a packet: where it goes next, and which of its fields change."""

import contextlib
import re
from collections.abc import Callable, Collection
from enum import Enum
from functools import partial
from typing import NamedTuple

from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Copy, Formula, Header, mapped, mixed
from reorderd.packets.model.values import one_of
from reorderd.packets.model.variables import Test, Unknown
from reorderd.rules.meaning import arguments, fields
from reorderd.rules.meaning.extensions import LOGGING_TARGETS, TARGETS, writable_fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.meaning.syntax import Part, Syntax
from reorderd.rules.model import Family

Writes = dict[Field, Formula]
Ask = Callable[[Test], bool]
"""Tests the packet, and notes that the result depends on that."""
Rewrite = Callable[[Header, Ask], Writes]


class Next(Enum):
    GO_ON = "to the next rule"
    END = "out of the table"
    MAY_END = "either, since the target is not understood or takes only some packets"
    RETURN = "back to the caller"
    JUMP = "into a chain"
    GOTO = "into a chain, for good"


class Target(NamedTuple):
    next: Next
    name: str = ""
    text: str = ""
    """With its options, in one spelling. Two rules give the same verdict if this is the same."""
    writes: frozenset[Field] = frozenset()
    rewrite: Rewrite | None = None
    leads_here: Unknown | None = None
    """Whether a DNAT's new destination is an address of this host."""

    @property
    def denies(self) -> bool:
        return self.next is Next.END and self.name in ("DROP", "REJECT")

    @property
    def passes(self) -> bool:
        """Whether the packet leaves the table for the next one."""
        return self.next is Next.END and self.name in _PASSING


ACCEPT, DROP = Target(Next.END, "ACCEPT", "ACCEPT"), Target(Next.END, "DROP", "DROP")
IS_OWN = "is an address of this host"
_TRANSLATING = {"DNAT", "REDIRECT", "NETMAP", "SNAT", "MASQUERADE"}
_PASSING = {"ACCEPT", "TPROXY", *_TRANSLATING}
_ENDING = {"DROP", "QUEUE", "NFQUEUE", *_PASSING}
_HARMLESS = LOGGING_TARGETS | {
    "AUDIT",
    "TRACE",
    "TEE",
    "IDLETIMER",
    "LED",
    "RATEEST",
    "CLASSIFY",
    "SECMARK",
    "CONNSECMARK",
}
_ALL_ONES = 2**32 - 1
_OWN_FIELDS = {
    fields.STATE: the.STATE,
    fields.PROTOCOL: the.PROTOCOL,
    fields.MAC: the.MAC,
    fields.FRAGMENT: the.FRAGMENT,
}
_ADDRESS_AND_PORT = re.compile(r"\[(.*)\](?::(.*))?|([^:]*)(?::([^:]*))?|(.*)()", re.DOTALL)


def read_target(syntax: Syntax, family: Family, table: str, chains: Collection[str]) -> Target:
    name, part = syntax.target_name, syntax.target
    if not name:
        return Target(Next.GO_ON)
    if name in chains and name not in TARGETS:
        return Target(Next.GOTO if syntax.goto else Next.JUMP, name, name)
    if name not in TARGETS or name in chains or syntax.goto:
        return unknown_target(name, " ".join([name, *syntax.unread_words]), family, table)
    options = [f"--{clause.option.name} {clause.argument}".rstrip() for clause in (part.clauses if part else ())]
    text = " ".join([name, *options, *syntax.unread_words])
    if name == "RETURN":
        return Target(Next.RETURN, name, name)
    if name == "REJECT":
        return Target(Next.END, name, interpret(f"-j {text}", Context(family)).verdict or text)
    step = Next.END if name in _ENDING else Next.MAY_END if name in ("SYNPROXY", "CLUSTERIP") else Next.GO_ON
    if name in _HARMLESS or name in ("ACCEPT", "DROP", "QUEUE", "NFQUEUE"):
        return Target(step, name, text)
    changed = {_OWN_FIELDS.get(each, each) for each in TARGETS[name].writes}
    if name in _TRANSLATING:
        inward = {the.DESTINATION[family], the.DESTINATION_PORT, the.DNATED, the.FOR_THIS_HOST}
        outward = {the.SOURCE[family], the.SOURCE_PORT, the.SNATED}
        changed = inward if name in ("DNAT", "REDIRECT") else inward | outward if name == "NETMAP" else outward
    elif name == "SET" and not (part and part.argument("map-set")):
        changed = set()
    elif name == "TPROXY":
        changed.add(the.FOR_THIS_HOST)
    rewrite: Rewrite = partial(_anything, changed, text)
    if name == "NETMAP" and part and not syntax.unknown:
        rewrite = partial(_netmap, part.argument("to") or "", family, text)
    elif part and not syntax.unknown:
        with contextlib.suppress(KeyError, ValueError):  # Its fields may then become anything.
            rewrite = _exactly(part, family, text) or rewrite
    beside = {the.SETS} if name == "SET" else set() if name in ("MARK", "CONNMARK") else {the.CONTENTS}
    to = _address_and_port(part.argument("to-destination") or "")[0] if part else ""
    rewrite = partial(_noting, rewrite, beside, text)
    return Target(step, name, text, frozenset(changed | beside), rewrite, _is_own(to) if to else None)


def unknown_target(name: str, text: str, family: Family, table: str) -> Target:
    changed = {_OWN_FIELDS.get(each, each) for each in writable_fields(family, table, unknown=True)}
    beside = {the.CONTENTS, the.SETS}
    rewrite = partial(_noting, partial(_anything, changed, text), beside, text)
    return Target(Next.MAY_END, name, text, frozenset(changed | beside), rewrite)


def _noting(rewrite: Rewrite, beside: set[Field], text: str, header: Header, ask: Ask) -> Writes:
    return rewrite(header, ask) | _anything(beside, text, header, ask)


def _anything(changed: Collection[Field], text: str, header: Header, _: Ask) -> Writes:
    return {each: Copy(Unknown(f"{each.name} after {text}", header.written.get(each), each)) for each in changed}


def _exactly(part: Part, family: Family, text: str) -> Rewrite | None:
    """Return the target's exact rewrite, if it is modelled. Raises KeyError or ValueError for an unsure argument."""
    options = {clause.option.name: clause.argument for clause in part.clauses}
    if part.name == "MARK":
        return partial(_set_mark, the.MARK, *_mark_operation(options))
    if part.name == "CONNMARK":
        return _connmark(options)
    if part.name in ("CT", "NOTRACK"):
        return partial(_track, part.name == "NOTRACK" or "notrack" in options)
    if part.name in ("TTL", "HL"):
        ((option, argument),) = options.items()
        by = arguments.number(argument, 255)
        new = {"set": lambda _: by, "dec": lambda old: max(old - by, 0), "inc": lambda old: min(old + by, 255)}
        table = tuple(map(new[option[-3:]], range(256)))
        return lambda header, _: {fields.TTL: mapped(header.formula(fields.TTL), table)}
    if part.name == "DSCP":
        named = "set-dscp-class" in options
        reader = arguments.dscp_class if named else arguments.exactly(fields.DSCP)
        value = reader(family, options["set-dscp-class" if named else "set-dscp"])[1].ranges[0][0]
        return lambda *_: {fields.DSCP: value}
    if part.name == "TPROXY":
        set_mark = partial(_set_mark, the.MARK, *_mark_operation({"set-xmark": options.get("tproxy-mark", "0/0")}))
        return lambda header, ask: set_mark(header, ask) | {the.FOR_THIS_HOST: 1}
    return _translation(part.name, options, family, text) if part.name in _TRANSLATING - {"NETMAP"} else None


def _mark_operation(options: dict[str, str]) -> tuple[int, int]:
    """The bits to clear, and then those to flip."""
    ((option, argument),) = options.items()
    first, slash, second = argument.partition("/")
    bits, mask = arguments.number(first, _ALL_ONES), arguments.number(second, _ALL_ONES) if slash else _ALL_ONES
    return {
        "set-xmark": (mask, bits),
        "set-mark": (mask | bits, bits),
        "and-mark": (_ALL_ONES ^ bits, 0),
        "or-mark": (bits, bits),
        "xor-mark": (0, bits),
    }[option]


def _set_mark(field: Field, cleared: int, flipped: int, header: Header, ask: Ask) -> Writes:
    if field is the.CONNMARK and not ask((the.STATE, the.TRACKED)):
        return {}
    return {field: mixed(flipped, (header.formula(field), _ALL_ONES ^ cleared))}


def _connmark(options: dict[str, str]) -> Rewrite | None:
    if "save-mark" not in options and "restore-mark" not in options:
        return partial(_set_mark, the.CONNMARK, *_mark_operation(options))
    if "left-shift-mark" in options or "right-shift-mark" in options:
        return None
    masks = {
        field: arguments.number(options.get(option) or options.get("mask") or str(_ALL_ONES), _ALL_ONES)
        for field, option in ((the.MARK, "nfmask"), (the.CONNMARK, "ctmask"))
    }
    source, goal = (the.MARK, the.CONNMARK) if "save-mark" in options else (the.CONNMARK, the.MARK)

    def copy(header: Header, ask: Ask) -> Writes:
        kept, taken = (header.formula(goal), _ALL_ONES ^ masks[goal]), (header.formula(source), masks[source])
        return {goal: mixed(0, kept, taken)} if ask((the.STATE, the.TRACKED)) else {}

    return copy


def _track(untracked: bool, _: Header, ask: Ask) -> Writes:
    """Apply CT or NOTRACK.

    Only the first CT target counts. Until conntrack has run, the template that it attaches passes for NEW.
    """
    return {the.STATE: the.UNTRACKED if untracked else the.NEW} if ask((the.STATE, one_of(the.INVALID))) else {}


def _netmap(network: str, family: Family, text: str, header: Header, _: Ask) -> Writes:
    """Make the address unknown that NETMAP rewrites at this hook."""
    inward = header.now[the.TRANSLATES_INWARD]
    side = (the.DESTINATION if inward else the.SOURCE)[family]
    writes: Writes = {
        side: Copy(Unknown(f"{side.name} after {text}", None, side)),
        the.DNATED if inward else the.SNATED: 1,
    }
    return writes | ({the.FOR_THIS_HOST: Copy(_is_own(network))} if inward else {})


def _is_own(address: str) -> Unknown:
    return Unknown(f"{address} {IS_OWN}")


def _address_and_port(text: str) -> tuple[str, str]:
    found = _ADDRESS_AND_PORT.fullmatch(text)
    assert found
    return found[1] or found[3] or found[5] or "", found[2] or found[4] or ""


def _translation(name: str, options: dict[str, str], family: Family, text: str) -> Rewrite:
    inward = name in ("DNAT", "REDIRECT")
    side = the.DESTINATION if inward else the.SOURCE
    address, port = side[family], the.DESTINATION_PORT if inward else the.SOURCE_PORT
    new_address, new_port = "this host", options.get("to-ports", "")
    if name in ("DNAT", "SNAT"):
        new_address, new_port = _address_and_port(options["to-destination" if inward else "to-source"])
    new: Writes = {}
    for field, wanted, read in (
        (address, new_address, arguments.address_range(side)),
        (port, new_port, arguments.port_range(port, arguments.number)),
    ):
        if wanted == "this host" or "-" in wanted:
            new[field] = Copy(Unknown(f"{field.name} after {text}", None, field))
        elif wanted:
            new[field] = read(family, wanted)[1].ranges[0][0]

    def translate(header: Header, ask: Ask) -> Writes:
        changed = [field for field, to in new.items() if not (isinstance(to, int) and ask((field, one_of(to))))]
        writes = new | ({the.DNATED if inward else the.SNATED: 1} if changed else {})
        if inward and address in changed:
            to = new[address]
            is_local = name == "REDIRECT" or (isinstance(to, int) and the.LOOPBACKS[family].holds(to))
            writes[the.FOR_THIS_HOST] = 1 if is_local else Copy(_is_own(new_address))
        return writes

    return translate
