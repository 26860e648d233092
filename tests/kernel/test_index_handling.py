"""Indexes that are half loaded, emptied or damaged, and rules that join them."""

import contextlib
import json

import pytest

from reorderd.indexing.building.problem import Problem
from reorderd.rules.guard_names import is_old_name
from reorderd.service.reporting.status import status_of
from tests.helpers import dump
from tests.kernel.host import metric, run
from tests.kernel.lists import AddressList, quarter_of_an_hour_later


def add(host, lines):
    run(host.tool("-restore"), "-w", "--noflush", stdin="\n".join(["*filter", *lines, "COMMIT\n"]))


def listing(host):
    return host.iptables("-S").splitlines()


def delete_everywhere(host, ending):
    add(host, [line.replace("-A", "-D", 1) for line in listing(host) if line[:2] == "-A" and line.endswith(ending)])


def settle(daemon, polls=4):
    for _ in range(polls):
        daemon.poll()


def skipped(daemon, kind):
    return metric(daemon, "reorderd_skipped_chains", reason=kind)


@pytest.mark.parametrize(("chain", "count"), [("INPUT", 40), ("list", 150)])
@pytest.mark.parametrize("still_named", [True, False])
def test_a_replay_may_pause_after_any_line(host, chain, count, still_named):
    rules = AddressList(host, count=count)
    rules.load(chain)
    daemon = host.daemon(index=(chain,))
    lines = listing(host)
    if not still_named:  # The daemon then wants to remove the index as soon as it may.
        host.stack.close()
        daemon = host.daemon(index=())
    host.load()
    cuts = [at for at in range(1, len(lines)) if count < 100 or at % 23 == 0 or at > len(lines) - 9]
    for start, end in zip([0, *cuts], [*cuts, len(lines)], strict=True):
        settle(daemon, 3)
        add(host, lines[start:end])
    assert listing(host) == lines
    host.stack.close()
    host.reorderd("restore")
    assert sorted(host.specs(chain)) == sorted(rules.specs)


def test_the_commands_leave_a_half_loaded_index_alone_and_fail(host):
    rules = AddressList(host)
    rules.load()
    host.reorderd("apply", "--index", "INPUT")
    lines = listing(host)
    host.load()
    add(host, lines[:-40])
    for command in (["apply", "--index", "INPUT"], ["apply"], ["restore"]):
        assert "index is not whole" in host.reorderd(*command, status=4)
    add(host, lines[-40:])
    assert "original order" in host.reorderd("restore")
    assert host.specs() == rules.specs


def test_the_rules_behind_a_deleted_guard_are_reported_and_kept_until_forced(host):
    rules = AddressList(host)
    rules.load()
    daemon = host.daemon(index=("INPUT",))
    host.iptables(f"-D INPUT {next(spec for spec in host.specs() if 'RD-' in spec)}")
    settle(daemon)
    assert (skipped(daemon, "incomplete"), len(rules.everywhere())) == (1, 120)
    host.reorderd("restore", status=4)
    said = host.reorderd("restore", "--force")
    assert f"WARNING: {120 - len(host.specs())} rules that the index could not reach" in said
    left = host.specs()
    assert (left, rules.guard_chains()) == ([spec for spec in rules.specs if spec in left], [])


@pytest.mark.parametrize("by", ["daemon", "apply"])
@pytest.mark.parametrize("count", [40, 120])
def test_an_index_without_rules_is_removed(host, cli, by, count):
    rules = AddressList(host, count=count)
    rules.load("LIST")
    host.reorderd("apply", "--index", "LIST")
    delete_everywhere(host, ("DROP", "ACCEPT"))
    assert "goes, because it has no rules" in host.reorderd("plan", "--index", "LIST", "--html", host.scratch / "page")
    # Legacy has no handles to show that this is the emptied index, and not a copy that a script is about to fill.
    with quarter_of_an_hour_later() if host.name == "legacy" else contextlib.nullcontext():
        flags = ("--index", "LIST", "--backend", host.name, "--state-dir", host.state_dir)
        host.daemon(index=("LIST",)) if by == "daemon" else cli("apply", *flags)
    assert (host.specs("LIST"), rules.guard_chains()) == ([], [])


