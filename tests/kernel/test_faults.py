"""What goes wrong on real hosts."""

import contextlib
import ctypes
import gc
import itertools
import logging
import os
import random
import shutil
import signal
import time
from pathlib import Path

import pytest

from reorderd.kernel.locks import xtables_lock
from reorderd.rules.check.verify import check_chain
from reorderd.rules.meaning.interpret import Context
from reorderd.rules.model import OPAQUE_PREFIX
from tests.helpers import LONG, port, wait_until
from tests.kernel.host import metric, run
from tests.kernel.printouts import fake_save

SPECS = [port(7000 + number) for number in range(20)]
SPECS.insert(10, "-p udp -m udp --sport 9 --dport 7008:7012 -j DROP")


def load(host):
    host.load(*(f"INPUT {spec}" for spec in SPECS), chains=["SPARE"])


def pushes_through(host, daemon, number):
    for _ in range(6):
        host.send(number)
        daemon.poll()
    return host.specs()[0] == port(number)


def test_after_a_kill_at_any_moment_the_rules_verify_and_restore(host):
    rng, reordered = random.Random(1), 0
    load(host)
    kills = 50 if LONG else 4
    for _ in range(kills):
        daemon = host.start("--apply", "--interval", "0.002", "--listen", "off")
        wait_until(lambda log=daemon.log: "committed" in log(), lambda: host.send(rng.randrange(7000, 7020), 200))
        deadline = time.monotonic() + rng.uniform(0, 0.3)
        while time.monotonic() < deadline:
            host.send(rng.randrange(7000, 7020), 200)
        daemon.kill()
        daemon.wait()
        reordered += host.specs() != SPECS
        assert check_chain("INPUT", SPECS, host.specs(), Context()) is None
        host.reorderd("restore")
        assert host.specs() == SPECS
    assert reordered == kills


