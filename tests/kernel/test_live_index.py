"""Building an index in the kernel, following the traffic through it, and taking it out again."""

import json
import random
import re
import shutil

import pytest

from reorderd.kernel.netlink import Netlink
from reorderd.rules.check.verify import check_tables
from reorderd.rules.dumps.reader import parse
from reorderd.rules.owners import context_of
from reorderd.service.reporting.status import status_of
from tests.helpers import dump
from tests.kernel.host import metric
from tests.kernel.lists import AddressList

both_families = pytest.mark.parametrize("family", ["ipv4", "ipv6"])


def commits(daemon):
    return metric(daemon, "reorderd_commits_total", result="success")


def cost(daemon, order):
    return metric(daemon, "reorderd_rule_evaluations_per_packet", family="ipv4", chain="INPUT", order=order)


def is_safe(before, host):
    return not check_tables(
        parse(before, family=host.family).tables, parse(host.save(), family=host.family).tables, context_of
    )


@both_families
def test_apply_and_restore_keep_every_rule_counter_and_verdict(host, family):
    rules = AddressList(host, family)
    rules.load()
    assert not rules.wrong_verdicts()
    counted, flat = rules.everywhere(), host.save()
    assert "a new index, with" in host.reorderd("apply", "--index", "INPUT")
    assert len(host.specs()) < 25
    assert len(rules.guard_chains()) > 10
    assert rules.everywhere() == counted
    assert is_safe(flat, host)
    assert not rules.wrong_verdicts()
    assert "Committed" not in host.reorderd("apply", "--index", "INPUT")
    saved = parse(host.reorderd("save", "--family", family, "--state-dir", host.state_dir), family=family).tables[0]
    assert (saved.chains["INPUT"].specs, len(saved.chains)) == (rules.specs, 3)
    counted = rules.everywhere()
    assert re.search(r"INPUT: removed the index of \d+ guards; original order", host.reorderd("restore"))
    assert (host.specs(), rules.guard_chains(), rules.everywhere()) == (rules.specs, [], counted)


def test_a_list_of_returns_is_indexed_live_and_comes_back(host):
    rules = AddressList(host)
    specs = [*(rules.spec(number, "RETURN") for number in rules.listed), "-j DROP"]
    rules.load("LIST", specs)
    host.reorderd("apply", "--index", "LIST")
    assert "-j DROP" not in host.specs("LIST")
    assert [rules.send(number) for number in (*rules.listed, *rules.unlisted)] == [1] * 120 + [0] * 200
    host.reorderd("restore")
    assert (host.specs("LIST"), rules.guard_chains()) == (specs, [])


def test_without_the_state_file_restore_gives_a_safe_flat_order(host):
    rules = AddressList(host)
    rules.load()
    flat = host.save()
    host.reorderd("apply", "--index", "INPUT")
    shutil.rmtree(host.state_dir)
    assert "a safe order, since the original is not recorded" in host.reorderd("restore")
    assert (sorted(host.specs()), rules.guard_chains()) == (sorted(rules.specs), [])
    assert is_safe(flat, host)


@pytest.mark.parametrize("by", ["daemon", "apply"])
def test_a_chain_that_is_no_longer_named_gets_the_administrators_order_back(host, by):
    rules = AddressList(host)
    rules.load()
    host.reorderd("apply", "--index", "INPUT")
    host.daemon() if by == "daemon" else host.reorderd("apply")
    assert (host.specs(), rules.guard_chains()) == (rules.specs, [])


def test_an_excluded_chain_keeps_its_index(host):
    rules = AddressList(host)
    rules.load()
    host.reorderd("apply", "--index", "INPUT")
    assert not commits(host.daemon(exclude=("INPUT",)))
    assert rules.is_indexed()


def test_a_dry_run_proposes_an_index_and_builds_none(host, caplog):
    rules = AddressList(host)
    rules.load()
    host.iptables("-P INPUT ACCEPT")
    caplog.set_level("INFO", "reorderd")
    daemon = host.daemon(apply=False, index=("*",))
    for _ in range(3):
        for number in rules.unlisted:
            rules.send(number)
        daemon.poll()
    assert host.specs() == rules.specs
    assert cost(daemon, "proposed") < 25 < cost(daemon, "live") == pytest.approx(120)
    assert caplog.text.count("dry run: would commit an index for ipv4 filter INPUT") == 1


def test_the_daemon_reports_the_measured_cost_under_the_chains_own_name(host):
    rules = AddressList(host)
    rules.load()
    daemon = host.daemon(index=("INPUT",), min_commit_interval=1000)
    daemon.poll()
    for number in rules.unlisted:
        rules.send(number)
    daemon.poll()
    # Each packet that enters a chain is tested against its first rule, and goes on unless a goto takes it.
    entered, tests = {"INPUT": 200}, 0
    pending = ["INPUT"]
    for chain in pending:
        reach = entered[chain]
        for spec, packets, _ in host.counted(chain):
            tests += reach
            if guard := re.search(r"-([jg]) (RD-\S+)", spec):
                entered[guard[2]] = packets
                pending.append(guard[2])
                reach -= packets * (guard[1] == "g")
    assert (cost(daemon, "live"), cost(daemon, "original")) == pytest.approx((tests / 200, 120))
    assert metric(daemon, "reorderd_access_cost_total", chain="INPUT") == pytest.approx(tests)
    assert metric(daemon, "reorderd_index_guards", chain="INPUT") == len(rules.guard_chains())
    assert metric(daemon, "reorderd_rules", family="ipv4", chain="INPUT") == 120
    assert tests / 200 <= metric(daemon, "reorderd_worst_case_evaluations", family="ipv4", chain="INPUT") < 40
    assert "RD-" not in json.dumps(status_of(daemon.latest))
    assert re.search(r"index: 1\d\d rules behind \d+ guards, \d deep; at most \d+ tests", host.reorderd("status"))


