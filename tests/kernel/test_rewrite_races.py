"""A rewrite among other writers."""

import threading

import pytest

from reorderd.kernel.nft.other_writers import OtherWriters
from reorderd.rules.rewrite import Kept, Rewrite
from tests.helpers import port
from tests.kernel.rewriting import (
    INDEX,
    RULES,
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

# For a table that has INDEX and RD-old: one guard chain changes, one is made and one is removed.
REGROUPING = Rewrite(
    {
        "INPUT": [*kept("INPUT", 0, 1, 2, 3, 4), guard("RD-new", protocol=17)],
        "RD-a": kept("RD-a", 0),
        "RD-new": [Kept("RD-a", 1), Kept("RD-old", 0)],
    },
    ["RD-old"],
)


def load_indexed(host, *more):
    top = [RULES[0], UDP_GUARD.spec, *RULES[3:], "-p udp -j RD-old"]
    rules = [*(f"INPUT {spec}" for spec in top), f"RD-a {RULES[1]}", f"RD-a {RULES[2]}", f"RD-old {port(7007)}"]
    host.load(*rules, *more, chains=["SUB", "RD-a", "RD-old"])


class Interrupting(OtherWriters):
    """Does one deed before each try to send, when the chains have already been compared."""

    def __init__(self, *deeds):
        super().__init__()
        self.deeds = list(deeds)

    def wait_for_iptables_idle(self, deadline):
        if self.deeds:
            self.deeds.pop(0)()
        super().wait_for_iptables_idle(deadline)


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
    assert not commit(nft, snapshot(nft), REGROUPING, writers=Interrupting(*deeds))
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
    assert commit(host, planned, Rewrite({"LIST": [UDP_GUARD], "RD-a": kept("LIST", 0, 1)}), writers=late)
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
