"""The recipes, as the page has them."""

import re

import pytest

from reorderd.dropin import TOOLS
from reorderd.dropin.directory import make_drop_ins
from tests.helpers import ROOT, dump, wait_until
from tests.kernel.programs.machine import quickly_on
from tests.kernel.programs.senders import SENDERS, gets_in, let_in

pytestmark = quickly_on("nft")
BANS = [f"-s {sender}/32 -j DROP" for sender in SENDERS]


def blocks(heading):
    (section,) = re.findall(rf"(?ms)^## {heading}\n(.*?)(?=^## |\Z)", (ROOT / "docs/recipes.md").read_text())
    return re.findall(r"(?ms)^```(\w+)\n(.*?)^```", section)


def follow(machine, heading):
    """Writes the files that the section shows, and runs its commands."""
    output = ""
    for kind, text in blocks(heading):
        if kind == "sh":
            output += machine.run(text)
        else:
            machine.write(text.split()[1], text)
    return output


@pytest.fixture
def serviced(machine):
    """With the daemon as the package starts it, but quicker."""
    machine.script("systemctl", 'test "$*" = "reload reorderd"; kill -HUP "$(cat /run/daemon.pid)"')
    daemon = machine.start("reorderd run --interval 0.05 --min-commit-interval 0 --allow-state-reset")
    machine.run(f"echo {daemon.pid} > /run/daemon.pid")
    wait_until(lambda: "polling every" in daemon.log())
    return machine


@pytest.fixture
def switched(host, machine):
    """As if with the package's alternatives. tests/container has the real ones."""
    make_drop_ins(machine.root / "usr/sbin", backend=host.name)
    for tool in TOOLS:
        machine.script(tool, f'exec /etc/alternatives/{tool} "$@"')
    links = 'for end in "" -save -restore; do ln -sf "$3$end" "/etc/alternatives/$2$end"; done'
    machine.script("update-alternatives", f'test "$1" = --set && {links}')
    ((_, commands),) = blocks("First, the switch")
    machine.run(commands.replace("nft", host.name))


def wait_for_index(host, chain):
    wait_until(lambda: "RD-" in "".join(host.specs(chain)))


def load(host, chain, specs=BANS):
    host.load(f"INPUT -j {chain}", *(f"{chain} {spec}" for spec in specs), chains=[chain])


def test_cron(host, serviced):
    load(host, "BLOCKLIST")
    follow(serviced, "A block list loaded by cron")
    wait_for_index(host, "BLOCKLIST")
    serviced.run("; ".join(["iptables -F BLOCKLIST", *(f"iptables -A BLOCKLIST {spec}" for spec in BANS[1:])]))
    wait_for_index(host, "BLOCKLIST")
    assert let_in() == {SENDERS[0]}


def test_ufw(host, serviced):
    serviced.set_up_ufw(SENDERS)
    serviced.run("ufw --force enable")
    follow(serviced, "ufw")
    wait_for_index(host, "ufw-user-input")
    assert "-s 198.51.100.7/32 -j DROP" in host.save()


def test_router(host, switched, serviced):
    """tests/container runs this with the plugin, and with the switch off too."""
    host.load(*(f"INPUT {spec}" for spec in BANS))
    serviced.run("mkdir -p /etc/iptables")
    follow(serviced, "A router with netfilter-persistent")
    wait_for_index(host, "INPUT")
    assert re.findall(r"-A INPUT (.*)", serviced.run("netfilter-persistent save; cat /etc/iptables/rules.v4")) == BANS


def test_fail2ban(host, switched, serviced):
    """tests/container runs the real fail2ban with these settings."""
    load(host, "f2b-sshd", [*BANS, "-j RETURN"])
    assert re.findall(r"127\.2\.\S+", follow(serviced, "fail2ban")) == SENDERS
    wait_for_index(host, "f2b-sshd")


def test_accounting(host, switched, machine):
    load(host, "ACCOUNTING", [f"-{side} {sender}" for sender in SENDERS for side in "sd"])
    assert all(gets_in(SENDERS[9]) for _ in range(3))
    assert re.findall(r"(127\S+)/32 -c ([1-9]\d*) ", follow(machine, "Per-host accounting")) == [(SENDERS[9], "3")]
    assert len(host.specs("ACCOUNTING")) < 20
    assert not re.search(r"(?m)^\[[1-9].* 127\.2\S+/32 *$", host.save())


def test_saved_file(host, machine):
    (host.scratch / "rules.v4").write_text(re.sub(r"(?m)^\[0:0\] ", "", dump(*(f"INPUT {spec}" for spec in BANS))))
    follow(machine, "A saved file, without a daemon")
    assert 0 < len(host.specs()) < 20
    assert let_in([*SENDERS, "127.2.0.250"]) == {"127.2.0.250"}
