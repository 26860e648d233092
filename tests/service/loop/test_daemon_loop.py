"""The daemon's loop, on a fake back end and a fake clock."""

import contextlib
import json
import time

import pytest

from reorderd.config import Config
from reorderd.errors import StateError
from reorderd.kernel import namespace_lock
from reorderd.kernel.detect import Choice
from reorderd.service.loop import daemon
from reorderd.service.loop.watcher import TableWatcher
from reorderd.service.memory import marks
from reorderd.service.memory.state import StateFile
from tests.fake_backend import FakeBackend

INTERVAL = 10
HOSTS = [f"10.{number * 37 % 256}.{number}.1" for number in range(200)]


def rules(hosts, target="ACCEPT"):
    return [f"-s {host}/32 -j {target}" for host in hosts]


class Loop:
    def __init__(self, stack, monkeypatch, state_dir):
        self.kernel, self.now, self.state_dir, self._stack = FakeBackend(), 1000.0, state_dir, stack
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(TableWatcher.__init__, "__defaults__", (time.monotonic,))
        monkeypatch.setattr(daemon, "choose_backend", lambda _: Choice(self.kernel, None, False))
        monkeypatch.setattr(namespace_lock, "claim_namespace", lambda _: None)

    def start(self, specs, **settings):
        self.kernel.load("INPUT", specs)
        eager = {"apply": True, "interval": INTERVAL, "min_commit_interval": 0, "listen": None}
        config = Config(families=("ipv4",), state_dir=self.state_dir, **eager | settings)
        self.daemon = self._stack.enter_context(daemon.Daemon(lambda: config))
        self.daemon.poll()

    def poll(self, times=1, busy=None):
        for _ in range(times):
            self.now += INTERVAL
            if busy:
                self.kernel.send(busy, 100_000)
            self.daemon.poll()
            assert not self.table.error, self.table.error

    @property
    def table(self):
        return self.daemon.latest.tables["ipv4 filter"]

    @property
    def commits(self):
        return dict(+self.daemon.latest.commits)

    def recorded(self):
        return json.loads((self.state_dir / "state.json").read_text())["tables"]["ipv4 filter"]


@pytest.fixture
def loop(monkeypatch, tmp_path):
    with contextlib.ExitStack() as stack:
        yield Loop(stack, monkeypatch, tmp_path / "state")


def test_a_busy_rule_moves_up_once_and_the_way_back_is_recorded(loop):
    loop.start(rules(HOSTS[:20]))
    loop.poll(5, busy=HOSTS[19])
    assert (loop.kernel.specs()[0], loop.commits) == (rules(HOSTS)[19], {"success": 1})
    assert loop.recorded()["chains"]["INPUT"]["original"][0] == 19


def test_a_dry_run_announces_a_move_once_and_changes_nothing(loop, caplog):
    caplog.set_level("INFO", "reorderd")
    loop.start(rules(HOSTS[:20]), apply=False)
    loop.poll(5, busy=HOSTS[19])
    assert (loop.kernel.specs(), caplog.text.count("would commit")) == (rules(HOSTS[:20]), 1)


@pytest.mark.parametrize(("writes", "commits"), [(2, {"conflict": 2, "success": 1}), (9, {"conflict": 4})])
def test_a_conflict_is_tried_again_a_few_times_and_loses_no_rule(loop, writes, commits):
    loop.start(rules(HOSTS[:20]))
    added = rules(HOSTS[100 : 100 + writes])
    loop.kernel.before_commit = [lambda spec=spec: loop.kernel.append("INPUT", spec) for spec in added]
    loop.poll(busy=HOSTS[19])
    assert loop.commits == commits
    assert sorted(loop.kernel.specs()) == sorted(rules(HOSTS[:20]) + added[:4])


def test_an_index_that_conflicts_waits_for_the_next_poll(loop):
    loop.kernel.before_commit = [lambda: loop.kernel.append("INPUT", "-j LOG")]
    loop.start(rules(HOSTS, "DROP"), index=("INPUT",))
    assert loop.commits == {"conflict": 1}
    loop.poll(2)
    assert (loop.commits["success"], len(loop.kernel.specs()) < 20) == (1, True)


def test_a_refill_is_indexed_once_it_has_come_to_rest(loop):
    loop.start(rules(HOSTS, "DROP"), index=("INPUT",))
    first_chains = set(loop.kernel.table.chains)
    loop.kernel.load("INPUT", rules(HOSTS[:100], "DROP"))
    loop.poll()
    loop.kernel.append("INPUT", *rules(HOSTS[100:], "DROP"))
    loop.poll()
    assert loop.commits == {"success": 1}
    loop.poll(3)
    assert (loop.commits, loop.table.chains["INPUT"].index.indexed_rules) == ({"success": 2}, 200)
    assert first_chains & set(loop.kernel.table.chains) == {"INPUT"}


