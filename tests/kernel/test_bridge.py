"""physdev on a real bridge."""

import itertools
import os
import random
from pathlib import Path

from reorderd.rules.meaning import fields
from reorderd.rules.meaning.interpret import interpret
from tests.helpers import FILTER, cannot_run
from tests.kernel.host import run
from tests.kernel.lab import FIREWALL_MAC, Lab, boundary_packet, observers

NAMES = ("eth0", "eth1", "eth", "eth+", "+")
OPTIONS = [f"--physdev-{side} {name}" for side in ("in", "out") for name in NAMES]
OPTIONS += ["--physdev-is-in", "--physdev-is-out", "--physdev-is-bridged"]
OTHER_MAC = "02:00:00:00:00:77"


def bridged_lab(host):
    """eth0 and eth1 are ports of a bridge, and wg0 is not. Whatever is not bridged is routed."""
    lab = Lab(host, forwarding=True)
    setting = Path("/proc/sys/net/bridge/bridge-nf-call-iptables")
    if not os.access(setting, os.W_OK):
        cannot_run("br_netfilter is not loaded")
    setting.write_text("1")
    run("ip", "link", "add", "br0", "address", FIREWALL_MAC, "up", "type", "bridge", "mcast_snooping", "0")
    for name in ("eth0", "eth1"):
        run("ip", "link", "set", name, "master", "br0")
    for table, rules in observers("ipv4", conntrack=False, chain="FORWARD").items():
        host.load(*rules, table=table)
    return lab


def physdev_rules(host):
    return [rule for rule in host.counted("FORWARD") if "physdev" in rule[0]]


def frames():
    """One that the firewall routes, and one for another station."""
    _, frame = boundary_packet(random.Random(0), "ipv4")
    return frame, bytes.fromhex(OTHER_MAC.replace(":", "")) + frame[6:]


def test_the_model_of_physdev_is_the_kernels(host):
    lab, (routed, bridged) = bridged_lab(host), frames()
    specs = [f"-m physdev {negation}{option}" for option, negation in itertools.product(OPTIONS, ("", "! "))]
    for packet, ports in (
        (("eth0", bridged), (b"eth0", b"eth1")),
        (("eth1", bridged), (b"eth1", b"eth0")),
        (("eth0", routed), (b"eth0", b"")),
        (("wg0", routed), (b"", b"")),
    ):
        host.load(*(f"FORWARD {spec}" for spec in specs))
        assert lab.fates([packet])[0][-1][0] == "accepted"
        values = dict(zip((fields.PHYSDEV_IN, fields.PHYSDEV_OUT), map(fields.interface_number, ports), strict=True))
        for spec, hits, _ in physdev_rules(host):
            ((tested, accepted),) = interpret(spec, FILTER).region.items()
            # A negated name also fails for a packet that came in through a bridge and is routed.
            too_wide = ports == (b"eth0", b"") and "! --physdev-out" in spec
            assert bool(hits) == (accepted.holds(values[tested]) and not too_wide), (spec, ports)


def test_a_dispatch_chain_is_reordered_by_port(host):
    lab, (_, bridged) = bridged_lab(host), frames()
    calls = [f"FORWARD -m physdev --physdev-out {name} --physdev-is-bridged -j {name}" for name in ("eth0", "eth1")]
    host.load(*calls, "eth0 -j DROP", "eth1 -j ACCEPT", chains=("eth0", "eth1"))
    packets = [("eth0", bridged)] * 50 + [("eth1", bridged)]
    before = lab.fates(packets)
    host.reorderd("apply")
    assert physdev_rules(host)[0][0].endswith("-j eth1")
    assert lab.fates(packets) == before
    assert [fate[-1][0] for fate in before[-2:]] == ["accepted", "arrived"]
