"""A rule's text is evidence only as far as its bytes bear it out."""

import random
import re
import socket
import subprocess

import pytest

from reorderd.rules.model import OPAQUE_PREFIX
from tests.helpers import LONG, dump, port
from tests.kernel.audit import ordinary_rules
from tests.kernel.host import run
from tests.kernel.printouts import fake_save

both_families = pytest.mark.parametrize("family", ["ipv4", "ipv6"])


def prepare(host, family):
    host.family = family
    run("ipset", "create", "listed", "hash:net", "family", "inet" if family == "ipv4" else "inet6", "counters")
    estimator = "-j RATEEST --rateest-name estimate --rateest-interval 250ms --rateest-ewmalog 0.5s"
    host.load(f"INPUT {estimator}", table="security")


def load_what_loads(host, specs, table):
    """Into a chain that no hook leads to, where any extension is allowed. Returns the rules that were refused."""
    text = dump(*(f"RULES {spec}" for spec in specs), table=table, chains=["RULES", "SUB"])
    done = subprocess.run([host.tool("-restore"), "-w"], input=text, capture_output=True, text=True, check=False)
    if not done.returncode:
        return []
    if len(specs) == 1:
        return specs
    named = re.search(r"line:? (\d+)", done.stderr)
    at = int(named[1]) - (text.count("\n") - len(specs)) if named else -1
    if 0 <= at < len(specs):
        return [specs[at], *load_what_loads(host, specs[:at] + specs[at + 1 :], table)]
    half = len(specs) // 2
    refused = load_what_loads(host, specs[:half], table) + load_what_loads(host, specs[half:], table)
    return refused + load_what_loads(host, [spec for spec in specs if spec not in refused], table)


def live_specs(host, chain="RULES", table="filter"):
    found = host.backend().snapshot(host.family, table).chains[chain]
    assert not found.unreadable
    return found.specs


def opaque(specs):
    return "\n".join(spec for spec in specs if spec.startswith(OPAQUE_PREFIX))


@both_families
def test_no_ordinary_test_is_opaque(host, family):
    prepare(host, family)
    matches, others = ordinary_rules.conditions(family)
    specs = [f"{condition} -j DROP" for condition in matches + others]
    refused = load_what_loads(host, specs, "raw")
    assert len(refused) < 20, refused
    assert opaque(live_specs(host, table="raw")) == ""


@both_families
def test_no_ordinary_target_is_opaque(host, family):
    prepare(host, family)
    for table in ("filter", "raw", "mangle", "nat"):
        refused = load_what_loads(host, ordinary_rules.targets(family, table), table)
        assert len(refused) < 3, refused
        assert opaque(live_specs(host, table=table)) == ""


@both_families
def test_no_mixture_of_ordinary_matches_is_opaque(host, family):
    prepare(host, family)
    specs = list(ordinary_rules.mixtures(family, random.Random(family), 5000 if LONG else 300))
    assert len(load_what_loads(host, specs, "raw")) < len(specs) / 10
    assert opaque(live_specs(host, table="raw")) == ""


