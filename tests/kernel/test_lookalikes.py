"""Rules that `iptables -D` takes for each other. The real iptables says which those are."""

import random
from itertools import combinations, product
from unittest import mock

import pytest

from reorderd.rules.meaning.delete_comparison import PLAIN
from reorderd.rules.meaning.interpret import Context
from reorderd.rules.meaning.lookalikes import are_lookalikes
from reorderd.rules.meaning.pairs import commute
from reorderd.rules.reader import parse
from tests.helpers import LONG, dump, meanings, port, wait_until
from tests.random_rules import RuleMaker
from tests.released.test_unsafe_moves import as_the_release_left_it

NARROW, WIDE = "-s 2001:db8::/64 -j ACCEPT", "-s 2001:db8::/32 -j ACCEPT"
BANS = [f"-s 2001:db9:{number:x}::/48 -j DROP" for number in range(1, 100)]
NETWORKS = {
    "ipv4": ["10.0.0.0/8", "10.0.0.0/24", "10.0.0.0/255.0.0.255", "0.0.0.0/1"],
    "ipv6": ["2001:db8::/32", "2001:db8::/61", "2001:db8::/128", "2001:db8::/ffff:ffff::ff", "::/1", "::/8"],
}
MATCHES = [
    *("", "-i eth", "-i eth+", "-m helper --helper ftp", "-m helper --helper sip", "-m helper ! --helper ftp"),
    *("-m connlabel --label 1", "-m connlabel --label 2", "-m mark --mark 1", "-m mark --mark 1/1", "-p tcp"),
    *("-p tcp -m tcp --dport 1", "-p tcp -m tcp --dport 2", "-p tcp -m tcp --dport 1:9 -m tcp --dport 2"),
    *("-p udp -m udp --sport 1 --dport 2", "-p udp -m udp --sport 1 -m udp --dport 2", "-p udp -m udp --dport 2"),
    *("-p udp -m udp --dport 1 -m udp --dport 2", "-p udp -m udp ! --dport 1 -m udp --dport 2"),
]


def mistaken_pairs(host, pairs):
    """Return the pairs of different rules for which `-D` of the second removes the first."""
    names = [f"C{number}" for number in range(len(pairs))]
    rules = [f"{name} {spec}" for name, pair in zip(names, pairs, strict=True) for spec in pair]
    host.load(*rules, chains=names)
    before = parse(host.save()).tables[0].chains
    deletes = "".join(f"-D {name} {second}\n" for name, (_, second) in zip(names, pairs, strict=True))
    host.restore(dump(*rules, chains=names).replace("COMMIT", f"{deletes}COMMIT"))
    after = parse(host.save()).tables[0].chains
    return [pair for name, pair in zip(names, pairs, strict=True) if after[name].specs != before[name].specs[:1]]


@pytest.mark.parametrize("family", NETWORKS)
def test_rules_that_the_real_iptables_takes_for_each_other_are_lookalikes(host, family):
    host.family, maker = family, RuleMaker(random.Random(1), family)
    addresses = ["", *map(" ".join, product(["-s", "! -s", "-d"], NETWORKS[family]))]
    makers = [maker.source, maker.interface, maker.transport, maker.mark, maker.state, maker.iprange, maker.rare]
    generated = [sorted({make() for _ in range(60 if LONG else 8)}) for make in makers]
    pairs = [
        (f"{first} -j ACCEPT".strip(), f"{second} -j ACCEPT".strip())
        for tests in (addresses, MATCHES, *generated)
        for first, second in combinations(tests, 2)
    ]
    mistaken = mistaken_pairs(host, pairs)
    assert ("-m helper --helper ftp -j ACCEPT", "-m helper --helper sip -j ACCEPT") in mistaken
    for pair in mistaken:
        first, second = meanings(pair, Context(family))
        assert are_lookalikes(first, second), pair
        assert not commute(first, second), pair


@pytest.mark.parametrize("repairer", ["daemon", "apply", "restore"])
def test_a_swap_of_an_earlier_release_is_undone(host, repairer):
    host.family = "ipv6"
    as_the_release_left_it(host, [WIDE, NARROW, *BANS[:2]], [1, 0, 2, 3])
    if repairer == "daemon":
        host.daemon()
    else:
        said = host.reorderd(repairer)
        assert repairer == "restore" or "cannot tell apart" in said
        assert "stands ahead of" not in said
    assert host.specs() == [NARROW, WIDE, *BANS[:2]]


