"""Committing a rewrite: rules change chains, and guards come and go."""

import random
import socket
import struct
import threading
from ipaddress import ip_network

import pytest

from reorderd.errors import KernelError, ReadBackError
from reorderd.kernel.errors import BatchTooLargeError
from reorderd.kernel.legacy import rewrite as legacy_rewrite
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import rewrite as nft_rewrite
from reorderd.kernel.nft.encoding import ChainRequests
from reorderd.kernel.nft.guards import needs_native_ports
from reorderd.kernel.nft.writers import Courtesy
from reorderd.rules.model import OPAQUE_PREFIX
from reorderd.rules.rewrite import Kept, Rewrite
from tests.helpers import LONG, port
from tests.kernel.host import run
from tests.kernel.rewriting import (
    block_list,
    block_list_index,
    commit,
    every_kind_of_guard,
    flattening,
    guard,
    kept,
    snapshot,
)

both_families = pytest.mark.parametrize("family", ["ipv4", "ipv6"])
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
# For a table that has INDEX and RD-old: one guard chain changes, one is made and one is removed.
REGROUPING = Rewrite(
    {
        "INPUT": [*kept("INPUT", 0, 1, 2, 3, 4), guard("RD-new", protocol=17)],
        "RD-a": kept("RD-a", 0),
        "RD-new": [Kept("RD-a", 1), Kept("RD-old", 0)],
    },
    ["RD-old"],
)


def load(host):
    host.load(*(f"INPUT {spec}" for spec in RULES), chains=["SUB"])


def load_indexed(host, *more):
    top = [RULES[0], UDP_GUARD.spec, *RULES[3:], "-p udp -j RD-old"]
    rules = [*(f"INPUT {spec}" for spec in top), f"RD-a {RULES[1]}", f"RD-a {RULES[2]}", f"RD-old {port(7007)}"]
    host.load(*rules, *more, chains=["SUB", "RD-a", "RD-old"])


def saved(host):
    return [line for line in host.save().splitlines() if not line.startswith("#")]


def texts(table):
    return {name: chain.specs for name, chain in table.chains.items()}


def handles(table, chain="INPUT"):
    return [rule.handle for rule in table.chains[chain].rules]


class Interrupting(Courtesy):
    """Does one deed before each try to send, when the chains have already been compared."""

    def __init__(self, *deeds):
        super().__init__()
        self.deeds = list(deeds)

    def wait_for_a_gap(self, deadline):
        if self.deeds:
            self.deeds.pop(0)()
        super().wait_for_a_gap(deadline)


@both_families
def test_an_index_is_built_and_flattened_with_the_latest_counters(host, family):
    host.family = family
    load(host)
    planned = snapshot(host)
    for number in (7000, 7001, 7002, 7005, 7009):
        host.send(number, number - 6998)
    before, counted = saved(host), host.counted()
    assert commit(host, planned, INDEX)
    assert texts(snapshot(host)) == texts(INDEX.applied_to(planned))
    assert host.counted("RD-a") == counted[1:3]
    indexed = snapshot(host)
    assert commit(host, indexed, flattening(indexed))
    assert saved(host) == before
    assert commit(host, snapshot(host), INDEX)
    assert (host.send(7001, 3), host.send(7000, 3)) == (0, 3)


@pytest.mark.parametrize(
    ("table", "target"), [("nat", "REDIRECT --to-ports 9"), ("raw", "NOTRACK"), ("mangle", "TOS --set-tos 4")]
)
def test_other_tables(host, table, target):
    host.load(f"OUTPUT {port(1, target)}", f"OUTPUT {port(2, target)}", table=table)
    planned = snapshot(host, table)
    rewrite = Rewrite({"OUTPUT": [guard("RD-é", True, protocol=17)], "RD-é": kept("OUTPUT", 1, 0)})
    assert commit(host, planned, rewrite)
    assert texts(snapshot(host, table)) == texts(rewrite.applied_to(planned))


