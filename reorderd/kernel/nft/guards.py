"""A guard as the expressions that iptables-nft would make of its text, laid out as the kernel dumps them.

Ports can be tested in two ways, which differ on a fragment other than the first. The tcp and udp matches
(iptables 1.8.7) never pass one. A payload load (1.8.8 and later) may take its data for ports. So a guard
with the match would hide such a fragment from a rule with the load.
"""

import re
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Network, IPv6Network

from reorderd.indexing.guards.boxes import Space
from reorderd.kernel.edits import new_guards
from reorderd.kernel.netlink import attribute
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.expressions import Expression, decode, split_counter
from reorderd.kernel.nft.messages import expressions_in
from reorderd.kernel.xtables import compared_part, matches_of
from reorderd.rules.guard_names import PREFIX
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.model import Family, Rule, Table
from reorderd.rules.rewrite import GuardTest, Kept, NewGuard, Rewrite
from reorderd.text import encode

_Fields = dict[int, int | bytes]
_JUMP, _GOTO = (code.to_bytes(4, signed=True) for code in (nft.NFT_JUMP, nft.NFT_GOTO))
_PROTOCOL_MATCH = re.compile(" -m (tcp|udp) ")
_TRANSPORT_BASE = attribute(nft.NFTA_PAYLOAD_BASE, nft.NFT_PAYLOAD_TRANSPORT_HEADER.to_bytes(4))


def _expression(name: bytes, fields: _Fields) -> bytes:
    data = b"".join([attribute(key, one.to_bytes(4) if isinstance(one, int) else one) for key, one in fields.items()])
    named = attribute(nft.NFTA_EXPR_NAME, name + b"\0")
    return attribute(nft.NFTA_LIST_ELEM, named + attribute(nft.NFTA_EXPR_DATA, data))


_COUNTER = _expression(b"counter", {nft.NFTA_COUNTER_BYTES: bytes(8), nft.NFTA_COUNTER_PACKETS: bytes(8)})
_value = partial(attribute, nft.NFTA_DATA_VALUE)


def guard_expressions(guard: NewGuard, family: Family, *, native_ports: bool) -> bytes:
    test = guard.test
    steps = []
    for key, interface in ((nft.NFT_META_IIFNAME, test.in_interface), (nft.NFT_META_OIFNAME, test.out_interface)):
        if start := compared_part(interface):
            steps += [_meta(key), _cmp(start)]
    if test.protocol:
        steps += [_meta(nft.NFT_META_L4PROTO), _cmp(test.protocol.to_bytes(1))]
    for offset, network in zip(nft.ADDRESS_OFFSETS[family], (test.source, test.destination), strict=True):
        if network and network.prefixlen:
            steps += _address_test(offset, network)
    if native_ports and test.uses_protocol_match:
        steps += _port_tests(test)
        test = test._replace(source_ports=None, destination_ports=None)
    for name, revision, data in matches_of(test):
        fields: _Fields = {nft.NFTA_MATCH_NAME: name + b"\0", nft.NFTA_MATCH_REV: revision, nft.NFTA_MATCH_INFO: data}
        steps.append(_expression(b"match", fields))
    return b"".join([*steps, _COUNTER, _call(guard)])


def _call(guard: NewGuard) -> bytes:
    code = attribute(nft.NFTA_VERDICT_CODE, _GOTO if guard.goto else _JUMP)
    verdict = attribute(nft.NFTA_DATA_VERDICT, code + attribute(nft.NFTA_VERDICT_CHAIN, encode(guard.chain) + b"\0"))
    return _expression(b"immediate", {nft.NFTA_IMMEDIATE_DREG: nft.NFT_REG_VERDICT, nft.NFTA_IMMEDIATE_DATA: verdict})


def _meta(key: int) -> bytes:
    return _expression(b"meta", {nft.NFTA_META_KEY: key, nft.NFTA_META_DREG: nft.NFT_REG_1})


def _payload(header: int, offset: int, length: int) -> bytes:
    source = {nft.NFTA_PAYLOAD_BASE: header, nft.NFTA_PAYLOAD_OFFSET: offset, nft.NFTA_PAYLOAD_LEN: length}
    return _expression(b"payload", {nft.NFTA_PAYLOAD_DREG: nft.NFT_REG_1, **source})


