"""The back ends, and the commands that commit once."""

import json
import random
import re
import socket
import threading
from pathlib import Path

import pytest

from reorderd.errors import ReadBackError
from reorderd.kernel.backend import Reorder
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import dumps, encoding
from reorderd.kernel.nft.backend import NftBackend
from reorderd.rules.dumps.reader import read_file
from reorderd.rules.model import OPAQUE_PREFIX
from tests.helpers import dump, port, wait_until
from tests.kernel.host import run
from tests.rules.dumps.test_reader import VARIANTS

both_families = pytest.mark.parametrize("family", ["ipv4", "ipv6"])
BLOCKER = "-p udp -m udp --sport 9 --dport 7020 -j DROP"
CHAIN = [*(port(7000 + n) for n in range(5)), BLOCKER, *(port(7010 + n) for n in range(11))]


def load_chain(host, family="ipv4", specs=CHAIN):
    host.family = family
    host.load(*(f"INPUT {spec}" for spec in specs))


def commit(host, backend, order, chain="INPUT", table="filter"):
    return backend.commit(backend.snapshot(host.family, table), {chain: Reorder(order)})


def generation():
    with Netlink() as link:
        return dumps.generation(link)


@both_families
def test_a_hot_rule_moves_up_to_its_blocker_with_its_counters(host, family):
    load_chain(host, family)
    host.send(7020, 300)
    host.send(7003, 5)
    before = host.counted()
    assert f"Committed {family} filter" in host.reorderd("apply")
    assert host.specs()[:3] == [BLOCKER, port(7020), port(7003)]
    assert sorted(host.counted()) == sorted(before)
    assert host.send(7020, 10) == 10
    assert host.counted()[1][1] == 310
    host.reorderd("restore")
    assert host.specs() == CHAIN


@both_families
def test_a_dry_run_writes_nothing(host, family):
    load_chain(host, family, [*CHAIN, "-p udp -m quota --quota 100 -j ACCEPT", "-j DROP"])
    assert host.send(7999, 10) < 10
    rules, first_generation = host.specs(), generation()
    daemon = host.start()
    wait_until(lambda: "dry run: would commit" in daemon.log(), lambda: host.send(7020))
    assert wait_until(lambda: "17 -> 2" in daemon.log())
    assert json.loads(host.reorderd("plan", "--json"))["chains"][0]["moves"][0]["to"] == 2
    # Any legacy commit would have refilled the quota, and any nft commit raised the generation.
    assert (host.specs(), generation(), host.send(7999, 10)) == (rules, first_generation, 0)
    assert not (host.state_dir / "state.json").exists()
    tables = [Path(f"/proc/thread-self/net/{stem}_tables_names").read_text() for stem in ("ip", "ip6")]
    assert "".join(tables) == ("filter\n" if host.name == "legacy" else "")


@both_families
def test_a_packet_stream_sees_no_wrong_verdict_across_100_commits(host, family):
    host.family = family
    ports = range(7000, 7030)
    verdicts = {number: "DROP" if number % 3 == 0 else "ACCEPT" for number in ports}
    # A missing DROP would fall to the wide ACCEPT, and a missing ACCEPT to the policy.
    wide = "-p udp -m multiport --dports " + ",".join(str(n) for n in ports if verdicts[n] == "DROP") + " -j ACCEPT"
    host.load(*(f"INPUT {port(n, verdicts[n])}" for n in ports), f"INPUT {wide}", policy="DROP [0:0]")
    sent, arrived, done = dict.fromkeys(ports, 0), dict.fromkeys(ports, 0), threading.Event()

    def stream():
        for _ in range(20_000):
            for number in ports:
                sent[number] += 5
                arrived[number] += host.send(number, 5)
            if done.is_set():
                return

    sender = threading.Thread(target=stream)
    sender.start()
    backend, rng = host.backend(), random.Random(1)
    try:
        for _ in range(100):
            assert commit(host, backend, [*rng.sample(range(30), 30), 30])
    finally:
        done.set()
        sender.join()
    assert min(sent.values()) >= 10
    assert arrived == {number: sent[number] * (verdicts[number] == "ACCEPT") for number in ports}


