"""`-L`, `-S` and `-Z`. The real iptables prints every line, and they are only put into the administrator's order."""

from collections import Counter

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN, NO_SUCH_CHAIN, Action, Command
from reorderd.dropin.editing import without_guard_lines
from reorderd.dropin.guard_tree import Tree, called_by, is_guard_chain, may_hold_guards, read_tree
from reorderd.dropin.printout import Chains, ChangedMeanwhileError, Printout, UnprintableError, lines_of, read_chains
from reorderd.dropin.real import OTHER_PROBLEM, PARAMETER_PROBLEM, Outcome
from reorderd.dropin.session import Session
from reorderd.dropin.view import View
from reorderd.errors import KernelError

_FLAGS = {"n": "-n", "v": "-v", "x": "-x", "0": "--line-numbers"}


def list_or_zero(session: Session, command: Command) -> Outcome:
    real, table, root, number = session.real, command.table, command.chain, command.number
    zero, lister = command.option("Z"), command.option("L") or command.option("S")
    zeroes_one = bool(zero and zero.values[1:])
    if zero and lister and zeroes_one and lister.start < zero.start:
        lister = None  # iptables forgets it.
    if root is None and not lister:
        if session.is_marked(table, None):  # nft zeroes by replacing each rule, which fails if a commit moves one.
            session.require_lock()
        return without_guard_lines(real.run(command.words))
    action = Action(lister.letter if lister else "")
    try:
        chains, is_whole_table = _read(session, table, root, counts_references=action is Action.LIST)
    except UnprintableError as error:
        return _without_a_printout(session, command, error)
    view = View(session, table, chains, root, ordered=bool(lister or zeroes_one))
    if zeroes_one and root in view.orders:
        session.order(table, view.orders[root].tree)  # A number needs the order, which a listing can do without.
    if view.is_plain or real.run(command.aimed_at(NO_SUCH_CHAIN)).status == PARAMETER_PROBLEM:
        return real.run(command.words)
    if zero:
        session.require_lock()
    resolves_names = action is Action.LIST and not command.option("n")
    zeroed = _zero_one(session, view, table, root, number) if zeroes_one and not lister else Outcome()
    if resolves_names:
        session.release()
    own = [[root], *([name] for name in view.orders[root].tree.guards)] if root else [[]]
    # Legacy walks all chains for each one that it lists, so there the whole table is far quicker.
    listed = [[]] if real.backend == "legacy" and is_whole_table and not resolves_names else own
    outcome = _in_one_batch(session, command, action, view, listed, own if zero and not zeroes_one else [])
    if not resolves_names:
        session.require_no_commit_since_the_start()
    if zeroes_one and lister and not outcome.status:
        zeroed = _zero_one(session, view, table, root, number)
    return Outcome(outcome.status or zeroed.status, outcome.stdout, outcome.stderr + zeroed.stderr)


def _read(session: Session, table: str, root: str | None, *, counts_references: bool) -> tuple[Chains, bool]:
    """Print what a listing needs, and tell whether that is the whole table."""
    if root is None or counts_references or session.real.backend == "legacy":
        try:
            return read_chains(session.real, table), True
        except UnprintableError:
            if root is None:
                raise
    return read_tree(session.real, table, root).chains, False


def _without_a_printout(session: Session, command: Command, error: UnprintableError) -> Outcome:
    """Run the real command where `-S` fails. Its output stands only if it shows nothing of reorderd's making."""
    real, table, root = session.real, command.table, command.chain
    has_moved = session.may_have_moved(table, root)
    if root and command.option("Z") and ((has_moved and command.number) or may_hold_guards(real, table, root)):
        raise error
    outcome = real.run(command.words)
    is_theirs = not has_moved and not any(map(is_guard_chain, outcome.stdout.split()))
    if not (is_theirs or outcome.status or command.action is Action.ZERO):
        raise error
    return outcome if is_theirs or not outcome.status else Outcome(outcome.status, "", outcome.stderr)


def _zero_one(session: Session, view: View, table: str, root: str | None, number: int | None) -> Outcome:
    locations = view.locations[root or ""][(number or 1) - 1 :]
    chain, position = locations[0] if locations else (root or "", BEYOND_ANY_CHAIN - 1)
    return session.real.in_table(table, "-Z", chain, str(position + 1))


