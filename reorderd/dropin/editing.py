"""The commands that go by rule number, or that concern whole chains."""

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN, Command
from reorderd.dropin.printout import Chains, Tree, called_by, guarded_by, is_guard_chain, read_chains, read_tree
from reorderd.dropin.real import PARAMETER_PROBLEM, Outcome
from reorderd.dropin.recorded_order import Order
from reorderd.dropin.session import Session
from reorderd.errors import HeldBackError


def on_the_flat_chain(session: Session, command: Command, root: str) -> Outcome:
    """Put the chain back, and run the command as it is. A number then means what it says, whoever prepends a rule."""
    real, table = session.real, command.table
    order = session.order(table, read_tree(real, table, root))
    if not order.is_flat:
        session.slow_path().put_back(table, order.tree)
        if not session.order(table, read_tree(real, table, root)).is_flat:
            raise HeldBackError(f"{root} could not be put back into your order; `reorderd restore` tells why")
    outcome = real.run(command.words)
    if not outcome.status:
        session.recorded.record(table, root, Order.as_it_stands(read_tree(real, table, root)))
    return outcome


def by_number(session: Session, command: Command, root: str, number: int) -> Outcome:
    """`-D`, `-I` and `-R`. A command that is bound to fail leaves the index alone."""
    real = session.real
    tree = read_tree(real, command.table, root)
    if session.is_untouched(command.table, tree):
        return real.run(command.words)
    trial = real.run(command.aimed_at(root, BEYOND_ANY_CHAIN))
    if trial.status == PARAMETER_PROBLEM or number > len(tree.specs) + (command.action == "I"):
        return trial
    return on_the_flat_chain(session, command, root)


def without_guard_lines(outcome: Outcome) -> Outcome:
    """Under -v, iptables names each chain that it flushes, zeroes or deletes."""
    lines = outcome.stdout.splitlines(keepends=True)
    kept = (line for line in lines if not is_guard_chain(line.partition(" chain `")[2].removesuffix("'\n")))
    return Outcome(outcome.status, "".join(kept), outcome.stderr)


def _remove(session: Session, table: str, guards: list[str]) -> None:
    """All or none. Should something else lead to one, they stay, which changes no verdict."""
    from reorderd.rules.guard_names import is_guard_name

    if guards := list(filter(is_guard_name, guards)):
        session.real.batch(table, [[action, name] for action in ("-F", "-X") for name in guards])


def unused_guards(chains: Chains) -> list[str]:
    used = {name for root in chains if not is_guard_chain(root) for name in Tree(chains, root).guards}
    return [name for name in chains if is_guard_chain(name) and name not in used]


def flush(session: Session, command: Command) -> Outcome:
    real, table, root = session.real, command.table, command.chain
    if root is None:
        roots = list(read_chains(real, table))
        guards = list(filter(is_guard_chain, roots))
    else:
        roots, guards = [root], list(read_tree(real, table, root).guards)
    outcome = real.run(command.words)
    if not outcome.status:
        _remove(session, table, guards)
        for name in roots:
            session.recorded.forget(table, name)
    return without_guard_lines(outcome)


def delete_chain(session: Session, command: Command) -> Outcome:
    real, table, root = session.real, command.table, command.chain
    chains = read_chains(real, table)
    roots = [name for name in chains if not is_guard_chain(name) and root in (None, name)]
    trees, unused = [Tree(chains, name) for name in roots], unused_guards(chains)
    # Guards that have lost their rules, and chains that a plain flush has left, hold on to nothing of the user's.
    for tree in (tree for tree in trees if tree.guards and not tree.specs):
        real.batch(table, [["-D", tree.root, *spec.split()] for spec in chains[tree.root] if guarded_by(spec)])
        _remove(session, table, list(tree.guards))
    if root is None or any(called_by(spec) == root for name in unused for spec in chains[name]):
        _remove(session, table, unused)
    if root is None and any(tree.guards and tree.specs for tree in trees):
        session.slow_path().put_back(table, None)
    outcome = real.run(command.words)
    for name in () if outcome.status else set(roots) - read_chains(real, table, root).keys():
        session.recorded.forget(table, name)
    return without_guard_lines(outcome)


def rename(session: Session, command: Command) -> Outcome:
    outcome = session.real.run(command.words)
    if not outcome.status:
        session.recorded.rename(command.table, *command.actions[0].values)
    return outcome
