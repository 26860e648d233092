"""Turning the arguments of an option into the values that it accepts.

Each reader raises ValueError or KeyError unless it is sure. The option then counts as no evidence.

iptables has no single way to read a number, so each reader follows the C function that its extension calls. For
example, `--dport 053` is port 43 for tcp and port 53 for udp. A spelling is no evidence if iptables refuses it, or if
its value depends on the version (1.8.7 to 1.8.11), the back end or the C library. The one exception is a mask
with a gap, which only a file can leave in doubt: see `dumps.addresses`.
"""

import re
import socket
from collections.abc import Callable, Mapping
from functools import partial

from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.values import Range, Values, of_mask, of_numbers, of_ranges
from reorderd.rules.model import Family
from reorderd.text import encode

Test = tuple[Field, Values]
Reader = Callable[[Family, str], Test]
"""Turns an option's arguments, joined by spaces, into the field that it tests and the values that match."""

_NUMBER = re.compile(r"(0[xX][0-9a-fA-F]+)|(0[0-7]*)|[1-9][0-9]*")
_DECIMAL = re.compile(r"[0-9]+")
_LONGEST_DOTTED = 19  # xtables_numeric_to_ipaddr cuts off the rest.
_LAST_PORT = 65535
_LAST_OWNER = 2**32 - 2
_MAC = re.compile(r"[0-9a-fA-F]{1,2}(:[0-9a-fA-F]{1,2}){5}")

# For machines without /etc/services.
_SERVICES = {
    "ftp-data": 20, "ftp": 21, "ssh": 22, "telnet": 23, "smtp": 25, "domain": 53, "bootps": 67,
    "bootpc": 68, "tftp": 69, "http": 80, "www": 80, "pop3": 110, "auth": 113, "ntp": 123,
    "netbios-ns": 137, "netbios-dgm": 138, "netbios-ssn": 139, "imap": 143, "imap2": 143, "snmp": 161,
    "bgp": 179, "ldap": 389, "https": 443, "microsoft-ds": 445, "isakmp": 500, "submission": 587,
    "rsync": 873, "imaps": 993, "pop3s": 995, "openvpn": 1194, "mysql": 3306, "postgresql": 5432,
}  # fmt: skip
ICMP_NAMES = {
    "any": "255", "echo-reply": "0", "pong": "0", "destination-unreachable": "3",
    "network-unreachable": "3/0", "host-unreachable": "3/1", "protocol-unreachable": "3/2",
    "port-unreachable": "3/3", "fragmentation-needed": "3/4", "source-route-failed": "3/5",
    "network-unknown": "3/6", "host-unknown": "3/7", "network-prohibited": "3/9",
    "host-prohibited": "3/10", "tos-network-unreachable": "3/11", "tos-host-unreachable": "3/12",
    "communication-prohibited": "3/13", "host-precedence-violation": "3/14", "precedence-cutoff": "3/15",
    "source-quench": "4", "redirect": "5", "network-redirect": "5/0", "host-redirect": "5/1",
    "tos-network-redirect": "5/2", "tos-host-redirect": "5/3", "echo-request": "8", "ping": "8",
    "router-advertisement": "9", "router-solicitation": "10", "time-exceeded": "11", "ttl-exceeded": "11",
    "ttl-zero-during-transit": "11/0", "ttl-zero-during-reassembly": "11/1", "parameter-problem": "12",
    "ip-header-bad": "12/0", "required-option-missing": "12/1", "timestamp-request": "13",
    "timestamp-reply": "14", "address-mask-request": "17", "address-mask-reply": "18",
}  # fmt: skip
ICMP6_NAMES = {
    "destination-unreachable": "1", "no-route": "1/0", "communication-prohibited": "1/1",
    "beyond-scope": "1/2", "address-unreachable": "1/3", "port-unreachable": "1/4", "failed-policy": "1/5",
    "reject-route": "1/6", "packet-too-big": "2", "time-exceeded": "3", "ttl-exceeded": "3",
    "ttl-zero-during-transit": "3/0", "ttl-zero-during-reassembly": "3/1", "parameter-problem": "4",
    "bad-header": "4/0", "unknown-header-type": "4/1", "unknown-option": "4/2", "echo-request": "128",
    "ping": "128", "echo-reply": "129", "pong": "129", "router-solicitation": "133",
    "router-advertisement": "134", "neighbour-solicitation": "135", "neighbor-solicitation": "135",
    "neighbour-advertisement": "136", "neighbor-advertisement": "136", "redirect": "137",
}  # fmt: skip
_DSCP_CLASSES = {
    "BE": 0,
    "EF": 46,
    **{f"CS{level}": level * 8 for level in range(8)},
    **{f"AF{level}{drop}": level * 8 + drop * 2 for level in range(1, 5) for drop in range(1, 4)},
}


