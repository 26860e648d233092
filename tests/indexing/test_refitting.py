"""Whatever is fitted into a standing tree passes the independent check."""

import random

import pytest

from reorderd import Config, parse
from reorderd.indexing.building.refitting import carried_over
from reorderd.indexing.tree import guards_in, hidden_in
from reorderd.planning.indexer import Indexer
from reorderd.planning.plan import verify_rewrite
from reorderd.planning.planner import TablePlanner
from tests.helpers import dump

CONFIG = Config(index=("LIST",), drop_in=("LIST",))
SHAPES = {
    "bans": (["DROP"], []),
    "mixed": (["DROP", "ACCEPT", "LOG", "SUB"], []),
    "returns": (["RETURN", "RETURN", "RETURN", "DROP"], ["-j DROP"]),
}


def rule(rng, targets):
    length, port = rng.choice([32] * 12 + [28, 24]), " -p tcp -m tcp --dport 22" * (rng.random() < 0.05)
    address = rng.getrandbits(16) >> 32 - length << 32 - length
    return f"-s 10.0.{address >> 8}.{address & 255}/{length}{port} -j {rng.choice(targets)}"


def planner_of(specs):
    text = dump("INPUT -j LIST", *(f"LIST {spec}" for spec in specs), chains=["LIST", "SUB"])
    return TablePlanner(parse(text).tables[0], CONFIG)


def built(specs):
    planner = planner_of(specs)
    return planner, Indexer(planner).plan("LIST", planner.traffic()["LIST"])


@pytest.mark.parametrize("shape", SHAPES)
def test_a_list_that_comes_back_changed_is_refitted_safely(shape):
    (targets, ending), fitted = SHAPES[shape], 0
    for seed in range(12):
        rng = random.Random(seed)
        before = [rule(rng, targets) for _ in range(200)]
        now = [spec for spec in before if rng.random() < 0.95] + ending
        for _ in range(rng.choice([1, 10])):
            now.insert(rng.randrange(len(now) + 1), rule(rng, targets))
        planner, tree = planner_of(now), carried_over(built(before + ending)[1].tree, before + ending, now)
        indexer = Indexer(planner)
        if plan := indexer.refit("LIST", planner.traffic()["LIST"], tree, (), 1000):
            verify_rewrite(planner.stored, indexer.rewrite([("LIST", plan.tree)]), CONFIG)
            fitted += 1
    assert fitted >= (12 if shape == "bans" else 4)


def test_only_the_chains_on_the_way_to_a_new_rule_get_new_names():
    rng = random.Random(1)
    planner, first = built([rule(rng, ["DROP"]) for _ in range(400)])
    stored = Indexer(planner).rewrite([("LIST", first.tree)]).applied_to(planner.stored)
    hidden = planner.table.chains["LIST"].rules[hidden_in(first.tree)[0]]
    stored.chains["LIST"].rules.insert(0, hidden._replace(spec=hidden.spec.replace("DROP", "REJECT")))
    planner = TablePlanner(stored, CONFIG)
    indexer = Indexer(planner)
    plan = indexer.refit("LIST", planner.traffic()["LIST"], indexer.present("LIST").tree, [0], 1000)
    rewrite = indexer.rewrite([("LIST", plan.tree)])
    verify_rewrite(stored, rewrite, CONFIG)
    renamed = [guard for guard in guards_in(plan.tree) if guard.name not in stored.chains]
    assert renamed == [guard for guard in guards_in(plan.tree) if 0 in hidden_in([guard])]
    assert len(rewrite.removed) == len(renamed) > 0


def test_a_tree_that_has_grown_lopsided_is_not_refitted():
    before = [f"-s 10.0.{number}.{last}/32 -j DROP" for number in range(100) for last in (1, 250)]
    now = before + [f"-s 10.0.7.{last}/32 -j DROP" for last in range(2, 50)]
    planner, first = planner_of(now), built(before)[1]
    tree = carried_over(first.tree, before, now)
    assert Indexer(planner).refit("LIST", planner.traffic()["LIST"], tree, (), first.after.worst_case) is None
