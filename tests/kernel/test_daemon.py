"""The daemon on a quiet host."""

import json
import random
import re
import signal
import sys
import time

import pytest

from reorderd.config import DEFAULT_STATE_DIR
from reorderd.demo.namespace import enter_new_namespace
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.reporting.server import health_problem
from tests.helpers import port, wait_until
from tests.kernel.host import http, metric, run

SPECS = [port(7000 + number) for number in range(20)]


@pytest.fixture
def host(host):
    host.load(*(f"INPUT {spec}" for spec in SPECS))
    return host


def poll_after(host, daemon, counts):
    for number, count in counts.items():
        host.send(number, count)
    daemon.poll()


def commits(daemon):
    return metric(daemon, "reorderd_commits_total", result="success")


@pytest.mark.parametrize("algorithm", ["mrf", "rand", "sidney"])
def test_steady_traffic_settles_and_a_shift_is_followed_within_a_few_polls(host, algorithm):
    daemon, rng = host.daemon(algorithm=algorithm, seed=1), random.Random(1)
    for _ in range(20):
        poll_after(host, daemon, {7019: rng.randint(280, 320), 7018: rng.randint(280, 320), 7010: 50})
    assert commits(daemon) == 1
    assert host.specs()[2] == port(7010)
    for _ in range(4):
        poll_after(host, daemon, {7005: 650})
    assert host.specs()[0] == port(7005)


def test_old_counters_and_resets_are_not_traffic(host):
    host.load(*((number * 1000, f"INPUT {spec}") for number, spec in enumerate(SPECS)))
    daemon = host.daemon()
    daemon.poll()
    host.iptables("-Z")
    daemon.poll()
    assert (metric(daemon, "reorderd_packets_total"), host.specs()) == (0, SPECS)


def test_the_least_commit_interval_holds(host):
    daemon = host.daemon(min_commit_interval=3600)
    for number in (7019, 7010, 7010, 7010):
        poll_after(host, daemon, {number: 500})
    assert (commits(daemon), host.specs()[0]) == (1, port(7019))


def test_the_metrics_add_up(host):
    daemon = host.daemon()
    poll_after(host, daemon, {7019: 100})
    poll_after(host, daemon, {7019: 100})
    per_packet = {
        order: metric(daemon, "reorderd_rule_evaluations_per_packet", chain="INPUT", order=order)
        for order in ("original", "live", "proposed")
    }
    assert per_packet == pytest.approx({"original": 20, "live": 1, "proposed": 1})
    totals = ("access_cost", "original_access_cost", "proposed_access_cost", "exchange_cost", "moves", "packets")
    assert [metric(daemon, f"reorderd_{name}_total", chain="INPUT") for name in totals] == [2100, 4000, 200, 19, 1, 200]
    assert health_problem(daemon.latest) is None
    daemon.latest.last_good_poll -= 600
    assert "no successful poll" in health_problem(daemon.latest)


def test_rule_series_are_opt_in_bounded_and_add_up_duplicates(host):
    comments = ["web", "web", "dns", "ntp"]
    host.load(*(f"INPUT -m comment --comment {text} {port(7000 + at)}" for at, text in enumerate(comments)))
    daemon = host.daemon(top_rules=2, apply=False)
    poll_after(host, daemon, {7000: 30, 7001: 30, 7002: 35, 7003: 5})
    assert metric(daemon, "reorderd_rule_hit_ratio", comment="web") == pytest.approx(0.6)
    assert metric(daemon, "reorderd_rule_hit_ratio") == pytest.approx(0.95)


def test_it_backs_off_when_somebody_keeps_undoing_the_order(host, caplog):
    daemon = host.daemon()
    for _ in range(6):
        poll_after(host, daemon, {7019: 500})
        host.load(*(f"INPUT {spec}" for spec in SPECS))
    assert commits(daemon) == 3
    assert metric(daemon, "reorderd_commits_held", reason="backoff") == 1
    assert "backing off for 30 polls" in caplog.text
    for _ in range(30):
        poll_after(host, daemon, {7019: 100})
    assert commits(daemon) == 4


def test_a_wrong_order_is_never_committed_and_halts_the_daemon(host, monkeypatch, caplog):
    host.iptables("-I INPUT -p udp --sport 9 -j DROP")
    monkeypatch.setattr("reorderd.planning.analysis.commute", lambda *_: True)
    before, daemon = host.specs(), host.daemon()
    for _ in range(2):
        poll_after(host, daemon, {7019: 500})
    assert host.specs() == before
    assert metric(daemon, "reorderd_commits_total", result="unsafe") == 1
    assert "FAILED verification" in caplog.text
    assert "failed its check" in health_problem(daemon.latest)


def test_it_finds_rules_that_are_loaded_after_it_started(legacy):
    daemon = legacy.daemon(backend="auto")
    legacy.load(*(f"INPUT {spec}" for spec in SPECS))
    daemon.poll()
    poll_after(legacy, daemon, {7019: 500})
    assert legacy.specs()[0] == port(7019)


def test_restore_keeps_newer_rules_and_yields_to_them_where_it_must(host):
    host.load((1, f"INPUT {port(1)}"), (2, f"INPUT {port(2)}"), (3, f"INPUT {port(3)}"))
    host.reorderd("apply")
    between = "-p udp -m udp --dport 2:3 -j DROP"
    host.iptables(f"-I INPUT 2 {between}")
    why = "rule 4 stays behind rule 3: a packet can meet both"
    assert why in host.reorderd("save", "--state-dir", host.state_dir)
    said = host.reorderd("restore")
    assert "as near the original order as" in said
    assert why in said
    assert host.specs() == [port(1), port(3), between, port(2)]


