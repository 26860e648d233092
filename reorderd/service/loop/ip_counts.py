"""The IP stack's own packet counts for this network namespace. No firewall command resets them."""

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

    def since(self, earlier: "IpCounts") -> "IpCounts":
        return IpCounts(*(max(0, now - then) for now, then in zip(self, earlier, strict=True)))

    def fewest_through(self, chain: str) -> int:
        """These packets got past the built-in chain, so they entered it."""
        return {"INPUT": self.delivered, "FORWARD": self.forwarded}.get(chain, 0)

    def most_through(self, chain: str, counted: float) -> float:
        """No more can have entered it, bridged packets aside. The chain's own counters show `counted`."""
        return {
            "PREROUTING": self.received,
            "INPUT": self.received - self.forwarded,
            # Some kernels count a packet as forwarded only once the chain has let it pass.
            "FORWARD": min(self.received - self.delivered, self.forwarded + counted),
            "OUTPUT": self.sent,
            "POSTROUTING": self.sent + self.forwarded,
        }.get(chain, 0)


def read_ip_counts(family: Family) -> IpCounts | None:
    try:
        if family == "ipv4":
            names, values = (line.split() for line in (_DIRECTORY / "snmp").read_text().split("\n", 2)[:2])
        else:
            words = (_DIRECTORY / "snmp6").read_text().split()
            names, values = words[::2], words[1::2]
        return IpCounts(*(int(values[names.index(name)]) for name in _NAMES[family]))
    except (OSError, ValueError, IndexError):
        return None
