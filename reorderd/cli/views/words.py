"""The phrases that the text and the page share."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

Data = dict[str, Any]


def where(entry: Data) -> str:
    return f"{entry['family']} {entry['table']} {entry['chain']}"


def change(costs: Data) -> str:
    """Format the costs before and after, with as many digits as it takes to see the difference."""
    before, after = costs["before"], costs["after"]
    digits = next((digits for digits in range(2, 10) if round(before, digits) != round(after, digits)), 2)
    return f"{before:,.{digits}f} -> {after:,.{digits}f}"


def roughly(number: float) -> str:
    """Format an estimate with three significant digits, as in 0.125, 12.5 or 1,250."""
    rounded = float(f"{number:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def percent(share: float) -> str:
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def fewer(costs: Data) -> str:
    """Say how many fewer or more tests are made. An index may cost more than it saves, and so may its removal."""
    share = 1 - 1 / costs["gain"]
    return f"{percent(abs(share))} {'fewer' if share >= 0 else 'more'}"


def listed(items: Sequence[object], most: int | None) -> str:
    hidden = 0 if most is None else max(0, len(items) - most)
    return ", ".join(map(str, items[: len(items) - hidden])) + (f" and {hidden:,} more" if hidden else "")


def names_by_reason(entries: list[Data]) -> dict[str, list[str]]:
    names = defaultdict(list)
    for entry in entries:
        names[entry["reason"]].append(entry["chain"])
    return names