def _in_one_batch(
    session: Session, command: Command, action: Action, view: View, listed: list[list[str]], zeroed: list[list[str]]
) -> Outcome:
    """List and zero on one reading of the table. So the listing fits the rules, and no hit is lost in between."""
    real, table = session.real, command.table
    flags = [flag for letter, flag in _FLAGS.items() if command.option(letter)]
    steps = [("-S", listed, []), (f"-{action}", listed, flags)] if action else []
    steps.append(("-Z", zeroed, ["-v"] * ("-v" in flags)))
    batch = [[flag, *chain, *options] for flag, chains, options in steps for chain in chains]
    outcome = real.batch(table, batch) if batch else Outcome()
    stderr = "".join(dict.fromkeys(outcome.stderr.splitlines(keepends=True)))
    if outcome.status == OTHER_PROBLEM:  # A commit has replaced a guard chain.
        raise ChangedMeanwhileError(table)
    if outcome.status or not action:
        return without_guard_lines(Outcome(outcome.status, "" if outcome.status else outcome.stdout, stderr))
    lines = lines_of(outcome.stdout)
    printout = Printout(real, table, lines)
    if command.chain and not Tree(printout.chains, command.chain).guards.keys() <= printout.chains.keys():
        raise ChangedMeanwhileError(table)
    view.carry_over_to(printout.chains)
    # iptables-nft repeats its note on foreign base chains for each command of the batch.
    notes = [line for line in lines[:1] if line.startswith("# ")]
    rest = [line for line in lines[printout.end :] if line not in notes] if notes else lines[printout.end :]
    shown, rest = (_as_rules if action is Action.LIST_RULES else _as_table)(view, printout.chains, rest, command)
    text = "".join(f"{line}\n" for line in (*notes, *shown))
    return Outcome(0, text + without_guard_lines(Outcome(0, "".join(f"{line}\n" for line in rest))).stdout, stderr)


def _as_rules(view: View, printed: Chains, lines: list[str], command: Command) -> tuple[list[str], list[str]]:
    """Put the lines of `-S` in order. Returns them, and the lines that follow the listing."""
    rows: Chains = {name: [] for name in printed}
    declarations, at, number = [], 0, command.number
    for _ in range(len(printed) + sum(map(len, printed.values()))):
        kind, name, *_ = lines[at].split(" ", 2)
        height = 1 + printed[name][len(rows[name])].count("\n") if kind == "-A" else 1
        if kind == "-A":
            rows[name].append("\n".join(lines[at : at + height])[len(name) + 3 :])
        elif name in view.locations and not number:
            declarations.append(lines[at])
        at += height
    shown = declarations
    for root, locations in view.locations.items():
        wanted = locations[number - 1 : number] if number else locations
        shown += [f"-A {root}{rows[chain][position]}" for chain, position in wanted]
    return shown, lines[at:]


def _as_table(view: View, printed: Chains, lines: list[str], command: Command) -> tuple[list[str], list[str]]:
    """Put the rows of `-L` in order. Returns them, and the lines that follow the listing."""
    at = 0
    heads: Chains = {}
    rows: Chains = {}
    for name, specs in printed.items():
        at += lines[at] == ""
        if not lines[at].startswith(f"Chain {name} ("):
            raise KernelError(f"cannot follow iptables' listing of {name}")
        heads[name], rows[name], at = lines[at : at + 2], [], at + 2
        for spec in specs:
            start, at = at, at + 1 + spec.count("\n")
            rows[name].append("\n".join(lines[start:at]))
    stale = Counter(called_by(spec) for specs in view.unused.values() for spec in specs)
    shown: list[str] = []
    for root, locations in view.locations.items():
        title, columns = heads[root]
        if stale[root] and (count := title.split("(")[-1].removesuffix(" references)")).isdigit():
            title = f"Chain {root} ({int(count) - stale[root]} references)"
        if not command.number:
            shown += [*[""] * bool(shown), title, columns]
        for number, (chain, position) in enumerate(locations, 1):
            if command.number in (None, number):
                row = rows[chain][position]
                shown.append(f"{number:<4} {row[len(f'{position + 1:<4} ') :]}" if command.option("0") else row)
    return shown, lines[at:]
