"""A router alone in its namespace, which says which rules a made-up packet has hit.

Packets come in over veth pairs whose both ends are in the namespace. The security table drops all that filter accepts,
and raw drops every reply, so nothing is delivered or sent on.
"""

import itertools
import os
import re
import socket
import struct
from collections import Counter
from ipaddress import ip_network
from pathlib import Path

from reorderd.rules.meaning.fields import PROTOCOLS, TCP_FLAG_NAMES
from tests.helpers import cannot_run
from tests.kernel.host import run
from tests.kernel.lab import _checksum, _mac

_MAC = "02:00:00:00:00:ff"
_SETTINGS = {
    "ipv4/ip_forward": 1, "ipv6/conf/all/forwarding": 1, "ipv4/conf/all/rp_filter": 0, "ipv4/conf/default/rp_filter": 0,
    "ipv6/conf/default/accept_dad": 0, "ipv6/conf/default/addr_gen_mode": 1,
}  # fmt: skip
_LAST_TABLE = "*security\n-A INPUT -j DROP\n-A FORWARD -j DROP\n-A OUTPUT -j DROP\nCOMMIT\n"
_ENDING = re.compile(r"-j (ACCEPT|DROP|REJECT)\b")


def frame_of(packet):
    """From an example of lint or diff."""
    v4 = ":" not in packet["src"]
    source, destination = (
        socket.inet_pton(socket.AF_INET if v4 else socket.AF_INET6, packet[side]) for side in ("src", "dst")
    )
    protocol = PROTOCOLS.get(packet["proto"]) or int(packet["proto"])
    size = packet.get("length", 100) - (20 if v4 else 40)
    ports = struct.pack("!HH", packet.get("sport", 0), packet.get("dport", 0))
    flags = sum(1 << bit for bit, name in enumerate(TCP_FLAG_NAMES) if name in packet.get("tcp-flags", ""))
    icmp = bytes(map(int, packet.get("icmp-type", "0/0").split("/")))
    body, checksum_at = {
        6: (ports + struct.pack("!IIBBH", 1, 0, 0x50, flags, 999), 16),
        17: (ports + size.to_bytes(2), 6),
        1: (icmp, 2),
        58: (icmp, 2),
    }.get(protocol, (ports, 8))
    body = bytearray(body.ljust(size, b"\0"))
    pseudo_header = b"" if protocol == 1 else source + destination + struct.pack("!HH", protocol, size)
    body[checksum_at : checksum_at + 2] = _checksum(pseudo_header + body)
    hops, traffic_class = packet.get("ttl", 64), packet.get("dscp", 0) << 2
    if v4:
        header = struct.pack("!BBHIBBH", 0x45, traffic_class, 20 + size, 0, hops, protocol, 0) + source + destination
        header = header[:10] + _checksum(header) + header[12:]
    else:
        header = struct.pack("!IHBB", 6 << 28 | traffic_class << 20, size, protocol, hops) + source + destination
    return (
        _mac(_MAC) + _mac(packet.get("mac", "02:00:00:00:00:01")) + (b"\x08\x00" if v4 else b"\x86\xdd") + header + body
    )


class Router:
    def __init__(self, host, family):
        if not os.access("/proc/sys/net/ipv4/ip_forward", os.W_OK):
            cannot_run("the namespace's sysctls are read-only, as in most containers")
        for name, value in _SETTINGS.items():
            Path("/proc/sys/net", name).write_text(str(value))
        self.host, host.family = host, family
        self._wire = host.stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self._peers, self._numbers, self._routes, self._counts = {}, itertools.count(), {}, Counter()
        allowed = os.sched_getaffinity(0)  # On one CPU, a packet has been filtered when `sendto` returns.
        os.sched_setaffinity(0, {sorted(allowed)[os.getpid() % len(allowed)]})
        host.stack.callback(os.sched_setaffinity, 0, allowed)

    def _peer_of(self, name):
        if name not in self._peers:
            peer = self._peers[name] = f"peer{next(self._numbers)}"
            run("ip", "link", "add", "name", name, "address", _MAC, "up", "type", "veth", "peer", "name", peer)
            Path(f"/proc/sys/net/ipv6/conf/{peer}/disable_ipv6").write_text("1")
            run("ip", "link", "set", peer, "up")
        return self._peers[name]

    def route(self, address, interface):
        """Without an interface, the address is the router's own."""
        if self._routes.get(address, "") != interface and not ip_network(address).is_multicast:
            if interface:
                self._peer_of(interface)
            where = [address, "dev", interface] if interface else ["local", address, "dev", "lo"]
            run("ip", "route", "replace", *where, "table", "local")
            self._routes[address] = interface

    def load(self, text):
        empty = "".join(f"*{name}\nCOMMIT\n" for name in ("raw", "mangle", "nat", "filter"))
        self.host.restore(empty)
        self.host.restore(text + _LAST_TABLE)
        self._counts, self._verdicts = self._read()

    def _read(self):
        counts, verdicts, numbers, table = Counter(), {}, Counter(), ""
        for line in self.host.save().splitlines():
            if line.startswith("*"):
                table = line[1:]
            elif found := re.match(r":(\S+) (ACCEPT|DROP) \[(\d+):", line):
                counts[table, found[1], None], verdicts[table, found[1], None] = int(found[3]), found[2]
            elif found := re.match(r"\[(\d+):\d+\] -A (\S+)", line):
                numbers[table, found[2]] += 1
                place = table, found[2], numbers[table, found[2]]
                counts[place], verdicts[place] = int(found[1]), (_ENDING.search(line) or [None, None])[1]
        return counts, verdicts

    def send(self, interface, frame):
        self._wire.sendto(frame, (self._peer_of(interface), 0))

    def hits(self):
        """The rules and policies that have counted a packet since the last call: (table, chain, number)."""
        earlier, (self._counts, _) = self._counts, self._read()
        return {place for place in self._counts - earlier if place[1] not in ("OUTPUT", "POSTROUTING")}

    def end_of(self, packet, frame=None):
        """(verdict, table, chain, number)"""
        self.send(packet["in"], frame or frame_of(packet))
        ends = [(self._verdicts[place], *place) for place in self.hits() if place[0] != "security"]
        ends = [end for end in ends if end[0] and (end[1] == "filter" or end[0] != "ACCEPT")]
        assert len(ends) == 1, packet
        return ends[0]
