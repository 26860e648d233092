"""A chain's life in the daemon: from its state and a poll's facts to its next state and the one thing to do.

docs/architecture.md draws it. Nothing here reads the kernel or a clock.
"""

from enum import Enum, auto
from typing import NamedTuple

PATIENCE = 3
"""Intervals: for a chain to come to rest, and for a trial to get its packets."""


class ChainState(Enum):
    HELD = auto()
    """Skipped, or not seen yet."""
    CHANGING = auto()
    """Its rules have changed, and a script may still be at work."""
    SETTLED = auto()
    """It has been planned for these rules. Any proposal stands until it is committed or outdated."""
    ON_TRIAL = auto()
    """Another tree waits to prove itself on the next packets."""


class Task(Enum):
    WAIT = auto()
    FOLLOW_RULES = auto()
    FOLLOW_TRAFFIC = auto()
    JUDGE_TRIAL = auto()


class Life(NamedTuple):
    state: ChainState = ChainState.HELD
    intervals: float = 0.0
    """Spent in that state."""


class Facts(NamedTuple):
    skipped: bool = False
    rules_changed: bool = False
    at_rest: bool = True
    may_build: bool = True
    """Whether the last tree was built long enough ago."""
    patience: float = 0.0
    """The intervals to wait for its rest, where that is more than usual."""
    enough_packets: bool = True
    has_new_candidate: bool = False
    """Following the traffic has just given another tree."""
    intervals: float = 1.0
    """Since the last poll."""


def step(life: Life, facts: Facts) -> tuple[Life, Task]:
    if facts.skipped:
        return Life(ChainState.HELD), Task.WAIT
    longer = life._replace(intervals=life.intervals + facts.intervals)
    if facts.rules_changed or life.state in (ChainState.HELD, ChainState.CHANGING):
        changing = longer if life.state is ChainState.CHANGING else Life(ChainState.CHANGING)
        # A chain that never rests must not go unanswered.
        if facts.at_rest or (changing.intervals >= max(PATIENCE, facts.patience) and facts.may_build):
            return Life(ChainState.SETTLED), Task.FOLLOW_RULES
        return changing, Task.WAIT
    if life.state is ChainState.SETTLED:
        return (Life(ChainState.ON_TRIAL), Task.WAIT) if facts.has_new_candidate else (longer, Task.FOLLOW_TRAFFIC)
    if facts.enough_packets:
        return Life(ChainState.SETTLED), Task.JUDGE_TRIAL
    return longer if longer.intervals < PATIENCE else Life(ChainState.SETTLED), Task.WAIT
