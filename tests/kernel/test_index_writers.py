"""An index beside other writers, with the daemon running and with it dead."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import dump
from tests.kernel.host import metric, run
from tests.kernel.lists import AddressList, quarter_of_an_hour_later


class Indexed:
    """An indexed LIST, and the daemon that built it: running, or else started only when the test asks."""

    def __init__(self, host, running):
        self.host, self.rules = host, AddressList(host)
        self.rules.load("LIST")
        self._daemon = host.daemon(index=("LIST",)) if running else None
        if not running:
            host.reorderd("apply", "--index", "LIST")
        assert self.rules.is_indexed("LIST")

    def settle(self):
        self._daemon = self._daemon or self.host.daemon(index=("LIST",))
        for _ in range(3):
            self._daemon.poll()
        return self._daemon

    def restored(self, status=0):
        output = self.host.reorderd("restore", status=status)
        return self.host.specs("LIST"), output


@pytest.fixture(params=["running", "dead"])
def indexed(request, host):
    return Indexed(host, request.param == "running")


def commits(daemon):
    return metric(daemon, "reorderd_commits_total", result="success")


def test_appends_and_prepends_act_at_once_and_join_when_enough_have_gathered(indexed):
    host, rules = indexed.host, indexed.rules
    dropped = next(number for number in rules.listed if number % 3)
    first, too_late = rules.spec(dropped, "ACCEPT"), rules.spec(next(n for n in rules.listed if not n % 3), "DROP")
    host.iptables(f"-I LIST {first}")
    host.iptables(f"-A LIST {too_late}")
    assert rules.wrong_verdicts() == [dropped]
    indexed.settle()
    assert rules.chain_of(first) == rules.chain_of(too_late) == "LIST"
    more = [rules.spec(number, "DROP") for number in rules.unlisted[:20]]
    for number, spec in zip(rules.unlisted, more, strict=False):
        host.iptables(f"-A LIST {spec}")
        assert not rules.send(number)
    indexed.settle()
    assert len(host.specs("LIST")) < 12
    assert rules.wrong_verdicts() == [dropped]
    assert indexed.restored()[0] == [first, *rules.specs, too_late, *more]


def flush_and_refill(host, specs):
    host.iptables("-F LIST")
    run(
        host.tool("-restore"),
        "-w",
        "--noflush",
        stdin="\n".join(["*filter", *(f"-A LIST {spec}" for spec in specs), "COMMIT\n"]),
    )


def restore_one_chain(host, specs):
    lines = ["*filter", ":LIST - [0:0]", *(f"-A LIST {spec}" for spec in specs), "COMMIT\n"]
    run(host.tool("-restore"), "-w", "--noflush", stdin="\n".join(lines))


def restore_all(host, specs):
    host.restore(dump("INPUT -j LIST", *(f"LIST {spec}" for spec in specs), chains=["LIST"]))


@pytest.mark.parametrize("reload", [flush_and_refill, restore_one_chain, restore_all])
def test_a_list_that_is_reloaded_again_and_again_is_indexed_each_time(indexed, reload):
    host, rules = indexed.host, indexed.rules
    for turn in range(4):
        newcomer, gone = rules.unlisted[turn], rules.listed[turn]
        specs = [rules.spec(newcomer, "DROP"), *rules.specs[turn + 1 :][:: (-1) ** turn]]
        reload(host, specs)
        assert (rules.send(newcomer), rules.send(gone)) == (0, 1)
        rules.send(rules.listed[-1], 60)
        daemon = indexed.settle()
        assert rules.is_indexed("LIST")
        assert [spec for spec, _, _ in rules.everywhere()] == sorted(specs)
    assert metric(daemon, "reorderd_undos_total") == metric(daemon, "reorderd_commits_held") == 0
    assert indexed.restored()[0] == specs
    assert not rules.guard_chains()


def test_after_a_flush_the_guard_chains_go(indexed):
    indexed.host.iptables("-F LIST")
    assert all(indexed.rules.send(number) for number in indexed.rules.listed)
    indexed.settle()
    assert indexed.rules.guard_chains()
    with quarter_of_an_hour_later():
        indexed.settle()
    assert not indexed.rules.guard_chains()


@pytest.mark.parametrize("with_state", [True, False])
def test_a_saved_index_is_known_again_after_a_boot(host, with_state):
    rules = Indexed(host, running=False).rules
    saved, guards = host.save(), rules.guard_chains()
    host.load()
    host.restore(saved)
    if not with_state:
        shutil.rmtree(host.state_dir)
    daemon = host.daemon(index=("*",))
    daemon.poll()
    assert (commits(daemon), metric(daemon, "reorderd_index_guards", chain="LIST")) == (0, len(guards))
    host.reorderd("restore")
    assert sorted(host.specs("LIST")) == sorted(rules.specs)
    assert host.specs("LIST") == rules.specs or not with_state
    assert not rules.guard_chains()


def test_a_hidden_rule_is_deleted_the_way_the_manual_says(indexed):
    host, rules = indexed.host, indexed.rules
    number = next(n for n in rules.listed if n % 3 and rules.chain_of(rules.spec(n)) != "LIST")
    failed = subprocess.run([host.tool(), "-D", "LIST", *rules.spec(number).split()], capture_output=True)
    assert failed.returncode
    assert not rules.send(number)
    (host.scratch / "config.yaml").write_text(f"backend: {host.name}\nstate_dir: {host.state_dir}\n")
    reorderd = ["env", f"REORDERD_CONFIG={host.scratch}/config.yaml", sys.executable, "-m", "reorderd"]
    run(*reorderd, "iptables", "-D", "LIST", *rules.spec(number).split())
    indexed.settle()
    assert rules.wrong_verdicts() == [number]
    assert indexed.restored()[0] == [spec for spec in rules.specs if spec != rules.spec(number)]


def test_a_rule_that_its_guard_does_not_cover_is_never_widened(indexed, caplog):
    host, rules = indexed.host, indexed.rules
    leaf = next(name for name in rules.guard_chains() if not any("RD-" in spec for spec in host.specs(name)))
    host.iptables(f"-I {leaf} -p udp -j DROP")
    inside, verdicts = host.specs(leaf), [rules.send(number) for number in rules.listed + rules.unlisted]
    assert sum(verdicts) > 150
    assert metric(indexed.settle(), "reorderd_skipped_chains", reason="altered") == 1
    assert f"{leaf}: left alone, because it holds a rule that its guard does not cover" in indexed.restored(4)[1]
    assert (rules.guard_chains(), host.specs(leaf)) == ([leaf], inside)
    assert [rules.send(number) for number in rules.listed + rules.unlisted] == verdicts
    host.iptables(f"-D {leaf} 1")
    assert sorted(indexed.restored()[0]) == sorted(rules.specs)
    assert not rules.guard_chains()


def test_deleting_the_hidden_last_rule_brings_the_returns_back_into_sight(host):
    rules = AddressList(host)
    specs = [rules.spec(number, "RETURN") for number in rules.listed]
    rules.load("LIST", [*specs, "-j DROP"])
    daemon = host.daemon(index=("LIST",))
    host.iptables(f"-D {rules.chain_of('-j DROP')} -j DROP")
    for _ in range(2):
        daemon.poll()
    assert (host.specs("LIST"), rules.guard_chains()) == (specs, [])
    assert "`-A LIST -j RETURN`" in host.reorderd("status")
