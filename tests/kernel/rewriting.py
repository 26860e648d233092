"""Hand-made rewrites, and committing them on either back end."""

import itertools
from ipaddress import ip_network

from reorderd.kernel.legacy.backend import LegacyBackend
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import rewrite as nft_rewrite
from reorderd.kernel.nft.other_writers import OtherWriters
from reorderd.rules.rewrite import GuardTest, Kept, NewGuard, Rewrite
from tests.helpers import port


def snapshot(host, table="filter"):
    return host.backend().snapshot(host.family, table)


def commit(host, planned, rewrite, stateful=(), writers=None, **options):
    if host.name == "legacy":
        return LegacyBackend(5).rewrite(planned, rewrite)
    with Netlink() as link:
        return nft_rewrite.RewriteCommit(link, writers or OtherWriters(), planned, rewrite, stateful, **options).run()


def kept(chain, *positions):
    return [Kept(chain, position) for position in positions]


def guard(chain, goto=False, **test):
    return NewGuard(GuardTest(**test), chain, goto)


def block_list(count):
    return [f"INPUT -s 10.{n >> 16}.{n >> 8 & 255}.{n & 255}/32 -j DROP" for n in range(count)]


def block_list_index(count, first=0):
    """Eight rules to a leaf, and a tree of eight guards to a chain above them. Returns INPUT's part apart."""
    chains, level, bits = {}, kept("INPUT", *range(first, first + count)), 3
    while len(level) > 15:
        groups, level = [level[at : at + 8] for at in range(0, len(level), 8)], []
        for n, group in enumerate(groups):
            chains[f"RD-{bits}-{n}"] = group
            level.append(guard(f"RD-{bits}-{n}", source=ip_network(((10 << 24) + (n << bits), 32 - bits))))
        bits += 3
    return level, chains


def flattening(table, root="INPUT"):
    removed = []

    def rules_of(name):
        for position, rule in enumerate(table.chains[name].rules):
            if (target := rule.spec.split()[-1]).startswith("RD-"):
                removed.append(target)
                yield from rules_of(target)
            else:
                yield Kept(name, position)

    return Rewrite({root: list(rules_of(root))}, removed)


def every_kind_of_guard(family):
    bits = 32 if family == "ipv4" else 128
    networks = [ip_network((2**bits - 1, length), strict=False) for length in range(1, bits + 1)]
    networks += [ip_network((bytes(bits // 8), length)) for length in (1, 8, bits)]
    ranges = [None, (0, 0), (0, 1023), (1, 65535), (53, 53), (1024, 2047), (65535, 65535)]
    tests = [{field: network} for field in ("source", "destination") for network in networks]
    names = ["e", "eth0", "e+", "a+b", "fifteen-letters", "fourteen-bytes+"]
    tests += [{field: name} for field in ("in_interface", "out_interface") for name in names]
    tests += [{"protocol": number} for number in (1, 6, 17, 58, 132)]
    tests += [
        {"protocol": protocol, "source_ports": source, "destination_ports": destination}
        for protocol, source, destination in itertools.product((6, 17), ranges, ranges)
        if source or destination
    ]
    tests += [test | {"multiport": True} for test in tests if "source_ports" in test]
    tests += [{"uids": uids} for uids in ((0, 0), (0, 999), (1000, 1000), (1, 2**32 - 2))]
    tests += [
        {"protocol": 6, "destination_ports": (80, 90), "multiport": multiport, "uids": (5, 9)}
        for multiport in (False, True)
    ]
    parts = [{"source": networks[20]}, {"destination": networks[23]}, {"in_interface": "eth+"}, {"out_interface": "lo"}]
    parts.append({"protocol": 6, "source_ports": (5, 9), "destination_ports": (22, 22)})
    for chosen in itertools.product((False, True), repeat=len(parts)):
        tests.append({key: value for part in itertools.compress(parts, chosen) for key, value in part.items()})
    return [guard("RD-" + "x" * 25, goto=n % 3 == 0, **test) for n, test in enumerate(tests)]


RULES = [
    port(7000),
    '-p udp -m udp --dport 7001 -m comment --comment "a b" -j DROP',
    "-p udp -m multiport --dports 7002,7003 -j SUB",
    "-p tcp -m tcp --dport 7004 -j REJECT --reject-with tcp-reset",
    "-p udp -m udp --dport 7005",
    port(7006),
]
UDP_GUARD = guard("RD-a", protocol=17, destination_ports=(7001, 7003))
INDEX = Rewrite({"INPUT": [Kept("INPUT", 0), UDP_GUARD, *kept("INPUT", 3, 4, 5)], "RD-a": kept("INPUT", 1, 2)})


def load(host):
    host.load(*(f"INPUT {spec}" for spec in RULES), chains=["SUB"])


def saved(host):
    return [line for line in host.save().splitlines() if not line.startswith("#")]
