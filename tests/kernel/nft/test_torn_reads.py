"""No read is believed unless it is whole."""

import os
import socket
import struct
import sys

import pytest

from reorderd.kernel.backend import Reorder
from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft.backend import NftBackend
from tests.helpers import LONG, cannot_run, port, wait_until
from tests.kernel.host import metric, run
from tests.kernel.nft import rollbacks
from tests.kernel.nft.rollbacks import APPEND, DELETE_RULE, DUMP, GET_CHAIN, GET_RULE, inserts, phantom_rules
from tests.kernel.printouts import with_first_printouts


def load(host, count, chains=()):
    specs = [port(7000 + number) for number in range(count)]
    host.load(*(f"INPUT {spec}" for spec in specs), chains=["SPARE", *chains])
    return specs


def disturbed(action, kind, requests, *, skip=0, late=False):
    """The action's result, with a transaction open while the kernel filled a dump's first datagram.

    If `late`, it is the second datagram. None if the transaction ended too soon.
    """
    if len(os.sched_getaffinity(0)) < 2:
        cannot_run("reading during a transaction takes two CPUs")
    send, recv, dumps, pending, hits = socket.socket.send, socket.socket.recv, [], [], []

    def meanwhile(call):
        result, hit = rollbacks.while_open(requests, call)
        hits.append(hit)
        return result

    def sending(link, data):
        if struct.unpack_from("HH", data, 4) == (kind, DUMP | 1) and (kind == GET_CHAIN or b"INPUT" in data):
            dumps.append(data)
            if len(dumps) == skip + 1 and late:
                pending.append(link)
            elif len(dumps) == skip + 1:
                return meanwhile(lambda: send(link, data))
        return send(link, data)

    def receiving(link, *arguments):
        if link not in pending:
            return recv(link, *arguments)
        pending.clear()
        return meanwhile(lambda: recv(link, *arguments))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket.socket, "send", sending)
        patch.setattr(socket.socket, "recv", receiving)
        result = action()
    assert hits
    return (result,) if hits[0] else None


def disturbed_chains(backend, *arguments, before=lambda: None, **more):
    (table,) = wait_until(
        lambda: (before(), disturbed(lambda: backend.snapshot("ipv4", "filter"), *arguments, **more))[1]
    )
    return table.chains


def add_an_empty_rule():
    with Netlink() as link:
        rollbacks.commit(link, inserts("OUTPUT", 1))


TEARS = {
    "rules skipped": (600, inserts("INPUT", 20), False),
    "the end lost": (120, inserts("INPUT", 500), False),
    "rules repeated": (600, inserts("INPUT", 20), True),
    "the start repeated": (10, inserts("INPUT", 500), True),
    "uncommitted rules first": (10, phantom_rules("INPUT", 2), False),
    "uncommitted rules last": (10, phantom_rules("INPUT", 2, APPEND), False),
}


@pytest.mark.parametrize("settled", [False, True])
@pytest.mark.parametrize("tear", TEARS)
def test_a_torn_rule_dump_is_not_believed(nft, tear, settled):
    count, requests, late = TEARS[tear]
    specs, backend = load(nft, count), nft.backend()
    add_an_empty_rule()  # So that the text of the uncommitted rules is known too.
    backend.snapshot("ipv4", "filter")
    before = (lambda: None) if settled else add_an_empty_rule
    assert disturbed_chains(backend, GET_RULE, requests, late=late, before=before)["INPUT"].specs == specs


def test_a_chain_of_any_length_is_read_to_its_end(nft):
    backend = nft.backend()
    for count in range(60, 110, 12):
        specs = load(nft, count)
        assert backend.snapshot("ipv4", "filter").chains["INPUT"].specs == specs


def test_a_rule_that_is_larger_than_a_page_is_read(nft):
    nft.load("INPUT -m u32 --u32 0=1 -m u32 --u32 4=1 -m u32 --u32 8=1 -j DROP")
    assert nft.backend().snapshot("ipv4", "filter").chains["INPUT"].specs == nft.specs()


def test_a_chain_that_is_renamed_during_a_read_is_not_taken_for_empty(nft, monkeypatch):
    nft.load(f"OLD {port(1)}", chains=["OLD"])
    backend, send, changes = nft.backend(), socket.socket.send, ["-E OLD NEW"]

    def sending(link, data):
        while changes and b"OLD" in data:
            nft.iptables(changes.pop())
        return send(link, data)

    monkeypatch.setattr(socket.socket, "send", sending)
    chains = backend.snapshot("ipv4", "filter").chains
    assert "OLD" not in chains
    assert chains["NEW"].specs == [port(1)]


def test_a_settled_poll_shows_the_latest_counters(nft):
    nft.load(f"INPUT {port(1)}", "INPUT -p udp -m comment --comment counter", f"INPUT {port(2, 'LOG')}")
    backend = nft.backend()
    backend.snapshot("ipv4", "filter")
    nft.send(1, 3)
    nft.send(2, 5)
    settled = backend.snapshot("ipv4", "filter")
    assert settled == nft.backend().snapshot("ipv4", "filter")
    chain = settled.chains["INPUT"]
    assert ([rule.packets for rule in chain.rules], chain.policy_packets) == ([3, 5, 5], 5)


