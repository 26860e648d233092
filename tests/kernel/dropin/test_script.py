"""The shell script: what it hands to the real command by itself, and what it never does.

Most tests give it no Python. A command that would need Python then exits with 4.
"""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from reorderd.dropin.directory import make_drop_ins
from reorderd.dropin.switch import describe_switch, switch_report
from reorderd.kernel.commands import default_backend
from reorderd.kernel.locks import xtables_lock
from reorderd.service.memory.directory import StateDirectory
from tests.helpers import port, wait_until

LIST = [f"-s 10.0.{number // 8}.{number % 8}/32 -j ACCEPT" for number in range(64)]
OTHER = ["-s 10.1.0.1/32 -j DROP", "-s 10.1.0.2/32 -j DROP", "-s 10.1.0.3/32 -j DROP"]
ON_THE_OTHER_CHAIN = [
    "-S OTHER",
    "-nvL OTHER --line-numbers",
    "-S OTHER 2",
    f"-w 5 -C OTHER {OTHER[0]}",
    "-C OTHER -j ACCEPT",
    "-D OTHER -j ACCEPT",
    "-I OTHER 2 -p tcp --syn -j LOG",
    "--replace OTHER 1 -j ACCEPT",
    f"{OTHER[1]} --delete OTHER",
    "-D OTHER 1",
    "-D OTHER 99",
    "-Z OTHER",
    "-F OTHER",
    "-X OTHER",
    "-F OTHER",
    "-t nat -S",
    "--table=mangle -F",
    "-t mangle -X",
    "-S OTHER --bad",
]
ON_THE_CHANGED_CHAIN = [
    "-S",
    "-nL",
    "-S INPUT",
    "-S INPUT 1",
    f"-C INPUT {LIST[9]}",
    f"-D INPUT {LIST[9]}",
    "-D INPUT 1",
    "-DINPUT 1",
    "-vD INPUT 1",
    "--del INPUT 1",
    "--delete=INPUT 1",
    "-I INPUT 2 -j DROP",
    "-I INPUT 01 -j DROP",
    "-R INPUT 1 -j DROP",
    "-F",
    "-X",
    "-Z INPUT",
    "-L OTHER -Z INPUT",
    "-m comment --comment -A -R INPUT 1",
    "-m comment --comment -I -R INPUT 1",
    "-R INPUT 1 -m comment --comment -A",
    "-R INPUT 1 -m comment --comment -tnat",
    "-R INPUT 1 -m comment --comment --table=nat",
    "-m comment --comment -t -R INPUT 1",
    "-m comment --comment -w -R INPUT 1",
    "--tab filter -D INPUT 1",
]
BANS = [
    "-A INPUT -s 10.9.0.1 -j DROP",
    "-w -I INPUT -s 10.9.0.2 -j DROP",
    "-I INPUT 1 -s 10.9.0.3 -m comment --comment -D -j DROP",
    "-s 10.9.0.4 -p tcp --syn -A INPUT -j DROP",
    "-t filter --insert INPUT ! -i lo -s 10.9.0.5 -j DROP",
    "-AINPUT -s 10.9.0.6 -j DROP",
]


class Script:
    def __init__(self, host):
        self.host, self.directory, self.config = host, host.scratch / "bin", host.scratch / "reorderd.yaml"
        self.config.write_text(f"backend: {host.name}\nstate_dir: {host.state_dir}\n")
        self.environment = os.environ | {"REORDERD_CONFIG": str(self.config)}
        make_drop_ins(self.directory, python="/no/python")

    def __call__(self, line, suffix="", given="", prefix=()):
        return self._run([*prefix, self.directory / f"iptables{suffix}", *line.split()], given)

    def real(self, line, suffix="", given=""):
        return self._run([f"xtables-{self.host.name}-multi", f"iptables{suffix}", *line.split()], given)

    def _run(self, command, given):
        done = subprocess.run(command, input=given, capture_output=True, text=True, env=self.environment, timeout=60)
        lines = [line.partition(" on ")[0] if line.startswith("#") else line for line in done.stdout.splitlines(True)]
        return done.returncode, "".join(lines), done.stderr


