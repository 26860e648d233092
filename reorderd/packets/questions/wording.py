"""Packets, sets of packets and places in the administrator's words."""

from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address, IPv6Address, summarize_address_range

from reorderd.packets.model import variables as the
from reorderd.packets.model.tables import Place
from reorderd.packets.model.values import Values, both, outside
from reorderd.packets.model.variables import Box, Point, Unknown, Variable, kind_of
from reorderd.packets.questions.answers import Outcome, Packet, RuleAt
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.model import Family

PROTOCOLS_WITH_PORTS = (6, 17, 33, 132, 136)
ICMP_PROTOCOL = {"ipv4": 1, "ipv6": 58}
_MOST_VALUES = 6
_NAMES = {
    "in": "the incoming interface", "out": "the outgoing interface", "src": "the source", "dst": "the destination",
    "sport": "the source port", "dport": "the destination port", "mac": "the source MAC", "proto": "the protocol",
    "ttl": "the TTL", "src-type": "the source's address type", "dst-type": "the destination's address type",
}  # fmt: skip
_STATEMENTS: dict[Variable, tuple[str, str]] = {
    the.FOR_THIS_HOST: ("it is addressed to another host", "it is addressed to this host"),
    the.IS_REPLY: ("it goes the way in which its connection was opened", "it is a reply"),
    the.ON_NFT: ("the back end is legacy", "the back end is nft"),
    the.DNATED: ("its connection had no DNAT", "its connection had a DNAT"),
    the.SNATED: ("its connection had no SNAT", "its connection had an SNAT"),
}
_FATES = {
    "ACCEPT": "accepted", "DROP": "dropped", "REJECT": "rejected", "DNAT": "translated", "SNAT": "translated",
    "MASQUERADE": "masqueraded", "REDIRECT": "redirected",
}  # fmt: skip
_EXTRAS = (
    the.MAC, fields.PHYSDEV_IN, fields.PHYSDEV_OUT, the.MARK, the.CONNMARK, fields.TTL, fields.LENGTH, fields.DSCP,
    fields.PACKET_TYPE, fields.UID, fields.GID, the.SOURCE_TYPE, the.DESTINATION_TYPE, *the.ORIGINAL.values(),
)  # fmt: skip


def rule_at(place: Place) -> RuleAt:
    return RuleAt(*_whereabouts(place))


def outcome_at(place: Place) -> Outcome:
    return Outcome(*_whereabouts(place), place.target.name)


def _whereabouts(place: Place) -> tuple[str, str, int | None, int | None, str]:
    chain = place.chain
    if place.is_policy:
        return chain.table.name, chain.name, None, None, ""
    lines = getattr(chain.table.source.chains[chain.name], "source_lines", ())
    return chain.table.name, chain.name, place.position + 1, lines[place.position] if lines else None, place.spec


def listed(words: Sequence[str], last: str = "and", most: int = _MOST_VALUES) -> str:
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1:,} more"]
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def packet_at(point: Point, family: Family, hook: str) -> Packet:
    """Describe a point as a packet. `hook` is the built-in chain that it goes by, or empty."""
    protocol, is_whole = point[the.PROTOCOL], point[the.FRAGMENT] == the.WHOLE
    packet: Packet = {"chain": hook} if hook else {}
    shown = [the.PROTOCOL, the.SOURCE[family], the.DESTINATION[family]]
    if protocol in PROTOCOLS_WITH_PORTS and point[the.FRAGMENT] != the.LATER:
        shown += [the.SOURCE_PORT, the.DESTINATION_PORT, *[fields.TCP_FLAGS] * (protocol == 6)]
    elif protocol == ICMP_PROTOCOL[family] and is_whole:
        shown.append(the.ICMP[family])
    shown += [the.IN] * (hook not in ("OUTPUT", "POSTROUTING") or bool(point.get(the.IN)))
    shown += [the.OUT] * (hook in ("FORWARD", "OUTPUT", "POSTROUTING") or (not hook and the.OUT in point))
    for field in (*shown, the.STATE, *(field for field in _EXTRAS if point[field] != Point()[field])):
        if field not in (the.IN, the.OUT) or point[field]:
            packet[field.name] = point[field] if field.show is str else field.show(point[field])
    flags = {
        "fragment": not is_whole,
        "reply": point[the.IS_REPLY],
        "dnat": point[the.DNATED],
        "snat": point[the.SNATED],
    }
    return packet | {name: True for name, is_set in flags.items() if is_set}


def packet_text(packet: Packet) -> str:
    """Word a packet, as in `TCP from 192.0.2.66 to 192.0.2.1 port 22, in eth0`. What is usual goes unsaid."""
    rest = {name: value for name, value in packet.items() if name != "chain"}
    words = [_protocol_name(str(rest.pop("proto")))]
    for way, address, port in (("from", "src", "sport"), ("to", "dst", "dport")):
        words += [way, str(rest.pop(address)), *([f"port {rest.pop(port)}"] if port in rest else [])]
    usual = {"state": "NEW", "tcp-flags": "SYN" if rest.get("state") == "NEW" else "ACK"}
    details = [name if value is True else f"{name} {value}" for name, value in rest.items() if usual.get(name) != value]
    return ", ".join([" ".join(words), *details])


