"""Real packets end where trace says, hit no rule that lint calls dead, and change their verdict as diff says."""

import random
from collections import Counter

import pytest

from reorderd import Probe, diff, lint, parse, trace
from reorderd.packets.model import journey, matches, searching, tables, targets, walking
from reorderd.packets.model import variables as the
from reorderd.packets.model.values import between
from reorderd.packets.questions import diff as comparing
from tests.helpers import LONG
from tests.kernel.lab import fragments
from tests.kernel.packets.router import Router, frame_of
from tests.packets.generated import FORWARDED, OUTGOING, OWN, boundary_packet, edited, firewall, text_of
from tests.random_rules import address

SEEDS = range(100 if LONG else 3)
_CASES = [("legacy", "ipv4"), ("nft", "ipv6"), *[("legacy", "ipv6"), ("nft", "ipv4")] * LONG]
families = pytest.mark.parametrize(("host", "family"), _CASES, indirect=["host"])
pytestmark = pytest.mark.every_kernel


def where(outcome):
    return outcome.verdict, outcome.table, outcome.chain, outcome.number


def usual_routes(router):
    router.route(address(router.host.family, 0, OWN), None)
    router.route(address(router.host.family, 0, FORWARDED), OUTGOING)


def judge_trace(router, text, rng, seen, count=12):
    family = router.host.family
    usual_routes(router)
    router.load(text)
    own = parse(text, family=family).tables
    for packet in (boundary_packet(rng, family) for _ in range(count)):
        given = {name.replace("-", "_"): packet.get(name) for name in ("sport", "dport", "tcp-flags", "icmp-type")}
        probe = Probe(
            packet["src"], packet["dst"], packet["proto"], incoming=packet["in"], state=packet["state"], **given
        )
        end = router.end_of(packet)
        for live in (True, False):
            outcomes = list(map(where, trace(own, probe, live=live).outcomes))
            assert end in outcomes, f"trace is wrong about {packet}, live={live}:\n{text}"
            seen["certain"] += live and len(outcomes) == 1
        seen["packets"] += 1


def judge_lint(router, text, rng, seen, count=400):
    family = router.host.family
    usual_routes(router)
    router.load(text)
    findings = lint(parse(text, family=family).tables).findings
    dead = {(finding.table, finding.chain, finding.number) for finding in findings if finding.never_matches}
    for packet in (boundary_packet(rng, family) for _ in range(count)):
        whole = packet["in"], frame_of(packet)
        parts = [whole]
        if rng.random() < 0.4:
            # The data of the later fragment looks like a header, and may be too short for a whole one.
            other = frame_of(boundary_packet(rng, family) | {"length": 80})[14 + (20 if family == "ipv4" else 40) :]
            kept = 14 + (20 if family == "ipv4" else 40) + 32
            disguised = packet["in"], whole[1][:kept] + other[: rng.choice([2, 8, 24, 24])]
            parts = fragments(rng.choice([whole, disguised]), options=rng.random() < 0.3)
        for part in parts:
            router.send(*part)
    hits = router.hits()
    assert not dead & hits, f"lint is wrong about {dead & hits}:\n{text}"
    seen.update(dead=len(dead), hit=len(hits))


def can_be_sent(change):
    packet = change.example
    usual = {"chain", "proto", "src", "dst", "sport", "dport", "tcp-flags", "icmp-type", "in", "out", "state", "mac"}
    opens = packet.get("tcp-flags", "SYN") in ("SYN", "ACK") and packet.get("icmp-type", "8/").startswith(
        ("8/", "128/", "13/")
    )
    is_real = packet["state"] == ("NEW" if opens else "INVALID") and packet["proto"] in (
        "tcp",
        "udp",
        "icmp",
        "ipv6-icmp",
    )
    is_real &= packet.get("length", 80) in range(80, 1400) and packet.get("ttl", 9) > 4 and packet.get("mac") != "none"
    is_real &= packet["chain"] != "OUTPUT" and packet["proto"] != ("icmp" if ":" in packet["src"] else "ipv6-icmp")
    return is_real and packet.keys() <= usual | {"ttl", "length", "dscp"} and not change.condition


def judge_diff(router, texts, rng, seen, count=10):
    family = router.host.family
    changes = diff(*(parse(text, family=family).tables for text in texts)).changes
    sent = list(filter(can_be_sent, changes))[:8]
    others, ends = [boundary_packet(rng, family) for _ in range(count)], []
    for text, side in zip(texts, ("before", "after"), strict=True):
        router.load(text)
        for change in sent:
            example = change.example
            router.route(example["src"], OUTGOING)
            router.route(example["dst"], None if example["chain"] == "INPUT" else example.get("out", OUTGOING))
            assert router.end_of(example) == where(getattr(change, side)), f"diff is wrong about {change}:\n{text}"
        for host in (1, 2):
            router.route(address(family, 0, host), OUTGOING)
        usual_routes(router)
        ends.append(list(map(router.end_of, others)))
    listed = {(where(change.before), where(change.after)) for change in changes}
    changed = {(old, new) for old, new in zip(*ends, strict=True) if old[0] != new[0]}
    assert changed <= listed, f"diff is wrong to leave out {changed - listed}:\n{''.join(texts)}"
    seen.update(changes=len(changes), sent=len(sent), changed=len(changed))


