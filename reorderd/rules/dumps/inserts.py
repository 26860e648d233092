"""The -I lines of built-in chains.

Under `iptables-restore --noflush` their rules go ahead of the live ones, and appended rules behind. So they stay
-I lines. A file has them ahead of the chain's -A lines, numbered from 1.
"""

import re
from collections import Counter
from collections.abc import Sequence

from reorderd.errors import InputError
from reorderd.rules.model import BUILTIN_CHAINS

LAST_INSERTED = "it is the last that -I puts in, and under --noflush the live rules come between it and the next"

_BUILTIN = "|".join(BUILTIN_CHAINS)
_LINE = re.compile(
    rf'(\[\d+:\d+\][ \t]+)?(?:-I ({_BUILTIN}) \d+|(?:-A|--append)[ \t]+"?({_BUILTIN})"?)((?:[ \t].*)?)', re.DOTALL
)


def as_appended(line: str) -> str:
    found = _LINE.fullmatch(line)
    return f"{found[1] or ''}-A {found[2]}{found[4]}" if found and found[2] else line


def inserting_command(line: str) -> str | None:
    found = _LINE.fullmatch(line)
    return line[len(found[1] or "") : found.start(4)] if found and found[2] else None


def as_inserted(line: str, number: int) -> str:
    found = _LINE.fullmatch(line)
    assert found
    return f"{found[1] or ''}-I {found[3]} {number}{found[4]}"


def with_inserts(new: Sequence[str], old: Sequence[str]) -> list[str]:
    """`new` is a table's `old` lines in another order, all with -A. This gives each chain its -I lines back."""
    inserted: dict[str, list[str]] = {}
    appended = set()
    for found in filter(None, map(_LINE.fullmatch, old)):
        if found[2]:
            inserted.setdefault(found[2], []).append(as_appended(found[0]))
        else:
            appended.add(found[3])
    # The last inserted rule is pinned, so it still marks the end. Its copies keep their order.
    to_come = {name: lines.count(lines[-1]) for name, lines in inserted.items()}
    numbers: Counter[str] = Counter()
    result = []
    for line in new:
        if (parts := _LINE.fullmatch(line)) and to_come.get(name := parts[3]):
            numbers[name] += 1
            to_come[name] -= name in appended and line == inserted[name][-1]
            result.append(as_inserted(line, numbers[name]))
        else:
            result.append(line)
    if lost := next((name for name in sorted(appended) if to_come.get(name)), None):
        raise InputError(f"the last rule that -I puts into {lost} would go, so its lines cannot be told apart any more")
    return result
