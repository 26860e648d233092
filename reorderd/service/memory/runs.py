"""Recognising a chain to which rules were only prepended and appended. For the drop-in, it imports nothing."""


def start_of_run(old: list[str], new: list[str]) -> int | None:
    """Where all of `old` stands unbroken in `new`, if it does."""
    starts = range(len(new) - len(old) + 1)
    return next((at for at in starts if not old or (new[at] == old[0] and new[at : at + len(old)] == old)), None)
