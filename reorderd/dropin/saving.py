"""iptables-save, with flat chains in the administrator's order."""

import getopt

from reorderd.dropin.printout import Chains, entries_of
from reorderd.dropin.real import Outcome, to_bytes
from reorderd.dropin.session import Session
from reorderd.dropin.view import View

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
    shown: list[str] = []
    table: list[str] = []
    for entry in entries_of(outcome.stdout):
        if entry.startswith("*") or (table and entry != "COMMIT"):
            table.append(entry)
        else:
            shown += [*(_flat(session, table) if table else ()), entry]
            table = []
    outcome.stdout = "".join(f"{line}\n" for line in shown)
    if files and not outcome.status:
        try:
            with open(files[-1], "wb") as file:
                file.write(to_bytes(outcome.stdout))
        except OSError as error:
            return Outcome(1, "", f"Failed to open file, error: {error.strerror}\n")
        outcome.stdout = ""
    return outcome


def _flat(session: Session, entries: list[str]) -> list[str]:
    chains: Chains = {}
    lines: dict[str, list[tuple[str, str]]] = {}
    heads = []
    for entry in entries:
        if entry.startswith(("-A ", "[")):
            counters, _, rule = entry.partition("-A ")
            name = rule.partition(" ")[0]
            lines[name].append((counters, rule[len(name) :]))
            chains[name].append(rule[len(name) + 1 :].rstrip(" "))
        else:
            heads.append(entry)
            if entry.startswith(":"):
                name = entry[1:].partition(" ")[0]
                chains[name], lines[name] = [], []
    view = View(session, entries[0][1:], chains, None)
    view.carry_over_to(chains)
    shown = [head for head in heads if not head.startswith(":") or head[1:].partition(" ")[0] in view.locations]
    for root, locations in view.locations.items():
        shown += [f"-A {root}".join(lines[chain][position]) for chain, position in locations]
    return shown
