"""Chains whose policy counter is missing, as an older `iptables-nft -A` leaves it, or was reset by `iptables -P`."""

import json
import os
import re
import socket
import struct
from pathlib import Path

import pytest

from tests.helpers import cannot_run, port, wait_until
from tests.kernel.host import metric, run

SPECS = [port(7000 + number, "DROP") for number in range(100)]
LAST, UNMATCHED = 7099, 9000
both_families = pytest.mark.parametrize("family", ["ipv4", "ipv6"])


def append(host, family="ipv4", specs=SPECS, chain="INPUT", table="filter"):
    host.family = family
    host.make_uncounted(chain, table)
    lines = [f"*{table}", *(f"-A {chain} {spec}" for spec in specs), "COMMIT", ""]
    run(host.tool("-restore"), "-w", "--noflush", stdin="\n".join(lines))


def send(host, matched, unmatched):
    host.send(LAST, matched)
    host.send(UNMATCHED, unmatched)


def make_router():
    """Frames enter by one end of a veth pair, and leave by it again for a neighbour that is not there."""
    forwarding = Path("/proc/sys/net/ipv4/ip_forward")
    if not os.access(forwarding, os.W_OK):
        cannot_run("the namespace's sysctls are read-only, as in most containers")
    forwarding.write_text("1")
    for command in (
        "link add router address 02:00:00:00:00:01 up type veth peer wire",
        "link set wire up",
        "address add 192.0.2.1/24 dev router",
        "neighbour add 192.0.2.3 lladdr 02:00:00:00:00:03 dev router",
    ):
        run("ip", *command.split())
    for scope in ("all", "router"):
        Path(f"/proc/sys/net/ipv4/conf/{scope}/send_redirects").write_text("0")


def forward(ports):
    header = struct.pack("!BBHIBBH4B4B", 0x45, 0, 28, 0, 64, 17, 0, 192, 0, 2, 2, 192, 0, 2, 3)
    header = header[:10] + (0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF).to_bytes(2) + header[12:]
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        for number in ports:
            frame = bytes.fromhex("020000000001 020000000002 0800") + header + struct.pack("!4H", 9, number, 8, 0)
            wire.sendto(frame, ("wire", 0))


def follow_advice(text):
    run(*re.search(r"`(ip6?tables[^`]+)`", text)[1].split())


def commits(daemon):
    return metric(daemon, "reorderd_commits_total", result="success")


def doubted(daemon, reason):
    return metric(daemon, "reorderd_unknown_policy_counters", reason=reason)


@both_families
def test_a_plan_warns_and_its_advice_gives_the_true_figure(host, family):
    def plan():
        return json.loads(host.reorderd("plan", "--json", "--backend", host.name))

    append(host, family)
    send(host, 20, 1980)
    if host.name == "legacy":
        host.iptables("-P INPUT ACCEPT")
    data = plan()
    assert "policy counter" in "".join(data["notes"])
    assert [doubt["kind"] for doubt in data["doubts"]] == ["missing" if host.name == "nft" else "zero"]
    follow_advice(data["notes"][0])
    send(host, 20, 1980)
    data = plan()
    assert (data["total"]["gain"], data["notes"]) == (pytest.approx(1.01, abs=0.001), [])


@both_families
def test_no_commit_where_most_packets_fall_through_uncounted(nft, family, caplog):
    append(nft, family)
    daemon = nft.daemon()
    for _ in range(3):
        send(nft, 30, 2970)
        daemon.poll()
    assert nft.specs() == SPECS
    assert doubted(daemon, "missing") == 1
    proposed = metric(daemon, "reorderd_rule_evaluations_per_packet", chain="INPUT", family=family, order="proposed")
    assert proposed == pytest.approx(99, abs=0.1)
    follow_advice(caplog.text)
    daemon.poll()
    assert (doubted(daemon, "missing"), nft.specs()) == (0, SPECS)
    send(nft, 0, 10)
    assert ":INPUT ACCEPT [10:" in nft.save()


