"""`-L`, `-S` and `-Z`. The real iptables prints every line, and they are only put into the administrator's order."""

from collections import Counter

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN, Command
from reorderd.dropin.editing import without_guard_lines
from reorderd.dropin.printout import Chains, called_by, chains_of, entries_of, read_chains, read_tree
from reorderd.dropin.real import PARAMETER_PROBLEM, Outcome
from reorderd.dropin.session import Session
from reorderd.dropin.view import View
from reorderd.errors import KernelError

_NO_SUCH_CHAIN = "no such chain"  # iptables allows no space in a name.
_FLAGS = {"n": "-n", "v": "-v", "x": "-x", "0": "--line-numbers"}


def list_or_zero(session: Session, command: Command) -> Outcome:
    real, table, root, number = session.real, command.table, command.chain, command.number
    zero, lister = command.option("Z"), command.option("L") or command.option("S")
    zeroes_one = bool(zero and zero.values[1:])
    if zero and lister and zeroes_one and lister.start < zero.start:
        lister = None  # iptables forgets it.
    if root is None and not lister:
        return without_guard_lines(real.run(command.words))
    chains = read_chains(real, table) or (read_tree(real, table, root).chains if root else {})
    view = View(session, table, chains, root, ordered=bool(lister or zeroes_one))
    if view.is_plain or real.run(command.aimed_at(_NO_SUCH_CHAIN)).status == PARAMETER_PROBLEM:
        return real.run(command.words)

    # A batch reads the table once. So the listing fits the rules, and legacy loses no hit before the zeroing.
    targets = [[root], *([name] for name in view.orders[root].tree.guards)] if root else [[]]
    flags = [flag for letter, flag in _FLAGS.items() if command.option(letter)]
    steps = [("-S", []), (f"-{lister.letter}", flags)] if lister else []
    steps += [("-Z", ["-v"] * ("-v" in flags))] if zero and not zeroes_one else []
    batch = [[action, *target, *options] for action, options in steps for target in targets]
    outcome = real.batch(table, batch) if batch else Outcome()
    if lister and not outcome.status:
        printed, text = _split_off_printout(outcome.stdout)
        view.carry_over_to(printed)
        shown, text = (
            _as_rules(view, printed, text, number) if lister.letter == "S" else _as_table(view, printed, text, command)
        )
    else:
        shown, text = [], "" if outcome.status else outcome.stdout
    output = "".join(f"{line}\n" for line in shown) + without_guard_lines(Outcome(0, text)).stdout
    outcome = Outcome(outcome.status, output, "".join(dict.fromkeys(outcome.stderr.splitlines(keepends=True))))
    if zeroes_one and root and number and not outcome.status:
        locations = view.locations[root]
        chain, position = locations[number - 1] if number <= len(locations) else (root, BEYOND_ANY_CHAIN - 1)
        zeroed = real.run([*real.waiting, "-t", table, "-Z", chain, str(position + 1)])
        return Outcome(zeroed.status, output, outcome.stderr + zeroed.stderr)
    return outcome


def _split_off_printout(text: str) -> tuple[Chains, str]:
    """The first `-S`, and what follows it."""
    entries, declared = [], set()
    for entry in entries_of(text):
        if not entry.startswith("-A "):
            if not entry.startswith("-") or entry.split(" ")[1] in declared:
                break
            declared.add(entry.split(" ")[1])
        entries.append(entry)
    return chains_of(entries), text[sum(map(len, entries)) + len(entries) :]


def _as_rules(view: View, printed: Chains, text: str, number: int | None) -> tuple[list[str], str]:
    entries = entries_of(text)
    count = len(printed) + sum(map(len, printed.values()))
    lines: Chains = {name: [] for name in printed}
    shown = []
    for entry in entries[:count]:
        if entry.startswith("-A "):
            lines[name := entry.split(" ", 2)[1]].append(entry[len(name) + 3 :])
        elif entry.split(" ")[1] in view.locations and not number:
            shown.append(entry)
    for root, locations in view.locations.items():
        wanted = locations[number - 1 : number] if number else locations
        shown += [f"-A {root}{lines[chain][position]}" for chain, position in wanted]
    return shown, "".join(f"{entry}\n" for entry in entries[count:])


def _as_table(view: View, printed: Chains, text: str, command: Command) -> tuple[list[str], str]:
    lines, at = text.split("\n"), 0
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
    return shown, "\n".join(lines[at:])
