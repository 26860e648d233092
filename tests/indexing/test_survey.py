"""Reading an index back from its rules, after others have had their hands on it."""

import pytest

from reorderd.config import Config
from reorderd.indexing.tree import depth_of, guards_in
from reorderd.planning.planner import TablePlanner
from reorderd.rules.dumps.reader import parse
from reorderd.rules.guard_names import guard_name
from tests.helpers import dump

WIDE, NARROW = "-s 10.0.0.0/16", "-s 10.0.1.0/24"
OUTER, INNER, REST = (guard_name("INPUT", test, 0) for test in (WIDE, NARROW, ""))
FIRST, SECOND, LAST = "-s 10.0.1.1/32 -j DROP", "-s 10.0.2.1/32 -j DROP", "-j ACCEPT"
JUMPS = [f"INPUT {WIDE} -j {OUTER}", f"INPUT {LAST}", f"{OUTER} {NARROW} -g {INNER}", f"{OUTER} {SECOND}"]
JUMPS += [f"{INNER} {FIRST}"]
RETURN = "-s 10.0.1.1/32 -j RETURN"
GOTOS = [f"INPUT {WIDE} -g {OUTER}", f"INPUT -g {REST}", f"{OUTER} {RETURN}", f"{OUTER} -g {REST}", f"{REST} {LAST}"]


def read(rules, *chains):
    names = dict.fromkeys([*(rule.split()[0] for rule in rules if not rule.startswith(("INPUT", "OUTPUT"))), *chains])
    planner = TablePlanner(parse(dump(*rules, chains=names)).tables[0], Config())
    return planner.survey, planner.table.chains["INPUT"].specs


def test_an_index_is_read_as_its_flat_chain():
    survey, flat = read(JUMPS)
    assert flat == [FIRST, SECOND, LAST]
    tree = survey.indexes["INPUT"].tree
    assert [(guard.name, guard.goto) for guard in guards_in(tree)] == [(OUTER, False), (INNER, True)]
    assert depth_of(tree) == 2
    assert survey.hidden == {OUTER, INNER}
    assert not survey.altered


def test_a_rest_and_what_was_appended_behind_it():
    survey, flat = read([*GOTOS, "INPUT -j LOG"])
    assert flat == [RETURN, LAST, "-j LOG"]
    assert [guard.is_continuation for guard in guards_in(survey.indexes["INPUT"].tree)] == [False, True]


def test_a_foreign_rule_that_its_guard_covers_becomes_a_rule_of_the_chain():
    assert read([*JUMPS, f"{INNER} {NARROW} -j LOG"])[1] == [FIRST, f"{NARROW} -j LOG", SECOND, LAST]


@pytest.mark.parametrize(
    ("rules", "chain", "reason"),
    [
        ([*JUMPS, f"{INNER} -j LOG"], INNER, "does not cover"),
        ([*JUMPS, f"{INNER} {NARROW} -j RETURN"], INNER, "mean something else"),
        ([*JUMPS, f"{INNER} {NARROW} -m novel"], INNER, "not understood"),
        ([*JUMPS, f"{INNER} {NARROW} -o eth0 -j DROP"], INNER, "INPUT cannot hold"),
        ([*JUMPS, f"{OUTER} {NARROW} -j LOG"], OUTER, "goto skips"),
        ([*JUMPS, f"OUTPUT {WIDE} -j {OUTER}"], OUTER, "another rule leads"),
        ([f"INPUT -s 10.0.0.0/8 -j {OUTER}", *JUMPS[1:]], OUTER, "not its guard"),
        ([f"INPUT {WIDE} -m mark --mark 1 -j {OUTER}", *JUMPS[1:]], OUTER, "not its guard"),
        ([*GOTOS[:3], GOTOS[4]], OUTER, "no longer ends in"),
        ([*GOTOS, f"OUTPUT -j {REST}"], REST, "another rule leads"),
    ],
)
def test_an_altered_chain_is_left_as_it_is(rules, chain, reason):
    survey, _ = read(rules)
    assert reason in survey.causes[chain]
    assert chain not in survey.hidden


@pytest.mark.parametrize(
    ("rules", "meant", "reason"),
    [
        ([*GOTOS[:4], f"{REST} -j LOG", "INPUT -j DROP"], [RETURN, "-j LOG", "-j DROP"], "last rule was deleted"),
        ([GOTOS[0], "INPUT -j LOG", *GOTOS[1:]], [RETURN, "-j LOG", LAST], "behind a goto"),
    ],
)
def test_a_rule_of_the_users_chain_that_packets_skip_is_read_as_it_was_meant(rules, meant, reason):
    survey, flat = read(rules)
    assert flat == meant
    assert reason in survey.indexes["INPUT"].skipping


def test_the_guard_of_an_altered_chain_becomes_a_jump_in_the_flat_chain():
    assert read([*JUMPS, f"{INNER} -j LOG"])[1] == [f"{NARROW} -j {INNER}", SECOND, LAST]


def test_a_flush_leaves_leftovers():
    survey, flat = read(JUMPS[2:])
    assert (flat, survey.indexes, survey.leftovers) == ([], {}, {OUTER, INNER})


@pytest.mark.parametrize("name", ["RD-mine", OUTER[:-1] + "0", OUTER.upper(), OUTER + "a"])
def test_a_chain_that_only_looks_like_ours_is_the_users(name):
    survey, flat = read([f"INPUT {WIDE} -j {name}", f"{name} {FIRST}"])
    assert flat == [f"{WIDE} -j {name}"]
    assert not (survey.indexes or survey.hidden or survey.altered)