# What the kernel holds, and what iptables is made to print for it.
MISPRINTS = [
    ("-s 192.0.2.0/24 -j DROP", "-s 192.0.2.0/25 -j DROP"),
    ("-s 192.0.2.0/25 -j DROP", "-s 192.0.2.0/24 -j DROP"),
    ("! -d 192.0.2.1 -j DROP", "-d 192.0.2.1/32 -j DROP"),
    ("-i eth+ -j DROP", "-i eth -j DROP"),
    ("-o eth0 -j DROP", "-i eth0 -j DROP"),
    ("-p 47 -j DROP", "-p 50 -j DROP"),
    ("-j DROP", "-f -j DROP"),
    ("-f -j DROP", "-j DROP"),
    ("-p sctp --sport 5 -j DROP", "-p sctp -m sctp --dport 5 -j DROP"),
    ("-p udp -m multiport --ports 5,6 -j DROP", "-p udp -m multiport --ports 5,7 -j DROP"),
    ("-p tcp -m multiport --ports 5,6 -j DROP", "-p tcp -m multiport --dports 5,6 -j DROP"),
    ("-p icmp --icmp-type 3 -j DROP", "-p icmp -m icmp --icmp-type 3/1 -j DROP"),
    ("-m conntrack --ctstate NEW,DNAT -j DROP", "-m conntrack --ctstate NEW -j DROP"),
    ("-m mark --mark 1/1 -j DROP", "-m mark --mark 0x1/0x5 -j DROP"),
    ("-m connmark --mark 1 -j DROP", "-m connmark --mark 0x2 -j DROP"),
    ("-m mac --mac-source 02:00:00:00:00:01 -j DROP", "-m mac --mac-source 02:00:00:00:00:02 -j DROP"),
    ("-m pkttype --pkt-type multicast -j DROP", "-m pkttype --pkt-type broadcast -j DROP"),
    ("-m length --length 5:9 -j DROP", "-m length --length 5:8 -j DROP"),
    ("-m dscp --dscp 1 -j DROP", "-m dscp --dscp 0x02 -j DROP"),
    ("-m ttl --ttl-gt 5 -j DROP", "-m ttl --ttl-eq 5 -j DROP"),
    ("-m owner --uid-owner 5 -j DROP", "-m owner --gid-owner 5 -j DROP"),
    ("-m iprange --src-range 192.0.2.1-192.0.2.9 -j DROP", "-m iprange --src-range 192.0.2.1-192.0.2.8 -j DROP"),
    ("-m physdev --physdev-in tap+ -j DROP", "-m physdev --physdev-in tap1 -j DROP"),
    ("-m physdev ! --physdev-out tap1 -j DROP", "-m physdev --physdev-out tap1 -j DROP"),
    ("-m quota --quota 5 -m dscp --dscp 3 -j DROP", "-m dscp --dscp 0x03 -m quota --quota 5 -j DROP"),
    ("-m connlabel --label 1 --set -j DROP", '-m connlabel --label "1" -j DROP'),
    ("-m socket --restore-skmark -j DROP", "-m socket -j DROP"),
    ("-m set --match-set listed src --bytes-gt 5 -j DROP", "-m set --match-set listed src -j DROP"),
    ("-m set --match-set listed dst -j DROP", "-m set --match-set listed dst ! --update-counters -j DROP"),
    ("-m limit -j DROP", "-m cpu --cpu 0 -j DROP"),
    ("-m comment --comment reorderd:pin -j DROP", "-m comment --comment other -j DROP"),
    ("-i a -j ACCEPT", "-i a -j DROP"),
    ("-i b -g SUB", "-i b -j SUB"),
    ("-i c -j SUB", "-i c -g SUB"),
    ("-i d -j LOG", "-i d"),
    ("-i e -j REJECT --reject-with icmp-net-prohibited", "-i e -j REJECT --reject-with icmp-port-unreachable"),
]


def test_a_text_that_the_bytes_do_not_confirm_is_opaque(host, monkeypatch):
    prepare(host, "ipv4")
    held, printed = (
        dump(*(f"RULES {spec}" for spec in specs), chains=["RULES", "SUB"]) for specs in zip(*MISPRINTS, strict=True)
    )
    host.restore(held)
    (path := host.scratch / "printed").write_text(printed)
    fake_save(host, monkeypatch)(f"cat {path}")
    assert live_specs(host) == [OPAQUE_PREFIX + spec for _, spec in MISPRINTS]


def hot_rule_stays_behind(host, probe):
    """The second rule has all the hits, and may not pass the first."""
    before = host.specs()
    assert probe() == 0
    host.reorderd("apply")
    assert probe() == 0
    assert host.specs() == before


def test_a_next_header_that_is_printed_as_a_hop_limit(nft):
    nft.family = "ipv6"
    nft.load("INPUT -m hl --hl-eq 64 -j ACCEPT")
    for _ in range(300):  # ip6tables-nft does not load counters.
        with socket.socket(socket.AF_INET6) as caller:
            caller.connect_ex(("::1", 5021))
    run("nft", "insert rule ip6 filter INPUT ip6 nexthdr udp counter drop")
    hot_rule_stays_behind(nft, lambda: nft.send(5020, 1))


def test_a_port_that_is_printed_ahead_of_the_match_that_it_follows(nft):
    first = "-p udp -m udp ! --sport 5 -m connlabel --label 7 --set -m udp --dport 22 -j ACCEPT"
    nft.load(f"INPUT {first}", (99999, "INPUT -p udp --dport 80 -m connlabel --label 7 -j DROP"))
    hot_rule_stays_behind(nft, lambda: nft.send(80, 1))
    assert live_specs(nft, "INPUT")[0].replace('"', "") == first


