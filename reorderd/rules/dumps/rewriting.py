"""Writing a dump's table again with an index built, changed or removed. Each rule keeps its line and its counters."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

from reorderd.rules.meaning.words import split_words, unquote
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite

_COMMAND = re.compile(r'((?:\[\d+:\d+\] *)?(?:-A|--append)[ \t]+)(?:"(?:[^"\\]|\\.)*"|[^ \t]+)')


def rewritten_lines(
    lines: Sequence[str], span: range, places: Mapping[str, Sequence[int]], rewrite: Rewrite, sources: Mapping[int, int]
) -> list[str]:
    """Return the new lines of the table that stands at `span`, from its name to its COMMIT.

    `places` has the lines of each chain's rules. For a rule that stays in its chain, `sources` tells which line goes
    where it stands now. The other rules and the guards gather around those.
    """
    counted = any(lines[line].startswith("[") for chain in places.values() for line in chain)

    def text(name: str, entry: Kept | NewGuard) -> str:
        if isinstance(entry, NewGuard):
            return f"{'[0:0] ' * counted}-A {name} {entry.spec}"
        return _COMMAND.sub(lambda found: found[1] + name, lines[places[entry.chain][entry.position]], count=1)

    ahead_of: dict[int, list[str]] = defaultdict(list)
    behind: dict[int, list[str]] = defaultdict(list)
    in_place_of: dict[int, list[str]] = defaultdict(list)
    for name, entries in rewrite.chains.items():
        waiting: list[str] = []
        last = None
        for entry in entries:
            if isinstance(entry, Kept) and entry.chain == name:
                last = places[name][entry.position]
                ahead_of[last], waiting = waiting, []
            else:
                waiting.append(text(name, entry))
        if last is not None:
            behind[last] = waiting
        else:
            in_place_of[places[name][0] if places.get(name) else span[-1]] += waiting
    rule_lines = {line for chain in places.values() for line in chain}
    removed = set(rewrite.removed)
    declared = {line: unquote(split_words(lines[line][1:])[0]) for line in span if lines[line].startswith(":")}
    # Declarations go to the top, but an -X would delete them.
    top = max((line for line in span if lines[line].startswith(("-F", "-X"))), default=span[0])
    heading = (line for line in span if line <= top or line in declared)
    result = [lines[line] for line in heading if declared.get(line) not in removed]
    result += [f":{name} - [0:0]" for name in rewrite.chains if name not in places]
    for line in range(top + 1, span.stop):
        result += in_place_of.get(line, ())
        if line in sources:
            result += [*ahead_of.get(sources[line], ()), lines[sources[line]], *behind.get(sources[line], ())]
        elif line not in rule_lines and not lines[line].startswith(":"):
            result.append(lines[line])
    return result
