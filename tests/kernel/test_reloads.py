"""The daemon's own loop beside a list that is refilled, with default settings and on a made-up clock."""

import pytest

from reorderd.planning.indexer import Indexer
from tests.kernel.host import metric
from tests.kernel.lists import AddressList
from tests.kernel.test_index_handling import add
from tests.kernel.test_pace import Timeline


@pytest.fixture
def refilled(host, monkeypatch):
    """Returns the polls that came after the list was flushed, and the trees that were built from nothing."""

    def refill(parts, seconds):
        timeline, rules, built = Timeline(host, monkeypatch), AddressList(host, count=400), []
        rules.load("LIST")
        lines = ["-F LIST", *(f"-A LIST {spec}" for spec in (*rules.specs[4:], rules.spec(rules.unlisted[0])))]
        for moment, part in parts.items():
            timeline.events[moment] = lambda part=part: add(host, lines[part])
        fresh_tree = Indexer.fresh_tree
        monkeypatch.setattr(Indexer, "fresh_tree", lambda *given: built.append(timeline.now) or fresh_tree(*given))
        timeline.run(seconds, index=("LIST",), families=("ipv4",))
        assert len(host.specs("LIST")) < 20
        assert len(rules.everywhere()) == 397
        return timeline, built

    return refill


def test_a_refill_is_indexed_within_seconds_from_the_tree_that_it_had(refilled):
    timeline, built = refilled({70: slice(None)}, 74)
    assert built == [0]
    assert metric(timeline.daemon, "reorderd_commits_total") == 2


def test_the_spacing_of_commits_does_not_delay_it(refilled):
    assert refilled({3: slice(None)}, 6)[1] == [0]


def test_a_script_that_pauses_does_not_cause_a_tree_for_every_pause(refilled):
    parts = {70 + 4 * part: slice(40 * part, 40 * (part + 1)) for part in range(10)}
    timeline, _ = refilled(parts, 110)
    assert metric(timeline.daemon, "reorderd_commits_total") <= 4


def test_a_ban_in_another_chain_causes_no_poll(host, monkeypatch):
    timeline = Timeline(host, monkeypatch)
    AddressList(host).load("LIST")
    host.iptables("-N DOCKER")
    timeline.events[70] = lambda: host.iptables("-I DOCKER -s 192.0.2.1 -j DROP")
    timeline.run(100, index=("LIST",), families=("ipv4",))
    assert not [moment for moment in timeline.polls if 70 <= moment < 75]
