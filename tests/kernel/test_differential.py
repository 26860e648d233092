"""The kernel as the judge: random rule sets treat every packet alike before and after a reordering."""

import itertools
import random
import re
from collections import Counter
from dataclasses import replace

import pytest

from reorderd.config import Config
from reorderd.kernel.backend import Reorder
from reorderd.kernel.texts import Audited
from reorderd.planning.plan import verify_orders
from reorderd.planning.planner import TablePlanner
from reorderd.rules.meaning import extensions, named_state, passive_rules
from reorderd.rules.meaning import interpret as meaning
from reorderd.rules.meaning.extensions import RuleState
from tests.helpers import LONG, dump
from tests.kernel.lab import Lab, boundary_packet, fill_sets, ipset, observers, reload
from tests.random_rules import LOG_GROUP, CountingMaker, RuleMaker

RULE_SETS, PACKETS = (500, 1000) if LONG else (12, 400)
COUNTING_SETS = 150 if LONG else 2
ENTRY = {"raw": "PREROUTING", "mangle": "PREROUTING", "nat": "PREROUTING", "filter": "INPUT"}
SHARED_KINDS = ("--hashlimit-name a", "--mask", "-m rateest", "--packets-", "connlabel ! ")
_runs = itertools.count()


def rule_set(rng, family, *, shared_state=False, kind=RuleMaker):
    """With `shared_state`, it loads only after `fill_sets`."""
    maker, tables = kind(rng, family, shared_state=shared_state), observers(family)
    if shared_state:
        log = f"-j NFLOG --nflog-group {LOG_GROUP} --nflog-prefix"
        tables["security"][:0] = [f"INPUT -m connlabel --label {label} {log} label{label}" for label in (1, 2)]
    for table, entry in ENTRY.items():
        size = 12 if table == "filter" else rng.choice([0, 0, 6])
        for chain, callable_chains, count in ((entry, "AB", size), ("A", "B", size // 3), ("B", "", size // 3)):
            tables.setdefault(table, []).extend(f"{chain} {maker.rule(table, callable_chains)}" for _ in range(count))
    policy = f"{rng.choice(['ACCEPT', 'ACCEPT', 'DROP'])} [0:0]"
    return "".join(
        dump(*rules, table=table, chains="AB", policy=policy if table == "filter" else "ACCEPT [0:0]")
        for table, rules in tables.items()
    )


def reorder(host, backend, rng, config, tables=ENTRY):
    """Commit a random valid order of every chain, which goes further than any plan. Returns the moves."""
    moved = 0
    for name in tables:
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


def saved_like(host, text):
    """The live rules without counters. The tables stand as in `text`, since theirs is not an order of ours."""
    saved = re.sub(r"(?m)^\[\d+:\d+\] ", "", host.save())
    sections = {found[1]: found[0] for found in re.finditer(r"(?ms)^\*(\w+)$.*?^COMMIT\n", saved)}
    return "".join(sections[name] for name in re.findall(r"(?m)^\*(\w+)$", text))


def outcome(host, lab, packets, config, sets):
    """Each packet's fate, then the counters that may not shift, then what the `sets` hold."""
    fates = lab.fates(packets)
    # LOG is silent in a namespace, so its hits stand in for its lines. Only pure verdicts may trade hits.
    counted = [
        re.sub(r"run\d+", "", line)
        for line in host.save().splitlines()
        if line.startswith("[")
        and "-A OUTPUT" not in line  # The observer there also counts the kernel's own multicast reports.
        and (config.preserve_accounting or not any(f"-j {v}" in line for v in ("ACCEPT", "DROP", "REJECT", "RETURN")))
    ]
    members = [line for line in ipset("save").splitlines() if line.startswith("add ")] if sets else []
    return [*fates, sorted(counted), sorted(members)]


def differs(host, lab, seed, tally, *, shared_state=False, kind=RuleMaker):
    """The first packet that is treated differently, or else the counters that differ.

    The new order is judged twice: as it was committed, and after it was saved, flushed and loaded.
    """
    rng, backend = random.Random(seed), host.backend()
    text = rule_set(rng, host.family, shared_state=shared_state, kind=kind)
    packets = [boundary_packet(rng, host.family) for _ in range(PACKETS)]
    config = Config(preserve_accounting=seed % 5 == 0)
    has_sets = "-m set " in text or "-j SET " in text
    compares_sets = has_sets and (config.preserve_accounting or not re.search("--match-set .* -j DROP", text))
    outcomes = {}
    for stage in ("original", "committed", "reloaded"):
        if has_sets:
            fill_sets(host.family)
        if stage == "reloaded":
            try:
                reload(host, re.sub(r"run\d+", f"run{next(_runs)}", saved_like(host, text)))
            except AssertionError as error:
                return seed, stage, "the saved rules do not load", str(error)
        else:
            host.restore(text.replace("@", f"run{next(_runs)}"))
        if stage == "committed":
            tally["moved rules"] += reorder(host, backend, rng, config)
        outcomes[stage] = outcome(host, lab, packets, config, compares_sets)
        for before, after in zip(outcomes["original"], outcomes[stage], strict=True):
            if before != after:
                return seed, stage, before, after
    tally.update({"rule sets": 1, "packets": PACKETS})
    tally.update(kind for kind in SHARED_KINDS if kind in text)
    tally.update(e[0] for fate in outcomes["original"][:PACKETS] for e in fate if e[0] in ("accepted", "reply"))
    return None


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_reordering_changes_no_verdict_and_no_side_effect(host, family):
    host.family = family
    lab, tally = Lab(host), Counter()
    first = 0 if family == "ipv4" else RULE_SETS
    for seed in range(first, first + RULE_SETS):
        assert differs(host, lab, seed, tally, shared_state=seed % 3 > 0) is None
    print(host.name, family, dict(tally))
    assert tally["moved rules"] > 2 * RULE_SETS
    assert 0 < tally["reply"] < tally["accepted"] < tally["packets"]


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_rules_that_only_count_get_the_same_counts_in_any_order(host, family):
    host.family = family
    lab, tally = Lab(host), Counter()
    for seed in range(COUNTING_SETS):
        assert (
            differs(
                host,
                lab,
                seed + COUNTING_SETS * (family == "ipv6"),
                tally,
                shared_state=seed % 2 > 0,
                kind=CountingMaker,
            )
            is None
        )
    print(host.name, family, "counting", dict(tally))
    assert tally["moved rules"] > 5 * COUNTING_SETS


def believe_every_text(patch):
    """The audit would notice some faults itself, and pin the rules before the kernel can show the harm."""
    for backend in ("nft", "legacy"):
        patch.setattr(f"reorderd.kernel.{backend}.backend.audit", lambda spec, *_: Audited(spec, complete=True))


def forget_state(patch):
    for name in ("limit", "quota", "statistic", "recent", "hashlimit"):
        patch.setitem(extensions.MATCHES, name, replace(extensions.MATCHES[name], state=RuleState.NONE))


FAULTS = {
    "stateful matches are pure": forget_state,
    "MARK writes nothing": lambda patch: patch.setitem(
        extensions.TARGETS, "MARK", replace(extensions.TARGETS["MARK"], writes=())
    ),
    "a called chain writes nothing": lambda patch: patch.setattr(meaning, "_writable", lambda *_, **__: frozenset()),
    "all replies are alike": lambda patch: patch.setattr(meaning, "_verdict", lambda target: target.name),
}
# The quick run starts its search where the long one has found the fault.
FIRST_SEEDS = {"MARK writes nothing": 111, "a called chain writes nothing": 67, "all replies are alike": 17}
FIRST_SEEDS = {} if LONG else FIRST_SEEDS | {"recent": 213, "set": 2083}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_dependency_rule_that_is_broken_on_purpose_is_caught(host, monkeypatch, fault):
    believe_every_text(monkeypatch)
    FAULTS[fault](monkeypatch)
    lab = Lab(host)
    seeds = range(FIRST_SEEDS.get(fault, 0), 400)
    found = next(filter(None, (differs(host, lab, seed, Counter()) for seed in seeds)), None)
    print(fault, found and found[0])
    assert found


def watches_too(target):
    return lambda patch: patch.setattr(passive_rules, "_TARGETS", passive_rules._TARGETS | {target})


# (the fault, what a rule set needs to have a chance, where the long run has found it)
COUNTING_FAULTS = {
    "SYNPROXY lets every packet go on": (watches_too("SYNPROXY"), "-j SYNPROXY", 23),
    "no test sees what TTL writes": (watches_too("TTL"), "-j TTL", 5748),
    "no test sees what SET writes": (watches_too("SET"), "-j SET", 7),
    "no match leaves a trace": (
        lambda patch: patch.setattr(passive_rules, "_leaves_no_trace", bool),
        "--label 1 --set",
        30,
    ),
}


@pytest.mark.parametrize("fault", COUNTING_FAULTS)
def test_a_rule_that_is_taken_to_only_watch_on_purpose_is_caught(legacy, monkeypatch, fault):
    plant, needed, first = COUNTING_FAULTS[fault]
    plant(monkeypatch)
    lab, kind = Lab(legacy), {"shared_state": True, "kind": CountingMaker}
    seeds = range(0 if LONG else first, 20_000)
    seeds = (seed for seed in seeds if rule_set(random.Random(seed), "ipv4", **kind).count(needed) > 1)
    found = next(filter(None, (differs(legacy, lab, seed, Counter(), **kind) for seed in seeds)), None)
    print(fault, found and found[:2])
    assert found


def forget_names(patch, extension):
    claims = named_state._claims
    patch.setattr(named_state, "_claims", lambda part, spec: () if part.name == extension else claims(part, spec))


# (the fault, the stage that shows it, what a rule set needs to have a chance)
SHARED_FAULTS = {
    "hashlimit": (lambda patch: forget_names(patch, "hashlimit"), "reloaded", "--hashlimit-name a"),
    "recent": (lambda patch: forget_names(patch, "recent"), "reloaded", "--mask"),
    "rateest": (lambda patch: forget_names(patch, "rateest"), "reloaded", "-m rateest"),
    "set": (lambda patch: patch.setattr(meaning, "hidden_effect", lambda *_: None), "committed", "--packets-"),
}


@pytest.mark.parametrize("fault", SHARED_FAULTS)
def test_shared_state_that_is_ignored_on_purpose_is_caught(legacy, monkeypatch, fault):
    """Not on nft, where stateful rules keep their order anyway."""
    plant, stage, needed = SHARED_FAULTS[fault]
    believe_every_text(monkeypatch)
    plant(monkeypatch)
    lab = Lab(legacy)
    seeds = range(FIRST_SEEDS.get(fault, 0), 6000)
    seeds = (seed for seed in seeds if rule_set(random.Random(seed), "ipv4", shared_state=True).count(needed) > 4)
    found = next(filter(None, (differs(legacy, lab, seed, Counter(), shared_state=True) for seed in seeds)), None)
    print(fault, found and found[:2])
    assert found
    assert found[1] == stage
