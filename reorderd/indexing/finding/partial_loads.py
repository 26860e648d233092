"""Deciding which guard chains reorderd may touch while somebody else may be loading or editing them.

A script that replays `iptables -S` makes all chains first and then fills them one by one, with pauses of any length.
A person may take a guard out for a moment. Both can look exactly like the remains of a flush, so this module does not
try to tell them apart. Its goals:

- Guard chains that nothing leads to are removed in the commit that gives their refilled chain a new index, if nobody
  has changed them or made them anew. Otherwise they stay until they have stood unchanged for 15 minutes.
- An index in use is left alone while it is not whole, since rebuilding it would make a script's next line fail. That
  ends after the same 15 minutes, unless some of its rules are cut off: only the administrator may give those up.

A *series* is the set of guard chains that were made for one index. Their names tell which series they belong to, and
how many entries each was made with. iptables lists chains by name, so a load has ended once the last one is full.
"""

import hashlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from reorderd.indexing.finding.findings import Series, Survey
from reorderd.rules.guard_names import OLD_SERIES, PREFIX, is_guard_name, least_size
from reorderd.rules.model import Chain, Table
from reorderd.text import encode

GRACE_SECONDS = 15 * 60


@dataclass(frozen=True)
class Sighting:
    """A series as reorderd last saw it."""

    instance: str
    """The `Table.instance` within which `handle` and `waiting_since` have a meaning."""
    digest: str
    """Of the rules in its chains."""
    handle: int
    """The highest among its last chain and its outermost guards. A copy has higher ones. 0 on legacy."""
    chain: str = ""
    """The user's chain whose index it is or was. Empty once somebody has changed it while it was not whole."""
    entries_in_sight: int = 0
    """What that chain itself held beside it: guards, and rules that stayed visible."""
    last_entries: int | None = None
    """What its last chain held when it was last whole."""
    unlinked: int = 0
    """How many of its chains nothing leads to."""
    waiting_since: float | None = None
    """On the monotonic clock, since when it has stood unchanged without being a whole index."""


@dataclass(frozen=True)
class Loads:
    """What may be done with a table's guard chains now."""

    incomplete: dict[str, str] = field(default_factory=dict)
    """The user's chains whose index is not whole, and how that shows."""
    half_filled: set[str] = field(default_factory=set)
    """Unused guard chains that even `restore` leaves, unless it is forced: they belong to a load or an index."""
    expired: set[str] = field(default_factory=set)
    """Unused guard chains whose 15 minutes are over."""
    replaceable: dict[str, set[str]] = field(default_factory=dict)
    """For a refilled chain, its former guard chains, which go when it gets a new index."""
    sightings: dict[int, Sighting] = field(default_factory=dict)
    """By series, for the next look."""


def called_guard_chain(spec: str) -> str | None:
    name = spec.rpartition(" ")[2]
    return name if is_guard_name(name) else None


def hidden_rules(table: Table, chains: Collection[str]) -> list[str]:
    """Return the user's rules in these guard chains. Those behind one outermost guard keep their order."""
    called = {called_guard_chain(spec) for name in chains for spec in table.chains[name].specs}
    unvisited, rules = set(chains), []

    def visit(name: str) -> None:
        unvisited.remove(name)
        for spec in table.chains[name].specs:
            if (inner := called_guard_chain(spec)) is None:
                rules.append(spec)
            elif inner in unvisited:
                visit(inner)

    for name in sorted(chains, key=lambda name: (name in called, name)):
        if name in unvisited:
            visit(name)
    return rules


def rules_only_in(table: Table, chains: Collection[str], standing: Sequence[str]) -> list[str]:
    """Return the user's rules in these guard chains that are not among the `standing` ones."""
    kept = set(standing)
    return [spec for spec in hidden_rules(table, chains) if spec not in kept]


def cut_off_rules(stored: Table, flat: Table, survey: Survey) -> dict[str, list[str]]:
    """For each indexed chain, return the rules that packets no longer reach because a guard is missing."""
    found = {}
    for key, series in survey.series.items():
        if series.unused and key != OLD_SERIES:  # Old names do not tell which index an unused chain belongs to.
            for user in series.users:
                if rules := rules_only_in(stored, series.unused, flat.chains[user].specs):
                    found[user] = rules
    return found


def digest_of(table: Table, chains: Sequence[str]) -> str:
    """Digest the guard chains' content. A guard counts by its chain, since iptables may print its test otherwise."""
    digest = hashlib.blake2b(digest_size=8)
    for name in chains:
        entries = (spec[spec.rindex(PREFIX) :] if PREFIX in spec else spec for spec in table.chains[name].specs)
        digest.update(encode("\0".join([name, *entries, ""])))
    return digest.hexdigest()