def _cmp(value: bytes, operator: int = nft.NFT_CMP_EQ) -> bytes:
    test: _Fields = {nft.NFTA_CMP_OP: operator, nft.NFTA_CMP_DATA: _value(value)}
    return _expression(b"cmp", {nft.NFTA_CMP_SREG: nft.NFT_REG_1, **test})


def _bitwise(mask: bytes) -> bytes:
    registers = {nft.NFTA_BITWISE_SREG: nft.NFT_REG_1, nft.NFTA_BITWISE_DREG: nft.NFT_REG_1}
    operands = {nft.NFTA_BITWISE_MASK: _value(mask), nft.NFTA_BITWISE_XOR: _value(bytes(len(mask)))}
    return _expression(b"bitwise", {**registers, nft.NFTA_BITWISE_LEN: len(mask), nft.NFTA_BITWISE_OP: 0, **operands})


def _address_test(offset: int, network: IPv4Network | IPv6Network) -> list[bytes]:
    whole_bytes, odd_bits = divmod(network.prefixlen, 8)
    address = network.network_address.packed[: None if odd_bits else whole_bytes]
    masking = [_bitwise(network.netmask.packed)] if odd_bits else []
    return [_payload(nft.NFT_PAYLOAD_NETWORK_HEADER, offset, len(address)), *masking, _cmp(address)]


def _port_tests(test: GuardTest) -> list[bytes]:
    source, destination = test.source_ports, test.destination_ports
    if source and destination and 0 < source[0] == source[1] and 0 < destination[0] == destination[1]:
        return [
            _payload(nft.NFT_PAYLOAD_TRANSPORT_HEADER, 0, 4),
            _cmp(source[0].to_bytes(2) + destination[0].to_bytes(2)),
        ]
    steps = []
    for offset, ports in ((0, source), (2, destination)):
        if ports:
            steps += [_payload(nft.NFT_PAYLOAD_TRANSPORT_HEADER, offset, 2), _within(*ports)]
    return steps


def _within(low: int, high: int) -> bytes:
    if low in (0, high):
        return _cmp(high.to_bytes(2), nft.NFT_CMP_EQ if low == high else nft.NFT_CMP_LTE)
    ends = {nft.NFTA_RANGE_FROM_DATA: _value(low.to_bytes(2)), nft.NFTA_RANGE_TO_DATA: _value(high.to_bytes(2))}
    return _expression(b"range", {nft.NFTA_RANGE_SREG: nft.NFT_REG_1, nft.NFTA_RANGE_OP: nft.NFT_RANGE_EQ, **ends})


def means_the_same(first: bytes, second: bytes) -> bool:
    """Return True if the expressions differ only in counts and layout. Before Linux 5.6, bitwise had no operation."""

    def meaning(expressions: bytes) -> list[Expression]:
        return [
            step._replace(data={nft.NFTA_BITWISE_OP: bytes(4)} | step.data) if step.name == "bitwise" else step
            for step in decode(split_counter(expressions)[0])
        ]

    return first == second or meaning(first) == meaning(second)


def with_fitting_guards(planned: Table, rewrite: Rewrite) -> Rewrite:
    """Renew each kept guard that has a port match, if it could come to stand above a rule with a payload load."""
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
    box = space.guard_box(meaning)
    return NewGuard(space.test_of(box), meaning.target, meaning.flow is Flow.GOTO) if box else None


def needs_native_ports(planned: Table, rewrite: Rewrite) -> bool:
    """Return True if a kept rule tests ports natively, or a rule that a new port guard leads to in other chains."""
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
    loads = (step.loads for step in decode(expressions_in(rule.raw)))
    return any(
        load and len(load) == 3 and load[0] == nft.NFT_PAYLOAD_TRANSPORT_HEADER and load[1] < 4 for load in loads
    )


def jump_target(rule: Rule) -> str | None:
    """Return the chain that a rule jumps or goes to."""
    if _JUMP in rule.raw or _GOTO in rule.raw:
        for step in decode(expressions_in(rule.raw)):
            if (verdict := step.verdict) and verdict.calls_chain:
                return verdict.target
    return None
