"""Two namespaces joined by veth pairs: one sends made-up packets, and the other reports their fate.

The firewall's every step is seen through one NFLOG group, in order: the arrival, each logging rule, the
acceptance with the final mark and header, and any REJECT reply. Nothing leaves the two namespaces.
"""

import os
import socket
import struct
from pathlib import Path

from reorderd.demo.namespace import enter_new_namespace
from reorderd.kernel.netlink import Netlink, message_attributes
from tests import random_rules as values
from tests.helpers import cannot_run
from tests.kernel.host import run

FIREWALL_MAC = "02:00:00:00:00:ff"
_NFLOG_CONFIGURE, _NFLOG_MARK, _NFLOG_PAYLOAD, _NFLOG_PREFIX = 0x401, 2, 9, 10


def _checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2))) % 0xFFFF
    return (0xFFFF - total).to_bytes(2)


def _mac(text):
    return bytes.fromhex(text.replace(":", ""))


def boundary_packet(rng, family):
    """(interface, frame), with every field on or next to a value that the rules test."""
    v4 = family == "ipv4"
    kind = socket.AF_INET if v4 else socket.AF_INET6
    source = socket.inet_pton(kind, values.address(family, rng.choice(values.SUBNETS), rng.choice(values.HOSTS)))
    destination = socket.inet_pton(kind, values.address(family, 0, rng.choice(values.LOCAL_HOSTS)))
    size = rng.choice(values.LENGTHS) - (20 if v4 else 40)
    ports = struct.pack("!HH", rng.choice(values.PORTS), rng.choice(values.PORTS))
    protocol = rng.choice([6, 6, 17, 17, 132, 1 if v4 else 58])
    body, checksum_at = {
        6: (ports + struct.pack("!IIBBH", 1, 0, 0x50, rng.choice([2, 2, 16, 18, 1, 17, 3]), 999), 16),
        17: (ports + size.to_bytes(2), 6),
        132: (ports, 8),
        1: (bytes([rng.choice([8, 13]), rng.randint(0, 1)]), 2),
        58: (bytes([rng.choice([128, 129]), rng.randint(0, 1)]), 2),
    }[protocol]
    body = bytearray(body.ljust(size, b"\0"))
    pseudo_header = b"" if protocol == 1 else source + destination + struct.pack("!HH", protocol, size)
    body[checksum_at : checksum_at + 2] = _checksum(pseudo_header + body)
    hops, traffic_class = rng.choice(values.TTLS), rng.choice(values.DSCPS) << 2
    if v4:
        header = struct.pack("!BBHIBBH", 0x45, traffic_class, 20 + size, 0, hops, protocol, 0) + source + destination
        header = header[:10] + _checksum(header) + header[12:]
    else:
        header = struct.pack("!IHBB", 6 << 28 | traffic_class << 20, size, protocol, hops) + source + destination
    ethernet = _mac(FIREWALL_MAC) + _mac(rng.choice(values.MACS)) + (b"\x08\x00" if v4 else b"\x86\xdd")
    return rng.choice(values.INTERFACES), ethernet + header + body


def observers(family):
    """Rules for the front of raw, and for security, which sees only what filter has accepted."""
    log = f"-j NFLOG --nflog-group {values.LOG_GROUP} --nflog-prefix"
    errors = "-p icmp" if family == "ipv4" else "-p icmpv6 --icmpv6-type 1"
    raw = [
        f"PREROUTING -m comment --comment reorderd:pin {log} arrived",
        f"OUTPUT {errors} {log} reply",
        "OUTPUT -j DROP",
    ]
    security = [f"INPUT -m connmark --mark {mark} {log} connmark{mark}" for mark in (1, 2)]
    security += [f"INPUT -m state --state UNTRACKED {log} untracked", f"INPUT {log} accepted", "INPUT -j DROP"]
    return {"raw": raw, "security": security}


class Lab:
    def __init__(self, host):
        """Leaves the calling thread in the firewall's namespace."""
        if not os.access("/proc/sys/net/ipv4/icmp_ratemask", os.W_OK):
            cannot_run("the namespace's sysctls are read-only, as in most containers")
        self._v4 = host.family == "ipv4"
        stack = host.stack
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")
        self._wire = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        senders = stack.enter_context(open("/proc/thread-self/ns/net"))  # noqa: SIM115
        senders_path = f"/proc/{os.getpid()}/fd/{senders.fileno()}"
        enter_new_namespace(host.scratch)
        settings = {"ipv4/icmp_ratemask": "0", "ipv6/icmp/ratemask": "\n", "ipv6/conf/default/accept_dad": "0"}
        settings |= {f"ipv4/conf/{scope}/rp_filter": "0" for scope in ("all", "default")}
        for name, value in settings.items():
            Path("/proc/sys/net", name).write_text(value)
        for name in values.INTERFACES:
            run(
                "ip",
                "link",
                "add",
                name,
                "address",
                FIREWALL_MAC,
                "up",
                "type",
                "veth",
                "peer",
                name,
                "netns",
                senders_path,
            )
            run("nsenter", f"--net={senders_path}", "ip", "link", "set", name, "up")
        for local in values.LOCAL_HOSTS:
            run("ip", "address", "add", f"{values.address(host.family, 0, local)}/16", "dev", "eth0")
        self._log = stack.enter_context(Netlink())
        # Bind the group, copy 256 bytes of each packet, and deliver each at once.
        request = struct.pack("!BBH", 0, 0, values.LOG_GROUP)
        for attribute, value in ((1, b"\1"), (2, struct.pack("!IBx", 256, 2)), (5, struct.pack("!I", 1))):
            request += struct.pack("HH", 4 + len(value), attribute) + value + bytes(-len(value) % 4)
        self._log.request(struct.pack("IHHII", 16 + len(request), _NFLOG_CONFIGURE, 1, 0, 0) + request)
        # On one CPU, packets are filtered in the order in which they are sent.
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {sorted(allowed)[os.getpid() % len(allowed)]})
        stack.callback(os.sched_setaffinity, 0, allowed)

    def fates(self, packets):
        """For each packet, what the firewall was seen to do."""
        fates = []
        for interface, frame in packets:
            self._wire.sendto(frame, (interface, 0))
            fates.append([self._event(message) for _, message in self._log.pending()])
            assert fates[-1][0][0] == "arrived"
        return fates

    def _event(self, message):
        found = message_attributes(message)
        name, packet = found[_NFLOG_PREFIX].rstrip(b"\0").decode(), found[_NFLOG_PAYLOAD]
        if name == "reply":
            return name, packet[20:22] if self._v4 else packet[40:42]
        return name, found.get(_NFLOG_MARK), packet
