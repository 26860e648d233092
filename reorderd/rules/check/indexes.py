"""For the independent check: two versions of a table, with any index taken out of both."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from reorderd.rules.check.flatten import MAX_DEPTH, called_from, flatten
from reorderd.rules.check.unused_guards import check_added, check_removed
from reorderd.rules.check.violation import Violation
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.meaning.interpret import Context, Interpreter
from reorderd.rules.model import Table


def without_indexes(
    before: Table,
    after: Table,
    context_of: Callable[[Table], Context],
    interpret: Interpreter,
    firewalls: tuple[Sequence[Table], Sequence[Table]],
) -> tuple[Table, Table, list[Violation]]:
    """Return the two tables flat, and any violations. `firewalls` has all the tables, before and after.

    Any new chain may be a guard chain. An old one may vanish only if it has a guard's name, since a user's own
    chain may be filled at any time.
    """
    old_guards = {name for name in before.chains if is_guard_name(name)}
    new_guards = {name for name, chain in after.chains.items() if chain.policy is None and name not in before.chains}
    new_guards |= old_guards & after.chains.keys()
    if not old_guards and not new_guards:
        return before, after, []
    # Who owns a chain shows only in its flat form, so that question comes last.
    chains = frozenset(name for name, chain in (before.chains | after.chains).items() if chain.policy is None)
    interpret.follow(replace(context_of(before), chains=chains, owners={}))
    # A chain that was unsound to begin with, and stays, is compared like any other, with all below it.
    while (old := flatten(before, old_guards, interpret)).unsound:
        for names, violation in old.unsound:
            if not names <= after.chains.keys():
                return before, after, [violation]
            ordinary = names.union(*called_from(before, names, interpret))
            old_guards, new_guards = old_guards - ordinary, new_guards - ordinary
    new = flatten(after, new_guards, interpret)
    violations = [violation for _, violation in new.unsound] or sorted(new.weaknesses - old.weaknesses, key=str)
    owners = context_of(old.table).owners
    for rule in map(interpret, sorted(new.hidden - old.hidden)):
        if rule.pinned or rule.target in owners:
            violations.append(
                Violation(after.label, "a pinned rule must stay in its own chain", (f"rule: {rule.spec}",))
            )
    if _depth(after, interpret) > MAX_DEPTH >= _depth(before, interpret):
        violations.append(Violation(after.label, f"nf_tables loads no more than {MAX_DEPTH} chains in a row"))
    # What a flush leaves of an index may come or go, unless loading it acts. Other unused chains are compared.
    unused = (old.unused & new.unused) | {name for name in new.unused if not is_guard_name(name)}
    violations += check_added(after, new.unused - unused, firewalls[0])
    violations += check_removed(before, old.unused - unused, firewalls[1])
    return _with(old.table, before, unused), _with(new.table, after, unused), violations


def _depth(table: Table, interpret: Interpreter) -> int:
    return len(called_from(table, (name for name, chain in table.chains.items() if chain.policy), interpret))


def _with(flat: Table, table: Table, names: set[str]) -> Table:
    return replace(flat, chains=flat.chains | {name: chain for name, chain in table.chains.items() if name in names})