@pytest.mark.parametrize("traffic", ["uniform", "skewed", "misses"])
def test_steady_traffic_causes_no_commits(host, traffic):
    rules, rng = AddressList(host, count=300), random.Random(1)
    rules.load()
    daemon = host.daemon(index=("INPUT",))
    numbers = rules.unlisted if traffic == "misses" else rules.listed
    weights = [1 / rank**1.2 if traffic == "skewed" else 1 for rank in range(1, len(numbers) + 1)]
    counts = []
    for _ in range(20):
        for number in rng.choices(numbers, weights, k=600):
            rules.send(number)
        daemon.poll()
        counts.append(commits(daemon))
    assert counts[8] == counts[-1] <= 3


def test_the_index_follows_a_busy_rule_and_a_flood_that_matches_nothing(host):
    rules = AddressList(host, count=300)
    rules.load()
    daemon = host.daemon(index=("INPUT",))

    def settled_cost(number):
        costs = []
        for _ in range(12):
            rules.send(number, 400)
            daemon.poll()
            costs.append(cost(daemon, "live"))
        return costs

    deepest = max(rules.listed)
    assert settled_cost(deepest)[-1] < 5
    costs = settled_cost(min(rules.unlisted))
    assert costs[-1] < 30
    assert not rules.wrong_verdicts()
    host.stack.close()
    host.reorderd("restore")
    assert host.specs() == rules.specs


def test_on_nft_a_rule_that_keeps_state_is_not_touched(nft):
    rules = AddressList(nft)
    spent = rules.unlisted[0]
    specs = list(rules.specs)
    specs[60:60] = [f"-d {rules.address(spent)}/32 -m quota --quota 100 -j ACCEPT", rules.spec(spent, "DROP")]
    rules.load(specs=specs)
    assert 0 < rules.send(spent, 10) < 10
    assert "keeps state, which a move would reset on nft" in nft.reorderd("apply", "--index", "INPUT")
    assert (rules.is_indexed(), rules.chain_of(specs[60]), rules.send(spent, 10)) == (True, "INPUT", 0)
    nft.reorderd("restore")
    assert (nft.specs(), rules.send(spent, 10)) == (specs, 0)


def test_a_quota_that_a_files_index_hides_is_not_refilled_unasked(nft):
    rules = AddressList(nft)
    specs = list(rules.specs)
    specs[::10] = [spec.replace("-m comment", "-m quota --quota 1000000 -m comment") for spec in specs[::10]]
    (nft.scratch / "flat").write_text(rules.text(specs=specs))
    nft.reorderd("plan", nft.scratch / "flat", "--index", "INPUT", "--output", nft.scratch / "indexed")
    nft.restore((nft.scratch / "indexed").read_text())

    def handles():
        chains = nft.backend().snapshot("ipv4", "filter").chains.values()
        return {rule.handle for chain in chains for rule in chain.rules if "quota" in rule.spec}

    before, daemon = handles(), nft.daemon(index=("INPUT",))
    for number in sorted(rules.listed[::10])[-1:]:
        for _ in range(4):
            rules.send(number, 300)
            daemon.poll()
    assert (commits(daemon), handles()) == (0, before)
    assert "would refill the hidden rule" in nft.reorderd("restore", status=4)
    nft.stack.close()
    nft.reorderd("resume")
    assert "would refill a quota" in nft.reorderd("apply")
    assert rules.is_indexed()
    nft.reorderd("restore", "--allow-state-reset")
    assert sorted(nft.specs()) == sorted(specs)


def test_on_legacy_a_quota_holds_the_index_back(legacy):
    rules = AddressList(legacy)
    rules.load(specs=[*rules.specs, "-m quota --quota 100"])
    assert "would refill the quota" in legacy.reorderd("apply", "--index", "INPUT", status=4)
    assert not rules.guard_chains()


@pytest.mark.parametrize("target", [None, "RETURN"])
def test_where_a_batch_must_be_split_each_part_leaves_the_same_policy(nft, monkeypatch, target):
    rules = AddressList(nft)
    specs = [*(rules.spec(number, target) for number in rules.listed), "-j DROP"]
    nft.restore(dump("INPUT -j LIST", *(f"LIST {spec}" for spec in specs), chains=["LIST"]))
    flat, states, request = nft.save(), [], Netlink.request
    monkeypatch.setattr(Netlink, "send_limit", lambda _: 24_000)

    def watched(link, data):
        reply = request(link, data)
        if len(data) > 1000:
            states.append(is_safe(flat, nft))
        return reply

    monkeypatch.setattr(Netlink, "request", watched)
    daemon = nft.daemon(index=("LIST",))
    assert len(nft.specs("LIST")) < 25
    assert len(rules.guard_chains()) > 10
    for _ in range(2):
        daemon.poll()
    assert commits(daemon) == 1
    nft.stack.close()
    nft.daemon()
    assert (nft.specs("LIST"), rules.guard_chains()) == (specs, [])
    assert len(states) > 6
    assert all(states)
