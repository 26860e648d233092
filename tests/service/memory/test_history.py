import pytest

from reorderd.rules.model import Chain, Rule
from reorderd.service.memory.history import ChainHistory
from reorderd.service.memory.identity import match_rules


def chain(specs, counters=None, handles=None):
    zeros = [0] * len(specs)
    return Chain("C", rules=[Rule(*row) for row in zip(specs, counters or zeros, handles or zeros, strict=True)])


def poll(history, *arguments, decay=1.0):
    live = chain(*arguments)
    history.follow(live)
    return list(history.count(live, decay).rules)


def original(history):
    return "".join(history.specs[at] for at in history.original_order)


@pytest.fixture
def history():
    """The administrator wrote abcd, and we moved the busy d to the front."""
    history = ChainHistory()
    poll(history, "abcd", [100, 100, 100, 100])
    poll(history, "abcd", [101, 102, 103, 200])
    history.reorder([3, 0, 1, 2])
    return history


@pytest.mark.parametrize(
    ("live", "interposed"),
    [("xdabc", False), ("dabcx", False), ("dbc", False), ("abcd", False), ("dxabc", True), ("dcab", True)],
)
def test_a_rule_among_the_moved_ones_is_noted_until_the_order_is_the_original(history, live, interposed):
    poll(history, live)
    assert history.interposed == interposed
    history.reorder(range(len(live)))
    assert history.interposed == interposed
    history.reorder(history.original_order)
    assert not history.interposed


def test_only_increases_count_and_they_decay(history):
    assert history.hits == [100, 1, 2, 3]
    assert poll(history, "dabc", [210, 101, 102, 103], decay=0.5) == [10, 0, 0, 0]
    assert history.hits == [60, 0.5, 1, 1.5]


def test_history_follows_rules_across_inserts_and_deletes(history):
    assert poll(history, "xdbc", [9999, 205, 102, 103]) == [0, 5, 0, 0]
    assert history.hits == [0, 105, 2, 3]


@pytest.mark.parametrize("counters", [[0, 0, 0, 0], [7, 5000, 102, 103]], ids=["zeroed", "reloaded"])
def test_a_reset_is_no_traffic_and_costs_no_history(history, counters):
    assert poll(history, "dabc", counters, decay=0.5) == [0, 0, 0, 0]
    assert history.hits == [100, 1, 2, 3]
    assert poll(history, "dabc", [count + 1 for count in counters]) == [1, 1, 1, 1]


def test_a_reload_with_higher_counters_is_told_by_its_handles():
    history = ChainHistory()
    poll(history, "ab", [1, 1], [1, 2])
    assert poll(history, "ab", [500, 500], [3, 4]) == [0, 0]


def test_a_twins_counter_is_not_taken_for_traffic():
    history = ChainHistory()
    poll(history, "aab", [5, 900, 0])
    assert poll(history, "ab", [900, 1]) == [0, 1]


def test_a_duplicate_in_front_does_not_steal_the_history(history):
    poll(history, "cdabc", [0, 200, 101, 102, 103])
    assert history.hits == [0, 100, 1, 2, 3]
    assert original(history) == "cabcd"


def test_history_survives_a_reload_that_is_seen_halfway(history):
    poll(history, "ab")
    poll(history, "abcd")
    assert (history.hits, original(history)) == ([1, 2, 3, 100], "abcd")


@pytest.mark.parametrize(
    ("live", "expected"),
    [("xdabc", "xabcd"), ("dabcx", "abcdx"), ("dac", "acd"), ("abcd", "abcd"), ("cdab", "cabd"), ("cbad", "cbad")],
)
def test_the_original_order_takes_in_outside_changes(history, live, expected):
    history.follow(chain(live))
    assert original(history) == expected


def test_an_order_of_ours_that_was_saved_and_loaded_is_not_the_original(history):
    history.reorder([3, 2, 1, 0])
    history.follow(chain("dabc"))
    assert original(history) == "abcd"


def test_after_a_crash_in_a_commit_the_new_order_is_ours(history):
    history.committing = True
    assert not history.follow(chain("cbad"))
    assert original(history) == "abcd"


def test_only_a_costlier_outside_order_is_a_setback(history):
    assert not history.follow(chain("xdacb"))
    assert history.follow(chain("xabcd"))


def test_a_prepended_copy_does_not_take_the_place_of_its_twin():
    assert match_rules("abxcde", [0] * 6, "xabxcen", [0] * 7) == [-1, 0, 1, 2, 3, 5, -1]
