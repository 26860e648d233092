"""Real programs on an indexed chain, set up by the manual's own lines."""

import json
import os
import re
import shutil
import socket
import sys
from pathlib import Path

import pytest

from tests.helpers import LONG, ROOT, cannot_run, peer, wait_until
from tests.kernel.host import run

HOSTS = [f"198.51.100.{number}" for number in range(1, 61)]


def on_both_or(backend):
    """These programs are slow to start, so the quick run gives each one back end."""
    return pytest.mark.parametrize("host", ["legacy", "nft"] if LONG else [backend], indirect=True)


def from_the_manual(name, drop_in):
    """The block that starts with this file's name."""
    (lines,) = re.findall(rf"(?s)```\w+\n# \S*{re.escape(name)}\n(.*?)```", (ROOT / "docs/drop-in.md").read_text())
    return lines.replace("/usr/lib/reorderd/bin", str(drop_in.directory))


def is_hidden(host, text, chain="INPUT"):
    return text in host.save() and not any(text in spec for spec in host.specs(chain))


def gets_through(host, source, port=7018):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sink = host.sink(port)
        sender.bind((source, 0))
        sender.sendto(b"x", sink.getsockname())
    try:
        return bool(sink.recv(1))
    except BlockingIOError:
        return False


@on_both_or("nft")
def test_fail2ban_bans_unbans_reloads_and_stops(host, drop_in):
    scratch, config = host.scratch, host.scratch / "fail2ban"
    shutil.copytree(peer("etc/fail2ban"), config, ignore=shutil.ignore_patterns("jail.d"))
    (config / "action.d/iptables.local").write_text(from_the_manual("action.d/iptables.local", drop_in))
    drop_in.configure(from_the_manual("reorderd.yaml", drop_in))
    (scratch / "auth.log").touch()
    (config / "fail2ban.local").write_text(
        f"[Definition]\nsocket={scratch}/s\npidfile={scratch}/pid\ndbfile={scratch}/db\n"
        "logtarget=STDOUT\nallowipv6=yes\n"
    )
    jail = f"[sshd]\nenabled=true\nbackend=polling\nusedns=no\nignoreself=false\nlogpath={scratch}/auth.log\n"
    (config / "jail.local").write_text(f"{jail}protocol=udp\nport=7018\n")
    python = [
        "env",
        f"PYTHONPATH={peer('usr/lib/python3/dist-packages')}",
        f"REORDERD_CONFIG={drop_in.config}",
        "/usr/bin/python3",
    ]

    def client(*arguments):
        return run(*python, peer("usr/bin/fail2ban-client"), "-c", config, *arguments)

    def banned():
        return re.findall(r"-s (\S+)/32", drop_in("-S"))

    server = host.background([*python, peer("usr/bin/fail2ban-server"), "-c", config, "-f", "start"], "fail2ban")
    wait_until(lambda: "Jail 'sshd' started" in server.log() or server.poll() is not None)
    addresses = [f"127.0.{number // 8}.{2 + number % 8}" for number in range(60)]
    client("set", "sshd", "banip", *addresses, "2001:db8::1")
    daemon = host.start("--config", drop_in.config)
    wait_until(lambda: is_hidden(host, "127.0.1.3/", "f2b-sshd"))
    assert not gets_through(host, "127.0.1.3")
    assert "2001:db8::1/128" in run(f"ip6tables-{host.name}-save")

    before = banned()
    client("set", "sshd", "unbanip", "127.0.1.3", "2001:db8::1")
    client("set", "sshd", "banip", "127.0.2.99")
    assert gets_through(host, "127.0.1.3")
    assert not gets_through(host, "127.0.2.99")
    assert banned() == ["127.0.2.99", *(address for address in before if address != "127.0.1.3")]
    assert ":RD-" in host.save()

    bans = sorted(banned())
    client("reload")
    assert sorted(banned()) == bans
    (config / "jail.local").write_text(f"{jail}protocol=udp\nport=7019\n")
    client("reload", "--restart", "sshd")
    wait_until(lambda: sorted(banned()) == bans and is_hidden(host, "127.0.4.4/", "f2b-sshd"))
    assert (gets_through(host, "127.0.4.4"), gets_through(host, "127.0.4.4", 7019)) == (True, False)

    client("stop")
    server.wait(60)
    assert not re.search("f2b|RD-", host.save())
    assert "ERROR" not in server.log()
    assert daemon.poll() is None


@on_both_or("legacy")
def test_ansible_finds_and_revokes_hidden_rules(host, drop_in):
    playbook = shutil.which("ansible-playbook", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if not playbook:
        cannot_run("ansible-playbook is not installed")
    host.load(*(f"INPUT -s {address} -j DROP" for address in HOSTS))
    host.reorderd("apply", "--index", "INPUT")
    assert is_hidden(host, "198.51.100.7/") and is_hidden(host, "198.51.100.8/")
    play = from_the_manual("playbook.yml", drop_in)
    revoke = play.splitlines(keepends=True)[-1]
    keep = revoke.replace("absent", "present")
    (path := host.scratch / "playbook.yml").write_text(
        play + revoke + keep.replace(".7,", ".8,") + keep.replace(".7,", ".99,")
    )
    variables = {"ansible_become": False, "ansible_python_interpreter": sys.executable, "ansible_pipelining": True}
    environment = [f"REORDERD_CONFIG={drop_in.config}", f"HOME={host.scratch}", "LC_ALL=C.UTF-8"]
    environment.append(f"ANSIBLE_REMOTE_TMP={host.scratch}/remote")
    said = run(
        "env", *environment, playbook, "-i", "localhost,", "-c", "local", "-e", json.dumps(variables), path, stdin=""
    )
    assert re.findall(r"(?m)^(ok|changed):", said) == ["ok", "changed", "ok", "ok", "changed"]
    assert re.findall(r"-s (\S+)/32", drop_in("-S")) == [*HOSTS[:6], *HOSTS[7:], "198.51.100.99"]
    assert is_hidden(host, "198.51.100.8/")


def test_munin_reads_hidden_counters(host, drop_in):
    rules = [(number, f"INPUT -s {address}") for number, address in enumerate(HOSTS, 1)]
    host.load(*rules, *((2 * packets, rule.replace("INPUT -s", "OUTPUT -d")) for packets, rule in rules))
    host.reorderd("apply", "--index", "*PUT")
    assert is_hidden(host, "-s 198.51.100.7/")
    plugins, settings = host.scratch / "plugins", host.scratch / "plugin-conf.d"
    plugins.mkdir()
    settings.mkdir()
    (plugins / "ip_198.51.100.7").symlink_to(peer("usr/share/munin/plugins/ip_"))
    (host.scratch / "node.conf").touch()
    # Only the last lines are the test's own, since munin is not installed.
    own = f"group root\nenv.REORDERD_CONFIG {drop_in.config}\nenv.MUNIN_LIBDIR {peer('usr/share/munin')}\n"
    (settings / "reorderd").write_text(from_the_manual("plugin-conf.d/reorderd", drop_in) + own)
    command = ["perl", "-T", "-I", peer("usr/share/perl5"), peer("usr/sbin/munin-run"), "--ignore-systemd-properties"]
    command += ["--config", host.scratch / "node.conf", "--servicedir", plugins, "--sconfdir", settings]
    private = 'mount -t tmpfs tmpfs /var/lib && exec "$@"'  # munin makes its state directory there.
    assert (
        run("unshare", "--mount", "sh", "-c", private, "sh", *command, "ip_198.51.100.7")
        == "in.value 420\nout.value 840\n"
    )