def test_apply_beside_a_dry_run_is_remembered(host):
    daemon = host.daemon(apply=False)
    poll_after(host, daemon, {7019: 500})
    host.reorderd("apply")
    for _ in range(2):
        poll_after(host, daemon, {7019: 500})
    assert metric(daemon, "reorderd_table_rule_evaluations_per_packet", order="original", family="ipv4") > 5
    host.reorderd("restore")
    assert host.specs() == SPECS


def test_pause_resume_status_and_restore_beside_the_running_daemon(host):
    host.iptables("-N DOCKER")
    daemon = host.start("--apply")
    host.heat(7019)
    wait_until(lambda: re.search(r"committed 1 move in ipv4 filter INPUT.*\n.*INPUT: 20 -> 1 ", daemon.log()))
    status = host.reorderd("status")
    for fact in (f"Back end:    {host.name}", "Mode:        apply", "managed  INPUT", "DOCKER: it belongs to Docker"):
        assert fact in status
    assert re.search(r"Last commit: 20.*1 move in ipv4 filter INPUT", status)

    def polls():
        return float(re.search(r'polls_total{result="success"} (\S+)', http("/metrics"))[1])

    def stays_under_pressure(number):
        before, enough = host.specs(), polls() + 8
        wait_until(lambda: polls() > enough, lambda: host.send(number))
        return host.specs() == before

    host.reorderd("pause")
    assert stays_under_pressure(7010)
    assert json.loads(host.reorderd("status", "--json"))["paused"]
    host.reorderd("resume")
    host.heat(7010)
    assert "paused until `reorderd resume`" in host.reorderd("restore")
    assert host.specs() == SPECS
    assert stays_under_pressure(7010)
    host.reorderd("pause", "0.5s")
    host.heat(7010)
    assert http("/healthz") == "ok\n"
    daemon.terminate()
    assert daemon.wait(20) == 0
    assert "not running" in host.reorderd("status", status=3)


def test_there_is_one_writer_for_a_namespace_and_for_a_state_directory(host):
    host.start("--apply")
    elsewhere = ("--state-dir", host.scratch / "other")
    assert "already applies moves" in host.reorderd("apply", status=4)
    assert "network namespace" in host.reorderd("run", "--apply", "--listen", "off", *elsewhere, status=4)
    assert "network namespace" in host.reorderd("restore", *elsewhere, status=4)
    wait_until((host.state_dir / "apply.json").exists)
    assert "another network namespace" in host.reorderd("restore", status=4, prefix=["unshare", "--net"])


def test_each_namespace_has_its_own_default_state_directory(namespace, tmp_path):
    first = StateDirectory(DEFAULT_STATE_DIR).path
    assert StateDirectory(DEFAULT_STATE_DIR).path == first
    enter_new_namespace(tmp_path)
    assert StateDirectory(DEFAULT_STATE_DIR).path not in (first, DEFAULT_STATE_DIR)
    assert StateDirectory(tmp_path).path == tmp_path


def test_other_users_can_neither_control_nor_block_it(host):
    claim = "import contextlib; from reorderd.kernel.namespace_lock import *; claim_namespace(contextlib.ExitStack())"
    with pytest.raises(AssertionError, match="HeldBackError"):
        run("setpriv", "--bounding-set=-all", sys.executable, "-c", claim)
    host.send(7019)
    host.reorderd("apply")
    locks = [host.scratch / "xtables.lock"] if host.name == "legacy" else []
    assert all(path.stat().st_mode & 0o077 == 0 for path in [host.state_dir, *host.state_dir.iterdir(), *locks])
    host.state_dir.chmod(0o777)
    assert "other users can write" in host.reorderd("run", "--apply", status=3)


def test_a_reload_takes_a_good_config_and_survives_a_bad_one(host):
    config = host.scratch / "config.yaml"
    config.write_text("apply: false\n")
    daemon = host.start("--config", config)
    config.write_text("aply: true\n")
    daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: "reorderd_config_last_reload_successful 0.0" in http("/metrics"))
    assert "keeping the old config" in daemon.log()
    config.write_text("apply: true\n")
    daemon.send_signal(signal.SIGHUP)
    host.heat(7019)
    assert wait_until(lambda: 'mode="apply"' in http("/metrics"))  # A poll reports after it commits.


def test_a_comment_cannot_forge_a_log_line(host):
    run(host.tool(), "-A", "INPUT", "-m", "comment", "--comment", 'x\nCOMMIT\n\x1b[2J"\\', *port(7100).split())
    daemon = host.start("--apply")
    wait_until(lambda: "21 -> 1" in daemon.log(), lambda: host.send(7100))
    assert r"x\nCOMMIT\n\x1b[2J" in daemon.log()
    assert all(line.startswith(time.strftime("%Y")[:2]) for line in daemon.log().splitlines())


def test_the_demo_runs_and_leaves_its_callers_rules_alone(nft):
    nft.load("INPUT -j DROP")
    output = run(sys.executable, "-m", "reorderd", "demo")
    costs = [float(cost.replace(",", "")) for cost in re.findall(r"[\d,]+ +([\d,]+\.\d)\b(?!x)", output)]
    assert costs[0] > 3 * costs[1]
    assert costs[2] > 2 * costs[3]
    assert costs[4] == costs[5] > 50 * costs[6]  # The block list: flat, reordered and indexed.
    assert output.count("Verified") == 2
    assert nft.counted() == [("-j DROP", 0, 0)]
