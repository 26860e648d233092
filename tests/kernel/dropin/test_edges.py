"""What random commands seldom or never meet."""

import contextlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from reorderd.dropin.real import Real
from reorderd.kernel.commands import default_backend
from reorderd.service.memory.directory import StateDirectory
from tests.helpers import ROOT, port, wait_until
from tests.kernel.dropin.running import LIST, flat, result_of


@pytest.mark.parametrize("listing", ["-nvxL INPUT", "-v -S INPUT"])
def test_a_listing_that_zeroes_covers_every_hidden_counter(host, drop_in, cli, listing):
    host.load(*((number, f"INPUT -s 127.2.0.{number}") for number in range(1, 65)))
    expected = host.iptables(listing)
    cli("apply", "--config", drop_in.config, "--index", "INPUT")
    if listing.startswith("-n") and "v1.8.11" in host.iptables("--version"):  # It refuses -n beside -Z.
        assert "Illegal option `--numeric'" in drop_in(f"{listing} -Z", 2)
        assert drop_in(listing) == expected
        return
    assert drop_in(f"{listing} -Z") == f"{expected}Zeroing chain `INPUT'\n"
    assert ":RD-" in host.save()
    assert {line.split()[0] for line in host.save().splitlines() if " -A " in line} == {"[0:0]"}


def test_of_two_copies_the_first_goes_although_only_the_second_is_in_sight(host, drop_in, indexed):
    indexed()
    for line in ("-A INPUT -s 10.0.1.1 -j DROP", "-A INPUT -s 10.0.1.1 -j ACCEPT", "-D INPUT -s 10.0.1.1 -j ACCEPT"):
        drop_in(line)
    assert flat(drop_in) == [*LIST[:9], *LIST[10:], "-s 10.0.1.1/32 -j DROP", LIST[9]]
    assert ":RD-" in host.save()


def test_a_rule_that_is_deleted_and_appended_comes_last(host, drop_in, cli):
    host.load((1, f"INPUT {port(1)}"), (900, f"INPUT {port(2)}"))
    cli("apply", "--config", drop_in.config)
    drop_in(f"-D INPUT {port(1)}")
    drop_in(f"-A INPUT {port(1)}")
    assert flat(drop_in) == [port(2), port(1)]


def test_a_copy_of_the_busiest_rule_that_is_prepended_comes_first(host, drop_in, cli):
    host.load((1, f"INPUT {port(1)}"), (900, f"INPUT {port(2)}"))
    cli("apply", "--config", drop_in.config)
    drop_in(f"-I INPUT {port(2)}")
    assert flat(drop_in) == [port(2), port(1), port(2)]
    cli("restore", "--config", drop_in.config)
    assert host.specs() == [port(2), port(1), port(2)]


def test_numbers_are_the_administrators_after_a_plain_delete_and_during_a_pause(host, drop_in, cli):
    host.load(*((number**3, f"INPUT {port(number)}") for number in range(1, 7)))
    cli("apply", "--config", drop_in.config)
    host.iptables(f"-D INPUT {port(3)}")
    cli("pause", "--config", drop_in.config)
    drop_in("-D INPUT 3")
    assert host.specs() == [port(number) for number in (1, 2, 5, 6)]


def test_what_is_appended_acts_after_the_last_rule_was_deleted(host, drop_in, indexed):
    indexed([spec.replace("ACCEPT", "RETURN") for spec in LIST] + ["-j RETURN"])
    assert "-j RETURN" not in host.specs()
    drop_in("-D INPUT -j RETURN")
    drop_in("-A INPUT -p udp -j DROP")
    assert host.send(7000, 3) == 0


def test_a_quota_is_spared_only_where_the_real_command_would_spare_it(host, drop_in, indexed):
    indexed()
    quota = "-s 10.0.0.1/32 -m quota --quota 1000 -j ACCEPT"
    holder = next(line.split()[2] for line in host.save().splitlines() if "10.0.0.1/32" in line)
    host.iptables(f"-A {holder} {quota}")
    before = host.iptables("-S")
    if host.name == "legacy":
        drop_in("-I INPUT 5 -j DROP")
        assert host.specs()[4] == "-j DROP"
        return
    assert "quota" in drop_in("-I INPUT 5 -j DROP", 4)
    assert host.iptables("-S") == before
    drop_in(f"-D INPUT {quota}")
    drop_in("-I INPUT 5 -j DROP")
    assert host.specs() == [*LIST[:4], "-j DROP", *LIST[4:]]


