"""Bans, unbans, listings and saves go on when reorderd's own config, state or lock is in trouble."""

import json
import os

import pytest

from reorderd.dropin import view
from reorderd.dropin.real import Real
from reorderd.service.memory.directory import StateDirectory
from tests.helpers import port
from tests.kernel.dropin.running import LIST, flat


def bad_joined(host, _):
    state = json.loads((path := host.state_dir / "state.json").read_text())
    state["tables"]["ipv4 filter"]["chains"]["INPUT"]["joined"] = [999]
    path.write_text(json.dumps(state))


FAULTS = {
    "unknown key": lambda _, drop_in: drop_in.configure("intervall: 3\n"),
    "not YAML": lambda _, drop_in: drop_in.configure("index: [\n"),
    "no config": lambda _, drop_in: drop_in.config.unlink(),
    "cut state": lambda host, _: (host.state_dir / "state.json").write_text("{"),
    "bad joined": bad_joined,
    "open directory": lambda host, _: host.state_dir.chmod(0o777),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_what_needs_no_rule_numbers_goes_on(host, drop_in, indexed, fault):
    indexed()
    FAULTS[fault](host, drop_in)
    drop_in("-I INPUT -s 192.0.2.1 -j DROP")
    said = drop_in(f"-D INPUT {LIST[9]}")
    assert ("reorderd: warning:" in said) == (fault not in ("unknown key", "not YAML"))
    drop_in(f"-C INPUT {LIST[9]}", 1)
    expected = sorted(f"-A INPUT {spec}" for spec in ["-s 192.0.2.1/32 -j DROP", *LIST[:9], *LIST[10:]])
    for result in (drop_in.in_process(["-S"]), drop_in.in_process([], "-save")):
        assert (result.status, sorted(line for line in result.output.split("\n") if line[:2] == "-A")) == (0, expected)


def test_a_number_needs_only_the_state_directory_from_the_config(host, drop_in, indexed):
    indexed()
    drop_in.configure("index: [\n")
    drop_in("-D INPUT 10")
    assert host.specs() == LIST[:9] + LIST[10:]
    drop_in.config.unlink()
    assert "state_dir" in drop_in("-D INPUT 10", 4)


def test_an_unban_that_needs_the_flat_chain_sets_a_damaged_state_aside(host, drop_in, indexed):
    indexed([spec.replace("ACCEPT", "RETURN") for spec in LIST] + ["-j RETURN"])
    (host.state_dir / "state.json").write_text("{")
    drop_in("-D INPUT -j RETURN")
    assert len(host.specs()) == 64
    assert [path.read_text() for path in host.state_dir.glob("state.json.damaged-*")] == ["{"]


def test_the_lock_holds_up_no_untouched_chain_and_no_reader(host, drop_in, indexed):
    indexed(more=[f"knock {port(number)}" for number in range(1, 5)], chains=["knock"])
    with StateDirectory(host.state_dir).commit_lock():
        for line in (f"-D knock {port(1)}", "-D knock 1", "-Z knock", "-nL knock", "-F knock", "-E knock k", "-X k"):
            drop_in(f"-w 1 {line}")
        assert "commit.lock" in drop_in("-w 0 -Z", 4)
        drop_in("-w 1 -C INPUT -s 10.0.0.1 -j DROP", 1)
        assert drop_in("-w 1 -S INPUT").count("\n") == 65
        assert drop_in.in_process([], "-save").output.count("-A INPUT") == 64


@pytest.mark.parametrize("host", ["nft"], indirect=True)
def test_nothing_that_was_read_during_a_commit_is_believed(host, drop_in, indexed):
    indexed(more=["OUTPUT -j ACCEPT"])
    state = json.loads((path := host.state_dir / "state.json").read_text())
    state["tables"]["ipv4 filter"]["chains"]["OUTPUT"]["committing"] = True
    path.write_text(json.dumps(state))
    with StateDirectory(host.state_dir).commit_lock():
        for line in ("-S INPUT", "-C INPUT -s 192.0.2.1"):
            assert "commit.lock" in drop_in(f"-w 0 {line}", 4)
    drop_in("-C INPUT -s 192.0.2.1", 1)


@pytest.mark.parametrize("line", ["-L", "-L INPUT", "-L INPUT -Z", "-L INPUT 3"])
def test_no_listing_resolves_names_under_the_lock(host, drop_in, indexed, monkeypatch, line):
    indexed()
    holder = next(saved.split()[2] for saved in host.save().splitlines() if "10.0.0.1/32" in saved)
    host.iptables(f"-D {holder} {LIST[1]}")  # Now the order takes the lock to work out.
    run_real, was_held = Real.run, []

    def run_without_names(real, words, suffix="", stdin=""):
        if '"-L"' in stdin:
            was_held.append(StateDirectory(host.state_dir).is_held("commit"))
        return run_real(real, words, suffix, stdin.replace('"-L"', '"-nL"'))

    monkeypatch.setattr(Real, "run", run_without_names)
    assert "10.0.0.3" in drop_in(line)
    assert was_held == [False]


def test_a_save_that_fails_still_prints_every_rule(host, drop_in, indexed, monkeypatch):
    indexed()
    monkeypatch.setattr(view.View, "carry_over_to", lambda *_: 1 / 0)
    result = drop_in.in_process([], "-save")
    assert (result.status, result.output.count("-j ACCEPT")) == (4, 64)
    assert "as the kernel holds them" in result.complaint


def test_an_untouched_firewall_gets_no_state_directory(host, drop_in):
    host.load(*(f"INPUT {spec}" for spec in LIST[:3]))
    for line in ("-D INPUT 1", f"-D INPUT {LIST[1]}", "-S", "-Z INPUT", "-F", "-X"):
        drop_in(line)
    assert flat(drop_in) == []
    assert not os.path.exists(host.state_dir)