def _protocol_name(name: str) -> str:
    return f"protocol {name}" if name.isdigit() else "ICMPv6" if name == "ipv6-icmp" else name.upper()


def packets_text(box: Box, family: Family) -> str:
    """Word a set of packets, as in `TCP from anywhere to port 8443`."""
    rest = {
        variable: values
        for variable, values in box.items()
        if variable is not the.FRAGMENT or not values.holds(the.WHOLE)
    }

    def take(field: Field, before: str = "") -> str:
        values = rest.pop(field, None)
        return f"{before}{values_text(field, values, negation='other than')}" if values else ""

    only = rest[the.PROTOCOL].only if the.PROTOCOL in rest else None
    protocol = (
        _protocol_name(take(the.PROTOCOL)) if only is not None else take(the.PROTOCOL, "Protocols ") or "Everything"
    )
    source = f"{take(the.SOURCE[family]) or 'anywhere'}{take(the.SOURCE_PORT, ' port ')}"
    destination = f"{take(the.DESTINATION[family], ' ')}{take(the.DESTINATION_PORT, ' port ')}"
    details = [take(kind_of(variable), f"{kind_of(variable).name} ") for variable in list(rest)]
    return ", ".join([f"{protocol} from {source}{' to' * bool(destination)}{destination}", *details])


def condition_text(tests: Iterable[tuple[Variable, Values]]) -> str:
    return " and ".join(dict.fromkeys(_test_text(*test) for test in tests))


def _test_text(variable: Variable, values: Values) -> str:
    if variable in _STATEMENTS:
        return _STATEMENTS[variable][values.holds(1)]
    if isinstance(variable, Unknown) and variable.like is the.ANSWER:
        if variable.text.startswith(("-", "!", "<")):
            return f"`{variable.text}` {'matches' if values.holds(1) else 'does not match'}"
        return variable.text if values.holds(1) else _denied(variable.text)
    name = variable.text if isinstance(variable, Unknown) else variable.name
    return f"{_NAMES.get(name, f'the {name}')} is {values_text(kind_of(variable), values)}"


def _denied(statement: str) -> str:
    return statement.replace(" is ", " is not ", 1).replace(" takes ", " does not take ", 1)


def _flags_text(values: Values) -> str | None:
    """Word flags as in `SYN of FIN,SYN,RST,ACK`, if one --tcp-flags would do."""
    members = list(filter(values.holds, range(64)))
    mask = sum(1 << bit for bit in range(6) if len({member >> bit & 1 for member in members}) == 1)
    is_pattern = mask and len(members) == 64 >> mask.bit_count()
    return f"{fields.TCP_FLAGS.show(members[0] & mask)} of {fields.TCP_FLAGS.show(mask)}" if is_pattern else None


def values_text(field: Field, values: Values, negation: str = "not") -> str:
    """The shorter of the values and of what they leave out. Packets without an interface or a MAC go unsaid."""
    if values.only is not None:
        return field.show(values.only)
    if field is fields.TCP_FLAGS and (flags := _flags_text(values)):
        return flags
    patterns = [f"{field.show(values.bits)}/{field.show(values.mask)}"] * bool(values.mask)
    patterns += [f"{negation} {field.show(bits)}/{field.show(mask)}" for bits, mask in values.unlike]
    if patterns:
        return " and ".join(patterns)
    real = {
        the.PROTOCOL: (0, 255),
        the.MAC: (0, the.NO_MAC - 1),
        the.IN: (1, field.largest),
        the.OUT: (1, field.largest),
    }
    others = outside(values, field.largest)
    left_out = both(others[0], Values((real.get(field, (0, field.largest)),))) if others else None
    if not left_out:
        return "any"
    is_negated = left_out.size < values.size and (field.largest > 255 or field is the.PROTOCOL or left_out.size == 1)
    words = [
        word for low, high in (left_out if is_negated else values).ranges for word in _range_text(field, low, high)
    ]
    return f"{negation} " * is_negated + listed(words, "or", most=8)


def _range_text(field: Field, low: int, high: int) -> list[str]:
    if low == high:
        return [field.show(low)]
    if field in the.ADDRESSES:
        kind = IPv4Address if the.ADDRESSES[field] == "ipv4" else IPv6Address
        networks = list(summarize_address_range(kind(low), kind(high)))
        return [str(networks[0])] if len(networks) == 1 else [f"{kind(low)}-{kind(high)}"]
    if field.largest == the.IN.largest:
        return [f"{field.show(low).rstrip(chr(1)).rstrip(chr(0))}+"]
    if field in the.ICMP.values() and (low & 255, high - low) == (0, 255):
        return [str(low >> 8)]
    if field.show is not str and field.largest < 64:
        return list(map(field.show, range(low, high + 1)))
    return [f"{field.show(low)}:{field.show(high)}"]


def fate_text(outcome: Outcome) -> str:
    """Word an outcome, as in `dropped by INPUT 7`."""
    done = _FATES.get(outcome.verdict)
    return f"{done or f'given to {outcome.verdict}'} by {outcome.label}"
