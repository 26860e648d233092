"""Fitting a rewrite between the rules that others have prepended or appended since it was planned.

Bans can arrive faster than an index is planned. They mean the same before and after a rewrite, so they stay where they
are. This runs under the xtables lock, and so no further ban can come in between.
"""

from collections.abc import Mapping
from dataclasses import replace

from reorderd.kernel.legacy.entries import raws_of
from reorderd.rules.check.concurrent_additions import check_fitted
from reorderd.rules.check.verify import refuse
from reorderd.rules.model import Chain, Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite
from reorderd.runs import start_of_run


def fitted_to(live: Mapping[str, Chain], planned: Table, rewrite: Rewrite) -> tuple[Table, Rewrite]:
    """Return the planned table with the newcomers, and the rewrite for that. Without any, return both as they are."""
    chains, prepended = dict(planned.chains), {}
    for name in rewrite.open_ended & live.keys():
        old, now = planned.chains[name].rules, live[name].rules
        start = start_of_run(raws_of(planned.chains[name]), raws_of(live[name]))
        if start is not None and len(now) > len(old):
            named = [rule._replace(spec=rule.raw.hex()) for rule in (*now[:start], *now[start + len(old) :])]
            chains[name], prepended[name] = replace(chains[name], rules=[*named[:start], *old, *named[start:]]), start
    if not prepended:
        return planned, rewrite

    def shifted(entry: Kept | NewGuard) -> Kept | NewGuard:
        if isinstance(entry, Kept) and entry.chain in prepended:
            return Kept(entry.chain, entry.position + prepended[entry.chain])
        return entry

    entries = {name: list(map(shifted, own)) for name, own in rewrite.chains.items()}
    for name, count in prepended.items():
        every = [Kept(name, position) for position in range(len(chains[name].rules))]
        entries[name] = [*every[:count], *entries[name], *every[count + len(planned.chains[name].rules) :]]
    table, fitted = replace(planned, chains=chains), replace(rewrite, chains=entries)
    if violation := check_fitted(planned, rewrite, table, fitted):
        raise refuse(violation)
    return table, fitted
