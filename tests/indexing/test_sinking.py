"""A rule that stands beside a guard which covers it moves behind that guard, where that saves tests."""

import pytest

from reorderd.indexing.building import arranging
from reorderd.indexing.building.problem import Problem
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.tree import Guard, hidden_in
from reorderd.ordering.dag import Dag
from reorderd.ordering.replay import replay
from tests.helpers import dump, meanings
from tests.indexing.chains import indexed
from tests.indexing.test_properties import violations


def shaped(first_rule, hits=0, **settings):
    """The hidden rules of a chain that starts with `first_rule`, ahead of a guard on 10.0.0.0/24 over 12 others."""
    others = [f"-s 10.0.{subnet}.{host}/32 -j DROP" for subnet in range(4) for host in range(12)]
    space, rules = Space("ipv4"), meanings([first_rule, *others])
    problem = Problem(space, rules, Dag([0] * len(rules)), replay, [hits] + [1] * len(others), **settings)
    boxes = (space.box_of(rule) for rule in meanings(f"-s 10.0.{subnet}.0/24" for subnet in range(4)))
    guards = [Guard(box, list(range(1 + 12 * at, 13 + 12 * at))) for at, box in enumerate(boxes)]
    return hidden_in(problem.shaped([0, *guards], new=True))


def test_a_rule_that_a_guard_covers_moves_behind_it():
    assert 0 in shaped("-s 10.0.0.99/32 -j DROP", hits=20)


@pytest.mark.parametrize(
    ("rule", "settings"),
    [
        ("-s 10.0.9.99/32 -j DROP", {}),
        ("-s 10.0.0.0/23 -j DROP", {}),
        ("-s 10.0.0.99/32 -j RETURN", {}),
        ("-s 10.0.0.99/32 -j DROP", {"visible": {0: "it is pinned"}}),
    ],
)
def test_a_rule_that_no_guard_may_hide_stays(rule, settings):
    assert 0 not in shaped(rule, hits=20, **settings)


def test_a_plan_has_fewer_tests_for_a_miss(monkeypatch):
    """The busy rules start out in front of the tree, where every packet is tested against them."""
    hosts = [(net, host) for net in range(6) for host in range(16)]
    text = dump(*((1 if host % 8 else 1000, f"INPUT -s 10.{net}.0.{host}/32 -j DROP") for net, host in hosts))
    plan, output = indexed(text)
    assert violations(text, output) == []
    monkeypatch.setattr(arranging, "with_rules_sunk", lambda level, *_: level)
    assert plan.indexes[0][1].after.per_miss < 0.9 * indexed(text)[0].indexes[0][1].after.per_miss
