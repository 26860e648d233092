"""A guard as the expressions that iptables-nft would make of its text, laid out as the kernel dumps them.

Ports can be tested in two ways, which differ on a fragment other than the first. The tcp and udp matches
(iptables 1.8.7) never pass one. A payload load (1.8.8 and later) may take its data for ports. So a guard
with the match would hide such a fragment from a rule with the load.
"""

import re
from dataclasses import replace
from ipaddress import IPv4Network, IPv6Network

from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.guards.recognition import guard_box
from reorderd.kernel.edits import new_guards
from reorderd.kernel.netlink import attribute
from reorderd.kernel.nft import expressions as nft
from reorderd.kernel.nft.messages import expressions_in
from reorderd.kernel.xtables import compared_part, matches_of
from reorderd.rules.guard_names import PREFIX
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.model import Family, Rule, Table
from reorderd.rules.rewrite import GuardTest, Kept, NewGuard, Rewrite
from reorderd.text import encode

_ADDRESS_OFFSETS = {"ipv4": (12, 16), "ipv6": (8, 24)}
_VERDICT_REGISTER, _REGISTER = 0, 1
_JUMP, _GOTO = (code.to_bytes(4, signed=True) for code in (-3, -4))
_BITWISE_OPERATION = 6
_PROTOCOL_MATCH = re.compile(" -m (tcp|udp) ")
_TRANSPORT_BASE = attribute(2, nft.TRANSPORT_HEADER.to_bytes(4))


def _expression(name: bytes, *fields: tuple[int, int | bytes]) -> bytes:
    """The attribute numbers are those of linux/netfilter/nf_tables.h."""
    data = b"".join([attribute(key, value.to_bytes(4) if isinstance(value, int) else value) for key, value in fields])
    return attribute(1, attribute(1, name + b"\0") + attribute(2, data))


_COUNTER = _expression(b"counter", (1, bytes(8)), (2, bytes(8)))


def guard_expressions(guard: NewGuard, family: Family, *, native_ports: bool) -> bytes:
    test = guard.test
    steps = []
    for key, interface in ((nft.META_IIFNAME, test.in_interface), (nft.META_OIFNAME, test.out_interface)):
        if start := compared_part(interface):
            steps += [_meta(key), _equals(start)]
    if test.protocol:
        steps += [_meta(nft.META_L4PROTO), _equals(test.protocol.to_bytes(1))]
    for offset, network in zip(_ADDRESS_OFFSETS[family], (test.source, test.destination), strict=True):
        if network and network.prefixlen:
            steps += _address_test(offset, network)
    if native_ports and test.uses_protocol_match:
        steps += _port_tests(test)
        test = test._replace(source_ports=None, destination_ports=None)
    for name, revision, data in matches_of(test):
        steps.append(_expression(b"match", (1, name + b"\0"), (2, revision), (3, data)))
    verdict = attribute(1, _GOTO if guard.goto else _JUMP) + attribute(2, encode(guard.chain) + b"\0")
    return b"".join([*steps, _COUNTER, _expression(b"immediate", (1, _VERDICT_REGISTER), (2, attribute(2, verdict)))])


def _meta(key: int) -> bytes:
    return _expression(b"meta", (2, key), (1, _REGISTER))


def _payload(header: int, offset: int, length: int) -> bytes:
    return _expression(b"payload", (1, _REGISTER), (2, header), (3, offset), (4, length))


def _equals(value: bytes) -> bytes:
    return _expression(b"cmp", (1, _REGISTER), (2, nft.EQUAL), (3, attribute(1, value)))


def _address_test(offset: int, network: IPv4Network | IPv6Network) -> list[bytes]:
    address = network.network_address.packed
    whole_bytes, odd_bits = divmod(network.prefixlen, 8)
    if not odd_bits:
        return [_payload(nft.NETWORK_HEADER, offset, whole_bytes), _equals(address[:whole_bytes])]
    size = len(address)
    mask, xor = attribute(1, network.netmask.packed), attribute(1, bytes(size))
    fields = (1, _REGISTER), (2, _REGISTER), (3, size), (_BITWISE_OPERATION, 0), (4, mask), (5, xor)
    return [_payload(nft.NETWORK_HEADER, offset, size), _expression(b"bitwise", *fields), _equals(address)]


