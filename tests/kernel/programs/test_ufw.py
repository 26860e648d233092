"""The real ufw, with its list indexed before each command."""

import json
import re

import pytest

from reorderd.kernel import manager_detection
from tests.helpers import LONG, peer, wait_until
from tests.kernel.programs.machine import quickly_on
from tests.kernel.programs.senders import SENDERS, let_in

LIST = "ufw-user-input"
A, B, C, D = SENDERS[:4]
NEW, OTHER = "127.2.16.200", "127.2.16.201"
# Each command, and the senders that it lets in and shuts out.
COMMANDS = [
    (f"deny from {NEW}", [], [NEW]),
    ("--force delete 1", [A], []),
    (f"delete deny from {B}", [B], []),
    (f"insert 1 allow log from {C} to any port 7777", [C], []),
    (f"prepend reject from {OTHER}", [], [OTHER]),
    (f"allow from {D}", [D], []),
    (f"delete allow log from {C} to any port 7777", [], [C]),
    ("limit from 127.2.32.200 to any port 22 proto tcp", [], []),
    ("reject log from 127.2.32.201", [], []),
    ("route deny from 192.0.2.1", [], []),
    ("deny out to 2001:db8::1", [], []),
    ("allow SSH", [], []),
    ("app update SSH", [], []),
    ("logging off", [], []),
    ("logging high", [], []),
    ("default allow routed", [], []),
    ("reload", [], []),
]


def is_indexed(host):
    return len(host.specs(LIST)) < 30 and "RD-" in "".join(host.specs(LIST))


@quickly_on("nft")
def test_every_command_does_what_it_says(host, machine):
    machine.set_up_ufw(SENDERS)
    machine.edit("/etc/default/ufw", 'DEFAULT_INPUT_POLICY="DROP"', 'DEFAULT_INPUT_POLICY="ACCEPT"')
    machine.run("ufw --force enable")
    # ufw's stock rules hold a limit that would space legacy commits 1,000 s apart.
    daemon, everybody = host.daemon(index=("ufw*-user-*",), allow_state_reset=True), [*SENDERS, NEW, OTHER]
    expected = {NEW, OTHER}
    for command, opened, closed in COMMANDS if LONG else COMMANDS[:4]:
        wait_until(lambda: is_indexed(host), daemon.poll)
        machine.run(f"ufw {command}")
        expected = expected.union(opened).difference(closed)
        assert let_in(everybody) == expected, command
    wait_until(lambda: is_indexed(host), daemon.poll)
    assert SENDERS[9] in machine.run("ufw status numbered")
    assert "RD-" in machine.run("ufw show raw")
    # The guard chains outlast this, and hold the jumps into chains that ufw wants to delete.
    assert "inactive" in machine.run("ufw disable; ufw status")
    assert let_in(everybody) == set(everybody)
    assert "Status: active" in machine.run("ufw --force enable; ufw status")
    assert let_in(everybody) == expected
    in_its_order = host.specs(LIST)
    wait_until(lambda: is_indexed(host), daemon.poll)
    assert let_in(everybody) == expected

    # Its own file, indexed, loads the way that ufw loads it.
    assert "\n-I " in (machine.root / "etc/ufw/user.rules").read_text()
    host.reorderd("plan", machine.root / "etc/ufw/user.rules", "--index", LIST, "--output", host.scratch / "indexed")
    host.reorderd("restore", "--allow-state-reset")
    assert host.specs(LIST) == in_its_order
    machine.run("iptables-restore -n indexed")
    assert is_indexed(host)
    assert let_in(everybody) == expected

    machine.run("ufw --force reset")
    assert let_in(everybody) == set(everybody)
    host.reorderd("restore", "--allow-state-reset")
    assert "RD-" not in host.save()
    machine.run("ufw --force enable")
    assert host.specs(LIST) == []


@pytest.mark.parametrize(("version", "indexed"), [("0.36", False), ("0.36.1", True), ("unknown", False)])
def test_an_older_ufw_gets_no_index(cli, nft, monkeypatch, tmp_path, version, indexed):
    script = peer("usr/sbin/ufw").read_text()
    (tmp_path / "ufw").write_text(re.sub(r'(?m)^version = ".*"', f'version = "{version}"', script))
    monkeypatch.setattr(manager_detection, "UFW_PLACES", [str(tmp_path)])
    nft.load(f"INPUT -j {LIST}", *(f"{LIST} -s {sender} -j DROP" for sender in SENDERS), chains=[LIST])
    for command in (["plan", "-"], ["apply", "--state-dir", nft.state_dir]):
        plan = json.loads(cli(*command, "--index", LIST, "--json", stdin=nft.save()).stdout)
        assert bool(plan["indexes"]) == indexed
        assert indexed or "0.36.1" in plan["not_indexed"][0]["reason"]


@quickly_on("legacy")
def test_a_reload_succeeds_beside_an_index_of_a_chain_that_jumps_to_its_helper_chains(host, machine):
    machine.set_up_ufw([])
    targets = ["ufw-skip-to-policy-input"] * 8 + ["DROP"] * (len(SENDERS) - 8)
    rules = (f"-A ufw-before-input -s {sender} -j {target}\n" for sender, target in zip(SENDERS, targets, strict=True))
    machine.edit("/etc/ufw/before.rules", "# End required lines\n", "".join(rules))
    machine.run("ufw allow 7777/udp; ufw --force enable")
    host.reorderd("apply", "--index", "ufw-before-input", "--allow-state-reset")
    assert "RD-" in host.save()
    machine.run("ufw reload")
    assert let_in([*SENDERS, NEW]) == {NEW}
    assert ":INPUT DROP" in host.save()
