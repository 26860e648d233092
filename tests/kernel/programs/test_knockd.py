"""The real knockd with its stock config, which appends an ACCEPT and later deletes it by specification."""

import socket

from tests.helpers import wait_until
from tests.kernel.programs.senders import SENDERS

VISITOR = "127.2.16.200"
OPENING = f"-s {VISITOR}/32 -p tcp -m tcp --dport 22 -j ACCEPT"


def connects(port):
    with socket.socket() as client:
        client.bind((VISITOR, 0))
        client.settimeout(5)
        return client.connect_ex(("127.0.0.1", port)) == 0


def test_the_door_closes_after_a_rebuild(host, machine):
    bans = [f"INPUT -s {sender}/32 -j DROP" for sender in SENDERS]
    host.load(*bans, "OUTPUT -p tcp -m tcp --sport 22 -j ACCEPT")
    daemon = host.daemon(index=("INPUT",))
    wait_until(lambda: len(host.specs()) < 20, daemon.poll)
    knockd = machine.start("knockd --interface lo --verbose --debug")

    def knock(*ports):
        for port in ports:
            connects(port)

    wait_until(lambda: "listening on lo" in knockd.log() or knockd.poll() is not None)
    knock(7000, 8000, 9000)
    wait_until(lambda: OPENING in host.specs() or knockd.poll() is not None)
    for number in range(100, 140):
        host.iptables(f"-A INPUT -s 127.2.16.{number} -j DROP")
    wait_until(lambda: len(host.specs()) < 20, daemon.poll)
    assert OPENING in host.specs(), knockd.log()
    knock(9000, 8000, 7000)
    wait_until(lambda: OPENING not in host.save())
