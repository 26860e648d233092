"""The real firewalld, which counts its way to the place of a direct rule."""

import pytest

from tests.helpers import LONG, wait_until
from tests.kernel.programs.senders import SENDERS, gets_in

BUS = """<busconfig><type>system</type><listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>
<policy context="default"><allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
</policy></busconfig>"""
CASES = [("nft", "nftables", "INPUT"), ("legacy", "iptables", "mine")]
CASES += [("legacy", "nftables", "mine"), ("nft", "iptables", "mine")] * LONG


@pytest.mark.parametrize(("host", "its_backend", "chain"), CASES, indirect=["host"])
def test_a_direct_rule_lands_where_its_priority_says(host, machine, its_backend, chain):
    rules = [(chain, 0, f"-s {sender} -p tcp -j DROP") for sender in SENDERS] + [
        (chain, 1, "-p udp --dport 7777 -j ACCEPT")
    ]
    place, added = 'ipv="ipv4" table="filter"', chain != "INPUT"
    lines = [f'<chain {place} chain="{chain}"/>'] * added
    lines += [
        f'<rule {place} chain="{name}" priority="{priority}">{spec}</rule>'
        for name, priority, spec in [*rules, *[("INPUT", 0, f"-j {chain}")] * added]
    ]
    machine.write("/etc/firewalld/direct.xml", f"<direct>{''.join(lines)}</direct>")
    machine.edit("/etc/firewalld/firewalld.conf", "FirewallBackend=nftables", f"FirewallBackend={its_backend}")
    machine.write("/etc/bus.conf", BUS)
    machine.run("mkdir /run/dbus")
    bus = machine.start("dbus-daemon --nofork --print-address --config-file /etc/bus.conf")
    wait_until(lambda: "unix:" in bus.log())
    firewalld = machine.start("firewalld --nofork --nopid --log-target console")
    wait_until(lambda: len(host.specs(chain)) > len(SENDERS) or firewalld.poll() is not None)
    if its_backend == "iptables":  # It lets loopback in ahead of the direct rules.
        machine.run("firewall-cmd --state; iptables -D INPUT -i lo -j ACCEPT")
    before, intruder = host.specs(chain), "127.3.0.1"
    assert all(gets_in(intruder) for _ in range(200)), firewalld.log()

    (config := host.scratch / "config.yaml").write_text(f"manage: [{chain}]\n")
    assert "--dport 7777" in host.reorderd("plan", "--config", config)
    assert "belongs to firewalld" in host.reorderd("apply", "--index", chain)
    daemon = host.daemon(index=("*",))
    for _ in range(3):
        assert all(gets_in(intruder) for _ in range(200))
        daemon.poll()
    assert host.specs(chain) == before
    machine.run(f"firewall-cmd --direct --add-rule ipv4 filter {chain} 0 -s {intruder} -j DROP")
    assert not gets_in(intruder)