def replace_the_last_rule(host):
    rules = AddressList(host)
    specs = [rules.spec(number, "RETURN") for number in rules.listed]
    rules.load("LIST", [*specs, "-j DROP"])
    host.reorderd("apply", "--index", "LIST")
    delete_everywhere(host, " -j DROP")
    add(host, [f"-A LIST {rules.spec(rules.unlisted[0], 'RETURN')}", "-A LIST -j DROP"])
    assert rules.send(rules.unlisted[1])
    return rules


@pytest.mark.parametrize("by", ["daemon", "apply", "restore"])
def test_a_replaced_last_rule_acts_again_at_once(host, by, caplog):
    rules = replace_the_last_rule(host)
    if by == "daemon":
        host.daemon(index=("LIST",), min_commit_interval=1000)
    said = caplog.text if by == "daemon" else host.reorderd(by, *["--index", "LIST"] * (by == "apply"))
    assert "did not act as the flat chain would" in said
    assert [rules.send(number) for number in (rules.listed[0], *rules.unlisted[:2])] == [1, 1, 0]


def test_damage_that_may_not_be_mended_is_an_error(host, caplog):
    rules = replace_the_last_rule(host)
    daemon = host.daemon(apply=False, index=("LIST",))
    assert skipped(daemon, "damaged") == 1
    assert "ERROR    LIST: its index does not act as the flat chain would: its last" in host.reorderd("status")
    assert [record.levelname for record in caplog.records if "last rule was deleted" in record.message] == ["ERROR"]
    assert "nothing was saved" in host.reorderd("save", "--state-dir", host.state_dir, status=4)
    host.reorderd("pause")
    assert "was not mended" in host.reorderd("apply", "--index", "LIST", status=4)
    assert rules.guard_chains()


def test_a_guard_that_has_lost_its_reason_to_drop_fragments_goes(legacy, caplog):
    legacy.family = "ipv6"
    only = "-p tcp -m tcp --dport 1005 -j DROP"
    others = [f"! -s fd00::2/128 -p tcp -m tcp --dport {number} -j DROP" for number in range(900, 1000)]
    legacy.load(*(f"INPUT {spec}" for spec in (only, *others)))
    daemon = legacy.daemon(index=("INPUT",), min_commit_interval=1000)
    assert "-p tcp" in next(spec for spec in legacy.specs() if "RD-" in spec)
    delete_everywhere(legacy, only)
    daemon.poll()
    assert legacy.specs() == others
    assert "drops fragments that its rules do not" in caplog.text


def test_a_fault_in_one_chains_planning_stops_no_other(host, monkeypatch, cli):
    rules = AddressList(host)
    broken = [f"BROKEN {spec}" for spec in rules.specs[:50]]
    host.restore(dump(*(f"INPUT {spec}" for spec in rules.specs), *broken, chains=["BROKEN"]))
    shaped = Problem.shaped
    monkeypatch.setattr(
        Problem, "shaped", lambda it, *more, **named: shaped(it, *more, **named) if len(it.rules) > 50 else 1 / 0
    )
    said = cli("apply", "--index", "*", "--backend", host.name, "--state-dir", host.state_dir, status=4).output
    assert "BROKEN was left alone: planning it failed (ZeroDivisionError" in said
    assert rules.is_indexed()
    host.reorderd("restore")
    daemon = host.daemon(index=("*",))
    settle(daemon)
    assert (rules.is_indexed(), skipped(daemon, "failed")) == (True, 1)


