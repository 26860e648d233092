"""The independent check: is one order of rules a safe reordering of another?

It reads the rules' text again and finds every pair that changed places. It shares the definition in
`pairs` with the planner, but no DAG, index or interpreted rule.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from reorderd.errors import UnsafeOrderError
from reorderd.rules.check.crossings import suspect_crossings
from reorderd.rules.check.indexes import without_indexes
from reorderd.rules.check.load_order import crossed_in_loading
from reorderd.rules.check.violation import Violation
from reorderd.rules.dumps.savefile import inserted_counts
from reorderd.rules.meaning.hidden_effects import any_tests_set_counters
from reorderd.rules.meaning.interpret import Context, Interpreter
from reorderd.rules.meaning.pairs import commute, commute_for_packets, example_packet, why_contested, why_not
from reorderd.rules.model import OPAQUE_PREFIX, Rule, Table

_LIVE_RULES = Rule(f"{OPAQUE_PREFIX}the live rules")


def check_chain(
    name: str, before: Sequence[str], after: Sequence[str], context: Context, interpret: Interpreter | None = None
) -> Violation | None:
    """Compare two lists of rule texts. Identical rules are taken to have kept their order.

    `interpret` holds what this same check has read of the table already.
    """
    if list(before) == list(after):
        return None
    where = f"{context.family} {context.table} {name}"
    old, new = (sorted(range(len(specs)), key=specs.__getitem__) for specs in (before, after))
    if [before[at] for at in old] != [after[at] for at in new]:
        lost, added = Counter(before) - Counter(after), Counter(after) - Counter(before)
        details = [f"only before: {spec}" for spec in list(lost)[:5]]
        details += [f"only after:  {spec}" for spec in list(added)[:5]]
        return Violation(where, "the rules are not the same", tuple(details))
    new_positions = [0] * len(before)
    for was, now in zip(old, new, strict=True):
        new_positions[was] = now
    if any_tests_set_counters(before):
        context = replace(context, set_counters_tested=True)
    interpret = interpret or Interpreter(context)
    interpret.follow(context)
    rules = list(map(interpret, before))
    may_swap = commute_for_packets if name in context.putting_back else commute
    for earlier, later in suspect_crossings(rules, new_positions):
        first, second = rules[earlier], rules[later]
        if not may_swap(first, second):
            names = f"rule {earlier + 1}", f"rule {later + 1}"
            details = [
                f"{names[0]} (now {new_positions[earlier] + 1}): -A {name} {first.spec}",
                f"{names[1]} (now {new_positions[later] + 1}): -A {name} {second.spec}",
                f"why: {why_not(first, second, names)}",
            ]
            if packet := example_packet(first, second):
                details.append(f"example packet: {packet}")
            return Violation(where, f"{names[1]} may not pass {names[0]}", tuple(details))
    return None


def check_tables(
    before: Sequence[Table], after: Sequence[Table], context_of: Callable[[Table], Context]
) -> list[Violation]:
    """Check that `after` is a safe reordering of `before`, and return at most one violation for each chain.

    Either may hold indexes. Rule numbers are then those of the flat chains.
    """
    if violations := _check_as_loaded(before, after, context_of):
        return violations
    # Under --noflush, a file's rules stand around live ones, which may be anything. So nothing may pass those.
    inserting = {(table.label, name) for table in (*before, *after) for name in inserted_counts(table)}
    if not inserting:
        return []
    before, after = ([_with_live_rules(table, inserting) for table in tables] for tables in (before, after))
    problem = "with --noflush, a rule would load on the other side of the live rules, as -I and -A have changed"
    return [replace(violation, problem=problem) for violation in _check_as_loaded(before, after, context_of)]


def _with_live_rules(table: Table, chains: set[tuple[str, str]]) -> Table:
    """Put one rule that stands for the live rules behind the inserted rules of each of these chains."""
    inserted, changed = inserted_counts(table), {}
    for name, chain in table.chains.items():
        if (table.label, name) in chains:
            at = inserted.get(name, 0)
            changed[name] = replace(chain, rules=[*chain.rules[:at], _LIVE_RULES, *chain.rules[at:]])
    return replace(table, chains=table.chains | changed)


def _check_as_loaded(
    before: Sequence[Table], after: Sequence[Table], context_of: Callable[[Table], Context]
) -> list[Violation]:
    old, new = ({table.label: table for table in tables} for tables in (before, after))
    violations = [Violation(label, "the table is in only one of the two") for label in sorted(old.keys() ^ new)]
    tested = any_tests_set_counters(spec for table in before for chain in table.chains.values() for spec in chain.specs)

    def context_for(table: Table) -> Context:
        return replace(context_of(table), set_counters_tested=tested)

    contexts = {}
    for label in (label for label in old if label in new):
        interpret = Interpreter(context_for(old[label]))
        flat_before, flat_after, unsound = without_indexes(
            old[label], new[label], context_for, interpret, (before, after)
        )
        if unsound:
            violations += unsound
            continue
        context = context_for(flat_before)
        contexts[label] = replace(context, chains=context_of(old[label]).chains)  # With the guard chains.
        old_chains, new_chains = flat_before.chains, flat_after.chains
        for name in old_chains | new_chains:
            if name not in old_chains or name not in new_chains:
                violations.append(Violation(f"{label} {name}", "the chain is in only one of the two"))
                continue
            was, now = old_chains[name], new_chains[name]
            if was.policy != now.policy:
                violations.append(Violation(f"{label} {name}", f"policy {was.policy} became {now.policy}"))
            elif violation := check_chain(name, was.specs, now.specs, context, interpret):
                violations.append(violation)
    if not violations and (pair := crossed_in_loading(before, after, contexts)):
        first, second = pair
        details = [f"{rule.name}: -A {rule.chain} {rule.meaning.spec}" for rule in pair]
        details.append(f"why: {why_contested(first.meaning, second.meaning, (first.name, second.name))}")
        problem = f"{second.name} may not be loaded before {first.name}"
        violations.append(Violation(f"{second.label} {second.chain}", problem, tuple(details)))
    return violations


def refuse(violation: Violation) -> UnsafeOrderError:
    """Make the error for an order of reorderd's own that failed the check."""
    return UnsafeOrderError(
        "the planned order FAILED verification, so nothing was written. This is a bug in reorderd; "
        "please report it with these lines.",
        *str(violation).split("\n"),
    )