def test_such_a_swap_is_undone_inside_an_index(host, cli):
    host.family, idle, busy = "ipv6", "-s ::/128 -j ACCEPT", "-s ::/8 -j ACCEPT"
    host.load(*(f"INPUT {spec}" for spec in [idle, busy, *BANS]))
    original = host.specs()
    host.send(1)
    with mock.patch("reorderd.rules.meaning.interpret.looks_of", return_value=PLAIN):
        cli("apply", "--index", "INPUT", "--state-dir", host.state_dir)
    assert host.specs()[0] == busy
    assert "cannot tell apart" in host.reorderd("apply", "--index", "INPUT")
    assert "RD-" in host.save()
    assert "cannot tell apart" not in host.reorderd("apply", "--index", "INPUT")
    host.iptables(f"-D INPUT {idle}")
    host.reorderd("restore")
    assert host.specs() == original[1:]


def test_a_swap_that_must_stay_gets_one_warning_until_the_rules_are_loaded_again(host, caplog):
    host.family = "ipv6"
    as_the_release_left_it(host, [WIDE, NARROW, BANS[0]], [1, 0, 2])
    host.iptables(f"-I INPUT 2 {BANS[1]}")
    live, pair = host.specs(), f"`{WIDE}` stands ahead of `{NARROW}`"
    said = host.reorderd("apply")
    assert said.count(f"warning: ipv6 filter INPUT: {pair}") == 1
    assert "a plain `-D` for the second can remove the first" in said
    assert "Load your rules again" in said
    daemon = host.daemon()
    daemon.poll()
    state = host.state_dir / "state.json"
    state.write_text(state.read_text() + " ")  # The daemon then reads it again.
    daemon.poll()
    assert [each.levelname for each in caplog.records if pair in each.message] == ["WARNING"]
    assert host.specs() == live

    host.iptables(f"-D INPUT {NARROW}")
    assert (NARROW in host.specs()) == (host.name == "nft")  # As the warning says.
    host.load(*(f"INPUT {spec}" for spec in [NARROW, WIDE, *BANS[:2]]))
    host.stack.close()
    assert "stands ahead of" not in host.reorderd("apply")


def test_a_swap_that_is_loaded_again_with_another_rule_moved_is_warned_of(host):
    host.family = "ipv6"
    as_the_release_left_it(host, [WIDE, NARROW, *BANS[:3]], [1, 0, 2, 3, 4])
    host.load(*(f"INPUT {spec}" for spec in [WIDE, NARROW, BANS[2], *BANS[:2]]))
    assert f"`{WIDE}` stands ahead of `{NARROW}`" in host.reorderd("apply")
    assert host.specs()[:2] == [WIDE, NARROW]


def test_of_several_swaps_only_those_that_stay_are_warned_of(host):
    host.family = "ipv6"
    held = ["-s 2001:dba::/64 -j DROP", "-s 2001:dba::/32 -j DROP", "-s 2001:dba::/48 -j DROP"]
    between = "-s 2001:dba::/40 -j ACCEPT"
    as_the_release_left_it(host, [WIDE, NARROW, held[0], between, *held[1:]], [1, 0, 5, 4, 2, 3])
    said = host.reorderd("apply")
    assert host.specs()[:2] == [NARROW, WIDE]
    assert said.count("stands ahead of") == 1
    assert f"`{held[0]}` stands ahead of `{held[1]}`" in said
    assert "The same goes for 1 more pair." in said


def test_a_rule_that_somebody_inserts_ahead_of_its_lookalike_stays_there(host):
    host.family = "ipv6"
    host.load(f"INPUT {WIDE}", f"INPUT {port(1)} -m conntrack --ctstate NEW")
    host.send(1)
    host.reorderd("apply")
    host.iptables(f"-I INPUT 2 {NARROW}")
    for _ in range(2):
        host.reorderd("apply")
        assert host.specs()[1:] == [NARROW, WIDE]


def test_a_hidden_rule_comes_into_sight_when_its_lookalike_is_appended(host):
    host.family = "ipv6"
    accepts = [f"-s 2001:db8:{number:x}::/64 -j ACCEPT" for number in range(100)]
    host.load(*(f"INPUT {spec}" for spec in accepts))
    daemon = host.daemon(index=("INPUT",))
    wait_until(lambda: NARROW not in host.specs(), daemon.poll)
    host.iptables(f"-A INPUT {WIDE}")
    wait_until(lambda: NARROW in host.specs(), daemon.poll)
    assert len(host.specs()) < 30
    host.iptables(f"-D INPUT {NARROW}")
    assert WIDE in host.specs()
    assert NARROW not in host.save()
