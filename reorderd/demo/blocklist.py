"""A generated block list, and addresses that lie between its prefixes. All are reserved, and only ever sources."""

import random
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network

from reorderd.rules.model import Family

Address = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

_SPACE = {"ipv4": ip_network("240.0.0.0/4"), "ipv6": ip_network("2001:db8::/32")}
# How common each of 17 prefix lengths is. As in published lists, most entries are hosts or usual subnets.
_LENGTHS = {
    "ipv4": {16: 1, 17: 1, 18: 2, 19: 4, 20: 8, 21: 12, 22: 25, 23: 25, 24: 150, 32: 200}
    | dict.fromkeys(range(25, 32), 10),
    "ipv6": {44: 1, 45: 1, 46: 2, 47: 4, 48: 30, 56: 100, 64: 200, 128: 100}
    | dict.fromkeys((50, 52, 54, 58, 60, 62, 96, 112, 120), 10),
}


def _address(family: Family, rng: random.Random) -> Address:
    return _SPACE[family][rng.randrange(1, _SPACE[family].num_addresses - 1)]


def prefixes(count: int, family: Family = "ipv4") -> list[Network]:
    rng, lengths = random.Random(count), _LENGTHS[family]
    found: dict[Network, None] = {}
    while len(found) < count:
        (length,) = rng.choices(list(lengths), list(lengths.values()))
        found[ip_network((_address(family, rng), length), strict=False)] = None
    return list(found)


def specs(networks: Sequence[Network]) -> list[str]:
    return [f"-s {network} -j DROP" for network in networks]


def unlisted(networks: Sequence[Network], count: int) -> list[Address]:
    """Draw addresses from between the prefixes, spread so that no single guard turns them all away."""
    family: Family = "ipv4" if networks[0].version == 4 else "ipv6"
    starts = {(int(network.netmask), int(network.network_address)) for network in networks}
    masks, rng = {mask for mask, _ in starts}, random.Random(0)
    found: list[Address] = []
    while len(found) < count:
        address = _address(family, rng)
        if not any((mask, int(address) & mask) in starts for mask in masks):
            found.append(address)
    return found