@pytest.fixture
def script(host):
    host.load(*(f"INPUT {spec}" for spec in LIST), *(f"OTHER {spec}" for spec in OTHER), chains=["OTHER"])
    return Script(host)


@pytest.fixture
def indexed(script, cli):
    cli("apply", "--config", script.config, "--index", "INPUT")
    return script


def reorder(host, script, cli):
    """Leaves INPUT in another order, with no guard to show it."""
    busy = [(10**6 * (number == 7019), f"INPUT {port(number)}") for number in range(7000, 7020)]
    host.load(*busy, chains=["OTHER"])
    cli("apply", "--config", script.config)
    assert "7019" in host.specs()[0]


def switch_on(host):
    """Returns a directory that is like /usr/sbin with the switch on."""
    make_drop_ins(system := host.scratch / "system", python="/no/python", backend=host.name)
    for path in list(system.iterdir()):
        (system / path.name.replace(f"-reorderd-{host.name}", "")).symlink_to(path)
    return system


def batch(*lines, table="filter"):
    return "".join(f"{line}\n" for line in (f"*{table}", *lines, "COMMIT"))


def test_another_chain_gets_the_real_command_while_the_lock_is_held(host, indexed):
    before = host.save()
    expected = [indexed.real(line) for line in ON_THE_OTHER_CHAIN]
    host.restore(before)
    with StateDirectory(host.state_dir).commit_lock():
        assert [indexed(line) for line in ON_THE_OTHER_CHAIN] == expected


def test_an_unchanged_firewall_gets_the_real_command_and_no_file_is_made(host, script):
    cases = [("-S",), ("-nvL",), ("-c", "-save"), ("-t filter", "-save"), ("--bad", "-save"), ("-X OTHER",)]
    cases += [("-n", "-restore", batch("-D INPUT 99")), ("-n --bad", "-restore"), ("-n /missing", "-restore")]
    assert [script(*case) for case in cases] == [script.real(*case) for case in cases]
    assert script(f"-f {host.scratch}/saved", "-save") == script("-E OTHER NEW") == script("-F") == (0, "", "")
    assert LIST[-1] in (host.scratch / "saved").read_text()
    assert not host.state_dir.exists()


@pytest.mark.parametrize("change", ["index", "index from a file", "order", "order by an earlier release"])
def test_a_changed_chain_never_gets_the_real_command(host, script, cli, change):
    if change.startswith("index"):
        cli("apply", "--config", script.config, "--index", "INPUT")
    else:
        reorder(host, script, cli)
    if change == "index from a file":
        shutil.rmtree(host.state_dir)
    if change == "order by an earlier release":
        (host.state_dir / "changed/ipv4.filter.INPUT").unlink()
        os.utime(host.state_dir / "state.json", (1, 1))
    before = host.specs()
    for line in ON_THE_CHANGED_CHAIN:
        assert (line, *script(line)[:2]) == (line, 4, "")
    quoted = ['-D "INPUT" 1', '-I INPUT "2" -j DROP', '-m comment --comment "x -A y" -R INPUT 1', '"-F"']
    for line in ("-F", "[0:0] -D INPUT 1", "\t-F INPUT", *quoted):
        assert (line, script("-n", "-restore", batch("-A OTHER", line))[0]) == (line, 4)
    for flags in ("-cn", "--no", "-w 5 --noflush", "-w -W -n", "-T filter -n /dev/stdin"):
        assert (flags, script(flags, "-restore", batch("-D INPUT 1"))[0]) == (flags, 4)
    assert (host.specs(), host.specs("OTHER").count("")) == (before, 0)


@pytest.mark.parametrize("config", ["backend: [", "{backend: B}", 'backend: "B"\nintervall: 3', None])
def test_a_ban_needs_nothing_of_ours(host, indexed, config):
    (host.state_dir / "state.json").write_text("{")
    if config:
        indexed.config.write_text(config.replace("B", host.name))
    else:
        indexed.config.unlink()
    # Where the config does not tell the back end, the ban goes to the one that PATH leads to.
    for suffix in ("", "-restore"):
        (host.scratch / f"iptables{suffix}").symlink_to(shutil.which(f"xtables-{host.name}-multi"))
    indexed.environment["PATH"] = f"{host.scratch}:{os.environ['PATH']}"
    lines = [":INPUT ACCEPT [0:0]", BANS[0], '-I INPUT -s 10.9.0.7 -m comment --comment "a b"']
    with StateDirectory(host.state_dir).commit_lock():
        assert [indexed(line) for line in BANS] == [(0, "", "")] * len(BANS)
        assert indexed("-n", "-restore", batch(*lines))[0] == 0
    assert host.save().count("10.9.0.") == len(BANS) + 2