@both_families
@pytest.mark.parametrize("chain", ["INPUT", "OUTPUT"])
def test_a_real_saving_is_committed_without_a_policy_counter(nft, family, chain):
    append(nft, family, [spec.replace("DROP", "ACCEPT") for spec in SPECS], chain)
    daemon = nft.daemon()
    send(nft, 500, 500)
    daemon.poll()
    assert nft.specs(chain)[0] == port(LAST)
    assert metric(daemon, "reorderd_packets_total", chain=chain) == 1000


@pytest.mark.parametrize(("matched", "committed"), [(20, 0), (1000, 1)])
def test_a_router_bounds_what_falls_through_forward(nft, matched, committed):
    make_router()
    append(nft, chain="FORWARD")
    daemon = nft.daemon()
    forward([LAST] * matched + [UNMATCHED] * (2000 - matched))
    send(nft, 0, 500)
    daemon.poll()
    assert commits(daemon) == committed
    assert metric(daemon, "reorderd_packets_total", chain="FORWARD") == pytest.approx(2000, rel=0.01)


def test_a_restart_or_a_reload_does_not_forget_the_uncounted_packets(nft):
    append(nft)
    daemon = nft.daemon()
    send(nft, 30, 2970)
    daemon.reload()
    daemon.poll()
    daemon._save_history()
    daemon.__exit__()
    daemon = nft.daemon()
    daemon.poll()
    assert nft.specs() == SPECS
    assert metric(daemon, "reorderd_rule_evaluations_per_packet", chain="INPUT", order="proposed") > 98


def test_where_nothing_bounds_them_the_chain_is_held_until_it_has_its_counter(nft):
    nft.iptables("-A OUTPUT -m conntrack --ctstate NEW")  # nat needs connections to be tracked.
    append(nft, specs=[port(7000 + number, "REDIRECT") for number in range(100)], chain="OUTPUT", table="nat")
    daemon = nft.daemon(tables=("nat",))

    def connect():
        for _ in range(300):
            nft.send(LAST, 1)
        daemon.poll()
        return commits(daemon)

    assert not connect()
    assert metric(daemon, "reorderd_commits_held", reason="uncounted") == 1
    follow_advice(daemon.latest.tables["ipv4 nat"].uncounted["OUTPUT"].remedy)
    assert any(connect() for _ in range(15))


@pytest.mark.parametrize(
    ("earlier", "before_reset", "after_reset"),
    [(100, 2970, 0), (0, 2970, 0), (2970, 0, 2970)],
    ids=["counter falls", "stays at zero", "catches up"],
)
def test_setting_the_policy_between_polls_earns_no_commit(host, earlier, before_reset, after_reset):
    host.load(*(f"INPUT {spec}" for spec in SPECS))
    send(host, 0, earlier)
    daemon = host.daemon()
    send(host, 30, before_reset)
    host.iptables("-P INPUT ACCEPT")
    send(host, 0, after_reset)
    daemon.poll()
    assert host.specs() == SPECS
    assert doubted(daemon, "reset") == 1
    for _ in range(12):
        send(host, 300, 0)
        daemon.poll()
    assert (commits(daemon), doubted(daemon, "reset")) == (1, 0)


def test_packets_that_an_earlier_table_drops_are_no_sign_of_a_reset(host):
    host.load(*(f"INPUT {spec}" for spec in SPECS))
    host.load(f"PREROUTING {port(UNMATCHED, 'DROP')}", table="raw")
    daemon = host.daemon()
    send(host, 100, 3000)
    daemon.poll()
    assert (commits(daemon), doubted(daemon, "reset")) == (1, 0)


def test_status_says_what_is_unknown_and_how_to_get_the_counter(nft):
    append(nft)
    nft.start()
    wait_until((nft.state_dir / "dry-run.json").exists)
    status = nft.reorderd("status")
    assert "Warning:     a policy counter is missing" in status
    assert "fall through it are unknown. `iptables-nft -P INPUT ACCEPT`" in status