@both_families
def test_every_kind_of_rule_moves_unchanged(host, family):
    host.family = family
    run("ipset", "create", "listed", "hash:net", "family", "inet" if family == "ipv4" else "inet6")
    long_name = "x" * 28
    specs = [
        "-p tcp -m multiport --dports 1,2:9 -j SUB",
        "! -p udp -i eth+ -g SUB",
        f"-p udp -m udp --sport 1:5 ! --dport 9 -j {long_name}",
        "-p tcp --syn --tcp-option 4 -j REJECT --reject-with tcp-reset",
        f"-s {'192.0.0.7/255.255.0.255' if family == 'ipv4' else '2001:db8::/33'} -j RETURN",
        '-m comment --comment "it\\\'s \\"quoted\\" -j DROP"',
        "-m set --match-set listed src -m state --state NEW -j DROP",
        "-m conntrack --ctstate DNAT --ctorigdstport 8 -j NFLOG --nflog-prefix seen",
        "-m mark ! --mark 1/3 -m mac --mac-source 02:00:00:00:00:01 -j MARK --set-mark 4",
        '-m string --algo bm --hex-string "|0c000100|counter|00|" -j LOG --log-prefix "a b"',
        "-m limit --limit 7/hour -m pkttype --pkt-type multicast -m time --timestart 08:00 -j ACCEPT",
        f"-p {'icmp --icmp-type 8' if family == 'ipv4' else 'icmpv6 --icmpv6-type 128'} -j ACCEPT",
        "",
    ]
    host.load(*((at + 1, f"INPUT {spec}") for at, spec in enumerate(specs)), chains=["SUB", long_name])
    before, backend = host.counted(), host.backend()
    assert backend.snapshot(family, "filter").chains["INPUT"].specs == host.specs()
    for _ in specs:
        assert commit(host, backend, [len(specs) - 1, *range(len(specs) - 1)])
        before.insert(0, before.pop())
        assert host.counted() == before


@pytest.mark.parametrize("table", ["raw", "mangle", "nat", "security"])
def test_other_tables_are_managed_only_when_opted_in(host, table):
    host.load((1, f"OUTPUT {port(1)}"), (9, f"OUTPUT {port(2)}"), table=table)
    host.reorderd("apply")
    assert host.specs("OUTPUT") == [port(1), port(2)]
    host.reorderd("apply", "--table", table)
    assert host.specs("OUTPUT") == [port(2), port(1)]
    host.reorderd("restore")
    assert host.specs("OUTPUT") == [port(1), port(2)]


@both_families
def test_a_commit_keeps_the_policy_counters(host, family):
    host.family = family
    host.load(f"INPUT {port(1)}", f"INPUT {port(2)}", policy="ACCEPT [5:300]")
    host.send(7000, 3)
    policies = re.findall(r"(?m)^:.*", host.save())
    assert ":INPUT ACCEPT [8:" in policies[0]
    assert commit(host, host.backend(), [1, 0])
    assert re.findall(r"(?m)^:.*", host.save()) == policies


@pytest.mark.parametrize("change", ["-I INPUT 2 -j LOG", "-D INPUT 1", "-R INPUT 1 -j LOG", "-F INPUT"])
def test_a_commit_lands_only_on_the_rules_it_was_planned_for(host, change):
    host.load(*(f"{chain} {port(number)}" for chain in ("INPUT", "OUTPUT") for number in (1, 2)))
    backend = host.backend()
    planned = backend.snapshot("ipv4", "filter")
    host.iptables(change)
    host.iptables("-A FORWARD -j DROP")
    changed = host.specs()
    assert backend.commit(planned, dict.fromkeys(["INPUT", "OUTPUT"], Reorder([1, 0]))) == {"OUTPUT": [1, 0]}
    assert (host.specs(), host.specs("OUTPUT"), host.specs("FORWARD")) == (changed, [port(2), port(1)], ["-j DROP"])


@pytest.mark.parametrize(("chain", "lands"), [("INPUT", False), ("OUTPUT", True)])
def test_a_change_in_the_last_instant_is_caught_by_the_generation_id(nft, monkeypatch, chain, lands):
    load_chain(nft, specs=[port(1), port(2)])
    build, changes = encoding.batch, [f"-A {chain} -j LOG"]
    monkeypatch.setattr(encoding, "batch", lambda *parts: (changes and nft.iptables(changes.pop()), build(*parts))[1])
    assert bool(commit(nft, nft.backend(), [1, 0])) == lands
    assert nft.specs() == ([port(2), port(1)] if lands else [port(1), port(2), "-j LOG"])


def test_a_rule_that_came_later_keeps_its_handle(nft):
    load_chain(nft, specs=[port(1), port(2), port(3)])
    backend = nft.backend()
    backend.snapshot("ipv4", "filter")
    nft.iptables("-I INPUT -p tcp -j DROP")
    ban = backend.snapshot("ipv4", "filter").chains["INPUT"].rules[0]
    assert commit(nft, backend, [1, 2, 3, 0])
    assert backend.snapshot("ipv4", "filter").chains["INPUT"].rules[3] == ban


def test_a_quota_that_arrives_after_the_plan_stops_a_legacy_commit(legacy):
    load_chain(legacy, specs=[port(1), port(2)])
    backend = legacy.backend()
    planned = backend.snapshot("ipv4", "filter")
    legacy.iptables("-A OUTPUT -m quota --quota 5")
    assert not backend.commit(planned, {"INPUT": Reorder([1, 0])})


def test_each_part_of_a_split_batch_is_a_part_of_the_reordering(nft, monkeypatch):
    specs = [port(number) for number in range(1, 41)]
    load_chain(nft, specs=specs)
    order, seen, build = random.Random(2).sample(range(40), 40), [], encoding.batch
    monkeypatch.setattr(encoding, "batch", lambda *parts: (seen.append(nft.specs()), build(*parts))[1])
    assert commit(nft, NftBackend(max_batch_bytes=2500), order) == {"INPUT": order}
    final = nft.specs()
    assert final == [specs[old] for old in order]
    assert len(seen) > 3
    kept = [(a, b) for at, a in enumerate(specs) for b in specs[at + 1 :] if final.index(a) < final.index(b)]
    assert all(state.index(a) < state.index(b) for state in seen for a, b in kept)