def test_loads_that_concern_no_changed_chain_get_the_real_command(host, indexed):
    (host.scratch / "batch").write_text(batch(":OTHER - [0:0]", "-A OTHER -j LOG") + batch("-F", table="mangle"))
    assert indexed(f"{host.scratch}/batch --noflush", "-restore") == (0, "", "")
    assert host.specs("OTHER") == ["-j LOG"]
    assert indexed("-c", "-restore", batch("-A INPUT -j DROP")) == (0, "", "")
    assert "RD-" not in host.save()


def test_declaring_an_indexed_chain_of_the_users_needs_python(host, script, cli):
    host.load(*(f"LIST {spec}" for spec in LIST), chains=["LIST"])
    cli("apply", "--config", script.config, "--index", "LIST")
    for line in (":LIST - [0:0]", ":LIST\t-", ": LIST -"):
        assert script("-n", "-restore", batch(line))[0] == 4


def test_a_read_only_state_directory_still_gives_the_flat_chain(host, indexed):
    """As at early boot."""
    make_drop_ins(indexed.directory)
    read_only = [
        "unshare",
        "--mount",
        "sh",
        "-ec",
        f'mount -o bind,ro {host.state_dir} {host.state_dir}; exec "$@"',
        "-",
    ]
    assert indexed(f"-D INPUT {LIST[0]}", prefix=read_only)[0] == 0
    assert indexed("-S INPUT", prefix=read_only)[1].splitlines()[1:] == [f"-A INPUT {spec}" for spec in LIST[1:]]
    assert indexed("-F INPUT", prefix=read_only)[0] == 0
    assert "RD-" not in host.save()


@pytest.mark.parametrize("fault", ["no Python", "no package", "exit 1", "kill -9 $$"])
def test_a_broken_python_gives_4_and_a_save_still_prints_every_rule(host, indexed, fault):
    if fault == "no package":
        make_drop_ins(indexed.directory, home=host.scratch)
    elif fault != "no Python":
        (python := host.scratch / "python").write_text(f"#!/bin/sh\n{fault}\n")
        python.chmod(0o755)
        make_drop_ins(indexed.directory, python=str(python))
    status, _, complaint = indexed(f"-D INPUT {LIST[9]}")
    assert (status, "Traceback" in complaint, "reorderd: " in complaint) == (4, False, True)
    assert indexed("", "-save")[:2] == (4, indexed.real("", "-save")[1])


def test_on_legacy_it_waits_for_the_xtables_lock_as_long_as_the_caller_says(legacy):
    script = Script(legacy)
    with xtables_lock(5):
        assert [script(f"-w 1 {words}")[0] for words in ("-A INPUT", "-D INPUT 1")] == [4, 4]
        ban = legacy.background(
            [script.directory / "iptables", "-A", "INPUT", "-j", "DROP"], "ban", **script.environment
        )
        with pytest.raises(subprocess.TimeoutExpired):
            ban.wait(0.3)
    assert (ban.wait(60), legacy.specs()) == (0, ["-j DROP"])


def test_iptables_own_status_1_comes_through_python(indexed):
    make_drop_ins(indexed.directory)
    assert indexed("-D INPUT -s 10.7.7.7 -j DROP")[0] == 1


def test_marks_from_another_namespace_do_not_count(indexed):
    status, output, _ = indexed("-S INPUT", prefix=["unshare", "--net"])
    assert (status, output) == (0, "-P INPUT ACCEPT\n")


