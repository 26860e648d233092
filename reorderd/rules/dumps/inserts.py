"""Writing the -I lines of built-in chains.

Under `iptables-restore --noflush`, inserted rules go ahead of the live rules and appended rules go behind them. So a
rule that the input inserts is inserted by the output too.

An -I line never gets a rule number, since what a number means depends on the machine that loads the file. Each line
goes to the top instead, so the rules a, b, c are written as `-I INPUT c`, `-I INPUT b`, `-I INPUT a`.
"""

import re
from collections.abc import Mapping, Sequence

from reorderd.errors import InputError
from reorderd.rules.model import BUILTIN_CHAINS

LAST_INSERTED = "with --noflush, the live rules come between this rule, which -I puts in, and the appended ones"

_APPEND = re.compile(
    rf'(\[\d+:\d+\][ \t]+)?(?:-A|--append)[ \t]+"?({"|".join(BUILTIN_CHAINS)})"?((?:[ \t].*)?)', re.DOTALL
)


def with_inserts(new: Sequence[str], old: Sequence[str], inserted: Mapping[str, int]) -> list[str]:
    """Turn the leading -A lines of each built-in chain into -I lines.

    `old` holds a table's lines as they were read, and `new` the same in another order, perhaps with guards.
    `inserted` tells how many of each chain's old rules the input put in with -I.
    """
    result = list(new)
    for name, count in inserted.items():
        old_rules, new_rules = _appends_to(name, old), _appends_to(name, new)
        places = list(new_rules)
        if count < len(old_rules):
            # The last inserted rule is pinned, so it still marks the end. Its copies keep their order.
            texts = [found[0] for found in old_rules.values()][:count]
            copies = [place for place in places if new[place] == texts[-1]]
            if len(copies) < texts.count(texts[-1]):
                raise InputError(
                    f"nothing was written: the last rule that -I puts into {name} is a guard that would go, and it "
                    "marks which rules stand ahead of the live ones. Plan the file that this one was made from"
                )
            places = places[: places.index(copies[texts.count(texts[-1]) - 1]) + 1]
        for place, source in zip(places, reversed(places), strict=True):
            result[place] = f"{new_rules[source][1] or ''}-I {name}{new_rules[source][3]}"
    return result


def _appends_to(chain: str, lines: Sequence[str]) -> dict[int, re.Match[str]]:
    return {place: found for place, found in enumerate(map(_APPEND.fullmatch, lines)) if found and found[2] == chain}
