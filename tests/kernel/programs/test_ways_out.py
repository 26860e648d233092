"""Programs that copy or read one chain. What goes wrong beside them, and the way out that the manual gives."""

import re

import pytest

from tests.helpers import LONG, peer, wait_until
from tests.kernel.programs.machine import Machine
from tests.kernel.programs.senders import SENDERS, gets_in

BANS = [f"-s {sender}/32 -j DROP" for sender in SENDERS]


def test_ferm_preserves_an_indexed_chain_once_it_is_restored(legacy):
    """ferm always picks the legacy commands."""
    machine = Machine(legacy)
    legacy.load("INPUT -j LIST", *(f"LIST {spec}" for spec in BANS), chains=["LIST"])
    machine.write(
        "/etc/ferm/ferm.conf", "chain LIST @preserve; chain INPUT { proto udp dport 7000 DROP; jump LIST; }\n"
    )
    machine.run("reorderd apply --index LIST")
    assert "RD-" in machine.run("ferm /etc/ferm/ferm.conf", status=1)
    assert gets_in("127.0.0.1", 7000)
    machine.run("reorderd restore; ferm /etc/ferm/ferm.conf; reorderd resume")
    assert legacy.specs("LIST") == BANS
    assert not gets_in("127.0.0.1", 7000)


@pytest.mark.parametrize(
    ("selector", "settings", "is_right"),
    [
        ("64", {"preserve_accounting": True}, False),
        ("64", {"exclude": ("INPUT",)}, True),
        ("n63", {"preserve_accounting": True}, True),
        ("n63", {"index": ("INPUT",)}, False),
    ],
)
def test_collectd_reads_the_busy_rule(legacy, selector, settings, is_right):
    """It uses libiptc, so only on legacy. It selects a rule by its number or by its comment."""
    machine = Machine(legacy)
    legacy.load(*(f"INPUT -s {sender} -m comment --comment n{at} -j ACCEPT" for at, sender in enumerate(SENDERS)))
    daemon = legacy.daemon(**settings)
    for _ in range(0 if "index" in settings else 5):
        assert all(gets_in(SENDERS[-1]) for _ in range(200))
        daemon.poll()
    assert gets_in(SENDERS[-1])
    machine.write(
        "/etc/collectd/collectd.conf",
        'Hostname "test"\nBaseDir "/run"\nInterval 0.05\nLoadPlugin iptables\nLoadPlugin csv\nLoadPlugin uptime\n'
        f'<Plugin csv>\nDataDir "stderr"\n</Plugin>\n<Plugin iptables>\nChain filter INPUT "{selector}"\n</Plugin>\n',
    )
    collectd = machine.start("collectd -f")
    wait_until(lambda: collectd.log().count("/uptime ") > 3 or collectd.poll() is not None)
    assert collectd.poll() is None, collectd.log()
    assert bool(re.search(r"ipt_packets.*:[1-9]\d*$", collectd.log(), re.MULTILINE)) == is_right


@pytest.mark.skipif(not LONG, reason="Shorewall takes seconds to compile; `make test-long` runs it")
def test_shorewall_keeps_docker_user_whether_it_is_running_or_not(host, machine):
    host.load(*(f"DOCKER-USER {spec}" for spec in BANS), chains=["DOCKER", "DOCKER-USER"])
    host.iptables("-t nat -N DOCKER")
    stock = peer("usr/share/shorewall/configfiles/shorewall.conf").read_text()
    machine.write("/etc/shorewall/shorewall.conf", stock.replace("STARTUP_ENABLED=No", "STARTUP_ENABLED=Yes"))
    machine.edit("/etc/shorewall/shorewall.conf", "DOCKER=No", "DOCKER=Yes")
    for name, text in {
        "zones": "fw firewall\nnet ipv4",
        "interfaces": "net eth0",
        "policy": "all all ACCEPT",
        "conntrack": "",
    }.items():
        machine.write(f"/etc/shorewall/{name}", f"{text}\n")
    machine.run("mkdir /run/lock /var/lib/shorewall; touch /var/log/messages")
    for command in ("start", "reload"):
        assert "Shorewall copies this chain" in machine.run("reorderd apply --index DOCKER-USER")
        machine.run(f"shorewall {command}")
        assert host.specs("DOCKER-USER") == BANS
    assert "Shorewall copies this chain" in host.reorderd("plan", "--index", "DOCKER-USER")