def test_the_default_state_directory_is_found_and_may_be_missing_or_hidden(host, script):
    """Process 1 of this story is in the test's namespace, as on a host."""
    system = switch_on(host)
    del script.environment["REORDERD_CONFIG"]
    reorderd = " ".join(host.command("apply", "--backend", host.name, "--index", "INPUT"))
    story = f"""
        mount -t tmpfs -o ro none /var/lib; mount -t tmpfs -o ro none /run
        ours() {{ {system}/iptables "$@" >/dev/null 2>&1; printf '%s ' $?; }}
        ours -D OTHER 1; ours -S
        mount -t tmpfs none /var/lib; mount -t tmpfs none /run
        {reorderd} >/dev/null; iptables-{host.name} -F INPUT
        ours -S INPUT; ours -D OTHER 1
        mv {host.state_dir} /var/lib/reorderd; ours -S INPUT
        rm -r /run/reorderd; ours -S INPUT; ours -D OTHER 1
    """
    command = ["unshare", "--mount", "--pid", "--fork", "--mount-proc", "sh", "-c", story]
    assert script._run(command, "") == (0, "0 0 4 0 4 4 0 ", "")


@pytest.mark.parametrize("marks", ["none", "of an earlier namespace"])
def test_a_first_commit_waits_for_a_command_that_has_already_looked(host, script, marks):
    """The real command is held up after the script has found no mark. Its number must still mean the flat chain."""
    applying = ["apply", "--config", script.config, "--index", "INPUT"]
    if marks != "none":
        (host.scratch / "rules").write_text(host.save())
        load = f'{host.tool("-restore")} {host.scratch}/rules; exec "$@"'
        host.reorderd(*applying, prefix=["unshare", "--net", "sh", "-ec", load, "-"])
    gate, slow = host.scratch / "gate", host.scratch / f"iptables-{host.name}"
    os.mkfifo(gate)
    real = shutil.which(slow.name)
    slow.write_text(f'#!/bin/sh\n[ "$1" != -D ] || read -r _ <{gate}\nexec {real} "$@"\n')
    slow.chmod(0o755)
    path = {"PATH": f"{host.scratch}:{os.environ['PATH']}", "REORDERD_CONFIG": str(script.config)}
    deleting = host.background([script.directory / "iptables", "-D", "INPUT", "2"], "deleting", **path)
    wait_until(lambda: str(slow) in Path(f"/proc/{deleting.pid}/cmdline").read_text())
    script.config.write_text(script.config.read_text() + "lock_timeout: 0.2\n")
    assert f"process {deleting.pid}" in host.reorderd(*applying, status=4)
    gate.write_text("\n")
    assert deleting.wait(60) == 0
    assert host.specs() == [LIST[0], *LIST[2:]]
    host.reorderd(*applying)


def test_ending_the_script_ends_its_python(host, indexed):
    make_drop_ins(indexed.directory)
    with StateDirectory(host.state_dir).commit_lock():
        command = [indexed.directory / "iptables", "-D", "INPUT", "2"]
        waiting = host.background(command, "waiting", REORDERD_CONFIG=str(indexed.config))
        children = Path(f"/proc/{waiting.pid}/task/{waiting.pid}/children")
        status = Path(f"/proc/{waiting.pid}/status")
        wait_until(lambda: int(status.read_text().split("SigCgt:")[1].split()[0], 16) >> signal.SIGTERM - 1 & 1)
        python = Path("/proc", children.read_text().strip(), "cmdline")
        waiting.terminate()
        assert waiting.wait(60) == 128 + signal.SIGTERM
        wait_until(lambda: not python.exists() or not python.read_bytes())


def test_a_drop_in_as_the_systems_iptables_misleads_nobody(host, indexed, monkeypatch):
    assert describe_switch(switch_report(str(indexed.directory))).startswith("off")
    system = switch_on(host)
    assert switch_report(str(system)) == {"on": True, "iptables": host.name, "ip6tables": host.name}
    monkeypatch.setenv("PATH", f"{system}:/usr/bin")
    assert default_backend(10) == host.name
    make_drop_ins(indexed.directory)
    indexed.config.write_text(f"state_dir: {host.state_dir}\n")
    indexed.environment["PATH"] = f"{indexed.directory}:{system}"
    assert indexed(f"-D INPUT {LIST[9]}") == (0, "", "")
    assert indexed("-S INPUT")[1].count("\n-A") == len(LIST) - 1
    (system / "ip6tables").unlink()
    assert describe_switch(switch_report(str(system))).startswith("half on; the system's ip6tables")
