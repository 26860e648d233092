"""The IP stack's own packet counts for this network namespace. No firewall command resets them.

Linux 6.12 counts a packet before it enters OUTPUT or FORWARD. 5.10 and 6.1 count it only once FORWARD, or in IPv4
OUTPUT, has let it pass, and they count a forwarded IPv4 packet as sent too. They lack the count `OutTransmits`.
"""

from pathlib import Path
from typing import NamedTuple

from reorderd.rules.model import Family

_DIRECTORY = Path("/proc/thread-self/net")
_NAMES = {
    "ipv4": ("InReceives", "InDelivers", "ForwDatagrams", "OutRequests"),
    "ipv6": ("Ip6InReceives", "Ip6InDelivers", "Ip6OutForwDatagrams", "Ip6OutRequests"),
}


class IpCounts(NamedTuple):
    received: int
    delivered: int
    forwarded: int
    sent: int
    tcp_not_in_sent: int = 0
    """TCP's own count of segments, where `sent` lacks those that OUTPUT dropped. One packet may hold many."""
    forwarded_lacks_drops: bool = False

    def since(self, earlier: "IpCounts") -> "IpCounts":
        received, delivered, forwarded, sent, tcp = (max(0, self[at] - earlier[at]) for at in range(5))
        return IpCounts(received, delivered, forwarded, sent, tcp, self.forwarded_lacks_drops)

    def fewest_through(self, chain: str) -> int:
        """Count the packets that got past the built-in chain, and so must have entered it."""
        return {"INPUT": self.delivered, "FORWARD": self.forwarded}.get(chain, 0)

    def most_through(self, chain: str, counted: float, dropped: float | None = None) -> float:
        """Return the most packets that can have entered the built-in chain, bridged packets aside.

        The chain's own counters show `counted`. At most `dropped` were dropped in it, or later in the same hook.
        """
        not_delivered = self.received - self.delivered
        return {
            "PREROUTING": self.received,
            "INPUT": self.received - self.forwarded,
            # The margin is for any kernel between those, which may have `OutTransmits` and yet count late.
            "FORWARD": not_delivered if self.forwarded_lacks_drops else min(not_delivered, self.forwarded + counted),
            "OUTPUT": self.sent + min(self.tcp_not_in_sent, counted if dropped is None else dropped),
            "POSTROUTING": self.sent + self.forwarded,
        }.get(chain, 0)


def read_ip_counts(family: Family) -> IpCounts | None:
    try:
        return _ipv4_counts() if family == "ipv4" else _ipv6_counts()
    except (OSError, ValueError, KeyError):
        return None


def _ipv4_counts() -> IpCounts:
    rows = [line.split() for line in (_DIRECTORY / "snmp").read_text().splitlines()]
    groups = {
        names[0]: dict(zip(names[1:], map(int, values[1:]), strict=True))
        for names, values in zip(rows[::2], rows[1::2], strict=True)
    }
    ip = groups["Ip:"]
    received, delivered, forwarded, requests = (ip[name] for name in _NAMES["ipv4"])
    if "OutTransmits" in ip:
        return IpCounts(received, delivered, forwarded, requests)
    # A dropped UDP, ICMP or raw packet is a discard. A dropped TCP packet leaves no trace in IP.
    tcp = groups["Tcp:"]["OutSegs"] + groups["Tcp:"]["RetransSegs"]
    return IpCounts(received, delivered, forwarded, requests - forwarded + ip["OutDiscards"], tcp, True)


def _ipv6_counts() -> IpCounts:
    words = (_DIRECTORY / "snmp6").read_text().split()
    ip = dict(zip(words[::2], map(int, words[1::2]), strict=True))
    received, delivered, forwarded, requests = (ip[name] for name in _NAMES["ipv6"])
    return IpCounts(received, delivered, forwarded, requests, 0, "Ip6OutTransmits" not in ip)
