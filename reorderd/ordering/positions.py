"""Position numbers that long-lived lists share. Python makes a new object of 32 bytes for each int above 256."""

_shared: list[int] = []


def position(number: int) -> int:
    if number >= len(_shared):
        _shared.extend(range(len(_shared), number + 1))
    return _shared[number]


def positions(count: int) -> list[int]:
    """Like `list(range(count))`."""
    return _shared[: position(count)]
