"""Release 0.3.0 hid jumps to some chains of other programs, which then could not delete those chains."""

from unittest import mock

import pytest

from reorderd.planning import indexer
from tests.helpers import dump, wait_until

HELPER = "ufw-skip-to-policy-input"


@pytest.mark.parametrize(("rebuilder", "bans"), [("daemon", 0), ("daemon", 100), ("apply", 100)])
def test_an_index_that_hides_such_a_jump_is_rebuilt(host, cli, rebuilder, bans):
    targets = [HELPER] * 40 + ["DROP"] * bans
    rules = [f"LIST -s 127.3.{at}.1/32 -j {target}" for at, target in enumerate(targets)]
    with mock.patch.object(indexer, "why_visible", return_value=None):
        text = dump("INPUT -j LIST", *rules, chains=["LIST", HELPER])
        host.restore(cli("plan", "-", "--index", "LIST", "--output", "-", stdin=text).stdout)

    def jumps_in_sight():
        return "".join(host.specs("LIST")).count(HELPER)

    assert jumps_in_sight() < 40
    if rebuilder == "apply":
        host.reorderd("apply", "--index", "LIST")
    else:
        wait_until(lambda: jumps_in_sight() == 40, host.daemon(index=("LIST",)).poll)
    assert jumps_in_sight() == 40
    assert ("RD-" in host.save()) == bool(bans)
    host.iptables("-F LIST")
    host.iptables(f"-X {HELPER}")