def test_a_commit_that_the_kernel_got_wrong_is_noticed(host, monkeypatch):
    load_chain(host, specs=[port(1), port(2), port(3), port(4)])
    add = encoding.ChainRequests.add_before
    monkeypatch.setattr(
        encoding.ChainRequests, "add_before", lambda chain, rule, _, echo: add(chain, rule, None, echo=echo)
    )
    monkeypatch.setattr("reorderd.kernel.legacy.libiptc.LegacyTable.edit", lambda *_: None)
    with pytest.raises(ReadBackError):
        commit(host, host.backend(), [0, 2, 1, 3])


@pytest.mark.parametrize(
    "native",
    [
        "ip saddr > 192.0.2.9 accept",
        "ip saddr != 192.0.2.1 ip saddr 192.0.2.2 accept",
        "tcp dport & 0xff == 5 accept",
        "limit rate 1/second ip saddr 192.0.2.1 accept",
        "tcp dport 1 limit rate 1/second tcp flags == syn accept",
        "log group 1 ip saddr 192.0.2.1",
        "meta cpu 0 accept",
        "ip id 7 accept",
        "quota 5 bytes",
    ],
)
def test_a_rule_that_its_text_does_not_account_for_is_never_passed(nft, native):
    nft.load((1, f"INPUT {port(1)}"))
    run("nft", "add rule ip filter INPUT " + native)
    table = nft.backend().snapshot("ipv4", "filter")
    assert table.chains["INPUT"].unreadable or table.chains["INPUT"].specs[1].startswith(OPAQUE_PREFIX)


def test_the_rules_that_iptables_makes_are_accounted_for(nft):
    specs = ["-j TRACE", "-j NOTRACK", "! -f -p udp --sport 1 --dport 2", "-p udp -m limit -m udp --dport 1 -j NFLOG"]
    nft.load(*(f"OUTPUT {spec}" for spec in specs), table="raw")
    assert nft.backend().snapshot("ipv4", "raw").chains["OUTPUT"].specs == nft.specs("OUTPUT")


def test_what_reorderd_writes_loads(host, cli):
    for name, data in VARIANTS.items():
        Path("in").write_bytes(data)
        cli("plan", "in", "--output", "out")
        run(host.tool("-restore"), "-c", "out")
        assert [packets for _, packets, _ in host.counted()][:3] == [1, 900, 50], name


def test_the_live_plan_writes_a_file_for_each_family(host):
    for family in ("ipv6", "ipv4"):
        load_chain(host, family)
        host.send(7020, 10)
    host.reorderd("plan", "--output", host.scratch / "new")
    for name, family in (("new", "ipv4"), ("new.ip6", "ipv6")):
        (table,) = read_file(host.scratch / name).tables
        assert (table.family, table.chains["INPUT"].specs[:2]) == (family, [BLOCKER, port(7020)])
    assert "Blocked by rule 6" in host.reorderd("explain", "INPUT", 17, "--family", "ipv6")


def test_with_rules_in_both_back_ends_the_managed_one_is_named(legacy):
    text = dump((1, f"INPUT {port(1)}"), (9, f"INPUT {port(2)}"))
    legacy.restore(text)
    assert "(legacy)" in json.loads(legacy.reorderd("plan", "--json"))["source"]
    run("iptables-nft-restore", "-c", stdin=text)
    assert "both back ends hold rules; managing nft" in legacy.reorderd("apply", "--backend", "nft")
    assert legacy.specs() == [port(1), port(2)]
    assert "INPUT: original order (1 move)" in legacy.reorderd("restore")


def test_a_missing_prerequisite_gets_one_clear_line(host):
    load_chain(host)
    with socket.create_server(("127.0.0.1", 9877)):
        outputs = {
            "Use sudo": host.reorderd("plan", status=3, prefix=["setpriv", "--bounding-set=-all"]),
            "apt install iptables": host.reorderd("apply", status=3, PATH="/nowhere"),
            "--listen HOST:PORT": host.reorderd("run", status=3),
            "no chain NOPE": host.reorderd("apply", "--chain", "NOPE", status=2),
        }
    for advice, output in outputs.items():
        assert advice in output
        assert len(output.splitlines()) == 1


def test_a_snapshot_says_whether_the_policy_is_counted(host):
    host.make_uncounted()
    host.iptables("-N SUB")
    host.iptables("-A INPUT -j SUB")
    chains = host.backend().snapshot("ipv4", "filter").chains
    assert (chains["INPUT"].counts_policy, chains["SUB"].counts_policy) == (host.name == "legacy", None)
    host.load("INPUT -j DROP", policy="ACCEPT [1:60]")
    assert host.backend().snapshot("ipv4", "filter").chains["INPUT"].counts_policy