def number(text: str, largest: int) -> int:
    """Read a number as xtables_strtoui does, which most options use: 0x10 is hexadecimal and 010 is octal."""
    found = _NUMBER.fullmatch(text)
    if not found:
        raise ValueError(text)
    value = int(text, 16 if found[1] else 8 if found[2] else 10)
    if value > largest:
        raise ValueError(text)
    return value


def decimal(text: str, largest: int) -> int:
    """Read a port as getaddrinfo does: 010 is ten. Above 65535, glibc wraps around and musl refuses."""
    if not _DECIMAL.fullmatch(text) or int(text) > largest:
        raise ValueError(text)
    return int(text)


def _span(text: str, largest: int, read: Callable[[str, int], int] = number) -> Range:
    """Read `low:high`, of which either end may be left out, or a single number."""
    low, found, high = text.partition(":")
    if not found:
        return (read(low, largest),) * 2
    span = read(low, largest) if low else 0, read(high, largest) if high else largest
    if span[0] > span[1]:
        raise ValueError(text)
    return span


def dotted_address(text: str) -> bytes:
    """Read an IPv4 address as xtables_numeric_to_ipaddr does. Unlike with inet_aton, 10.1 is 10.1.0.0."""
    parts = text.split(".")
    if len(parts) > 4 or len(text) > _LONGEST_DOTTED:
        raise ValueError(text)
    return bytes(number(part, 255) for part in parts).ljust(4, b"\0")


def _address(family: Family, text: str) -> int:
    try:
        return int.from_bytes(socket.inet_pton(socket.AF_INET if family == "ipv4" else socket.AF_INET6, text))
    except OSError as error:
        if family == "ipv4":
            return int.from_bytes(dotted_address(text))
        raise ValueError(text) from error


def network(family: Family, text: str, largest: int) -> Values:
    address, slash, length = text.partition("/")
    if not slash:
        mask = largest
    elif length.count(".") == 3 or ":" in length:  # A mask is never filled up with zeros.
        mask = _address(family, length)
    else:
        mask = largest ^ largest >> number(length, largest.bit_length())
    return of_mask(_address(family, address) & mask if mask else 0, mask, largest)


def networks(side: Mapping[str, Field]) -> Reader:
    def read(family: Family, text: str) -> Test:
        field = side[family]
        parts = [network(family, part, field.largest) for part in text.split(",")]
        if len(parts) == 1:
            return field, parts[0]
        if any(part.patterns for part in parts):
            raise ValueError(text)
        return field, of_ranges(part.ranges[0] for part in parts)

    return read


def address_range(side: Mapping[str, Field]) -> Reader:
    def read(family: Family, text: str) -> Test:
        low, dash, high = text.partition("-")
        return side[family], of_ranges([(_address(family, low), _address(family, high if dash else low))])

    return read


def interface(field: Field) -> Reader:
    def read(_: Family, text: str) -> Test:
        name = encode(text.removesuffix("+"))
        if not text or len(name) >= fields.INTERFACE_BYTES:
            raise ValueError(text)
        highest = fields.interface_number(name, b"\xff" if text.endswith("+") else b"\0")
        return field, of_ranges([(fields.interface_number(name), highest)])

    return read


def bridge_port(field: Field) -> Reader:
    """Make a reader for physdev. Unlike `-i +`, no name matches a packet without a port, but a negated one may."""

    def read(family: Family, text: str) -> Test:
        ((low, high),) = interface(field)(family, text)[1].ranges
        return field, of_ranges([(max(low, 1), high)])

    return read


def any_bridge_port(field: Field) -> Reader:
    return lambda _, __: (field, of_ranges([(1, field.largest)]))


def protocol_number(text: str) -> int:
    """Read the argument of -p. 0 stands for every protocol."""
    name = text.lower()
    if name in ("all", "ip"):
        return 0
    if name in fields.PROTOCOLS:
        return fields.PROTOCOLS[name]
    if name[:1].isdigit():
        return number(name, 255)
    try:
        found = socket.getprotobyname(name)
    except OSError as error:
        raise ValueError(text) from error
    if found > 255:  # /etc/protocols has 262 for mptcp. No packet has that on legacy, and nft cuts it down to tcp.
        raise ValueError(text)
    return found


def protocol(_: Family, text: str) -> Test:
    value = protocol_number(text)
    return fields.PROTOCOL, of_ranges([(value, value or 255)])