def test_random_rewrites_leave_what_they_describe(host):
    rng, names = random.Random(1), ["INPUT", "A", "B", "C"]
    host.load(*((n, f"INPUT {port(n + 1)}") for n in range(40)))
    for _ in range(200 if LONG else 15):
        planned = snapshot(host)
        chains = {name: [] for name in names if name == "INPUT" or rng.random() < 0.7}
        for name in (name for name in names if name in planned.chains):
            for position, rule in enumerate(planned.chains[name].rules):
                if rule.spec.endswith("ACCEPT"):
                    entries = chains[name if name in chains and rng.random() < 0.7 else rng.choice(list(chains))]
                    entries.insert(rng.choice([len(entries)] * 4 + [0, len(entries) // 2]), Kept(name, position))
        for name in list(chains)[1:]:
            chains["INPUT"].insert(rng.randint(0, len(chains["INPUT"])), guard(name, protocol=17))
        rewrite = Rewrite(chains, [name for name in names if name in planned.chains and name not in chains])
        assert commit(host, planned, rewrite)
        for table in (result := snapshot(host), wanted := rewrite.applied_to(planned)):
            for chain in table.chains.values():
                chain.rules = [rule[:2] for rule in chain.rules]
        assert result.chains == wanted.chains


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
            assert ours.raw == theirs.raw or (host.name == "nft" and "port 0:" in ours.spec), ours.spec
    assert_iptables_finds(host, guards)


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


def test_a_port_guard_follows_native_rules_in_chains_that_stay(nft):
    nft.load(f"DEEP {port(7001)}", "RD-a -j DEEP", chains=["RD-a", "DEEP"])
    planned = snapshot(nft)
    native = b"match\0" not in planned.chains["DEEP"].rules[0].raw
    assert needs_native_ports(planned, Rewrite({"INPUT": [UDP_GUARD]})) == native


STOPPING = [
    "-A INPUT -j SUB",
    "-P INPUT DROP",
    "-A RD-a -j DROP",
    "-R RD-a 1 -j DROP",
    "-F RD-old",
    "-N RD-new",
    "-E RD-a other",
    "-A SUB -j RD-old",
    "-A OUTPUT -g RD-a",
]


@pytest.mark.parametrize("change", STOPPING)
def test_a_change_that_matters_stops_it(host, change):
    load_indexed(host)
    planned = snapshot(host)
    host.iptables(change)
    before = saved(host)
    assert not commit(host, planned, REGROUPING)
    assert saved(host) == before


@pytest.mark.parametrize("change", STOPPING)
@pytest.mark.parametrize("harmless", [0, 1])
def test_a_change_at_the_last_moment_stops_it(nft, change, harmless):
    load_indexed(nft)
    seen = []
    deeds = [lambda: nft.iptables("-A FORWARD -j DROP")] * harmless
    deeds.append(lambda: (nft.iptables(change), seen.extend(saved(nft))))
    assert not commit(nft, snapshot(nft), REGROUPING, courtesy=Interrupting(*deeds))
    assert saved(nft) == seen


def test_a_jump_that_went_does_not_excuse_a_new_one(host):
    load_indexed(host, "OUTPUT -j RD-a")
    planned = snapshot(host)
    host.iptables("-F OUTPUT")
    host.iptables("-A FORWARD -j RD-a")
    assert not commit(host, planned, REGROUPING)
    host.iptables("-F FORWARD")
    assert commit(host, planned, REGROUPING)


def test_other_changes_and_new_jumps_to_a_root_are_kept(host):
    host.load(f"LIST {port(1)}", f"LIST {port(2)}", chains=["LIST"])
    planned = snapshot(host)
    for change in ("-A INPUT -j LIST", "-N other", "-P FORWARD DROP"):
        host.iptables(change)
    late = Interrupting(*[lambda: host.iptables("-A OUTPUT -j LIST")] * 3)
    assert commit(host, planned, Rewrite({"LIST": [UDP_GUARD], "RD-a": kept("LIST", 0, 1)}), courtesy=late)
    assert (host.specs(), host.specs("LIST")) == (["-j LIST"], [UDP_GUARD.spec])


def test_a_busy_chain_neither_stops_it_nor_loses_a_rule(host):
    host.load(*block_list(400), chains=["BUSY"])
    stop, added = threading.Event(), []

    def write():
        while not stop.is_set() and len(added) < 2000:
            added.append(port(len(added) + 1))
            host.iptables(f"-A BUSY {added[-1]}")

    top, chains = block_list_index(400)
    for flatten in (False, True):
        planned = snapshot(host)
        stop.clear()
        writer = threading.Thread(target=write)
        writer.start()
        try:
            assert commit(host, planned, flattening(planned) if flatten else Rewrite({"INPUT": top} | chains))
        finally:
            stop.set()
            writer.join()
    assert host.specs("BUSY") == added
    assert [f"INPUT {spec}" for spec in host.specs()] == block_list(400)


def test_a_limit_that_arrived_stops_a_legacy_commit(legacy):
    load(legacy)
    planned = snapshot(legacy)
    legacy.iptables("-A OUTPUT -m limit --limit 1/hour -j ACCEPT")
    assert not commit(legacy, planned, INDEX)


def test_only_what_must_move_is_touched(nft):
    load(nft)
    planned = snapshot(nft)
    assert commit(nft, planned, INDEX)
    indexed = snapshot(nft)
    assert [handles(indexed)[at] for at in (0, 2, 3, 4)] == [handles(planned)[at] for at in (0, 3, 4, 5)]
    assert commit(nft, indexed, Rewrite({"RD-a": kept("RD-a", 0, 1)}))
    assert snapshot(nft).generation == indexed.generation


def test_a_rule_that_keeps_state_is_never_added_again(nft, monkeypatch):
    monkeypatch.setattr(nft_rewrite, "STEPS_PER_RULE", 0)
    limit = "INPUT -m limit --limit 1/hour --limit-burst 2 -j ACCEPT"
    nft.load(limit, f"INPUT {port(1)}", f"INPUT {port(2)}", f"INPUT {port(3)}", policy="DROP [0:0]")
    assert nft.send(7000, 5) == 2
    planned = snapshot(nft)
    with pytest.raises(ValueError, match="keeps state"):
        commit(nft, planned, Rewrite({"INPUT": [UDP_GUARD], "RD-a": kept("INPUT", 0)}), kept("INPUT", 0))
    with pytest.raises(ValueError, match="change places"):
        commit(nft, planned, Rewrite({"INPUT": kept("INPUT", 1, 0)}), kept("INPUT", 0, 1))
    assert commit(nft, planned, Rewrite({"INPUT": kept("INPUT", 1, 2, 3, 0)}), kept("INPUT", 0))
    assert nft.send(7000, 5) == 0


def test_native_user_data_moves_with_its_rule(nft):
    load(nft)
    run("nft", "insert", "rule", "ip", "filter", "INPUT", "ip", "saddr", "10.0.0.1", "drop", "comment", '"mine"')
    assert commit(nft, snapshot(nft), Rewrite({"INPUT": [guard("RD-a")], "RD-a": kept("INPUT", 0)}))
    assert nft.specs("RD-a") == ["-s 10.0.0.1/32 -m comment --comment mine -j DROP"]


@pytest.mark.parametrize(
    "rewrite",
    [
        Rewrite({"INPUT": kept("INPUT", 0, 0)}),
        Rewrite({"INPUT": kept("INPUT", 6)}),
        Rewrite({"SUB": kept("INPUT", 0)}),
        Rewrite({"INPUT": [guard("LOG")]}),
        Rewrite({"x" * 29: []}),
        Rewrite({}, ["INPUT"]),
        Rewrite({"INPUT": [guard("SUB", source=ip_network("::/1"))]}),
        Rewrite({"INPUT": [guard("SUB", protocol=132, source_ports=(1, 2))]}),
        Rewrite({"INPUT": [guard("SUB", in_interface="x" * 16)]}),
    ],
)
def test_a_malformed_rewrite_is_refused(legacy, rewrite):
    load(legacy)
    with pytest.raises(ValueError, match=r"twice|not among|chain|guard"):
        commit(legacy, snapshot(legacy), rewrite)


@pytest.mark.parametrize(
    "rewrite",
    [Rewrite({"INPUT": [guard("A")], "A": [guard("B")], "B": [guard("A")]}), Rewrite({}, ["SUB"])],
    ids=["loop", "in use"],
)
def test_a_refusal_changes_nothing(host, rewrite):
    load(host)
    before = saved(host)
    with pytest.raises(KernelError):
        commit(host, snapshot(host), rewrite)
    assert saved(host) == before
    assert commit(host, snapshot(host), INDEX)


def test_too_deep_an_index_is_named_as_such(nft):
    load(nft)
    before = saved(nft)
    chains = {"INPUT": [guard("RD-1")], "RD-16": kept("INPUT", 0)}
    with pytest.raises(KernelError, match="15 levels"):
        commit(nft, snapshot(nft), Rewrite(chains | {f"RD-{n}": [guard(f"RD-{n + 1}")] for n in range(1, 16)}))
    assert saved(nft) == before


def test_more_complaints_than_the_socket_holds_still_give_the_reason(nft, monkeypatch):
    nft.load(*block_list(500))
    monkeypatch.setattr(ChainRequests, "create", lambda _: b"")
    with Netlink() as link, pytest.raises(KernelError, match="No such file"):
        link.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        nft_rewrite.commit_rewrite(
            link, Courtesy(), snapshot(nft), Rewrite({"INPUT": [], "A": kept("INPUT", *range(500))})
        )


def test_a_batch_that_is_too_large_says_how_much_would_fit(nft):
    load(nft)
    planned = snapshot(nft)
    with pytest.raises(BatchTooLargeError) as caught:
        commit(nft, planned, INDEX, max_batch_bytes=500)
    assert snapshot(nft).generation == planned.generation
    size = round(500 / caught.value.share)
    with pytest.raises(BatchTooLargeError):
        commit(nft, planned, INDEX, max_batch_bytes=size - 1)
    assert commit(nft, planned, INDEX, max_batch_bytes=size)


def test_a_wrong_result_is_noticed(host, monkeypatch):
    load(host)
    monkeypatch.setattr(ChainRequests, "delete", lambda *_: b"")
    monkeypatch.setattr(legacy_rewrite._EditableTable, "copy_of", lambda table, _: table.new_entry(stray))
    stray = legacy_rewrite.guard_bytes(guard("SUB"), "ipv4")
    with pytest.raises(ReadBackError):
        commit(host, snapshot(host), INDEX)


def test_a_writer_just_after_the_commit_is_no_error(nft, monkeypatch):
    load(nft)
    read = nft_rewrite.read_matching
    monkeypatch.setattr(nft_rewrite, "read_matching", lambda *given: (nft.iptables("-F RD-a"), read(*given))[1])
    assert commit(nft, snapshot(nft), INDEX)


def test_a_guard_that_is_hit_before_it_is_read_back_is_no_error(nft, monkeypatch):
    load(nft)
    read = nft_rewrite.read_matching
    monkeypatch.setattr(nft_rewrite, "read_matching", lambda *given: (nft.send(7001, 2), read(*given))[1])
    assert commit(nft, snapshot(nft), INDEX)
    assert nft.counted()[1][1] == 2


def test_a_long_list_between_rules_that_stay(host):
    count = 100_000 if LONG else 13_000
    host.load(f"INPUT {port(1)}", *((n, rule) for n, rule in enumerate(block_list(count))), (7, f"INPUT {port(2)}"))
    before = saved(host)
    top, chains = block_list_index(count, first=1)
    assert commit(host, snapshot(host), Rewrite({"INPUT": [Kept("INPUT", 0), *top, Kept("INPUT", count + 1)]} | chains))
    assert len(host.specs()) == len(top) + 2
    indexed = snapshot(host)
    assert commit(host, indexed, flattening(indexed))
    assert saved(host) == before