def sighting_of_index(table: Table, chain: str, members: Sequence[str], digest: str, handle: int) -> Sighting:
    """Describe a whole index, whose guard chains are `members` in the order of their names."""
    in_sight, last = (len(table.chains[name].rules) for name in (chain, members[-1]))
    return Sighting(table.instance, digest, handle, chain, in_sight, last)


def judge_loads(
    table: Table,
    survey: Survey,
    sightings: Mapping[int, Sighting],
    cut_off: Collection[str],
    holds_recorded_rules: Callable[[str, int], bool],
    now: float,
) -> Loads:
    """Compare each series with its last sighting.

    `cut_off` has the chains of `cut_off_rules`. `holds_recorded_rules(chain, series)` says whether an index holds every
    rule that the state file has for it. `now` is on the monotonic clock.
    """
    if any(chain.unreadable for chain in table.chains.values()):  # Nothing is known of what such a chain leads to.
        doubtful = (series for series in survey.series.values() if series.unused or _is_short(_last(table, series)))
        sign = "it cannot be judged while a chain of the table is unreadable"
        return Loads({user: sign for series in doubtful for user in series.users}, sightings=dict(sightings))
    loads = Loads()
    for key, series in survey.series.items():
        seen = sightings.get(key)
        seen = seen if seen and seen.instance == table.instance else None
        handle = _newest_handle(table, series)
        is_filled = _is_filled(_last(table, series), seen, handle) or any(
            holds_recorded_rules(user, key) for user in series.users
        )
        if series.unused or not is_filled:
            waiting = _still_waiting(table, series, seen, handle, now)
            assert waiting.waiting_since is not None
            if now - waiting.waiting_since < GRACE_SECONDS or any(user in cut_off for user in series.users):
                loads.sightings[key] = waiting
                _hold_back(table, series, waiting, is_filled, loads)
                continue
            if series.unused:
                loads.sightings[key] = waiting
                loads.expired.update(series.unused & survey.leftovers)
                continue
        loads.sightings[key] = sighting_of_index(table, series.users[0], series.chains, series.digest, handle)
    return loads


def _last(table: Table, series: Series) -> Chain:
    return table.chains[series.chains[-1]]


def _newest_handle(table: Table, series: Series) -> int:
    guards = (rule for user in series.users for rule in table.chains[user].rules if PREFIX in rule.spec)
    return max((rule.handle for rule in (*_last(table, series).rules, *guards)), default=0)


def _is_short(chain: Chain) -> bool:
    """Whether it has fewer entries than its name tells. A closing goto is a chain's last line, so it ends the load."""
    closed = bool(chain.rules) and chain.rules[-1].spec.startswith(f"-g {PREFIX}")
    return not closed and len(chain.rules) < least_size(chain.name)


def _is_filled(last: Chain, seen: Sighting | None, handle: int) -> bool:
    """Whether no line of a load can still be missing from the series' last chain."""
    if not _is_short(last):
        return True
    if seen is None or seen.last_entries is None:
        return False
    # On nft, handles prove that these are the rules of the whole index and no copies, so the others were deleted.
    only_deletions = bool(seen.chain) and 0 < handle <= seen.handle
    return only_deletions or len(last.rules) >= seen.last_entries


def _still_waiting(table: Table, series: Series, seen: Sighting | None, handle: int, now: float) -> Sighting:
    """Return the sighting of a series that is no whole index. Any change starts its 15 minutes again."""
    unlinked = len(series.unused)
    if seen is None or series.digest != seen.digest or handle > seen.handle:
        last_entries = seen.last_entries if seen else None
        return Sighting(table.instance, series.digest, handle, "", 0, last_entries, unlinked, now)
    if seen.waiting_since is None or unlinked != seen.unlinked:
        return replace(seen, unlinked=unlinked, waiting_since=now)
    return seen


def _hold_back(table: Table, series: Series, seen: Sighting, is_filled: bool, loads: Loads) -> None:
    if series.users:
        short = f"its guard chain {series.chains[-1]} lacks rules"
        sign = "nothing leads to some of its guard chains" if series.unused else short
        loads.incomplete.update(dict.fromkeys(series.users, sign))
        loads.half_filled.update(series.unused)
    elif series.entries and not is_filled:
        loads.half_filled.update(series.unused)
    elif (former := table.chains.get(seen.chain)) and len(former.rules) > seen.entries_in_sight:
        loads.replaceable.setdefault(seen.chain, set()).update(series.unused)
