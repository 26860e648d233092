"""From one poll to the next, without a kernel or a clock."""

import pytest

from reorderd.service.loop.life import Facts, Life, State, Task, step
from reorderd.service.loop.rest import Rest

BUSY = Facts(rules_changed=True, at_rest=False)


def lived(state, *polls):
    life, story = Life(state), []
    for facts in polls:
        life, task = step(life, facts)
        story.append((life.state, task))
    return story


@pytest.mark.parametrize("state", State)
def test_a_skipped_chain_is_held_and_starts_from_its_rules_afterwards(state):
    assert lived(state, Facts(skipped=True), Facts()) == [(State.HELD, Task.WAIT), (State.SETTLED, Task.FOLLOW_RULES)]


@pytest.mark.parametrize("state", State)
def test_a_change_is_answered_once_the_chain_is_at_rest(state):
    assert lived(state, BUSY, Facts(at_rest=False), Facts(), Facts()) == [
        (State.CHANGING, Task.WAIT),
        (State.CHANGING, Task.WAIT),
        (State.SETTLED, Task.FOLLOW_RULES),
        (State.SETTLED, Task.FOLLOW_TRAFFIC),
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
    assert [task for _, task in lived(State.SETTLED, *[facts] * 12)].count(Task.FOLLOW_RULES) == answers


def test_a_trial_waits_for_packets_but_not_for_ever():
    idle = Facts(enough_packets=False)
    assert lived(State.ON_TRIAL, idle, Facts())[-1] == (State.SETTLED, Task.JUDGE_TRIAL)
    assert lived(State.ON_TRIAL, idle, idle, idle) == [*[(State.ON_TRIAL, Task.WAIT)] * 2, (State.SETTLED, Task.WAIT)]


def test_each_premature_tree_doubles_the_rest_until_the_list_is_back():
    rest, needed = Rest(), []
    rest.note_change(1000, flushed=False, still=0)
    for length in (100, 300, 500, 990):
        rest.note_change(length, flushed=length == 100, still=0)
        needed.append(rest.needed)
        rest.note_answer()
    assert needed == [2, 4, 8, 1]


def test_a_quiet_minute_ends_the_suspicion():
    rest = Rest()
    for _ in range(9):
        rest.note_answer()
    assert rest.needed == 16
    rest.still = 60
    rest.note_change(10, flushed=False, still=0)
    assert rest.needed == 1