def test_an_altered_index_is_shown_as_it_is_and_not_edited_by_number(host, drop_in, indexed):
    indexed()
    holder = next(line.split()[2] for line in host.save().splitlines() if "10.0.0.1/32" in line)
    host.iptables(f"-A {holder} -s 192.0.2.1 -j DROP")
    assert f"-A {holder} -s 192.0.2.1/32 -j DROP" in drop_in("-S")
    drop_in("-C INPUT -s 192.0.2.1 -j DROP", 1)  # No packet from there gets to it.
    assert "was altered" in drop_in("-D INPUT 2", 4)
    drop_in(f"-D INPUT {LIST[1]}")
    assert "10.0.0.1/32" not in host.save()


def test_wrong_commands_and_reads_leave_the_index(host, drop_in, indexed):
    indexed()
    before = host.iptables("-S")
    for line, status in {
        "-I INPUT 5 --bogus": 2,
        "-D INPUT 65": 1,
        "-D INPUT -s 10.0.0.1,10.9.9.9 -j ACCEPT": 1,
    }.items():
        drop_in(line, status)
    assert host.iptables("-S") == before


def test_a_chain_whose_rules_were_all_deleted_is_empty(host, drop_in, cli):
    host.load(*(f"LIST {spec}" for spec in LIST[:40]), chains=["LIST"])
    cli("apply", "--config", drop_in.config, "--index", "LIST")
    drop_in(["-D", "LIST", "-s", ",".join(spec.split()[1] for spec in LIST[:40]), "-j", "ACCEPT"])
    assert ":RD-" in host.save()
    assert drop_in("-S LIST") == "-N LIST\n"
    drop_in("-X LIST")
    assert ":RD-" not in host.save()


def test_guard_chains_that_a_plain_flush_left_hold_on_to_nothing(host, drop_in, indexed):
    indexed([spec.replace("ACCEPT", "SUB") for spec in LIST], chains=["SUB"])
    host.iptables("-F INPUT")
    assert "(0 references)" in drop_in("-nL SUB")
    assert "RD-" not in drop_in("-S")
    drop_in("-X SUB")


def test_a_line_break_in_a_comment_stays_in_its_rule(host, drop_in, indexed):
    indexed(more=["ODD -j DROP"], chains=["ODD"])
    comment = ["-m", "comment", "--comment", 'one " \n-A INPUT -j DROP\nChain x (']
    drop_in(["-A", "ODD", *comment])
    assert drop_in("-S").endswith(host.iptables("-S ODD").removeprefix("-N ODD\n"))
    assert drop_in("-nL").endswith(host.iptables("-nL ODD"))
    drop_in("-C INPUT -j DROP", 1)


def test_names_and_short_addresses_find_hidden_rules(host, drop_in, indexed):
    specs = [f"-s 127.0.{number // 8}.{number % 8} -p tcp --dport 22 -j ACCEPT" for number in range(64)]
    specs[1] = specs[1].replace("127.0.0.1", "localhost")  # Two rules, where /etc/hosts also gives ::1 that name.
    indexed(specs)
    is_named_once = len(flat(drop_in)) == len(specs)
    for source in ("127", "0x7f.0.01.2/0x20", "127.0.3.1/255.255.255.255", "localhost"):
        assert ":RD-" in host.save()
        drop_in(f"-D INPUT -s {source} -p 6 -m tcp --destination-port ssh -j ACCEPT")
    assert len(flat(drop_in)) == 60
    assert (":RD-" in host.save()) == is_named_once  # Deleting one address twice puts the chain back.


