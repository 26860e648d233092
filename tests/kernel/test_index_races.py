"""An index under a packet stream, beside a restless writer, and when its daemon is killed."""

import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from reorderd.config import Config
from reorderd.planning.planner import TablePlanner
from reorderd.rules.check.verify import check_tables
from reorderd.rules.dumps.reader import parse
from reorderd.rules.owners import context_of
from reorderd.service.firewall import Firewall
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.once import apply_table, plan_live_table, restore_table
from tests.helpers import LONG, wait_until
from tests.kernel.host import run
from tests.kernel.lists import AddressList

pytestmark = pytest.mark.parametrize("family", ["ipv4", "ipv6"])


def live_table(host):
    return parse(host.save(), family=host.family).tables[0]


def test_a_packet_stream_sees_no_wrong_verdict_across_cycles_of_index_and_restore(host, family):
    rules, done = AddressList(host, family, 60), threading.Event()
    rules.load()
    firewall = Firewall(host.backend(), host.config(index=("INPUT",)), StateDirectory(host.state_dir))

    def stream():
        rounds = 0
        while not done.is_set() and rounds < 200_000:
            assert not rules.wrong_verdicts()
            rounds += 1
        return rounds

    cycles = 100 if LONG else 3
    with ThreadPoolExecutor() as pool:
        streaming = pool.submit(stream)
        try:
            for _ in range(cycles):
                apply_table(firewall, plan_live_table(firewall, firewall.look(family, "filter")))
                assert rules.is_indexed()
                restore_table(firewall, family, "filter")
                assert host.specs() == rules.specs
        finally:
            done.set()
        print(f"{host.name} {family}: {cycles} cycles under {streaming.result() * 90:,} packets")
        assert streaming.result() >= cycles


def test_outside_appends_prepends_and_refills_that_race_commits_all_hold(host, family):
    rules, rng = AddressList(host, family, 60), random.Random(family)
    rules.load("LIST")
    daemon = host.start("--apply", "--index", "LIST", "--interval", "0.005", "--family", family, "--listen", "off")
    expected, changes = list(rules.specs), 0
    least_changes, least_commits = (1000, 100) if LONG else (30, 3)
    while changes < least_changes or daemon.log().count(" index for ") < least_commits:
        assert changes < 20_000
        assert daemon.poll() is None, daemon.log()
        changes += 1
        # It overlaps a rule of the list with the other verdict, so its place matters.
        number = rng.choice(rules.listed)
        spec = rules.spec(number, "ACCEPT" if number % 3 else "DROP").replace(" n", f" change{changes}-")
        if (kind := rng.choices(["-A", "-I", "refill"], [4, 4, 1])[0]) == "refill":
            expected = [spec, *rng.sample(rules.specs, 50)]
            lines = ["*filter", ":LIST - [0:0]", *(f"-A LIST {spec}" for spec in expected), "COMMIT\n"]
            run(host.tool("-restore"), "-w", "--noflush", stdin="\n".join(lines))
        else:
            host.iptables(f"{kind} LIST {spec}")
            expected.insert(len(expected) * (kind == "-A"), spec)
        time.sleep(rng.choice([0, 0.02, 0.1]) * rng.random() * 2)
        wanted = parse(rules.text("LIST", expected), family=family).tables
        assert check_tables(wanted, [live_table(host)], context_of) == []
    print(f"{host.name} {family}: {changes} outside changes raced {daemon.log().count(' committed ')} commits")
    assert "error" not in daemon.log()
    assert "critical" not in daemon.log()
    host.reorderd("restore")
    assert (host.specs("LIST"), rules.guard_chains()) == (expected, [])


def test_after_a_kill_at_any_moment_the_policy_is_whole_and_restores(host, family):
    rules, rng = AddressList(host, family), random.Random(family)
    rules.load()
    flat, config, found = live_table(host), host.scratch / "config.yaml", []

    for _ in range(50 if LONG else 1):
        config.write_text("index: [INPUT]\n")
        daemon = host.start("--apply", "--config", config, "--interval", "0.002", "--family", family, "--listen", "off")
        wait_until(lambda log=daemon.log: "committed" in log())
        # Each reload makes it build or remove the index, so the kill comes in the thick of that.
        for turn in range(rng.randint(1, 4)):
            config.with_suffix(".new").write_text("index: [INPUT]\n" * (turn % 2))
            config.with_suffix(".new").replace(config)
            daemon.send_signal(signal.SIGHUP)
            time.sleep(rng.uniform(0, 0.15))
        daemon.kill()
        daemon.wait()
        assert check_tables([flat], [live_table(host)], context_of) == []
        assert not TablePlanner(live_table(host), Config()).survey.altered
        assert not rules.wrong_verdicts()
        found.append(rules.is_indexed())
        host.reorderd("restore")
        assert (host.specs(), rules.guard_chains()) == (rules.specs, [])
    print(f"{host.name} {family}: {len(found)} kills, {sum(found)} of them with the index in place")
