"""Somebody inserts a rule by a number that they worked out from the administrator's order."""

import pytest

from tests.helpers import port
from tests.kernel.host import metric
from tests.kernel.lists import AddressList

BANS = [f"-s 192.0.2.{number}/32 -p tcp -j DROP" for number in range(1, 21)]
BAN = "-s 127.0.0.1/32 -j DROP"
WARNING = f"`{BAN}` was inserted as rule 21"


@pytest.fixture
def moved(host):
    host.load(*(f"INPUT {spec}" for spec in (*BANS, port(7001), port(7002))))
    daemon = host.daemon()
    host.send(7001)
    daemon.poll()
    assert host.specs()[0] == port(7001)
    return daemon


def held(daemon):
    daemon.poll()
    return metric(daemon, "reorderd_skipped_chains", reason="misplaced")


def test_it_is_reported_everywhere_and_the_chain_stands_still(host, moved, caplog):
    host.iptables(f"-I INPUT 21 {BAN}")
    assert (host.send(7001, 1), held(moved)) == (1, 1)
    order = host.specs()
    for said in (caplog.text, host.reorderd("status"), host.reorderd("save", "--state-dir", host.state_dir)):
        assert WARNING in said
        assert f"landed behind `{BANS[18]}`. It may have been meant behind `{BANS[19]}`" in said
    host.send(7002, 5000)
    assert (held(moved), host.specs()) == (1, order)
    host.stack.close()
    assert WARNING in host.reorderd("apply")
    for _ in range(2):
        assert WARNING in host.reorderd("restore")


def test_it_is_found_with_the_daemon_dead(host, moved):
    host.stack.close()
    host.iptables(f"-I INPUT 21 {BAN}")
    assert WARNING in host.reorderd("restore")


@pytest.mark.parametrize("ending", ["deleted", "accepted"])
def test_the_chain_moves_again_once_the_rule_is(host, moved, ending):
    host.iptables(f"-I INPUT 21 {BAN}")
    assert held(moved)
    host.iptables(f"-D INPUT {BAN}") if ending == "deleted" else host.reorderd("resume", "--accept")
    assert not held(moved)


@pytest.mark.parametrize(
    "command", [f"-I INPUT {BAN}", f"-A INPUT {BAN}", f"-I INPUT 22 {BAN}", f"-I INPUT 5 {port(9)}"]
)
def test_an_insertion_that_acts_the_same_in_both_orders_is_no_cause_for_alarm(host, moved, command):
    host.iptables(command)
    assert not held(moved)


def test_an_index_changes_the_numbers_too(host):
    rules = AddressList(host)
    rules.load()
    daemon = host.daemon(index=("INPUT",))
    host.iptables("-I INPUT 2 -p udp -j REJECT")
    assert held(daemon)


def test_a_chain_that_turns_out_to_be_another_managers_is_put_back(host, moved, caplog):
    host.iptables("-N VYATTA_FW_LOCAL_HOOK")
    host.iptables("-A INPUT -j VYATTA_FW_LOCAL_HOOK")
    moved.poll()
    assert host.specs()[:-1] == [*BANS, port(7001), port(7002)]
    assert "put back in its original order" in caplog.text