@pytest.mark.parametrize(
    "rule", ["-s localhost -p tcp --dport 22", "-p tcp --dport ssh", "-p tcp -m multiport --dport 7,22"]
)
def test_iptables_is_asked_about_few_chains(host, drop_in, indexed, monkeypatch, rule):
    ports = [f"-p tcp --dport {number}" for number in range(1, 65)] + ["-p tcp -m multiport --dports 7,22"]
    addresses = [f"-s 127.0.0.{number} -p tcp --dport 22" for number in range(64)]
    indexed([f"{spec} -j DROP" for spec in (addresses if "-s" in rule else ports)])
    asked, run_real = [], Real.run
    monkeypatch.setattr(Real, "run", lambda real, words, *more: asked.append(words) or run_real(real, words, *more))
    drop_in(f"-C INPUT {rule} -j DROP")
    assert 1 <= sum("-C" in words for words in asked) <= 2


def has_open(pid, name):
    with contextlib.suppress(FileNotFoundError):  # A starting process closes files while they are listed.
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return any(link.readlink().name == name for each in children for link in Path(f"/proc/{each}/fd").iterdir())


def test_it_waits_for_a_commit_and_never_calls_that_no_such_rule(host, drop_in, indexed):
    indexed()
    with StateDirectory(host.state_dir).commit_lock():
        assert "commit.lock" in drop_in(f"-w 0 -D INPUT {LIST[9]}", 4)
        drop_in(f"-C INPUT {LIST[9]}")
        waiting = subprocess.Popen(["iptables", "-w", "-D", "INPUT", *LIST[9].split()], env=drop_in.environment)
        wait_until(lambda: has_open(waiting.pid, "commit.lock"))
        assert LIST[9] in host.save()
    assert waiting.wait(60) == 0
    assert LIST[9] not in host.save()


@pytest.mark.parametrize("text", ["{", json.dumps({"version": 99, "tables": {}})])
def test_without_a_readable_state_rules_are_still_revoked_but_not_numbered(host, drop_in, indexed, text):
    indexed()
    (host.state_dir / "state.json").write_text(text)
    drop_in(f"-D INPUT {LIST[9]}")
    assert "state.json" in drop_in("-D INPUT 3", 4)
    assert (host.state_dir / "state.json").read_text() == text


def test_a_saved_file_holds_the_flat_rules(host, drop_in, indexed):
    indexed()
    assert drop_in.through_the_directory(["-f", str(host.scratch / "rules")], "-save") == (0, "", "")
    host.restore((host.scratch / "rules").read_text())
    assert host.specs() == LIST


def test_drop_ins_never_call_each_other_and_reorderd_calls_none(host, drop_in, monkeypatch):
    second, real = host.scratch / "second", host.scratch / "real"
    shutil.copytree(drop_in.directory, second)
    real.mkdir()
    for name in ("iptables", "iptables-save"):
        (real / name).symlink_to(shutil.which(f"xtables-{host.name}-multi"))
    drop_in.config.write_text(f"state_dir: {host.state_dir}\n")
    environment = drop_in.environment | {"PATH": f"{drop_in.directory}:{second}:{real}"}
    for line in ("-A INPUT -j ACCEPT", "-I INPUT 2 -j DROP"):
        assert result_of(["iptables", *line.split()], environment) == (0, "", "")
    assert host.specs() == ["-j ACCEPT", "-j DROP"]
    with (second / "iptables-save").open("r+") as script:
        script.write(f"#!/bin/sh\n# reorderd drop-in\n: >{host.scratch}/called; exit\n")
    monkeypatch.setenv("PATH", f"{second}:{real}")
    assert default_backend(10) == host.name
    assert not (host.scratch / "called").exists()


def test_the_command_finds_the_back_end_that_holds_the_rules(host, drop_in, indexed):
    indexed()
    drop_in.config.write_text(f"state_dir: '{host.state_dir}'\n")
    assert drop_in.as_a_command(["-D", "INPUT", *LIST[9].split()]) == (0, "", "")
    assert LIST[9] not in host.save()


def test_a_check_imports_none_of_the_slow_modules(host, drop_in, indexed):
    indexed()
    script = "import sys; from reorderd.dropin.main import run; print(run('iptables', sys.argv[1:]), *sys.modules)"
    command = [sys.executable, "-S", "-c", script, "-C", "INPUT", *LIST[9].split()]
    lines = result_of(command, drop_in.environment | {"PYTHONPATH": str(ROOT)}).output.splitlines()
    status, *modules = lines[host.check_prints_the_rule()].split()
    assert status == "0"
    assert not {"re", "typing", "json", "pathlib"}.intersection(modules)
