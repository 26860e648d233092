"""From one poll to the next, without a kernel or a clock."""

import pytest

from reorderd.service.loop.debounce import Debounce
from reorderd.service.loop.life import ChainState, Facts, Life, Task, step

BUSY = Facts(rules_changed=True, at_rest=False)


def lived(state, *polls):
    life, story = Life(state), []
    for facts in polls:
        life, task = step(life, facts)
        story.append((life.state, task))
    return story


@pytest.mark.parametrize("state", ChainState)
def test_a_skipped_chain_is_held_and_starts_from_its_rules_afterwards(state):
    assert lived(state, Facts(skipped=True), Facts()) == [
        (ChainState.HELD, Task.WAIT),
        (ChainState.SETTLED, Task.FOLLOW_RULES),
    ]


@pytest.mark.parametrize("state", ChainState)
def test_a_change_is_answered_once_the_chain_is_at_rest(state):
    assert lived(state, BUSY, Facts(at_rest=False), Facts(), Facts()) == [
        (ChainState.CHANGING, Task.WAIT),
        (ChainState.CHANGING, Task.WAIT),
        (ChainState.SETTLED, Task.FOLLOW_RULES),
        (ChainState.SETTLED, Task.FOLLOW_TRAFFIC),
    ]


@pytest.mark.parametrize(
    ("facts", "answers"),
    [
        (BUSY, 3),
        (BUSY._replace(intervals=0.5), 1),
        (BUSY._replace(patience=11), 1),
        (BUSY._replace(may_build=False), 0),
    ],
)
def test_a_chain_that_never_rests_is_answered_now_and_then(facts, answers):
    assert [task for _, task in lived(ChainState.SETTLED, *[facts] * 12)].count(Task.FOLLOW_RULES) == answers


def test_a_trial_waits_for_packets_but_not_for_ever():
    idle = Facts(enough_packets=False)
    assert lived(ChainState.ON_TRIAL, idle, Facts())[-1] == (ChainState.SETTLED, Task.JUDGE_TRIAL)
    assert lived(ChainState.ON_TRIAL, idle, idle, idle) == [
        *[(ChainState.ON_TRIAL, Task.WAIT)] * 2,
        (ChainState.SETTLED, Task.WAIT),
    ]


def test_each_premature_tree_doubles_the_rest_until_the_list_is_back():
    debounce, needed = Debounce(), []
    debounce.note_change(1000, flushed=False, still=0)
    for length in (100, 300, 500, 990):
        debounce.note_change(length, flushed=length == 100, still=0)
        needed.append(debounce.needed)
        debounce.note_answer()
    assert needed == [2, 4, 8, 1]


def test_a_quiet_minute_ends_the_suspicion():
    debounce = Debounce()
    for _ in range(9):
        debounce.note_answer()
    assert debounce.needed == 16
    debounce.still = 60
    debounce.note_change(10, flushed=False, still=0)
    assert debounce.needed == 1
