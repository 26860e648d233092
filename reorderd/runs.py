"""Recognising a chain to which rules were only prepended and appended. For the drop-in, it imports nothing."""


def start_of_run(old: list[str] | list[bytes], new: list[str] | list[bytes]) -> int | None:
    """Return the position at which all of `old` stands unbroken in `new`, or None."""
    starts = range(len(new) - len(old) + 1)
    return next((at for at in starts if not old or (new[at] == old[0] and new[at : at + len(old)] == old)), None)
