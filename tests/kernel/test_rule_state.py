"""A commit must not loosen the firewall."""

import contextlib
import socket

import pytest

from tests.helpers import port
from tests.kernel.host import metric

COLD = [f"INPUT {port(7000 + number)}" for number in range(8)]
SPENT = {
    "quota": "-m quota --quota 100",
    "limit": "-m limit --limit 1/hour --limit-burst 3",
    "hashlimit": "-m hashlimit --hashlimit-upto 1/hour --hashlimit-burst 3 --hashlimit-name h",
    "recent": "-m recent --set --name r -m recent ! --rcheck --hitcount 4 --name r",
}


def spend(host, match):
    """The guarded rule is the busiest, so that the plan wants it moved."""
    host.load(*COLD, f"INPUT -p udp -m udp --dport 7100 {SPENT[match]} -j ACCEPT", policy="DROP [0:0]")
    assert host.send(7100, 10) == 3
    host.send(7007, 2)


@pytest.mark.parametrize("match", ["quota", "limit", "hashlimit", "recent"])
def test_on_nft_the_others_move_around_a_stateful_rule(nft, match):
    spend(nft, match)
    nft.reorderd("apply")
    assert "7100" in nft.specs()[0]
    assert nft.send(7100, 10) == 0
    nft.reorderd("restore")
    assert "7100" in nft.specs()[-1]
    assert nft.send(7100, 10) == 0


@pytest.mark.parametrize("match", ["hashlimit", "recent"])
def test_named_state_survives_a_legacy_commit(legacy, match):
    spend(legacy, match)
    legacy.reorderd("apply")
    assert "7100" in legacy.specs()[0]
    assert legacy.send(7100, 10) == 0


def test_a_quota_stops_legacy_commits_unless_overridden(legacy, caplog):
    spend(legacy, "quota")
    assert "no live commits" in legacy.reorderd("plan")
    assert "would refill the quota of INPUT rule 9" in legacy.reorderd("apply", status=4)
    daemon = legacy.daemon()
    legacy.send(7007)
    daemon.poll()
    assert metric(daemon, "reorderd_commits_held", reason="state_reset") == 1
    assert "would refill the quota" in caplog.text
    assert legacy.send(7100, 10) == 0
    legacy.stack.close()
    legacy.reorderd("apply", "--allow-state-reset")
    assert legacy.specs()[0] == port(7007)
    assert "would refill the quota" in legacy.reorderd("restore", status=4)


def test_a_limit_spaces_legacy_commits_even_across_restarts(legacy):
    spend(legacy, "limit")
    legacy.reorderd("apply")
    legacy.send(7100, 10)
    daemon = legacy.daemon()
    legacy.send(7003)
    daemon.poll()
    assert metric(daemon, "reorderd_commits_held", reason="limit_spacing") == 1
    assert metric(daemon, "reorderd_commit_spacing_seconds", family="ipv4") == 3 * 3600 * 10
    assert legacy.send(7100, 10) == 0


def test_a_legacy_commit_resets_connlimit_which_is_why_it_is_refused(legacy):
    limited = "INPUT -p tcp --syn --dport 7100 -m connlimit --connlimit-above 2 -j REJECT --reject-with tcp-reset"
    legacy.load(*COLD, limited)
    legacy.send(7007)
    legacy.stack.enter_context(socket.create_server(("127.0.0.1", 7100)))

    def connects():
        with contextlib.suppress(ConnectionRefusedError):
            return bool(legacy.stack.enter_context(socket.create_connection(("127.0.0.1", 7100), 5)))
        return False

    assert [connects() for _ in range(3)] == [True, True, False]
    assert "connlimit" in legacy.reorderd("apply", status=4)
    assert not connects()
    legacy.reorderd("apply", "--allow-state-reset")
    assert connects()