@pytest.mark.parametrize("lands", [False, True])
def test_a_crash_right_before_or_after_the_kernel_commit_leaves_a_way_back(host, monkeypatch, lands):
    load(host)
    daemon = host.daemon()
    assert pushes_through(host, daemon, 7019)
    commit = type(host.backend()).commit

    def crash(*arguments):
        if lands:
            commit(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(type(host.backend()), "commit", crash)
    with pytest.raises(KeyboardInterrupt):
        pushes_through(host, daemon, 7015)
    host.stack.close()
    host.reorderd("restore")
    assert host.specs() == SPECS


def test_a_held_xtables_lock_is_a_time_out_and_a_metric(legacy):
    load(legacy)
    daemon = legacy.daemon(lock_timeout=0.05)
    with xtables_lock(1):
        daemon.poll()
    assert metric(daemon, "reorderd_lock_timeouts_total") == 1
    assert metric(daemon, "reorderd_polls_total", result="error") == 1
    assert pushes_through(legacy, daemon, 7019)


@pytest.mark.parametrize("fault", ["full", "read-only"])
def test_without_a_usable_state_directory_it_runs_on_but_does_not_commit(host, fault):
    assert ctypes.CDLL(None).unshare(0x20000) == 0  # Mounts of this thread's own.
    run("mount", "--make-rprivate", "/")
    host.state_dir.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=64k,mode=700", "none", host.state_dir)
    host.stack.callback(run, "umount", host.state_dir)
    if fault == "full":
        with contextlib.suppress(OSError):
            (host.state_dir / "filler").write_bytes(bytes(1 << 20))
    else:
        run("mount", "--options-mode=ignore", "-o", "remount,ro", host.state_dir)
    load(host)
    daemon = host.daemon()
    assert not pushes_through(host, daemon, 7019)
    assert metric(daemon, "reorderd_commits_held", reason="state_dir") == 1
    run("mount", "--options-mode=ignore", "-o", "remount,rw,size=1m", host.state_dir)
    assert pushes_through(host, daemon, 7019)


@pytest.mark.parametrize(
    ("script", "message"), [("sleep 60", "did not answer"), ("exit 7", "status 7"), (None, "PATH")]
)
def test_a_hanging_failing_or_missing_binary_is_survived(host, monkeypatch, caplog, script, message):
    load(host)
    daemon = host.daemon(command_timeout=1)
    host.iptables("-A INPUT -p tcp -j DROP")
    with monkeypatch.context() as broken:
        if script:
            fake_save(host, broken)(script)
        else:
            broken.setenv("PATH", "/nowhere")
        daemon.poll()
    assert message in caplog.text
    assert metric(daemon, "reorderd_skipped_chains", reason="unreadable") == 1
    assert pushes_through(host, daemon, 7019)


def test_the_log_says_what_to_do_about_a_missing_extension_library(host, monkeypatch, caplog):
    host.load("INPUT -m cpu --cpu 0 -j DROP")
    monkeypatch.setenv("XTABLES_LIBDIR", str(host.scratch))
    host.daemon()
    if "v1.8.7 (nf_tables)" in host.iptables("--version"):  # It silently prints the rule without the match.
        assert host.backend().snapshot("ipv4", "filter").chains["INPUT"].specs == [OPAQUE_PREFIX + "-j DROP"]
    else:
        assert "install the extension's library" in caplog.text


def test_sigterm_ends_it_even_while_a_binary_hangs(host, monkeypatch):
    load(host)
    real, started = shutil.which(host.tool("-save")), host.scratch / "hanging"
    write = fake_save(host, monkeypatch)
    write(f'exec {real} "$@"')
    config = host.scratch / "config.yaml"
    config.write_text("command_timeout: 600\n")
    daemon = host.start("--apply", "--config", config)
    host.heat(7019)
    # More than a pipe holds, so the daemon is reading by then, and no longer starting the child.
    write(f"head -c 2000000 /dev/zero; echo $$ > {started}; exec sleep 60")
    host.iptables("-A INPUT -p tcp -j DROP")
    child = wait_until(lambda: started.exists() and started.read_text().strip())
    daemon.send_signal(signal.SIGTERM)
    assert daemon.wait(30) == 0
    assert not Path(f"/proc/{child}").exists()


def test_an_incompatible_table_is_reported_and_survived(nft, caplog):
    load(nft)
    run("nft", "add rule ip filter SPARE ct state new counter accept")
    assert "incompatible" in nft.reorderd("plan", status=3)
    daemon = nft.daemon()
    assert "incompatible" in caplog.text
    assert metric(daemon, "reorderd_polls_total", result="error") == 1
    run("nft", "flush chain ip filter SPARE")
    assert pushes_through(nft, daemon, 7019)


def test_a_deleted_chain_and_a_flushed_table_are_survived(host):
    host.load("INPUT -j SUB", *(f"SUB {spec}" for spec in SPECS), chains=["SUB"])
    daemon = host.daemon()
    host.send(7019)
    daemon.poll()
    assert host.specs("SUB")[0] == port(7019)
    saved = host.save()
    host.load()
    daemon.poll()
    assert "SUB" not in daemon.latest.tables["ipv4 filter"].chains
    host.restore(saved)
    daemon.poll()
    host.reorderd("restore")
    assert host.specs("SUB") == SPECS


def test_a_damaged_state_file_is_set_aside_and_a_newer_one_refused(host):
    load(host)
    host.send(7019)
    host.state_dir.mkdir(0o700)
    (host.state_dir / "state.json").write_text('{"version": 99}')
    assert "newer reorderd" in host.reorderd("run", "--apply", status=3)
    assert "newer reorderd" in host.reorderd("apply", status=3)
    (host.state_dir / "state.json").write_text("{broken")
    assert "set aside" in host.reorderd("apply")
    assert [path.read_text() for path in host.state_dir.glob("*damaged*")] == ["{broken"]


def test_memory_and_descriptors_stay_flat_over_many_polls(host, monkeypatch):
    monkeypatch.setattr(logging.getLogger("reorderd"), "level", logging.ERROR)  # pytest keeps each record.
    load(host)
    daemon, ports = host.daemon(half_life_polls=0.3), itertools.cycle(range(7000, 7020, 3))
    polls = 10_000 if LONG else 200

    def usage_after(count):
        for poll in range(count):
            if poll % 10 == 0:  # Rules come and go too.
                host.iptables("-F SPARE")
                host.iptables(f"-A SPARE -m comment --comment {time.time_ns()}")
            host.send(next(ports), 60)
            daemon.poll()
        gc.collect()
        resident_kb = int(Path("/proc/self/statm").read_text().split()[1]) * 4
        return len(os.listdir("/proc/self/fd")), len(gc.get_objects()), resident_kb

    warm, late = usage_after(polls // 4), usage_after(polls)
    commits = metric(daemon, "reorderd_commits_total", result="success")
    print(f"{host.name}: {commits:.0f} commits; (descriptors, objects, resident KB) {warm} -> {late}")
    assert commits > polls * 0.8
    assert late[0] == warm[0]
    assert late[1] < warm[1] + 1000
    assert not LONG or late[2] < warm[2] + 3000
