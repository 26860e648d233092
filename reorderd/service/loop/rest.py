"""When a changed chain has come to rest. Time goes in glances: the second or so between two looks for a change."""

from reorderd.config import Config

_GLANCE_SECONDS = 1.0
_NEARLY_ALL = 0.9
_LONGEST_REST = 16
_OVER_AFTER = 60


def glance_seconds(config: Config) -> float:
    return min(_GLANCE_SECONDS, config.interval)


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
