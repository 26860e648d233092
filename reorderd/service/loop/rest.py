"""When a changed chain has come to rest. Time goes in glances: the second or so between two looks for a change."""

import math
from collections.abc import Callable

from reorderd.config import Config

_GLANCE_SECONDS = 1.0
_NEARLY_ALL = 0.9
_LONGEST_REST = 16
_OVER_AFTER = 60


def glance_seconds(config: Config) -> float:
    return min(_GLANCE_SECONDS, config.interval)


class Glances:
    """What the looks between two polls have seen of a table's indexed chains."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.stirred = False
        """Whether they have changed since the last poll."""
        self._changed_at = self._no_poll_before = -math.inf

    def call_for_a_poll(self, changed: bool, awaited_rest: float) -> bool:
        """Once a change has stopped, or has stayed away for the seconds that some chain still waits for."""
        now = self._clock()
        if changed:
            self._changed_at, self.stirred = now, True
        return (
            not changed
            and now >= self._no_poll_before
            and (self.stirred or awaited_rest <= now - self._changed_at < math.inf)
        )

    def hold_off(self, seconds: float) -> None:
        self._no_poll_before = self._clock() + seconds

    def take(self) -> float:
        """For a poll: the seconds since the change that it is about to see, or 0."""
        still, self.stirred = self._clock() - self._changed_at if self.stirred else 0.0, False
        return still


class Rest:
    """One glance without a change is enough at first. Each tree that turns out to be premature doubles that."""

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
        self._awaited *= self._is_short

    @property
    def _is_short(self) -> bool:
        return self._length < _NEARLY_ALL * self._awaited

    @property
    def needed(self) -> int:
        """A list that is about as long as before its flush is complete, and a shorter one likely is not."""
        if self._awaited and not self._is_short:
            return 1
        return min(_LONGEST_REST, 1 << self._answers + self._is_short)
