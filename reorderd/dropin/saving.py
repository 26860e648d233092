"""iptables-save, with flat chains in the administrator's order.

Callers empty their file before they run this. So when anything of ours fails, the rules are still printed whole, as
the kernel holds them.
"""

import getopt

from reorderd.dropin.printout import Printout, lines_of
from reorderd.dropin.real import OTHER_PROBLEM, Outcome, to_bytes
from reorderd.dropin.session import Session
from reorderd.dropin.view import View
from reorderd.errors import KernelError

_SHORT, _LONG = "bcdt:M:f:V", ["counters", "dump", "table=", "modprobe=", "file=", "version"]


def save(session: Session, words: list[str]) -> Outcome:
    try:
        options, others = getopt.gnu_getopt(words, _SHORT, _LONG)
    except getopt.GetoptError:
        return session.real.run(words, "-save")
    files = [value for option, value in options if option in ("-f", "--file")]
    if files and not others:
        kept = (pair for pair in options if pair[0] not in ("-f", "--file"))
        words = [word for option, value in kept for word in ([option, value] if value else [option])]
    outcome = session.real.run(words, "-save")
    if outcome.status:  # What it printed until then is not the whole table, and cannot be made flat.
        return outcome
    lines, shown, at = lines_of(outcome.stdout), [], 0
    while at < len(lines):
        shown.append(line := lines[at])
        at += 1
        if line.startswith("*"):
            if session.may_have_moved(line[1:], None):
                session.require_no_commit_since_the_start()
            printout = Printout(session.real, line[1:], lines, at)
            if lines[(at := printout.end) : at + 1] != ["COMMIT"]:
                raise KernelError(f"cannot follow line {at + 1} of what {session.real.stem}-save prints")
            shown += _flat(session, line[1:], printout)
    outcome.stdout = "".join(f"{line}\n" for line in shown)
    if files:
        try:
            with open(files[-1], "wb") as file:
                file.write(to_bytes(outcome.stdout))
        except OSError as error:
            return Outcome(OTHER_PROBLEM, "", f"Failed to open file, error: {error.strerror}\n")
        outcome.stdout = ""
    return outcome


def _flat(session: Session, table: str, printout: Printout) -> list[str]:
    view = View(session, table, printout.chains, None)
    view.carry_over_to(printout.chains)
    shown = [line for name, line in printout.declarations.items() if name in view.locations]
    for root, locations in view.locations.items():
        shown += [printout.entries[chain][at].replace(f"-A {chain}", f"-A {root}", 1) for chain, at in locations]
    return shown
