"""What must hold for every index, on seeded chains."""

import random
import re
from collections import Counter
from functools import cache

import pytest

from reorderd.config import Config
from reorderd.indexing.building import packet_sample
from reorderd.indexing.split_commits import putting_together, taking_apart
from reorderd.indexing.tree import guards_in, renumbered, rules_in
from reorderd.ordering.moves import positions_in
from reorderd.planning.indexer import Indexer
from reorderd.planning.plan import make_plan
from reorderd.planning.planner import TablePlanner
from reorderd.rules.check.verify import check_chain, check_tables
from reorderd.rules.dumps.reader import parse
from reorderd.rules.owners import context_of
from tests.helpers import LONG
from tests.indexing.chains import TARGETS, Walker, indexed, prefix, random_dump

SEEDS = range(600 if LONG else 24)


@pytest.fixture(autouse=True)
def _small_sample(monkeypatch):
    """Only the worth of a tree depends on it, and most of the time goes there."""
    monkeypatch.setattr(packet_sample, "_LEAST_PACKETS", 400)


@cache
def index_of(seed):
    """The flat text, its plan, and the indexed text."""
    text = random_dump(seed)
    return text, *indexed(text, "LIST")


def violations(before, after):
    return check_tables(parse(before).tables, parse(after).tables, context_of)


def assert_alike(before, after, rng, source=None):
    """Returns the most tests that a packet took."""
    old, new = Walker(before), Walker(after)
    most = 0
    for packet in Walker(source or before).packets("LIST", rng, 120):
        *fate, tests = new.walk("LIST", packet)
        assert fate == list(old.walk("LIST", packet)[:2])
        most = max(most, tests)
    return most


def test_an_index_is_a_safe_reordering_that_keeps_its_bound():
    seen = Counter()
    for seed in SEEDS:
        text = random_dump(seed)
        plan, output = indexed(text, "LIST", algorithm=("mrf", "sidney", "rand")[seed % 3], seed=1)
        assert violations(text, output) == violations(output, text) == [], seed
        if not plan.indexes:
            continue
        ((table, index),) = plan.indexes
        again = TablePlanner(parse(output).tables[0], Config())
        assert not again.survey.altered, seed
        flat = again.table.chains["LIST"].specs
        assert flat == [table.table.chains["LIST"].specs[old] for old in rules_in(index.tree)]
        assert check_chain("LIST", table.table.chains["LIST"].specs, flat, context_of(table.table)) is None
        assert assert_alike(text, output, random.Random(seed)) <= index.after.worst_case, seed
        assert index.after.guards * 8 <= index.after.hidden
        seen.update(indexed=1, rests=any(guard.is_continuation for guard in guards_in(index.tree)))
    assert seen["indexed"] > len(SEEDS) / 2
    assert seen["rests"]


def test_indexing_is_repeatable_and_does_not_nest():
    for seed in SEEDS[:10] if not LONG else SEEDS[:200]:
        text, _, output = index_of(seed)
        assert indexed(text, "LIST")[1] == output
        plan, twice = indexed(output, "*")
        assert violations(text, twice) == []
        assert all(index.after.guards * 8 <= index.after.hidden for _, index in plan.indexes)
        assert [index.name for _, index in plan.indexes] in ([], ["LIST"])


def meddle(text, rng):
    """What somebody might do by hand to the chains of an index."""
    lines = text.splitlines()
    family = parse(text).tables[0].family
    for _ in range(rng.randint(1, 2)):
        at = rng.choice([at for at, line in enumerate(lines) if re.search(r"-A (RD-|LIST)", line)])
        chain, targets = lines[at].split()[2], TARGETS["mixed"]
        kind = rng.choice(["delete", "foreign", "twin", "append", "flip", "narrow"])
        if kind == "delete":
            del lines[at]
        elif kind in ("foreign", "append"):
            rule = f"[0:0] -A {chain} -s {prefix(rng, family)} {rng.choice(targets)}"
            lines.insert(at if kind == "foreign" else len(lines) - 1, rule)
        elif kind == "twin":
            lines.insert(at, re.sub(r"-j [A-Z]+$", rng.choice(targets), lines[at]))
        elif kind == "flip":
            lines[at] = re.sub(r"-([jg]) RD-", lambda found: f"-{'gj'[found[1] == 'g']} RD-", lines[at])
        else:
            lines[at] = re.sub(r"/(\d+) ", lambda found: f"/{int(found[1]) + (int(found[1]) % 32 > 0)} ", lines[at])
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("patterns", [("LIST",), ()], ids=["indexed again", "flattened"])
def test_whatever_was_done_to_an_index_its_next_plan_changes_no_fate(patterns):
    seen = Counter()
    for seed in SEEDS:
        rng, (text, _, original) = random.Random(seed), index_of(seed)
        meddled = meddle(original, rng)
        file = parse(meddled)
        plan = make_plan(file.tables, Config(index=patterns))
        output = file.render(plan.orders, plan.rewrites)
        assert violations(meddled, output) == [], seed
        assert_alike(meddled, output, rng, text)
        if not violations(original, meddled):
            assert_alike(original, meddled, rng, text)
        seen[bool(plan.tables[0].planner.survey.altered)] += 1
    assert min(seen[True], seen[False]) > len(SEEDS) / 10


def test_each_small_step_to_an_index_and_back_is_an_index_too():
    steps = 0
    for seed in SEEDS[: len(SEEDS) // 3]:
        _, plan, _ = index_of(seed)
        for table, index in plan.indexes:
            original, order = table.planner.stored, rules_in(index.tree)
            tree, boxes = renumbered(index.tree, positions_in(order)), [index.problem.boxes[old] for old in order]
            stored = original
            for step in [order, *putting_together(tree, boxes, 25), *taking_apart(tree, boxes, 25)]:
                planner = TablePlanner(stored, Config())
                assert not planner.survey.altered, seed
                stored = Indexer(planner).rewrite([("LIST", step)]).applied_to(stored)
                assert check_tables([original], [stored], context_of) == [], seed
                steps += 1
            assert stored.chains.keys() == original.chains.keys()
    assert steps > len(SEEDS)
