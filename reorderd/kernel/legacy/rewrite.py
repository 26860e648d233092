"""A commit to a legacy table, of new orders or of a rewrite: one replacement of the table, under the xtables lock."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from reorderd.errors import ReadBackError
from reorderd.kernel.edits import STEPS_PER_RULE, Edit, edits_of, guarded_chains, new_guards, relied_on
from reorderd.kernel.legacy.blob import UNLOCKED_WRITER, read_blob
from reorderd.kernel.legacy.change_detection import Watch
from reorderd.kernel.legacy.entries import Entries, extension_names, new_entry, raws_of
from reorderd.kernel.legacy.guards import guard_bytes
from reorderd.kernel.legacy.layout import Layout
from reorderd.kernel.legacy.libiptc import load_library, open_table
from reorderd.kernel.legacy.newcomers import fitted_to
from reorderd.kernel.locks import xtables_lock
from reorderd.kernel.texts import RuleTexts
from reorderd.rules.meaning.extensions import MATCHES, TARGETS, RuleState
from reorderd.rules.model import Chain, Table
from reorderd.rules.rewrite import Kept, NewGuard, Rewrite

_Chains = Mapping[str, Chain]


def commit_orders(
    planned: Table, orders: Mapping[str, Sequence[int]], lock_timeout: float, watch: Watch, texts: RuleTexts
) -> set[str]:
    """Reorder the chains that are still as planned, and return their names."""
    rewrite = Rewrite({name: [Kept(name, old) for old in order] for name, order in orders.items()})

    edits, chosen = _edits(planned, rewrite), set[str]()

    def unchanged(live: _Chains) -> list[Edit]:
        as_planned = {name for name in live.keys() & orders if raws_of(live[name]) == raws_of(planned.chains[name])}
        chosen.update(as_planned)
        return [edit for edit in edits if edit.chain in as_planned]

    return chosen if _commit(planned, rewrite, {}, lock_timeout, watch, texts, unchanged) else set()


def commit_rewrite(planned: Table, rewrite: Rewrite, lock_timeout: float, watch: Watch, texts: RuleTexts) -> bool:
    """Make the whole change. Return False, with nothing changed, if the table is no longer as planned."""
    planned_edits = _edits(planned, rewrite)

    def all_or_none(live: _Chains) -> list[Edit] | None:
        table, fitted = fitted_to(live, planned, rewrite)
        edits = planned_edits if fitted is rewrite else _edits(table, fitted)
        return edits if _is_as_planned(live, planned, table, fitted, edits) else None

    guards = {guard: guard_bytes(guard, planned.family) for guard in new_guards(rewrite)}
    texts.expect({raw: guard.spec for guard, raw in guards.items()})
    return _commit(planned, rewrite, guards, lock_timeout, watch, texts, all_or_none)


def _commit(
    planned: Table,
    rewrite: Rewrite,
    guards: Mapping[NewGuard, bytes],
    lock_timeout: float,
    watch: Watch,
    texts: RuleTexts,
    choose: Callable[[_Chains], list[Edit] | None],
) -> bool:
    """Make the edits that `choose` gives once it sees the live chains. Return False after a conflict."""
    new = {guard: new_entry(raw, planned.family) for guard, raw in guards.items()}
    load_library()  # Not while other writers wait.
    with xtables_lock(lock_timeout):
        with open_table(planned.family, planned.name, watch) as table:
            live = table.entries
            edits = choose(live.chains)
            # The same bytes may have come back for another set.
            if edits is None or texts.are_stale() or _gained_state(planned, live.chains):
                return False
            if not edits and not rewrite.removed:
                return True
            for edit in edits:
                if edit.chain not in live.chains:
                    table.create(edit.chain)
            for edit in edits:
                table.edit(edit, lambda entry: live.copy_of(*entry) if isinstance(entry, Kept) else new[entry])
            table.remove(rewrite.removed)
            table.commit()
        blob = read_blob(planned.family, planned.name)
    before = live.raws()
    expected = before | {
        edit.chain: [before[one.chain][one.position] if isinstance(one, Kept) else guards[one] for one in edit.entries]
        for edit in edits
    }
    for name in rewrite.removed:
        del expected[name]
    written = Entries(Layout(blob))
    if written.raws() != expected:
        raise ReadBackError(planned.label, UNLOCKED_WRITER)
    watch.note(written.layout, own=True)
    return True


def _edits(planned: Table, rewrite: Rewrite) -> list[Edit]:
    return [edit.refilled() if _is_slow(edit) else edit for edit in edits_of(planned, rewrite)]


def _is_slow(edit: Edit) -> bool:
    """Return True if refilling the chain is quicker. libiptc walks to each position from the nearer end."""
    changes = edit.old_length + len(edit.entries) - 2 * len(edit.staying)
    return changes * len(edit.staying) // 2 > STEPS_PER_RULE * max(edit.old_length, len(edit.entries))


def _is_as_planned(live: _Chains, planned: Table, grown: Table, rewrite: Rewrite, edits: Sequence[Edit]) -> bool:
    """`grown` is the planned table with the rules that may have come since, and `rewrite` is for that."""

    def content(chain: Chain | None) -> tuple[str | None, list[bytes]] | None:
        return (chain.policy, raws_of(chain)) if chain else None

    def target_of(raw: bytes) -> str:
        return extension_names(raw, planned.family)[-1]

    altered = {
        name for name in {*live, *planned.chains} if content(live.get(name)) != content(planned.chains.get(name))
    }
    if any(content(live.get(name)) != content(grown.chains.get(name)) for name in altered & relied_on(rewrite)):
        return False
    arrived: list[bytes] = []
    for name in altered & live.keys():
        arrived += Counter(raws_of(live[name])) - Counter(raws_of(planned.chains.get(name) or Chain(name)))
    called = set(map(target_of, arrived)) & live.keys()
    return not called or not called & guarded_chains(grown, rewrite, edits, lambda rule: target_of(rule.raw))


def _gained_state(planned: Table, live: _Chains) -> bool:
    """Return True if a rule that the commit might refill has arrived, in any chain, since the plan allowed it."""
    seen = {rule.raw for chain in planned.chains.values() for rule in chain.rules}
    for raw in {rule.raw for chain in live.values() for rule in chain.rules} - seen:
        *matches, target = extension_names(raw, planned.family)
        if target and target not in TARGETS and target not in live:
            return True
        if any(name not in MATCHES or MATCHES[name].state in (RuleState.BUDGET, RuleState.RATE) for name in matches):
            return True
    return False
