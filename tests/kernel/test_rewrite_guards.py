"""The guards that a rewrite adds, judged by iptables and by the kernel."""

import socket
import struct
from ipaddress import ip_network

import pytest

from reorderd.indexing.finding.survey import survey_of
from reorderd.kernel.nft.guards import needs_native_ports
from reorderd.rules.guard_names import guard_name
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.model import OPAQUE_PREFIX
from reorderd.rules.rewrite import GUARD_PROTOCOLS, GuardTest, Kept, NewGuard, Rewrite
from tests.helpers import port
from tests.kernel.host import run
from tests.kernel.rewriting import (
    INDEX,
    UDP_GUARD,
    commit,
    every_kind_of_guard,
    guard,
    kept,
    load,
    snapshot,
)

both_families = pytest.mark.parametrize("family", ["ipv4", "ipv6"])


@both_families
def test_guards_are_what_iptables_makes(host, family):
    host.family = family
    guards = every_kind_of_guard(family)
    target = guards[0].chain
    host.load(f"{target} {port(1)}", *(f"THEIRS {each.spec}" for each in guards), chains=["THEIRS", target])
    assert commit(host, snapshot(host), Rewrite({"OURS": guards}))
    assert host.specs("OURS") == host.specs("THEIRS") == [each.spec for each in guards]
    table = snapshot(host)
    assert not any(spec.startswith(OPAQUE_PREFIX) for spec in table.chains["OURS"].specs)
    # Later versions put the header's tests in another order.
    if host.name == "legacy" or "v1.8.9" in host.iptables("--version"):
        for ours, theirs in zip(table.chains["OURS"].rules, table.chains["THEIRS"].rules, strict=True):
            assert ours.raw == theirs.raw, ours.spec
    assert_iptables_finds(host, guards)


@both_families
@pytest.mark.parametrize(
    "beside", ["-m {0} --sport {1} --dport {2}", "-m multiport --dports {2}"], ids=["port", "list"]
)
def test_the_survey_knows_every_guard_again(host, family, beside):
    """On nft, the rules decide whether the guards test ports natively."""
    host.family = family
    tests = [test for test in dict.fromkeys(each.test for each in every_kind_of_guard(family)) if test.text]
    if "multiport" in beside:
        tests = [test for test in tests if test.destination_ports and not test.source_ports]
    rules = []
    for test in tests:
        lowest = [(ports or (1, 1))[0] for ports in (test.source_ports, test.destination_ports)]
        ports = beside.format(GUARD_PROTOCOLS[test.protocol], *lowest) if "port " in test.text else ""
        tests_of_rule = f"{test._replace(source_ports=None, destination_ports=None).text} {ports}"
        rules.append(f"LIST {test.text if test.multiport else tests_of_rule} -j DROP")
    host.load(*rules, chains=["LIST"])
    guards = [NewGuard(test, guard_name("LIST", test.text, at), goto=False) for at, test in enumerate(tests)]
    writer = host.backend()
    planned = writer.snapshot(family, "filter")
    assert writer.rewrite(
        planned, Rewrite({"LIST": guards} | {one.chain: kept("LIST", at) for at, one in enumerate(guards)})
    )
    table = snapshot(host)
    assert table == writer.snapshot(family, "filter")
    assert table.chains["LIST"].specs == [each.spec for each in guards]
    context = Context(family, "filter", frozenset(table.chains))
    survey = survey_of(table, lambda spec: interpret(spec, context))
    assert survey.altered == {}
    assert survey.flat(table).chains["LIST"].specs == planned.chains["LIST"].specs


def test_the_poll_after_a_rewrite_needs_no_printout(host, monkeypatch):
    load(host)
    backend = host.backend()
    planned = backend.snapshot("ipv4", "filter")
    assert backend.rewrite(planned, INDEX)
    expected = snapshot(host)
    monkeypatch.setenv("PATH", "/nowhere")
    assert backend.snapshot("ipv4", "filter") == expected


