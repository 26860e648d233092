"""A poll of a table that has not changed takes only the counters, and misses no change."""

import pytest

from reorderd.config import Config
from reorderd.kernel.texts import RuleTexts
from reorderd.planning.plan import make_plan
from reorderd.rules.dumps.reader import parse
from tests.helpers import port

pytestmark = pytest.mark.parametrize("family", ["ipv4", "ipv6"])
RULES = [f"INPUT {port(1)}", "INPUT -p udp -j SUB", f"SUB {port(2, 'DROP')}", "OTHER -m comment --comment a"]
# None of these changes the size of a legacy table.
CHANGES = [
    f"-R INPUT 1 {port(3)}",
    f"-R INPUT 1 {port(1, 'DROP')}",
    "-R INPUT 2 -p udp -j OTHER",
    "-R INPUT 2 -p udp -g SUB",
    "-R OTHER 1 -m comment --comment b",
    "-P FORWARD DROP",
    "-E SUB SUC",
    "-Z",
]


def test_a_settled_poll_equals_a_first_read(host, family):
    host.family = family
    host.load(*RULES, chains=["SUB", "OTHER"], policy=f"ACCEPT [{2**40}:1]")
    backend = host.backend()
    for change in CHANGES:
        backend.snapshot(family, "filter")
        for number in (1, 2, 9):
            host.send(number, number)
        assert backend.snapshot(family, "filter") == host.backend().snapshot(family, "filter")
        host.iptables(change)
        assert backend.snapshot(family, "filter") == host.backend().snapshot(family, "filter")


def test_many_chains_keep_their_own_counters(host, monkeypatch, family):
    host.family = family
    names = ["C" * length for length in range(28, 0, -1)]
    rules = [rule for at, name in enumerate(names) for rule in (f"INPUT -j {name}", f"{name} {port(at + 1)}")]
    host.load(*rules, chains=[*names, "EMPTY"])
    backend = host.backend()
    backend.snapshot(family, "filter")
    for number in (1, 7, 28):
        host.send(number, number)
    expected = host.backend().snapshot(family, "filter")
    monkeypatch.delattr(RuleTexts, "lacks")  # Only a chain that is read in full needs it.
    assert backend.snapshot(family, "filter") == expected


def test_a_later_poll_leaves_an_earlier_snapshot_as_it_was(host, family):
    host.family = family
    host.load(*RULES, chains=["SUB", "OTHER"])
    backend, seen = host.backend(), []
    for _ in range(3):
        seen.append(backend.snapshot(family, "filter"))
        host.send(1, 2)
    assert [table.chains["INPUT"].rules[0].packets for table in seen] == [0, 2, 4]


def test_the_counters_behind_guards_are_kept_up_through_hits_bans_and_resets(host, family):
    host.family = family
    host.load("INPUT -j BANS", *(f"INPUT {port(number, 'DROP')}" for number in range(1000, 1200)), chains=["BANS"])
    file = parse(host.save(), family=family)
    plan = make_plan(file.tables, Config(index=("INPUT",)))
    host.restore(file.render(plan.orders, plan.rewrites))
    backend = host.backend()
    assert len(backend.snapshot(family, "filter").chains) > 10
    for number, command in ((1003, "-S BANS"), (1150, "-S BANS"), (1003, "-A BANS -i eth0"), (7, "-Z"), (1199, "-S")):
        host.iptables(command)
        for _ in range(2):
            host.send(number, 3)
            assert backend.snapshot(family, "filter") == host.backend().snapshot(family, "filter")
