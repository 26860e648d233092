"""Telling which guard chains somebody may still be loading, and which are merely left over.

A script may replay `iptables -S` line by line, with any pause between two lines, so time proves nothing. It makes all
chains first, and then fills them in the order of their names. Each name tells how many entries its chain was made
with. So the load of an index is unfinished while the last of its chains is short. A deletion can look the same, and
what was seen of the index earlier helps to tell the two apart. In doubt, nothing is touched.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from reorderd.indexing.findings import Series, Survey
from reorderd.indexing.tree import Level, guards_in
from reorderd.rules.guard_names import OLD_SERIES, PREFIX, least_size, series_of
from reorderd.rules.model import Chain, Table
from reorderd.rules.rewrite import Rewrite

_GONE = -1
"""As a handle: lower than any that a later load can have."""


@dataclass
class Sighting:
    """An index as it was when it was last seen whole and in use."""

    chain: str
    outer_entries: int
    """In that chain itself."""
    hidden_entries: int
    last_entries: int
    """In the chain that is listed last."""
    handle: int = 0
    """The highest among a few of its rules. A later load has higher ones. 0 where that is unknown, as on legacy."""
    loading: bool = False
    """Since then, somebody was seen to load it anew."""
    touched: bool = False
    """Or to change its guard chains in some way, which a flush of the user's chain does not."""


@dataclass
class Loads:
    incomplete: dict[str, str] = field(default_factory=dict)
    """The user's chains whose index is not whole, and how that shows."""
    abandoned: set[str] = field(default_factory=set)
    """The unused guard chains that are known to have been in use, so that nobody is about to link them."""
    half_filled: set[str] = field(default_factory=set)
    """Those that somebody has begun to fill, or that an incomplete index lacks."""


def _is_short(chain: Chain) -> bool:
    closed = bool(chain.rules) and chain.rules[-1].spec.startswith(f"-g {PREFIX}")
    return len(chain.rules) - closed < least_size(chain.name)


def judge_loads(table: Table, survey: Survey, sightings: dict[int, Sighting]) -> Loads:
    """`sightings`, by series, is brought up to date."""
    loads = Loads()
    for key in sightings.keys() - survey.series.keys():
        # A replay deletes the chains first, and then it helps to know how large the index was.
        if sightings[key].chain:
            sightings[key].handle, sightings[key].loading = _GONE, False
        else:
            del sightings[key]
    if any(chain.unreadable for chain in table.chains.values()):
        return loads
    for key, series in survey.series.items():
        last, seen = table.chains[series.chains[-1]], sightings.get(key)
        guards = [rule for user in series.users for rule in table.chains[user].rules if PREFIX in rule.spec]
        handle = max((rule.handle for rule in (*last.rules, *guards)), default=0)
        familiar = seen is not None and not seen.loading and (not seen.handle or handle <= seen.handle)
        if not series.users:
            loading = _judge_unused(table, series, seen if familiar else None, loads)
        elif sign := _sign_of_loading(table, key, series, seen, familiar):
            loading = True
            loads.incomplete |= dict.fromkeys(series.users, sign)
            loads.half_filled |= series.unused
        else:
            # Old names do not tell which index the unused ones belong to.
            loading = key == OLD_SERIES and seen is not None and seen.loading and bool(series.unused)
            if key != OLD_SERIES or familiar or _was_hit(table, series):
                loads.abandoned |= series.unused
            if not loading:
                user = series.users[0]
                _forget_those_gone(sightings, user)
                sightings[key] = Sighting(user, len(table.chains[user].rules), series.entries, len(last.rules), handle)
        if loading:
            sightings.setdefault(key, Sighting("", 0, 0, 0)).loading = True
    loads.abandoned &= survey.leftovers
    return loads


def note_rewrite(
    sightings: dict[int, Sighting], chain: str, tree: Level, rewrite: Rewrite, newest_handle: Callable[[list[str]], int]
) -> None:
    """Follow a commit of our own. `newest_handle` asks the kernel about some chains."""
    _forget_those_gone(sightings, chain)
    members: dict[int, list[str]] = defaultdict(list)
    for name in sorted(guard.name for guard in guards_in(tree)):
        members[series_of(name)].append(name)
    for series, names in members.items():
        sizes = [len(rewrite.chains[name]) for name in names]
        sightings[series] = Sighting(chain, len(tree), sum(sizes), sizes[-1], newest_handle([chain, names[-1]]))


def _forget_those_gone(sightings: dict[int, Sighting], chain: str) -> None:
    for key in [key for key, seen in sightings.items() if (seen.chain, seen.handle) == (chain, _GONE)]:
        del sightings[key]


def _was_hit(table: Table, series: Series) -> bool:
    return any(rule.packets for name in series.unused for rule in table.chains[name].rules)


def _judge_unused(table: Table, series: Series, seen: Sighting | None, loads: Loads) -> bool:
    """For chains that nothing leads to. Whether they are being loaded."""
    user = table.chains.get(seen.chain) if seen else None
    refilled = seen and user and len(user.rules) > 2 * seen.outer_entries
    if not series.entries:
        # `iptables -F` leaves the same as a replay's first lines, until the chain is refilled beyond any replay.
        loads.abandoned.update(series.chains if refilled else ())
        return False
    if seen and not seen.handle and user and user.name > PREFIX and not refilled:
        seen = None  # A replay fills this chain last, and without handles that moment looks like its flush.
    last, seen = table.chains[series.chains[-1]], None if seen and seen.touched else seen
    if (seen and series.entries >= seen.hidden_entries) or _was_hit(table, series) or (seen and not _is_short(last)):
        loads.abandoned.update(series.chains)
    elif not last.rules:
        loads.half_filled.update(series.chains)
    return not loads.abandoned.issuperset(series.chains)


def _sign_of_loading(table: Table, key: int, series: Series, seen: Sighting | None, familiar: bool) -> str | None:
    chains = [table.chains[name] for name in series.chains]
    if series.unused:
        stranded = any(table.chains[name].rules for name in series.unused)
        if all(chain.rules for chain in chains) if key == OLD_SERIES else not (stranded or _is_short(chains[-1])):
            return None
        return "nothing leads to some of its guard chains"
    # A replay fills the chains that hold only rules first.
    if not _is_short(chains[-1]) or (series.entries and not series.rules):
        return None
    if seen and seen.loading:
        loading = not seen.chain or len(chains[-1].rules) < seen.last_entries
    elif chains[-1].rules:
        loading = False
    elif series.rules:
        # Deletions seldom empty the last chains and spare the first.
        loading = not familiar or not (_is_short(chains[0]) or chains[-2].rules)
    else:
        loading = not (familiar or key == OLD_SERIES)
    return f"its guard chain {chains[-1].name} lacks rules" if loading else None