def fragment(_: Family, __: str) -> Test:
    return fields.FRAGMENT, of_numbers([1])


def _service(text: str) -> int:
    if text in _SERVICES:
        return _SERVICES[text]
    found = set()
    for transport in ("tcp", "udp", "sctp", "dccp"):
        try:
            found.add(socket.getservbyname(text, transport))
        except OSError:
            continue
    if len(found) != 1:
        raise ValueError(text)
    return found.pop()


def _port(text: str, largest: int, read: Callable[[str, int], int] = number) -> int:
    return read(text, largest) if text[:1].isdigit() else _service(text)


def port_range(field: Field, read: Callable[[str, int], int]) -> Reader:
    """Make the reader of `--sport` or `--dport`. `read` is `number` or `decimal`, whichever the extension uses."""
    return lambda _, text: (field, of_ranges([_span(text, _LAST_PORT, partial(_port, read=read))]))


def port_list(field: Field) -> Reader:
    """Make a reader for multiport. It reads 010 as octal for every protocol, and a range needs both of its ends."""

    def read(_: Family, text: str) -> Test:
        items = text.split(",")
        if any(item.startswith(":") or item.endswith(":") for item in items):
            raise ValueError(text)
        return field, of_ranges(_span(item, _LAST_PORT, _port) for item in items)

    return read


def _flag_bits(text: str) -> int:
    known = {"NONE": 0, "ALL": 63} | {name: 1 << bit for bit, name in enumerate(fields.TCP_FLAG_NAMES)}
    bits = 0
    for name in text.upper().split(","):
        bits |= known[name]
    return bits


def tcp_flags(_: Family, text: str) -> Test:
    examined, wanted = map(_flag_bits, text.split())
    return fields.TCP_FLAGS, of_numbers(flags for flags in range(64) if flags & examined == wanted)


def syn(family: Family, _: str) -> Test:
    return tcp_flags(family, "FIN,SYN,RST,ACK SYN")


def icmp_type(family: Family, text: str) -> Test:
    names = ICMP_NAMES if family == "ipv4" else ICMP6_NAMES
    kind, slash, code = names.get(text.lower(), text).partition("/")
    base = number(kind, 255) << 8
    if family == "ipv4" and base == 0xFF00:  # The kernel takes type 255 for "any".
        return fields.ICMP, of_ranges([(0, fields.ICMP.largest)])
    return fields.ICMP, of_numbers([base | number(code, 255)]) if slash else of_ranges([(base, base | 255)])


def states(_: Family, text: str) -> Test:
    wanted = set(text.upper().split(","))
    if not wanted <= {name for state in fields.CONNTRACK_STATES for name in state}:
        raise ValueError(text)
    matching = (index for index, state in enumerate(fields.CONNTRACK_STATES) if wanted.intersection(state))
    return fields.STATE, of_numbers(matching)


def mac(_: Family, text: str) -> Test:
    if not _MAC.fullmatch(text):
        raise ValueError(text)
    return fields.MAC, of_numbers([int.from_bytes(bytes(int(part, 16) for part in text.split(":")))])


def mark(field: Field) -> Reader:
    def read(_: Family, text: str) -> Test:
        bits, slash, mask = text.partition("/")
        largest = field.largest
        return field, of_mask(number(bits, largest), number(mask, largest) if slash else largest, largest)

    return read


def packet_type(_: Family, text: str) -> Test:
    name = text.lower()
    name = {"host": "unicast", "bcast": "broadcast", "mcast": "multicast"}.get(name, name)
    return fields.PACKET_TYPE, of_numbers([fields.PACKET_TYPES.index(name)])


def length(_: Family, text: str) -> Test:
    return fields.LENGTH, of_ranges([_span(text, 65535)])


def exactly(field: Field) -> Reader:
    return lambda _, text: (field, of_numbers([number(text, field.largest)]))


def dscp_class(_: Family, text: str) -> Test:
    return fields.DSCP, of_numbers([_DSCP_CLASSES[text.upper()]])


def ttl_below(_: Family, text: str) -> Test:
    return fields.TTL, of_ranges([(0, number(text, 255) - 1)])


def ttl_above(_: Family, text: str) -> Test:
    return fields.TTL, of_ranges([(number(text, 255) + 1, 255)])


def owner(field: Field) -> Reader:
    """Make a reader for a uid or gid. Names other than root depend on the machine, so they are no evidence."""

    def read(_: Family, text: str) -> Test:
        ends = [number(end, _LAST_OWNER) for end in re.split("[-:]", "0" if text == "root" else text, maxsplit=1)]
        return field, of_ranges([(ends[0], ends[-1])])

    return read
