"""lint, trace and diff on the live firewall, and the daemon's word on new rules."""

import json
import logging
import socket

import pytest

from reorderd.demo import blocklist
from tests.helpers import dump, port
from tests.kernel.host import metric, run
from tests.kernel.lab import ipset
from tests.kernel.packets.router import Router


def answer(cli, host, *arguments, status=0):
    flags = "--json", "--backend", host.name, "--state-dir", host.state_dir
    return json.loads(cli(*arguments, *flags, status=status).stdout)


def ends(trace):
    return [(each["verdict"], each["table"], each["chain"], each["number"]) for each in trace["outcomes"]]


def test_an_indexed_chain_has_the_administrators_numbers(host, cli, tmp_path):
    bans = blocklist.specs(blocklist.prefixes(300))
    banned = bans[200].split()[1]
    rules = [f"INPUT {spec}" for spec in (*bans, f"-s {banned} {port(53)}")]
    host.load(*rules)
    host.reorderd("apply", "--index", "INPUT")
    assert len(host.specs()) < 100
    (error,) = (each for each in answer(cli, host, "lint", status=1)["findings"] if each["level"] == "error")
    assert (error["chain"], error["number"], [cause["number"] for cause in error["causes"]]) == ("INPUT", 301, [201])
    packet = "--src", error["example"]["src"], "--dst", "127.0.0.1", "--proto", "udp", "--in", "lo"
    assert ends(answer(cli, host, "trace", *packet)) == [("DROP", "filter", "INPUT", 201)]
    (tmp_path / "same").write_text(dump(*rules))
    (tmp_path / "unbanned").write_text(dump(*rules[:200], *rules[201:]))
    assert answer(cli, host, "diff", "live", "same")["changes"] == []
    changes = answer(cli, host, "diff", "live", "unbanned", status=1)["changes"]
    assert {(change["before"]["number"], change["after"]["number"]) for change in changes} == {(201, 300), (201, None)}


def test_trace_asks_for_routes_and_looks_into_sets_as_the_kernel_does(host, cli):
    router = Router(host, "ipv4")
    for address, interface in (("10.77.0.201", None), ("10.77.0.200", "out0"), ("10.77.1.0/24", "eth0")):
        router.route(address, interface)
    run("ip", "route", "add", "10.77.0.200", "dev", "eth0", "table", "7")
    run("ip", "rule", "add", "fwmark", "7", "table", "7", "priority", "1")
    run("ip", "rule", "add", "table", "local", "priority", "2")
    run("ip", "rule", "del", "table", "local", "priority", "0")
    sets = ["create nets hash:net", "add nets 10.77.1.0/28", "add nets 10.77.1.2 nomatch"]
    sets += ["create all list:set", "add all nets", "create pairs hash:ip,port", "add pairs 10.77.0.200,udp:53"]
    ipset("restore", stdin="\n".join([*sets, "create ports bitmap:port range 70-90", "add ports 80", ""]))
    lookups = ["all src -j DROP", "pairs dst,dst -o out0 -j ACCEPT", "pairs dst -j DROP", "ports dst -j REJECT"]
    rules = [f"FORWARD -i eth0 -m set --match-set {each}" for each in lookups]
    marking = dump("PREROUTING -p udp --dport 7 -j MARK --set-mark 7", table="mangle")
    router.load(marking + dump(*rules, "FORWARD -o eth0 -j DROP", "INPUT -i eth0 -j DROP"))
    host.iptables("-t security -F")
    seen = set()
    for source, destination, number in [
        (1, 200, 53),
        (2, 200, 53),
        (2, 200, 80),
        (17, 200, 22),
        (17, 201, 53),
        (17, 200, 7),
    ]:
        packet = {"src": f"10.77.1.{source}", "dst": f"10.77.0.{destination}", "proto": "udp", "dport": number}
        traced = ends(answer(cli, host, "trace", *(f"--{name}={value}" for name, value in packet.items())))
        assert traced == [router.end_of(packet | {"in": "eth0"})]
        seen.update(traced)
    assert len(seen) == 6


