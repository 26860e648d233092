"""Guard chains that nothing leads to: when they go, and what is kept of their rules."""

import re
import time
from types import SimpleNamespace

import pytest

from reorderd.service import observation
from tests.kernel.host import run
from tests.kernel.lists import AddressList
from tests.kernel.test_index_handling import add, listing, settle


@pytest.fixture
def clock(monkeypatch):
    """Minutes that have passed beside the real ones."""
    passed = SimpleNamespace(minutes=0)
    later = SimpleNamespace(monotonic=lambda: time.monotonic() + 60 * passed.minutes)
    monkeypatch.setattr(observation, "time", later)
    return passed


def kept_copies(host):
    return sorted((host.state_dir / "removed-rules").glob("*"), key=lambda path: path.stat().st_mtime_ns)


def test_they_go_after_15_minutes_without_a_change_and_their_rules_are_kept(host, clock, caplog):
    rules = AddressList(host)
    rules.load("list")
    daemon = host.daemon(index=("list",))
    host.iptables("-F list")
    settle(daemon)
    assert "guard chains that no packet reaches" in host.reorderd("status")
    clock.minutes = 14
    host.iptables(f"-D {rules.chain_of(rules.specs[0])} {rules.specs[0]}")
    settle(daemon)
    host.stack.close()
    clock.minutes = 28
    daemon = host.daemon(index=("list",))
    assert (len(rules.everywhere()), kept_copies(host)) == (119, [])
    clock.minutes = 30
    settle(daemon)
    (copy,) = kept_copies(host)
    assert (rules.guard_chains(), str(copy) in caplog.text) == ([], True)
    run(host.tool("-restore"), "-w", "--noflush", copy)
    assert sorted(host.specs("reorderd-removed")) == sorted(rules.specs[1:])


@pytest.mark.parametrize("chain", ["LIST", "list"])
def test_they_go_with_the_index_of_a_refill_and_the_last_copies_are_kept(host, chain):
    rules = AddressList(host, count=60)
    rules.load(chain)
    daemon = host.daemon(index=(chain,))
    for turn in range(1, 8):
        host.iptables(f"-F {chain}")
        settle(daemon, 2)
        add(host, [f"-A {chain} {spec}" for spec in rules.specs[turn:]])
        settle(daemon)
        assert (rules.is_indexed(chain), len(rules.everywhere())) == (True, 60 - turn)
    kept = [re.findall(r"(?m)^-A \S+ (.*)", copy.read_text()) for copy in kept_copies(host)]
    assert kept == [[spec] for spec in rules.specs[2:7]]


def test_a_replay_with_counters_may_pause(host):
    rules = AddressList(host)
    rules.load("list")
    daemon = host.daemon(index=("list",))
    assert not rules.wrong_verdicts()
    lines, plain = host.iptables("-S -v").splitlines(), listing(host)
    host.load()
    for start in range(0, len(lines), 20):
        settle(daemon, 2)
        add(host, lines[start : start + 20])
    assert listing(host) == plain


def test_no_rule_goes_while_its_copy_cannot_be_written(host, clock):
    rules = AddressList(host)
    rules.load("LIST")
    daemon = host.daemon(index=("LIST",))
    (host.state_dir / "removed-rules").write_text("in the way")
    host.iptables("-F LIST")
    settle(daemon)
    clock.minutes = 16
    settle(daemon)
    assert "cannot keep a copy" in host.reorderd("restore", status=3)
    assert len(rules.everywhere()) == 120


def test_restore_removes_them_at_once_and_says_where_the_rules_are(host):
    rules = AddressList(host)
    rules.load("LIST")
    host.reorderd("apply", "--index", "LIST")
    host.iptables("-F LIST")
    said = host.reorderd("restore")
    (copy,) = kept_copies(host)
    assert (rules.guard_chains(), str(copy) in said) == ([], True)