def assert_iptables_finds(host, guards):
    script = "".join(f"-C OURS {each.spec}\n-D OURS {each.spec}\n" for each in guards)
    run(host.tool("-restore"), "-w", "--noflush", stdin=f"*filter\n{script}COMMIT\n")
    assert host.specs("OURS") == []


@both_families
def test_port_guards_use_the_match_where_no_rule_is_native(nft, family):
    nft.family = family
    guards = [each for each in every_kind_of_guard(family) if "port" in each.spec]
    nft.load(chains=[guards[0].chain])
    assert commit(nft, snapshot(nft), Rewrite({"OURS": guards}))
    rules = snapshot(nft).chains["OURS"].rules
    assert [rule.spec for rule in rules] == [each.spec for each in guards]
    assert all(b"match\0" in rule.raw for rule in rules)
    assert_iptables_finds(nft, guards)


def test_tests_that_every_packet_passes_are_left_out(host):
    host.load(chains=["SUB"])
    everything = guard("SUB", source=ip_network("0.0.0.0/0"), in_interface="+")
    assert commit(host, snapshot(host), Rewrite({"INPUT": [everything]}))
    host.send(7000, 2)
    assert host.counted()[0][1] == 2


def send_later_fragment(protocol, destination_port):
    """To loopback. Its data looks like a header with that port."""
    loopback = socket.inet_aton("127.0.0.1")
    header = struct.pack("!BBHHHBBH4s4s", 0x45, 0, 0, 1, 100, 64, protocol, 0, loopback, loopback)
    with socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW) as sender:
        sender.sendto(header + struct.pack("!HH20x", 9, destination_port), ("127.0.0.1", 0))


@pytest.mark.parametrize("match", ["-m {} --dport 7001", "-m multiport --dports 7001"])
@pytest.mark.parametrize(("name", "protocol"), [("tcp", 6), ("udp", 17)])
def test_a_port_guard_hides_no_fragment_from_its_rule(host, match, name, protocol):
    host.load(f"PREROUTING -p {name} {match.format(name)} -j DROP", "PREROUTING -j DROP", table="raw")
    send_later_fragment(protocol, 7001)
    flat = [packets for _, packets, _ in host.counted("PREROUTING")]
    assert sum(flat) == 1
    top = [guard("RD-a", protocol=protocol, destination_ports=(7000, 7007)), Kept("PREROUTING", 1)]
    assert commit(host, snapshot(host, "raw"), Rewrite({"PREROUTING": top, "RD-a": kept("PREROUTING", 0)}))
    send_later_fragment(protocol, 7001)
    assert [host.counted("RD-a")[0][1], host.counted("PREROUTING")[1][1]] == [2 * packets for packets in flat]


def test_a_kept_port_guard_hides_no_fragment_from_a_native_rule_that_joins_it(nft):
    test = GuardTest(protocol=17, destination_ports=(7000, 7007))
    name = guard_name("PREROUTING", test.text, 0)
    nft.load("PREROUTING -p udp -m multiport --dports 7002 -j DROP", table="raw")
    index = Rewrite({"PREROUTING": [NewGuard(test, name, goto=False)], name: kept("PREROUTING", 0)})
    assert commit(nft, snapshot(nft, "raw"), index)
    nft.iptables(f"-t raw -A PREROUTING {port(7001, 'DROP')}")
    send_later_fragment(17, 7001)
    flat = nft.counted("PREROUTING")[1][1]
    joined = Rewrite({"PREROUTING": kept("PREROUTING", 0), name: [Kept(name, 0), Kept("PREROUTING", 1)]})
    assert commit(nft, snapshot(nft, "raw"), joined)
    send_later_fragment(17, 7001)
    assert nft.counted(name)[1][1] == 2 * flat
    assert nft.specs("PREROUTING") == [f"{test.text} -j {name}"]


def test_a_port_guard_follows_native_rules_in_chains_that_stay(nft):
    nft.load(f"DEEP {port(7001)}", "RD-a -j DEEP", chains=["RD-a", "DEEP"])
    planned = snapshot(nft)
    native = b"match\0" not in planned.chains["DEEP"].rules[0].raw
    assert needs_native_ports(planned, Rewrite({"INPUT": [UDP_GUARD]})) == native