@pytest.mark.parametrize("by", ["daemon", "apply", "apply without state"])
def test_a_rebuild_hides_a_newcomer_only_if_it_drops(host, by):
    rules = AddressList(host, count=60)
    rules.load()
    daemon = host.daemon(index=("INPUT",))
    door, bans = rules.spec(rules.unlisted[0], "ACCEPT"), [rules.spec(n, "DROP") for n in rules.unlisted[1:100]]
    add(host, [f"-A INPUT {spec}" for spec in (door, *bans)])
    if by == "daemon":
        settle(daemon)
    else:
        host.stack.close()
        if by == "apply without state":
            (host.state_dir / "state.json").unlink()
        assert "joined the indexed chain on its own" in host.reorderd("apply", "--index", "INPUT", "--all")
    assert len(host.specs()) < 25
    host.iptables(f"-D INPUT {door}")


@pytest.mark.parametrize("same_list", [True, False])
def test_a_list_that_is_refilled_with_long_pauses_is_indexed_whole(host, same_list):
    rules = AddressList(host)
    rules.load("LIST", [rules.spec(number, "ACCEPT") for number in rules.listed])
    daemon = host.daemon(index=("LIST",))
    lines = [f"-A LIST {rules.spec(n, 'ACCEPT')}" for n in (rules.listed if same_list else rules.unlisted[:120])]
    for part in (["-F LIST"], lines[:50], lines[50:]):
        add(host, part)
        settle(daemon, 8)
    assert len(host.specs("LIST")) < 20
    assert len(rules.everywhere()) == 120


def test_the_guard_chains_of_a_chain_that_was_deleted_in_mid_change_go(host):
    rules = AddressList(host)
    rules.load("LIST")
    daemon = host.daemon(index=("LIST",))
    host.iptables("-A LIST -j LOG")
    daemon.poll()
    add(host, ["-F INPUT", "-F LIST", "-X LIST"])
    with quarter_of_an_hour_later():
        settle(daemon)
    assert not rules.guard_chains()


def test_a_commit_catches_up_with_bans_that_arrive_meanwhile(host, monkeypatch):
    rules, backend = AddressList(host), type(host.backend())
    rules.load()
    first, last = (rules.spec(number, "DROP") for number in rules.unlisted[:2])
    pending, rewrite = [[f"-I INPUT {first}", f"-A INPUT {last}"]], backend.rewrite
    monkeypatch.setattr(backend, "rewrite", lambda *given: (pending and add(host, pending.pop())) or rewrite(*given))
    daemon = host.daemon(index=("INPUT",))
    assert (rules.is_indexed(), host.specs()[0], host.specs()[-1]) == (True, first, last)
    assert metric(daemon, "reorderd_conflicts_total") == 0
    host.reorderd("restore")
    assert host.specs() == [first, *rules.specs, last]


def test_an_index_with_old_names_gets_new_ones(host):
    names = ["RD-hdvawg53775lufzqc", "RD-r6f7tjqlxkw5s36b2", "RD-xndt5uqpiyuyxicne", "RD-weliik366bhulfdfz"]
    guards = [f"INPUT -d 127.1.{block}.0/24 -j {name}" for block, name in enumerate(names)]
    specs = [f"-d 127.1.{block}.{last}/32 -j DROP" for block in range(4) for last in range(1, 256, 28)]
    text = dump(*guards, *(f"{names[at // 10]} {spec}" for at, spec in enumerate(specs)), chains=names)
    assert all(map(is_old_name, names))
    for renew in (lambda: host.reorderd("apply", "--index", "INPUT"), lambda: host.daemon(index=("INPUT",))):
        host.restore(text)
        daemon = renew()
        chains = [line[3:] for line in listing(host) if line.startswith("-N ")]
        assert chains
        assert not any(map(is_old_name, chains))
    settle(daemon)
    assert metric(daemon, "reorderd_commits_total") == 1
    assert "RD-" not in json.dumps(status_of(daemon.latest))
