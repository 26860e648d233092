"""Flat rules from which the releases build each shape of index, and what shows that shape in their output."""

import re

from tests.helpers import dump

_GUARD = r"-[jg] RD-\w+$"
_HOSTS = [(number // 8, number * 37 % 250 + 1) for number in range(48)]
_V4 = [f"-s 127.2.{network * 16}.{host}/32" for network, host in _HOSTS]
_MAPPED = [f"-s ::ffff:192.0.{network * 16}.{host}/128 -j DROP" for network, host in _HOSTS]

SHAPES = {
    "jumps": ([f"{test} -j LOG" for test in _V4], r"-A LIST -s \S+ -j RD-"),
    "gotos": (
        [f"{test} -j DROP" for test in _V4 + [each.replace(".2.", ".3.", 1) for each in _V4]],
        r"-A RD-\S+ -s \S+ -g RD-",
    ),
    "rest": ([*(f"{test} -j RETURN" for test in _V4), "-p tcp -j ACCEPT", "-j DROP"], r"-A RD-\S+ -g RD-"),
    "ports": (
        [
            f"-p {kind} -m {kind} --{side}port {2000 + 41 * n} -j DROP"
            for kind, side in (("tcp", "d"), ("udp", "s"))
            for n in range(32)
        ],
        rf"--[sd]port \d+:\d+ {_GUARD}",
    ),
    "interfaces": (
        [f"-i {kind}{n} -j DROP" for kind in ("eth", "vlan", "tun") for n in range(16)],
        rf"-i \w+\+ {_GUARD}",
    ),
    "ipv6": (
        [
            f"-d 2001:db8:{network:x}000::{host:x}/128 -p udp -j DROP".replace(":0000::", "::")
            for network, host in _HOSTS
        ],
        rf"-d 2001:db8\S+ .*{_GUARD}",
    ),
    "mapped-python3.11": (_MAPPED, rf"-s ::ffff:c000:\S+ {_GUARD}"),
    "mapped-python3.13": (_MAPPED, rf"-s ::ffff:192\.\S+ {_GUARD}"),
}


def flat_text(name):
    return dump("INPUT -j LIST", *(f"LIST {spec}" for spec in SHAPES[name][0]), chains=["LIST"])


def shows_its_shape(name, text):
    return bool(re.search(SHAPES[name][1], text, re.MULTILINE))