def test_a_legacy_protocol_that_the_kernel_does_not_test(legacy):
    import iptc

    legacy.family = "ipv6"
    legacy.load((99999, f"INPUT {port(5020)}"))
    table, rule = iptc.Table6("filter", autocommit=False), iptc.Rule6()
    table.refresh()
    rule.protocol = "tcp"
    rule.create_target("DROP")
    rule.entry.ipv6.flags = 0
    iptc.Chain(table, "INPUT").insert_rule(rule)
    table.commit()
    table.refresh()
    is_tested = iptc.Chain(table, "INPUT").rules[0].entry.ipv6.flags
    table.close()
    if not is_tested:
        hot_rule_stays_behind(legacy, lambda: legacy.send(5020, 1))
        return
    # Linux 7.3 sets the flag itself, which makes the text true.
    assert legacy.send(5020, 1) == 1
    legacy.reorderd("apply")
    assert legacy.send(5020, 1) == 1
    assert legacy.specs() == [port(5020), "-p tcp -j DROP"]


def test_a_range_from_port_0_is_passed(host):
    host.load("INPUT -p tcp --dport 0:1023 -j DROP", (99999, f"INPUT {port(5020)}"))
    host.reorderd("apply")
    assert host.specs()[0] == port(5020)


def test_a_counter_ahead_of_the_tests_makes_a_rule_opaque(nft):
    nft.load()
    nft.iptables("-A INPUT")
    for rule in ("counter ip saddr 192.0.2.1 accept", "ip saddr 192.0.2.1 counter accept"):
        run("nft", f"add rule ip filter INPUT {rule}")
    assert live_specs(nft, "INPUT") == ["", OPAQUE_PREFIX + "-s 192.0.2.1/32 -j ACCEPT", "-s 192.0.2.1/32 -j ACCEPT"]


def test_a_legacy_rule_that_nothing_passes_is_not_taken_for_one_that_everything_does(legacy):
    legacy.load("INPUT ! -i + -j DROP", "INPUT -p udp ! --dport 0:65535 -j DROP")
    assert legacy.send(80, 1) == 1
    assert live_specs(legacy, "INPUT") == ["! -i + -j DROP", "-p udp -m udp ! --dport 0:65535 -j DROP"]


MISPRINTED = {
    ("nft", "ipv4"): "-p udp -m udp --sport 5 -m limit --limit 9/sec -m udp --dport 22 -j ACCEPT",
    ("nft", "ipv6"): "-p tcp -m tcp --sport 5 -m limit --limit 9/sec -m tcp --dport 22 -j ACCEPT",
    ("legacy", "ipv4"): "-p udp -m udp ! --dport 0:65535 -j DROP",
    ("legacy", "ipv6"): "-s 2001:db8::1/128 -p all -j ACCEPT",
}


@both_families
@pytest.mark.parametrize("command", ["save -c", "plan"])
def test_a_file_of_the_live_rules_loads_a_misprinted_rule_as_it_ran(host, family, command):
    host.family, path = family, host.scratch / "saved"
    host.load((7, f"INPUT {MISPRINTED[host.name, family]}"), (1, f"INPUT {port(1)}"))
    before = host.backend().snapshot(family, "filter").chains["INPUT"].rules
    state = ["--state-dir", host.state_dir] if command != "plan" else []
    host.reorderd(*command.split(), *state, "--backend", host.name, "--family", family, "--output", path)
    host.restore(path.read_text())
    after = host.backend().snapshot(family, "filter").chains["INPUT"].rules
    assert [(rule.raw, rule.packets) for rule in after] == [(rule.raw, rule.packets) for rule in before]


def test_ports_and_flags_that_are_misprinted_are_put_right(host, monkeypatch):
    true = [port(1), "-p tcp -m tcp ! --tcp-flags SYN,ACK SYN -j DROP", "-p tcp -m tcp ! --sport 5:9 -j DROP"]
    host.load(*(f"INPUT {spec}" for spec in true))
    (path := host.scratch / "printed").write_text(host.save().replace("! ", "").replace("dport 1", "dport 2"))
    fake_save(host, monkeypatch)(f"cat {path}")
    assert live_specs(host, "INPUT") == true
