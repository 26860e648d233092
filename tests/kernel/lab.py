"""Two namespaces joined by veth pairs: one sends made-up packets, and the other reports their fate.

The firewall's every step is seen through one NFLOG group, in order: the arrival, each logging rule, the
acceptance with the final mark and header, and any REJECT reply. Nothing leaves the two namespaces.
"""

import errno
import itertools
import os
import shutil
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
_ETHERNET, _FRAGMENT_HEADER, _DESTINATION_OPTIONS = 14, 44, 60
_identifiers = itertools.count(1)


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


def _taken_apart(frame):
    """(whether it is IPv4, the protocol, all that follows the IP header)"""
    v4 = frame[_ETHERNET] >> 4 == 4
    return v4, frame[_ETHERNET + (9 if v4 else 6)], frame[_ETHERNET + (20 if v4 else 40) :]


def _with_payload(frame, protocol, payload, identifier=0, offset_and_flags=0):
    ethernet, header = frame[:_ETHERNET], bytearray(frame[_ETHERNET:])
    if _taken_apart(frame)[0]:
        struct.pack_into("!HHH", header, 2, 20 + len(payload), identifier, offset_and_flags)
        header[10:12] = b"\0\0"
        header[10:12] = _checksum(bytes(header[:20]))
        return ethernet + header[:20] + payload
    struct.pack_into("!HB", header, 4, len(payload), protocol)
    return ethernet + header[:40] + payload


def truncated(packet, size):
    """The packet with only `size` bytes after its IP header."""
    interface, frame = packet
    _, protocol, payload = _taken_apart(frame)
    return interface, _with_payload(frame, protocol, payload[:size])


def fragments(packet, size=32, *, options=False):
    """The packet in two fragments, the first with `size` bytes, a multiple of 8. From 32 on, both are valid.

    In IPv6, `options` puts destination options first, so that the second fragment does not name its protocol.
    """
    interface, frame = packet
    v4, protocol, payload = _taken_apart(frame)
    identifier = next(_identifiers) % (1 << (16 if v4 else 32))
    if options and not v4:
        protocol, payload = _DESTINATION_OPTIONS, bytes([protocol, 0, 1, 4, 0, 0, 0, 0]) + payload
    frames = []
    for offset, part, more in ((0, payload[:size], 1), (size, payload[size:], 0)):
        if v4:
            frames.append(_with_payload(frame, protocol, part, identifier, more << 13 | offset // 8))
        else:
            header = struct.pack("!BxHI", protocol, offset | more, identifier)
            frames.append(_with_payload(frame, _FRAGMENT_HEADER, header + part))
    return [(interface, each) for each in frames]


def _is_fragment(frame):
    v4, protocol, _ = _taken_apart(frame)
    return any(frame[_ETHERNET + 6 : _ETHERNET + 8]) if v4 else protocol == _FRAGMENT_HEADER


def observers(family, *, conntrack=True, chain="INPUT"):
    """Rules for the front of raw, and for security, which sees only what filter has accepted.

    A single rule that needs conntrack makes the kernel reassemble all fragments. So does INPUT in IPv4. To
    filter fragments, take `conntrack=False`, `chain="FORWARD"` and a Lab that is `forwarding`.
    """
    log = f"-j NFLOG --nflog-group {values.LOG_GROUP} --nflog-prefix"
    errors = "-p icmp" if family == "ipv4" else "-p icmpv6 --icmpv6-type 1"
    raw = [
        f"PREROUTING -m comment --comment reorderd:pin {log} arrived",
        f"OUTPUT {errors} {log} reply",
        "OUTPUT -j DROP",
    ]
    tracked = [f"-m connmark --mark {mark} {log} connmark{mark}" for mark in (1, 2)]
    tracked.append(f"-m state --state UNTRACKED {log} untracked")
    security = [*(tracked if conntrack else ()), f"{log} accepted", "-j DROP"]
    return {"raw": raw, "security": [f"{chain} {rule}" for rule in security]}


def fill_sets(family):
    """Make the ipsets that a RuleMaker with `shared_state` uses, or give them their first members and counts again."""
    lines = []
    for name, hosts in zip(values.SETS, (values.HOSTS[:3], values.HOSTS[::2]), strict=True):
        lines += [f"create {name} hash:ip family {'inet' if family == 'ipv4' else 'inet6'} counters", f"flush {name}"]
        lines += [f"add {name} {values.address(family, subnet, host)}" for subnet in values.SUBNETS for host in hosts]
    ipset("restore", "-exist", stdin="\n".join([*lines, ""]))


def ipset(*arguments, stdin=None):
    if not shutil.which("ipset"):
        cannot_run("ipset is not on PATH")
    return run("ipset", *arguments, stdin=stdin)


def reload(host, text):
    """As after a reboot: no rule is left to keep any named state alive when the text is loaded."""
    host.restore("".join(f"{line}\nCOMMIT\n" for line in host.save().splitlines() if line.startswith("*")))
    host.restore(text)


def _make_room_for_fragments():
    """Fragments that are never completed would fill the default room in a long run, and later ones be lost."""
    room = Path("/proc/sys/net/netfilter/nf_conntrack_frag6_high_thresh")
    if not room.exists():
        return
    try:
        room.write_text(str(64 << 20))
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        # Linux 5.10 allows no more than the first namespace has, so the fragments must go sooner instead.
        room.with_name("nf_conntrack_frag6_timeout").write_text("5")


class Lab:
    def __init__(self, host, *, forwarding=False):
        """Leaves the calling thread in the firewall's namespace. With `forwarding`, packets go through FORWARD."""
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
        if forwarding:
            settings |= {"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1"}
        for name, value in settings.items():
            Path("/proc/sys/net", name).write_text(value)
        _make_room_for_fragments()
        for name in (*values.INTERFACES, *(["out0"] if forwarding else [])):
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
        device, hosts = ("out0", [250]) if forwarding else ("eth0", values.LOCAL_HOSTS)
        for local in hosts:
            run("ip", "address", "add", f"{values.address(host.family, 0, local)}/16", "dev", device)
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
        """For each packet, what the firewall was seen to do. Nothing, for a fragment that waits for the rest."""
        fates = []
        for interface, frame in packets:
            self._wire.sendto(frame, (interface, 0))
            fates.append([self._event(message) for _, message in self._log.pending()])
            assert fates[-1][0][0] == "arrived" if fates[-1] else _is_fragment(frame)
        return fates

    def _event(self, message):
        found = message_attributes(message)
        name, packet = found[_NFLOG_PREFIX].rstrip(b"\0").decode(), found[_NFLOG_PAYLOAD]
        if name == "reply":
            return name, packet[20:22] if self._v4 else packet[40:42]
        return name, found.get(_NFLOG_MARK), packet
