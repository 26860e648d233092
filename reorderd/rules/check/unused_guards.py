"""For the independent check: guard chains that nothing leads to. No packet meets their rules, but loading them acts."""

from collections.abc import Iterable, Iterator, Sequence

from reorderd.rules.check.violation import Violation
from reorderd.rules.dumps.savefile import FileChain
from reorderd.rules.meaning.interpret import Context, Meaning, interpret
from reorderd.rules.meaning.named_state import starts_reassembly
from reorderd.rules.meaning.pairs import contested_name
from reorderd.rules.model import Table


def _rules(table: Table, chains: Iterable[str]) -> Iterator[tuple[str, Meaning]]:
    context = Context(table.family, table.name, frozenset(table.chains))
    return ((name, interpret(spec, context)) for name in sorted(chains) for spec in table.chains[name].specs)


def _of_family(tables: Sequence[Table], like: Table) -> Iterator[Meaning]:
    return (rule for table in tables if table.family == like.family for _, rule in _rules(table, table.chains))


def _violation(table: Table, chain: str, rule: Meaning, effect: str) -> Violation:
    problem = f"nothing leads to it, but loading it {effect}"
    return Violation(f"{table.label} {chain}", problem, (f"rule: -A {chain} {rule.spec}",))


def check_added(table: Table, chains: set[str], before: Sequence[Table]) -> Iterator[Violation]:
    """Refuse new unused `chains` if loading them acts. A rule that is appended later may use any name."""
    tracking = None
    for chain, rule in _rules(table, chains):
        if rule.load_order_matters:
            yield _violation(table, chain, rule, "may set up state that other rules share by name")
        elif not tracking and starts_reassembly(rule.spec):
            tracking = chain, rule
    if tracking and not any(starts_reassembly(rule.spec) for rule in _of_family(before, table)):
        yield _violation(table, *tracking, "makes the kernel reassemble fragments before any rule sees them")


def check_removed(table: Table, chains: set[str], after: Sequence[Table]) -> Iterator[Violation]:
    """Refuse the loss of unused `chains` that set up shared state in a file. In the kernel, the state stays."""
    saved = (name for name in chains if isinstance(table.chains[name], FileChain))
    if claiming := [(chain, rule) for chain, rule in _rules(table, saved) if rule.load_order_matters]:
        staying = [rule for rule in _of_family(after, table) if rule.load_order_matters]
        for chain, rule in claiming:
            if any(contested_name(rule, other) for other in staying):
                yield _violation(table, chain, rule, "sets up state that another rule shares by name")
