"""lint on what the real ufw writes."""

import json

from tests.helpers import LONG
from tests.kernel.programs.machine import quickly_on

HARMLESS = ["allow 22/tcp", "prepend deny from 192.0.2.66", "limit 2222/tcp", "default reject incoming", "logging high"]
HARMLESS += [
    "default allow routed",
    "default deny outgoing",
    "allow out 53",
    "allow from any",
    "default allow incoming",
]


@quickly_on("nft")
def test_only_a_deny_behind_an_allow_is_an_error(host, machine, cli):
    def errors(status):
        findings = json.loads(cli("lint", "--json", "--state-dir", host.state_dir, status=status).stdout)["findings"]
        return [(each["chain"], each["kind"]) for each in findings if each["level"] == "error"]

    machine.set_up_ufw([])
    machine.run("ufw --force enable")
    for command in HARMLESS if LONG else HARMLESS[:1]:
        machine.run(f"ufw {command}")
        assert errors(0) == []
    machine.run("ufw deny from 192.0.2.67")
    assert errors(1) == [("ufw-user-input", "shadowed" if LONG else "useless_ban")]