def _port_tests(test: GuardTest) -> list[bytes]:
    source, destination = test.source_ports, test.destination_ports
    if source and destination and 0 < source[0] == source[1] and 0 < destination[0] == destination[1]:
        return [_payload(nft.TRANSPORT_HEADER, 0, 4), _equals(source[0].to_bytes(2) + destination[0].to_bytes(2))]
    steps = []
    for offset, ports in ((0, source), (2, destination)):
        if ports:
            steps += [_payload(nft.TRANSPORT_HEADER, offset, 2), _within(*ports)]
    return steps


def _within(low: int, high: int) -> bytes:
    first, last = attribute(1, low.to_bytes(2)), attribute(1, high.to_bytes(2))
    if low in (0, high):
        return _expression(b"cmp", (1, _REGISTER), (2, nft.EQUAL if low == high else nft.AT_MOST), (3, last))
    return _expression(b"range", (1, _REGISTER), (2, nft.EQUAL), (3, first), (4, last))


def means_the_same(first: bytes, second: bytes) -> bool:
    """Whether the expressions differ only in counts and layout. Before Linux 5.6, bitwise had no operation."""

    def meaning(expressions: bytes) -> list[nft.Expression]:
        return [
            step._replace(data={_BITWISE_OPERATION: bytes(4)} | step.data) if step.name == "bitwise" else step
            for step in nft.decode(nft.split_counter(expressions)[0])
        ]

    return first == second or meaning(first) == meaning(second)


def with_fitting_guards(planned: Table, rewrite: Rewrite) -> Rewrite:
    """Each kept guard that has the match is written anew, if it could come to stand above a rule with the load."""
    renewed: dict[Kept | NewGuard, NewGuard] = {
        entry: guard
        for entries in rewrite.chains.values()
        for entry in entries
        if isinstance(entry, Kept) and (guard := _guard_with_the_match(planned, entry))
    }
    if not renewed:
        return rewrite
    chains = {name: [renewed.get(entry, entry) for entry in entries] for name, entries in rewrite.chains.items()}
    fitting = replace(rewrite, chains=chains)
    return fitting if needs_native_ports(planned, fitting) else rewrite


def _guard_with_the_match(planned: Table, entry: Kept) -> NewGuard | None:
    rule = planned.chains[entry.chain].rules[entry.position]
    if PREFIX not in rule.spec or not _PROTOCOL_MATCH.search(rule.spec) or _tests_ports_natively(rule):
        return None
    space = Space(planned.family)
    meaning = interpret(rule.spec, Context(planned.family, planned.name, frozenset(rule.spec.split()[-1:])))
    box = guard_box(meaning, space)
    return NewGuard(space.test_of(box), meaning.target, meaning.flow is Flow.GOTO) if box else None


def needs_native_ports(planned: Table, rewrite: Rewrite) -> bool:
    """Whether a kept rule tests ports natively, or a rule that a new port guard leads to in other chains."""
    waiting = [guard.chain for guard in new_guards(rewrite) if guard.test.uses_protocol_match]
    if not waiting:
        return False
    kept = [entry for entries in rewrite.chains.values() for entry in entries if isinstance(entry, Kept)]
    rules = [planned.chains[chain].rules[position] for chain, position in kept]
    if any(map(_tests_ports_natively, rules)):
        return True
    result, seen = rewrite.applied_to(planned), set()
    while waiting:
        if (name := waiting.pop()) not in seen and name in result.chains:
            seen.add(name)
            if any(map(_tests_ports_natively, result.chains[name].rules)):
                return True
            waiting += filter(None, map(jump_target, result.chains[name].rules))
            waiting += [entry.chain for entry in rewrite.chains.get(name, ()) if isinstance(entry, NewGuard)]
    return False


def _tests_ports_natively(rule: Rule) -> bool:
    if _TRANSPORT_BASE not in rule.raw:
        return False
    loads = (step.loads for step in nft.decode(expressions_in(rule.raw)))
    return any(load and len(load) == 3 and load[0] == nft.TRANSPORT_HEADER and load[1] < 4 for load in loads)


def jump_target(rule: Rule) -> str | None:
    """The chain that a rule jumps or goes to."""
    if _JUMP in rule.raw or _GOTO in rule.raw:
        for step in nft.decode(expressions_in(rule.raw)):
            if step.name == "immediate" and step.call[0]:
                return step.verdict
    return None