@pytest.mark.parametrize(("goes_on", "commits"), [(True, 2), (False, 1)])
def test_another_tree_is_committed_only_if_it_wins_its_trial(loop, goes_on, commits):
    loop.start(rules(HOSTS, "DROP"), index=("INPUT",))
    loop.poll(1, busy=HOSTS[77])
    assert loop.commits == {"success": 1}
    loop.poll(4, busy=HOSTS[77] if goes_on else None)
    assert loop.commits["success"] >= commits if goes_on else loop.commits["success"] == commits
    if goes_on:
        assert loop.table.chains["INPUT"].per_packet("live") < 5


def test_it_backs_off_from_a_script_that_keeps_undoing_its_order(loop):
    loop.start(rules(HOSTS[:20]))
    for _ in range(3):
        loop.poll(2, busy=HOSTS[19])
        loop.kernel.load("INPUT", rules(HOSTS[:20]))
    loop.poll(25, busy=HOSTS[19])
    assert (loop.commits, loop.daemon.latest.undos, list(loop.table.holds)) == ({"success": 3}, 3, ["backoff"])
    loop.poll(10, busy=HOSTS[19])
    assert (loop.commits, loop.table.holds) == ({"success": 4}, {})


def fail_saves(monkeypatch, succeeding=0):
    save, left = StateFile.save, iter(range(succeeding))

    def failing(file, state):
        if next(left, None) is None:
            raise StateError("the disk is full")
        save(file, state)

    monkeypatch.setattr(StateFile, "save", failing)


def test_nothing_is_committed_until_the_way_back_can_be_saved(loop):
    loop.start(rules(HOSTS[:20]))
    with pytest.MonkeyPatch.context() as patch:
        fail_saves(patch)
        loop.poll(3, busy=HOSTS[19])
    assert (loop.kernel.specs(), list(loop.table.holds)) == (rules(HOSTS[:20]), ["state_dir"])
    loop.poll(busy=HOSTS[19])
    assert (loop.commits, loop.table.holds) == ({"success": 1}, {})


def test_a_commit_stands_if_only_the_save_after_it_fails(loop, monkeypatch, caplog):
    loop.start(rules(HOSTS[:20]))
    fail_saves(monkeypatch, succeeding=1)
    loop.poll(busy=HOSTS[19])
    assert (loop.commits, loop.recorded()["chains"]["INPUT"]["committing"]) == ({"success": 1}, True)
    assert "still leads back" in caplog.text


def test_the_wait_of_unused_guard_chains_is_saved_at_once(loop):
    loop.start(rules(HOSTS, "DROP"), index=("INPUT",))
    loop.kernel.load("INPUT", [])
    loop.poll()
    assert [seen["waiting_since"] for seen in loop.recorded()["guard_chains"].values()] == [loop.now]
    loop.poll(89)
    assert len(loop.kernel.table.chains) > 1
    loop.poll()
    assert list(loop.kernel.table.chains) == ["INPUT"]


def test_the_original_order_outlives_a_state_file_that_is_damaged_under_the_daemon(loop):
    loop.start(rules(HOSTS[:20]))
    loop.poll(2, busy=HOSTS[19])
    (loop.state_dir / "state.json").write_text("{")
    loop.poll()
    assert loop.recorded()["chains"]["INPUT"]["original"][0] == 19


def test_bans_that_never_stop_are_fitted_in_at_every_poll(loop):
    loop.start(rules(HOSTS[:100], "DROP"), index=("INPUT",))
    for start in range(100, 200, 20):
        loop.kernel.append("INPUT", *rules(HOSTS[start : start + 20], "DROP"))
        loop.poll()
        assert (loop.table.chains["INPUT"].index.indexed_rules > start + 10, loop.table.lag) == (True, {})


def test_it_says_so_while_it_cannot_keep_up(loop, caplog):
    loop.start(rules(HOSTS[:100], "DROP"), index=("INPUT",), drop_in=("INPUT",))
    loop.kernel.append("INPUT", *rules(HOSTS[100:120], "DROP"))
    late = rules(HOSTS[120:127], "DROP")
    loop.kernel.before_commit = [lambda ban=ban: loop.kernel.append("INPUT", ban) for ban in late]
    loop.poll(7)
    assert (loop.table.lag, caplog.text.count("INPUT: reorderd cannot keep up")) == ({"INPUT": 60}, 1)
    assert "cannot keep up" in json.loads((loop.state_dir / "apply.json").read_text())["warnings"][0]
    loop.poll()
    assert (loop.table.lag, loop.commits["success"]) == ({}, 2)


def test_drop_ins_wait_for_the_second_attempt_at_a_first_index(loop):
    def noting_the_mark():
        marked.append(marks.is_marked(loop.state_dir, "ipv4", "filter", "INPUT"))
        return snapshot("ipv4", "filter")

    marked, snapshot = [], loop.kernel.snapshot
    loop.kernel.before_commit = [lambda: loop.kernel.table.chains["INPUT"].rules.pop()]
    loop.start(rules(HOSTS, "DROP"), index=("INPUT",), drop_in=("INPUT",))
    assert not marks.is_marked(loop.state_dir, "ipv4", "filter", "INPUT")
    loop.kernel.snapshot = lambda *_: noting_the_mark()
    loop.poll()
    assert (marked[0], loop.commits["success"]) == (True, 1)
    assert not loop.recorded()["chains"]["INPUT"]["committing"]
