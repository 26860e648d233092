"""Deciding when a chain that has changed may be indexed again.

A script that fills a chain pauses now and then, and an index that is built in a pause is wasted. So the daemon waits
until the chain has stopped changing. Time is counted in *glances*: cheap looks for a change, about one a second.
"""

import math
from collections.abc import Callable

from reorderd.config import Config

_GLANCE_SECONDS = 1.0
_NEARLY_ALL = 0.9
_LONGEST_REST = 16
_OVER_AFTER = 60
_LONGEST_GROWTH_SECONDS = 0.9


def glance_seconds(config: Config) -> float:
    return min(_GLANCE_SECONDS, config.interval)


class Glances:
    """What the looks between two polls have seen of a table's indexed chains."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.saw_a_change = False
        """Whether they have changed since the last poll."""
        self._changed_at = self._first_changed_at = self._no_poll_before = -math.inf

    def call_for_a_poll(self, changed: bool, awaited_rest: float, *, is_indexed: bool) -> bool:
        """Return True once a change has stopped, or has stayed away for as long as some chain is waiting.

        A flood of bans never stops. So changes to a chain that `is_indexed` call for one at the second glance anyway.
        """
        now = self._clock()
        if changed:
            self._first_changed_at = self._first_changed_at if self.saw_a_change else now
            self._changed_at, self.saw_a_change = now, True
            is_due = is_indexed and now - self._first_changed_at >= _LONGEST_GROWTH_SECONDS
        else:
            is_due = self.saw_a_change or awaited_rest <= now - self._changed_at < math.inf
        return is_due and now >= self._no_poll_before

    def hold_off(self, seconds: float) -> None:
        self._no_poll_before = self._clock() + seconds

    def take(self) -> float:
        """Return the seconds since the change that the coming poll will see, or 0, and start afresh."""
        still, self.saw_a_change = self._clock() - self._changed_at if self.saw_a_change else 0.0, False
        return still


class Debounce:
    """How long a chain must stay unchanged: one glance, and twice as long after each index that came too early."""

    def __init__(self) -> None:
        self.still = 0.0
        """For how long the chain has not changed."""
        self._length = self._awaited = self._answers = 0

    def note_change(self, length: int, *, flushed: bool, still: float) -> None:
        if self.still >= _OVER_AFTER:
            self._awaited = self._answers = 0
        if flushed:
            self._awaited, self._answers = max(self._awaited, self._length), 0
        self._length, self.still = length, still

    def note_answer(self) -> None:
        self._answers += 1
        self._awaited *= self.awaits_refill

    @property
    def awaits_refill(self) -> bool:
        """Whether the chain is still much shorter than before its flush."""
        return self._length < _NEARLY_ALL * self._awaited

    @property
    def needed(self) -> int:
        """The glances to wait. A list that is about as long as before its flush is taken to be complete."""
        if self._awaited and not self.awaits_refill:
            return 1
        return min(_LONGEST_REST, 1 << self._answers + self.awaits_refill)