@families
def test_packets_end_where_trace_says(host, family):
    router, seen = Router(host, family), Counter()
    for seed in SEEDS:
        rng = random.Random(seed)
        judge_trace(router, text_of(firewall(rng, family, certain=seed % 4 < 3)[1]), rng, seen)
    assert seen["certain"] > seen["packets"] / 2


@families
def test_no_packet_or_fragment_hits_a_rule_that_lint_calls_dead(host, family):
    router, seen = Router(host, family), Counter()
    for tracked in (False, True):
        for seed in range(len(SEEDS) * 2):
            rng = random.Random(seed)
            judge_lint(router, text_of(firewall(rng, family, tracked=tracked)[1]), rng, seen)
    assert seen["hit"] > seen["dead"] > len(SEEDS)


@families
def test_the_examples_of_diff_change_their_verdict_and_none_is_missing(host, family):
    router, seen = Router(host, family), Counter()
    for seed in SEEDS:
        rng = random.Random(seed)
        maker, made = firewall(rng, family, certain=True)
        after = edited(rng, maker, edited(rng, maker, made))
        judge_diff(router, [text_of(made), text_of(after)], rng, seen)
    assert seen["sent"]


def forwarding(*rules, policy="DROP", called=(), **others):
    return text_of({name: {"PREROUTING": ["ACCEPT", rule]} for name, rule in others.items()} | {
        "filter": {"INPUT": ["DROP"], "FORWARD": [policy, *rules], "A": ["-", *called]}
    })  # fmt: skip


def _without_detours(monkeypatch):
    monkeypatch.setattr(tables, "_sink_of", lambda chain: setattr(chain, "detours", 0))


def _without_writes(monkeypatch):
    monkeypatch.setattr(targets, "_set_mark", lambda *_: {})


def _fragments_pass_port_tests(monkeypatch):
    monkeypatch.setattr(matches, "_fragments_passing", lambda *_: between(the.WHOLE, the.READ_TO_FLAGS))


def _state_always_matches(monkeypatch):
    monkeypatch.setattr(walking.Walker, "choices", lambda *_: [])


def _goto_is_a_jump(monkeypatch):
    real = targets.read_target
    monkeypatch.setattr(
        "reorderd.packets.model.reading.read_target",
        lambda syntax, *rest: setattr(syntax, "goto", False) or real(syntax, *rest),
    )


def _without_nat(monkeypatch):
    monkeypatch.setattr(journey.Journey, "_enters_nat", lambda *_: False)


def _reasons_without_misses(monkeypatch):
    monkeypatch.setattr(searching.Reasons, "finish", lambda _: None)


def _all_is_ahead_of_the_edit(monkeypatch):
    monkeypatch.setattr(comparing, "ahead_of_edits", lambda table, *_: dict.fromkeys(table.called_first, 1))


UDP = "-p udp"
FAULTS = [
    (_without_detours, judge_lint, forwarding("-j A", "-j ACCEPT", called=[f"{UDP} -j RETURN", "-j DROP"])),
    (
        _without_writes,
        judge_lint,
        forwarding("-m mark --mark 1 -j DROP", "-j MARK --set-mark 1", "-m mark --mark 1 -j ACCEPT"),
    ),
    (
        _fragments_pass_port_tests,
        judge_lint,
        forwarding(f"{UDP} -m multiport --dports 0:65535 -j DROP", f"{UDP} -j ACCEPT"),
    ),
    (_state_always_matches, judge_lint, forwarding("-m limit --limit 1/hour -j ACCEPT", "-j DROP")),
    (_goto_is_a_jump, judge_trace, forwarding("-g A", "-j ACCEPT")),
    (_without_writes, judge_trace, forwarding("-m mark --mark 1 -j ACCEPT", mangle="-j MARK --set-mark 1")),
    (_without_nat, judge_trace, forwarding(nat=f"-j DNAT --to {address('ipv4', 0, OWN)}")),
    (_goto_is_a_jump, judge_diff, [forwarding("-j A", "-j ACCEPT"), forwarding("-g A", "-j ACCEPT")]),
    (
        _reasons_without_misses,
        judge_diff,
        [forwarding(*jump, f"{UDP} -j ACCEPT", called=["-j DROP"]) for jump in ([], ["-j A"])],
    ),
    (_all_is_ahead_of_the_edit, judge_diff, [forwarding("-j ACCEPT"), forwarding("-j DROP")]),
]


def test_planted_faults_are_caught(host, monkeypatch):
    router = Router(host, "ipv4")
    caught = []
    for plant, judge, rules in FAULTS:
        with monkeypatch.context() as planted:
            plant(planted)
            try:
                judge(router, rules, random.Random(1), Counter())
            except AssertionError as error:
                caught += [(plant.__name__, judge.__name__)] * ("is wrong" in str(error))
        if LONG:
            judge(router, rules, random.Random(1), Counter())
    assert caught == [(plant.__name__, judge.__name__) for plant, judge, _ in FAULTS]