def test_a_kernel_that_sends_only_small_datagrams_is_still_read(nft, monkeypatch):
    specs = load(nft, 200)
    monkeypatch.setattr(socket.socket, "getsockopt", lambda *_: 4352)  # It cannot be run out of memory here.
    assert nft.backend().snapshot("ipv4", "filter").chains["INPUT"].specs == specs


@pytest.mark.parametrize("which", [0, 1], ids=["copies", "read-back"])
def test_a_torn_dump_in_a_commit_neither_stops_it_nor_raises_an_alarm(nft, which):
    backend, order = nft.backend(), list(range(300))[::-1]

    def attempt():
        load(nft, 300)
        planned = backend.snapshot("ipv4", "filter")
        changes = {"INPUT": Reorder(order)}
        return disturbed(lambda: backend.commit(planned, changes), GET_RULE, inserts("INPUT", 20), skip=which)

    assert wait_until(attempt) == ({"INPUT": order},)
    assert nft.specs() == [port(7000 + old) for old in order]


@pytest.mark.parametrize("table", ["raw", "filter"], ids=["chains skipped", "uncommitted chains"])
def test_a_torn_list_of_chains_is_not_believed(nft, table):
    nft.load("OUTPUT -j ACCEPT", table="raw")
    names = [f"C{number}" for number in range(700 if table == "raw" else 3)]
    load(nft, 1, names)
    chains = disturbed_chains(nft.backend(), GET_CHAIN, rollbacks.phantom_chains(20, table), before=add_an_empty_rule)
    assert set(chains) == {"INPUT", "FORWARD", "OUTPUT", "SPARE", *names}


@pytest.mark.parametrize(
    ("times", "tear"),
    [(3, "/set S1 /p; /set S3 /d"), (1, "/set S1 /{h; s/S1/S9/p; g}; /set S3 /d"), (2, "/set S3 /d")],
    ids=["a repeat and a skip", "an uncommitted rule and a skip", "a skip"],
)
def test_a_torn_printout_is_not_believed(nft, monkeypatch, times, tear):
    specs = [f"-m set --match-set S{number} src -j DROP" for number in range(5)]
    for number in range(5):
        run("ipset", "create", f"S{number}", "hash:ip")
    nft.load(*(f"INPUT {spec}" for spec in specs))
    with_first_printouts(nft, monkeypatch, times, f"$real \"$@\" | sed '{tear}'")
    assert nft.backend().snapshot("ipv4", "filter").chains["INPUT"].specs == specs


def test_beside_rolled_back_transactions_no_torn_read_is_believed_and_commits_go_on(nft, monkeypatch):
    polls = 20_000 if LONG else 60
    expected = load(nft, 600)
    daemon, kind = nft.daemon(half_life_polls=2, families=("ipv4",)), type(nft.backend())
    snapshot, commit = kind.snapshot, kind.commit
    tally = dict.fromkeys(["whole", "given up", "wrong", "plain dumps torn"], 0)

    def checked_snapshot(backend, family, name):
        table = snapshot(backend, family, name)
        if family == "ipv4":
            chain = table.chains["INPUT"]
            right = chain.specs == expected and len(table.chains) == 4 and not table.chains["SPARE"].rules
            tally["given up" if chain.unreadable else "whole" if right else "wrong"] += 1
        return table

    def followed_commit(backend, planned, changes):
        landed = commit(backend, planned, changes)
        expected[:] = [expected[old] for old in landed.get("INPUT", range(600))]
        return landed

    monkeypatch.setattr(kind, "snapshot", checked_snapshot)
    monkeypatch.setattr(kind, "commit", followed_commit)
    writer = nft.background([sys.executable, "-m", rollbacks.__name__], "writer")
    with Netlink() as link:
        for poll in range(polls):
            if poll % 200 == 40:
                nft.send(int(expected[-1].split()[-3]), 2000)
            if poll % 10 == 0:  # A new generation, so that the next poll knows nothing in advance.
                rollbacks.commit(link, inserts("OUTPUT", 1) + rollbacks.request(DELETE_RULE, 0, "OUTPUT"))
            daemon.poll()
            tally["plain dumps torn"] += len(link.request(rollbacks.request(GET_RULE, DUMP, "INPUT"))) != 600
    assert writer.poll() is None, writer.log()
    writer.kill()
    writer.wait()
    commits = metric(daemon, "reorderd_commits_total", result="success")
    print(f"{polls} polls, {commits:.0f} commits: {tally}")
    assert tally["wrong"] == 0
    assert tally["whole"] > 0.99 * polls
    assert commits >= polls // 400 + 1
    assert nft.specs() == expected
    assert not LONG or tally["plain dumps torn"] > 50


def test_beside_rolled_back_transactions_no_torn_printout_is_believed(nft):
    specs = [f'-j LOG --log-prefix "rule {number}"' for number in range(600)]  # The bytes confirm no prefix.
    nft.load(*(f"INPUT {spec}" for spec in specs), chains=["SPARE"])
    writer = nft.background([sys.executable, "-m", rollbacks.__name__], "writer")
    read = [NftBackend().snapshot("ipv4", "filter").chains["INPUT"] for _ in range(200 if LONG else 3)]
    assert writer.poll() is None, writer.log()
    believed = [chain.specs for chain in read if not chain.unreadable]
    print(f"{len(believed)} of {len(read)} first reads believed")
    assert len(believed) > len(read) / 2
    assert all(found == specs for found in believed)
