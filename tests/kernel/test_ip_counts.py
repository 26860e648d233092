"""Kernels differ in whether they count a packet before OUTPUT and FORWARD or after."""

import math
import socket

import pytest

from reorderd.service.loop import ip_counts
from reorderd.service.loop.ip_counts import read_ip_counts
from tests.helpers import port
from tests.kernel.host import LOOPBACK, metric
from tests.kernel.test_policy_counters import LAST, SPECS, UNMATCHED, append, commits, forward, make_router

pytestmark = pytest.mark.every_kernel


def send_dropped(family, count, kind=socket.SOCK_DGRAM):
    domain, address = LOOPBACK[family]
    for _ in range(count):
        with socket.socket(domain, kind | socket.SOCK_NONBLOCK) as sender:
            if kind == socket.SOCK_STREAM:
                sender.connect_ex((address, LAST))
            else:
                with pytest.raises(PermissionError):
                    sender.sendto(b"x", (address, LAST))


def counting(family="ipv4"):
    """Returns a function for what the stack has counted so far."""
    before = read_ip_counts(family)
    return lambda: read_ip_counts(family).since(before)


@pytest.mark.parametrize(("family", "dropped"), [("ipv4", 500), ("ipv4", 900), ("ipv6", 500)])
def test_the_daemon_sees_what_falls_through_output_beside_what_it_drops(nft, family, dropped):
    append(nft, family, chain="OUTPUT")
    daemon = nft.daemon()
    send_dropped(family, dropped)
    nft.send(UNMATCHED, 1000 - dropped)
    daemon.poll()
    assert metric(daemon, "reorderd_packets_total", chain="OUTPUT") == 1000
    assert (commits(daemon), nft.specs("OUTPUT")[0]) == (1, SPECS[-1])


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_dropped_tcp_is_within_the_bound_of_output(host, family):
    host.family = family
    host.load(f"OUTPUT -p tcp -m tcp --dport {LAST} -j DROP")
    counts = counting(family)
    send_dropped(family, 200, socket.SOCK_STREAM)
    host.send(UNMATCHED, 100)
    ((_, dropped, _),) = host.counted("OUTPUT")
    assert dropped >= 200
    assert counts().most_through("OUTPUT", dropped) == dropped + 100
    assert counts().most_through("OUTPUT", 0, math.inf) == dropped + 100  # As if the policy had dropped them.


def test_forwarded_packets_enter_postrouting_once_and_output_never(namespace):
    make_router()
    counts = counting()
    forward([UNMATCHED] * 300)
    assert [counts().most_through(chain, 0) for chain in ("FORWARD", "OUTPUT", "POSTROUTING")] == [300, 0, 300]


def test_what_the_policy_drops_is_within_the_bound_of_forward(host):
    make_router()
    host.load(f"FORWARD {port(LAST)}")
    host.iptables("-P FORWARD DROP")
    counts = counting()
    forward([LAST] * 20 + [UNMATCHED] * 280)
    assert counts().most_through("FORWARD", 20) == 300


def test_the_counts_of_a_kernel_that_counts_late(tmp_path, monkeypatch):
    """So that the kernel of any machine tests this. OUTPUT passed 100 and dropped 900 UDP and 40 TCP packets."""
    monkeypatch.setattr(ip_counts, "_DIRECTORY", tmp_path)
    (tmp_path / "snmp").write_text(
        "Ip: InReceives ForwDatagrams InDelivers OutRequests OutDiscards\nIp: 500 30 100 130 900\n"
        "Tcp: MaxConn OutSegs RetransSegs\nTcp: -1 60 10\n"
    )
    counts = read_ip_counts("ipv4")
    assert [counts.most_through("OUTPUT", 940, dropped) for dropped in (0, 40, math.inf)] == [1000, 1040, 1070]
    assert counts.most_through("FORWARD", 30) == 400
    assert read_ip_counts("ipv6") is None
