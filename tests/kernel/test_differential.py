"""The kernel as the judge: random rule sets treat every packet alike before and after a reordering."""

import itertools
import random
from collections import Counter
from dataclasses import replace

import pytest

from reorderd.config import Config
from reorderd.kernel.backend import Reorder
from reorderd.planning.plan import verify_orders
from reorderd.planning.planner import TablePlanner
from reorderd.rules.meaning import extensions
from reorderd.rules.meaning import interpret as meaning
from reorderd.rules.meaning.extensions import State
from tests.helpers import LONG, dump
from tests.kernel.lab import Lab, boundary_packet, observers
from tests.random_rules import RuleMaker

RULE_SETS, PACKETS = (500, 1000) if LONG else (12, 400)
ENTRY = {"raw": "PREROUTING", "mangle": "PREROUTING", "nat": "PREROUTING", "filter": "INPUT"}
_runs = itertools.count()


def rule_set(rng, family):
    maker, tables = RuleMaker(rng, family), observers(family)
    for table, entry in ENTRY.items():
        size = 12 if table == "filter" else rng.choice([0, 0, 6])
        for chain, callable_chains, count in ((entry, "AB", size), ("A", "B", size // 3), ("B", "", size // 3)):
            tables.setdefault(table, []).extend(f"{chain} {maker.rule(table, callable_chains)}" for _ in range(count))
    policy = f"{rng.choice(['ACCEPT', 'ACCEPT', 'DROP'])} [0:0]"
    return "".join(
        dump(*rules, table=table, chains="AB", policy=policy if table == "filter" else "ACCEPT [0:0]")
        for table, rules in tables.items()
    )


def reorder(host, backend, rng, config):
    """Commit a random valid order of every chain, which goes further than any plan. Returns the moves."""
    moved = 0
    for name in ENTRY:
        planner = TablePlanner(backend.snapshot(host.family, name), config)
        assert not any(rule.unknown for rules in planner.rules.values() for rule in rules)
        orders = {}
        for chain, rules in planner.rules.items():
            analysis = planner.analysis(chain)
            wish = rng.sample(analysis.dag.order, len(rules)) if rng.random() < 0.5 else analysis.dag.order[::-1]
            order = analysis.to_positions(analysis.dag.nearest_order(wish))
            if order != sorted(order):
                orders[chain] = order
                moved += sum(old != new for new, old in enumerate(order))
        verify_orders(planner.table, orders, config)
        if orders:
            assert backend.commit(planner.table, {chain: Reorder(order) for chain, order in orders.items()}) == orders
    return moved


def differs(host, lab, seed, tally):
    """The first packet that is treated differently, or else the counters that differ."""
    rng, backend = random.Random(seed), host.backend()
    text = rule_set(rng, host.family)
    packets = [boundary_packet(rng, host.family) for _ in range(PACKETS)]
    config = Config(preserve_accounting=seed % 5 == 0)
    outcomes = []
    for reordered in (False, True):
        suffix = f"run{next(_runs)}"
        host.restore(text.replace("@", suffix))
        if reordered:
            tally["moved rules"] += reorder(host, backend, rng, config)
        fates = lab.fates(packets)
        # LOG is silent in a namespace, so its hits stand in for its lines. Only pure verdicts may trade hits.
        counted = [
            line.replace(suffix, "")
            for line in host.save().splitlines()
            if line.startswith("[")
            and "-A OUTPUT" not in line  # The observer there also counts the kernel's own multicast reports.
            and (
                config.preserve_accounting or not any(f"-j {v}" in line for v in ("ACCEPT", "DROP", "REJECT", "RETURN"))
            )
        ]
        outcomes.append([*fates, sorted(counted)])
    tally.update({"rule sets": 1, "packets": PACKETS})
    tally.update(event[0] for fate in fates for event in fate if event[0] in ("accepted", "reply"))
    return next(((seed, before, after) for before, after in zip(*outcomes, strict=True) if before != after), None)


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_reordering_changes_no_verdict_and_no_side_effect(host, family):
    host.family = family
    lab, tally = Lab(host), Counter()
    first = 0 if family == "ipv4" else RULE_SETS
    for seed in range(first, first + RULE_SETS):
        assert differs(host, lab, seed, tally) is None
    print(host.name, family, dict(tally))
    assert tally["moved rules"] > 2 * RULE_SETS
    assert 0 < tally["reply"] < tally["accepted"] < tally["packets"]


def forget_state(patch):
    for name in ("limit", "quota", "statistic", "recent", "hashlimit"):
        patch.setitem(extensions.MATCHES, name, replace(extensions.MATCHES[name], state=State.NONE))


FAULTS = {
    "stateful matches are pure": forget_state,
    "MARK writes nothing": lambda patch: patch.setitem(
        extensions.TARGETS, "MARK", replace(extensions.TARGETS["MARK"], writes=())
    ),
    "a called chain writes nothing": lambda patch: patch.setattr(meaning, "_writable", lambda *_, **__: frozenset()),
    "all replies are alike": lambda patch: patch.setattr(meaning, "_verdict", lambda target: target.name),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dependency_rule_that_is_broken_on_purpose_is_caught(host, monkeypatch, fault):
    FAULTS[fault](monkeypatch)
    lab = Lab(host)
    found = next(filter(None, (differs(host, lab, seed, Counter()) for seed in range(300))), None)
    print(fault, found and found[0])
    assert found
