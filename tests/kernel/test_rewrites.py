"""Committing a rewrite: rules change chains, and guards come and go."""

import random
import socket
from ipaddress import ip_network

import pytest

from reorderd.errors import BatchTooLargeError, KernelError, ReadBackError
from reorderd.kernel.legacy import rewrite as legacy_rewrite
from reorderd.kernel.legacy.entries import Entries, new_entry
from reorderd.kernel.legacy.guards import guard_bytes
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import rewrite as nft_rewrite
from reorderd.kernel.nft.encoding import ChainRequests
from reorderd.kernel.nft.other_writers import OtherWriters
from reorderd.rules.rewrite import Kept, Rewrite
from tests.helpers import LONG, port
from tests.kernel.host import run
from tests.kernel.rewriting import (
    INDEX,
    UDP_GUARD,
    block_list,
    block_list_index,
    commit,
    flattening,
    guard,
    kept,
    load,
    saved,
    snapshot,
)

both_families = pytest.mark.parametrize("family", ["ipv4", "ipv6"])


def texts(table):
    return {name: chain.specs for name, chain in table.chains.items()}


def handles(table, chain="INPUT"):
    return [rule.handle for rule in table.chains[chain].rules]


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
        nft_rewrite.RewriteCommit(
            link, OtherWriters(), snapshot(nft), Rewrite({"INPUT": [], "A": kept("INPUT", *range(500))})
        ).run()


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
    monkeypatch.setattr(Entries, "copy_of", lambda *_: new_entry(guard_bytes(guard("SUB"), "ipv4"), "ipv4"))
    with pytest.raises(ReadBackError):
        commit(host, snapshot(host), INDEX)


def test_a_writer_just_after_the_commit_is_no_error(nft, monkeypatch):
    load(nft)
    read = nft_rewrite.live_rules
    monkeypatch.setattr(nft_rewrite, "live_rules", lambda *given: (nft.iptables("-F RD-a"), read(*given))[1])
    assert commit(nft, snapshot(nft), INDEX)


def test_a_guard_that_is_hit_before_it_is_read_back_is_no_error(nft, monkeypatch):
    load(nft)
    read = nft_rewrite.live_rules
    monkeypatch.setattr(nft_rewrite, "live_rules", lambda *given: (nft.send(7001, 2), read(*given))[1])
    assert commit(nft, snapshot(nft), INDEX)
    assert nft.counted()[1][1] == 2


def test_a_long_list_between_rules_that_stay(host, monkeypatch):
    count = 100_000 if LONG else 1300
    for module in () if LONG else (legacy_rewrite, nft_rewrite):  # So that this too is long enough to be refilled.
        monkeypatch.setattr(module, "STEPS_PER_RULE", 600)
    host.load(f"INPUT {port(1)}", *((n, rule) for n, rule in enumerate(block_list(count))), (7, f"INPUT {port(2)}"))
    before = saved(host)
    top, chains = block_list_index(count, first=1)
    assert commit(host, snapshot(host), Rewrite({"INPUT": [Kept("INPUT", 0), *top, Kept("INPUT", count + 1)]} | chains))
    assert len(host.specs()) == len(top) + 2
    indexed = snapshot(host)
    assert commit(host, indexed, flattening(indexed))
    assert saved(host) == before
