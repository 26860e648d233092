"""The commands that go by rule number, or that concern whole chains."""

import contextlib
from collections.abc import Callable, Iterable

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN, Action, Command
from reorderd.dropin.guard_tree import Tree, called_by, guarded_by, is_guard_chain, read_tree, unused_guards
from reorderd.dropin.printout import Chains, UnprintableError, read_chains
from reorderd.dropin.real import PARAMETER_PROBLEM, Outcome
from reorderd.dropin.recorded_order import Order
from reorderd.dropin.session import Session
from reorderd.errors import HeldBackError, ReorderdError
from reorderd.service.memory.state_json import TABLES


def on_flat_chains(
    session: Session, chains: Iterable[tuple[str, str]], run: Callable[[], Outcome], *, by_number: bool = True
) -> Outcome:
    """Put these chains back, each given with its table, and then run the user's command as it was typed.

    A rule number then means what it says, whoever prepends a rule meanwhile. Unless it goes `by_number`, the command
    can do without a lost order, because reorderd keeps the copies of a rule in order.
    """
    real, changed = session.real, []
    for table, root in dict.fromkeys(chains):
        if not (tree := session.tree_if_touched(table, root)):
            continue
        session.require_lock()
        if session.recorded.trouble and not by_number:
            if not tree.is_indexed:
                continue
            session.do_without_a_damaged_state()
        changed.append((table, root))
        if not (order := session.order(table, tree)).is_flat:
            session.slow_path().put_back(table, order.tree)
            if not session.order(table, read_tree(real, table, root)).is_flat:
                raise HeldBackError(f"{root} could not be put back into your order; `reorderd restore` tells why")
    outcome = run()
    for table, root in changed:
        with contextlib.suppress(ReorderdError):  # The command has run, and the next look at the chain finds out.
            if not (tree := read_tree(real, table, root)).is_indexed:
                session.recorded.record(table, root, Order.as_it_stands(tree))
    return outcome


def on_the_flat_chain(session: Session, command: Command, root: str) -> Outcome:
    chains = [(command.table, root)]
    return on_flat_chains(session, chains, lambda: session.real.run(command.words), by_number=bool(command.number))


def chains_named_in(session: Session, table: str, words: list[str]) -> list[tuple[str, str]]:
    """Return every chain of the table that one of the words could name, as `-DINPUT` or `--delete=INPUT` do."""
    names = (name for name in read_chains(session.real, table) if not is_guard_chain(name))
    return [(table, name) for name in names if any(word.endswith(name) for word in words)]


def in_doubt(session: Session, command: Command) -> Outcome:
    """Run a command that may have been misread, after putting back every chain that it could concern."""
    tables = [table for table in TABLES if table == "filter" or any(word.endswith(table) for word in command.words)]
    chains = [chain for table in tables for chain in chains_named_in(session, table, command.words)]
    return on_flat_chains(session, chains, lambda: session.real.run(command.words))


def by_number(session: Session, command: Command, root: str, number: int) -> Outcome:
    """Run `-D`, `-I` or `-R` with a rule number. A command that is bound to fail leaves the index alone."""
    if not (tree := session.tree_if_touched(command.table, root)):
        return session.real.run(command.words)
    session.require_lock()
    trial = session.real.run(command.aimed_at(root, BEYOND_ANY_CHAIN))
    if trial.status == PARAMETER_PROBLEM or number > len(tree.specs) + (command.action is Action.INSERT):
        return trial
    return on_the_flat_chain(session, command, root)


def without_guard_lines(outcome: Outcome) -> Outcome:
    """Drop the lines in which iptables, under -v, names a guard chain that it flushes, zeroes or deletes."""
    lines = outcome.stdout.splitlines(keepends=True)
    kept = (line for line in lines if not is_guard_chain(line.partition(" chain `")[2].removesuffix("'\n")))
    return Outcome(outcome.status, "".join(kept), outcome.stderr)


def removal_of(guards: Iterable[str]) -> list[list[str]]:
    """Return the commands that remove guard chains. Each name must prove itself in full for that."""
    from reorderd.rules.guard_names import is_guard_name

    names = list(filter(is_guard_name, guards))
    return [[action, name] for action in ("-F", "-X") for name in names]


def _remove(session: Session, table: str, guards: list[str]) -> None:
    """Remove all or none. Should something else lead to one, they stay, which changes no verdict."""
    if guards:
        session.real.batch(table, removal_of(guards))


def flush(session: Session, command: Command) -> Outcome:
    """Run `-F`, and remove the guard chains that it cuts off."""
    real, table, root = session.real, command.table, command.chain
    try:
        guards = list(read_tree(real, table, root).guards if root else filter(is_guard_chain, read_chains(real, table)))
    except UnprintableError:  # The flush is right all the same. The daemon removes unused guard chains later.
        guards = []
    if guards or session.may_have_moved(table, root):
        session.require_lock()
    outcome = real.run(command.words)
    if not outcome.status:
        _remove(session, table, guards)
        session.recorded.forget(table, root)
    return without_guard_lines(outcome)


def release_chains(session: Session, table: str, chains: Chains, doomed: Iterable[str] | None) -> None:
    """Remove the unused guard chains that would keep `-X` from deleting the `doomed` chains, or with None all."""
    unused = unused_guards(chains)
    specs = [spec for name in unused for spec in chains[name] if not guarded_by(spec)]
    if unused and (doomed is None or {*doomed} & set(map(called_by, specs))):
        session.require_lock()
        session.keep_a_copy(table, specs)
        _remove(session, table, unused)


def delete_chain(session: Session, command: Command) -> Outcome:
    """Run `-X`, which guard chains must neither hinder nor outlive."""
    real, table, root = session.real, command.table, command.chain
    try:
        chains = read_chains(real, table)
    except UnprintableError:  # At worst, guard chains make the real command fail.
        chains = {}
    trees = [Tree(chains, name) for name in chains if not is_guard_chain(name) and root in (None, name)]
    if any(tree.guards for tree in trees) or session.may_have_moved(table, root):
        session.require_lock()
    # Guards that have lost their rules hold on to nothing of the user's.
    for tree in (tree for tree in trees if tree.guards and not tree.specs):
        real.batch(table, [["-D", tree.root, *spec.split()] for spec in chains[tree.root] if guarded_by(spec)])
        _remove(session, table, list(tree.guards))
    release_chains(session, table, chains, None if root is None else [root])
    indexed = [(table, tree.root) for tree in trees if root is None and tree.guards and tree.specs]
    outcome = on_flat_chains(session, indexed, lambda: real.run(command.words))
    for tree in () if outcome.status else trees:
        if not tree.specs:
            session.recorded.forget(table, tree.root)
    return without_guard_lines(outcome)


def rename(session: Session, command: Command) -> Outcome:
    """Run `-E`, and carry the recorded order over to the new name."""
    names = command.actions[0].values
    if len(names) == 2 and session.recorded.mentions(command.table, names):
        session.require_lock()
    outcome = session.real.run(command.words)
    if not outcome.status:
        session.recorded.rename(command.table, *names)
    return outcome