def test_trace_follows_an_open_connection_through_its_dnat_and_back_in_on_loopback(host, cli):
    nat = dump("OUTPUT -p udp --dport 5000 -j DNAT --to 127.0.0.2:5001", table="nat")
    established = "-m conntrack --ctstate ESTABLISHED -p udp --dport 5001 -m conntrack --ctorigdstport 5000"
    host.restore(nat + dump(f"INPUT {established} -j ACCEPT", f"INPUT {port(5001)}", f"OUTPUT {port(5000, 'DROP')}"))
    with socket.socket(type=socket.SOCK_DGRAM) as server, socket.socket(type=socket.SOCK_DGRAM) as client:
        server.bind(("127.0.0.2", 5001))
        server.settimeout(10)
        for state, number in (("NEW", 2), ("ESTABLISHED", 1)):
            host.iptables("-Z")
            client.sendto(b"x", ("127.0.0.1", 5000))
            server.sendto(b"y", server.recvfrom(1)[1])
            assert [packets for _, packets, _ in host.counted()] == [number == 1, number == 2]
            packet = "--src=127.0.0.1", "--dst=127.0.0.1", "--proto=udp", "--dport=5000", f"--state={state}"
            assert ends(answer(cli, host, "trace", *packet)) == [("ACCEPT", "filter", "INPUT", number)]


def test_diff_knows_what_loading_a_file_without_policies_or_nat_would_do(host, cli, tmp_path):
    host.restore(dump("PREROUTING -p udp -j DNAT --to 10.77.0.1", table="nat") + dump(policy="DROP [0:0]"))
    (tmp_path / "before").write_text(host.save())
    (tmp_path / "new").write_text(text := "*filter\n-A FORWARD -d 10.77.0.1 -j DROP\nCOMMIT\n")
    foreseen = answer(cli, host, "diff", "live", "new", status=1)["changes"]
    host.restore(text)
    real = answer(cli, host, "diff", "before", "live", status=1)["changes"]
    assert [change["example"] for change in foreseen] == [change["example"] for change in real]
    assert (foreseen[0]["after"]["verdict"] == "ACCEPT") == (host.name == "nft")


def test_a_rule_that_only_nft_can_write_hides_nothing(nft, cli):
    nft.family = "ipv6"
    nft.load("INPUT -p udp -j DROP")
    run("nft", "insert rule ip6 filter INPUT ip6 nexthdr udp counter accept")
    assert not [finding for finding in answer(cli, nft, "lint")["findings"] if finding["never_matches"]]


@pytest.mark.parametrize("apply", [False, True])
def test_the_daemon_says_at_the_next_poll_that_a_new_rule_is_dead(host, caplog, apply):
    def polled(*commands):
        caplog.clear()
        for command in commands:
            host.iptables(command)
        daemon.poll()
        levels = [metric(daemon, "reorderd_dead_rules", level=level) for level in ("error", "warning")]
        return levels, [line for line in caplog.messages if "never match" in line]

    caplog.set_level(logging.WARNING)
    host.load(f"INPUT {port(22)}", "INPUT -p udp -j REJECT", f"INPUT {port(23)}")
    daemon = host.daemon(apply=apply)
    assert polled("-I INPUT -s 192.0.2.66 -j DROP") == ([0, 0], [])
    levels, (line,) = polled(f"-A INPUT {port(53)}")
    assert levels == [1, 0]
    assert "the new rule INPUT 5 (-p udp -m udp --dport 53 -j ACCEPT) never matches, since INPUT 3 takes" in line
    assert polled() == polled("-A INPUT -p udp -m comment --comment reorderd:ignore -j ACCEPT") == ([1, 0], [])
    levels, (line,) = polled("-I INPUT -s 192.0.2.66 -j DROP")
    assert (levels, "INPUT 2" in line) == ([1, 1], True)
    assert polled("-D INPUT -p udp -j REJECT", "-D INPUT 1") == ([0, 0], [])
