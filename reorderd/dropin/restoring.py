"""iptables-restore. With `--noflush`, every line acts as on the flat chains, in one run of the real command.

A line that only appends or prepends needs nothing. A flush gets further lines behind it, which remove the guard chains
that it cuts off. For any other line, its chain is put back first.
"""

import getopt
import re
from collections.abc import Iterator

from reorderd.dropin.arguments import Action, Command
from reorderd.dropin.editing import chains_named_in, on_flat_chains, release_chains, removal_of, without_guard_lines
from reorderd.dropin.guard_tree import Tree, guarded_by, is_guard_chain
from reorderd.dropin.printout import Chains, UnprintableError, read_chains
from reorderd.dropin.real import Outcome, Real, RealError
from reorderd.dropin.session import Session
from reorderd.service.memory.state_json import TABLES

_SHORT = "bcvVthnwWM:T:46"
_LONG = "counters verbose version test help noflush modprobe= table= wait wait-interval ipv4 ipv6".split()  # noqa: SIM905
_BUILT_IN = ("PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING")
# As add_param_to_argv in xshared.c splits a line: a closing quote ends the word, and a backslash counts only in quotes.
_WORD = re.compile(r'([^ \t\n"]*)"((?:\\.|[^"\\])*)"?|([^ \t\n"]+)', re.DOTALL)
_LINE_NUMBER = re.compile(r"(?<=\bline )\d+|(?<=\bline: )\d+")


class Load:
    """What a command line of iptables-restore asks for. `text` is None if the real command needs no help."""

    def __init__(self, words: list[str]) -> None:
        self.words, self.text, self.wait = words, None, None
        self._options: dict[str, str] = {}
        # iptables takes the word behind -w or -W for its value if it can, which Python's getopt cannot be told.
        plain, places = [], []
        for at, word in enumerate(words):
            if at and re.fullmatch(r"-[bcvtn46]*[wW]|--wait(-[a-z]*)?", words[at - 1]) and word[:1] not in "-!":
                self.wait = self.wait if words[at - 1].endswith("W") or "--wait-" in words[at - 1] else word
            else:
                plain.append(re.sub(r"^(--wait(-[a-z]*)?)=.*", r"\1", word))
                places.append(at)
        try:
            options, files = getopt.gnu_getopt(plain, _SHORT, _LONG)
        except getopt.GetoptError:
            return
        self._options = dict(options)
        if not self._given("-n", "--noflush") or self._given("-V", "--version", "-h", "--help") or files[1:]:
            return
        try:
            with open(files[0] if files else 0, "rb", closefd=bool(files)) as file:
                self.text = file.read().decode("utf-8", "surrogateescape")
        except OSError:
            return
        # A file may be a pipe, which can be read only once.
        self.words = [word for at, word in enumerate(words) if not (at in places and _is_the_file(words, at, files))]

    def _given(self, *options: str) -> bool:
        return any(option in self._options for option in options)

    @property
    def only_tests(self) -> bool:
        return self._given("-t", "--test")

    def loads(self, table: str) -> bool:
        return table in TABLES and self._options.get("-T", self._options.get("--table", table)) == table


def _is_the_file(words: list[str], at: int, files: list[str]) -> bool:
    takes_a_value = at > 0 and re.fullmatch(r"-[a-z46]*[MT]|--(ta|m)[a-z]*", words[at - 1])
    return words[at : at + 1] == files and not takes_a_value


def words_of(line: str) -> list[str]:
    """Split a rule's line as iptables-restore does, without the counters ahead of it."""
    found = _WORD.findall(line.partition("]")[2] if line.startswith("[") else line)
    return [bare or ahead + re.sub(r"(?s)\\(.)", r"\1", quoted) for ahead, quoted, bare in found]


class _Batch:
    """The lines of one table, and what must be done for them."""

    def __init__(self, session: Session, table: str) -> None:
        self._session, self.table = session, table
        self.to_put_back: list[str] = []
        self.flushed: dict[str | None, int] = {}
        """The chains whose old rules go, None for all, each with the first line that flushes it."""
        self.deleted: list[str | None] = []
        self.renamed: list[list[str]] = []
        self.names_guards = self.goes_by_number = self.zeroes = False

    def take(self, number: int, line: str) -> None:
        self.names_guards |= "RD-" in line and any(
            map(is_guard_chain, line.replace(":", " ").replace('"', " ").split())
        )
        if line.startswith(("-A ", "#", "\n")):
            return
        if line.startswith(":"):  # Declaring a chain of the user's empties it.
            if (names := line[1:].split()) and names[0] not in _BUILT_IN:
                self.flushed.setdefault(names[0], number)
            return
        command = Command(words_of(line))
        other_family = command.option("6" if self._session.real.family == "ipv4" else "4")
        if command.ignores_order or (other_family and not command.is_in_doubt):
            return
        self.zeroes |= command.action is Action.ZERO and command.chain is None
        self.goes_by_number |= command.number is not None or command.is_in_doubt
        if command.is_in_doubt:
            self._need_flat([name for _, name in chains_named_in(self._session, self.table, command.words)])
        elif command.action is Action.FLUSH:
            self.flushed.setdefault(command.chain, number)
        elif command.action is not Action.NONE:
            self.deleted += [command.chain] * (command.action is Action.DELETE_CHAIN)
            names = command.actions[0].values if command.action is Action.RENAME_CHAIN else [command.chain or ""]
            self.renamed += [names] * (len(names) == 2)
            is_for_all = command.chain is None and not (command.action is Action.ZERO and len(command.actions) == 1)
            self._need_flat(list(read_chains(self._session.real, self.table)) if is_for_all else names)

    def _need_flat(self, names: list[str]) -> None:
        if None not in self.flushed:
            self.to_put_back += [
                name for name in names if name and name not in self.flushed and not is_guard_chain(name)
            ]

    def needs_the_lock(self) -> bool:
        """Tell whether it changes the recorded orders, or zeroes rules that a commit could move meanwhile."""
        if self.zeroes and self._session.is_marked(self.table, None):
            return True
        flushes = any(self._session.may_have_moved(self.table, root) for root in self.flushed)
        return flushes or any(self._session.recorded.mentions(self.table, names) for names in self.renamed)

    def read_table(self) -> Chains:
        try:
            return read_chains(self._session.real, self.table) if self.flushed or self.deleted else {}
        except (UnprintableError, RealError):  # At worst, guard chains stay and make a later -X fail.
            return {}

    def removals(self) -> Iterator[tuple[int, list[list[str]]]]:
        """Yield the commands that remove the guard chains which each flush cuts off, with the flush's line."""
        if self.names_guards:  # It loads a saved index, whose names may be those of the live one.
            return
        chains = self.read_table()
        for root, number in self.flushed.items():
            guards = list(filter(is_guard_chain, chains)) if root is None else _guards_of_its_own(chains, root)
            for name in (*guards, root):
                chains.pop(name or "", None)
            if guards:
                yield number, removal_of(guards)


def _guards_of_its_own(chains: Chains, root: str) -> list[str]:
    """Return the chain's guard chains, or none if anything else leads to one: a failing -X would undo the batch."""
    guards = Tree(chains, root).guards
    others = (specs for name, specs in chains.items() if name != root and name not in guards)
    return [] if not guards or any(guarded_by(spec) in guards for specs in others for spec in specs) else list(guards)


def _batches(session: Session, load: Load, lines: list[str]) -> list[_Batch]:
    batches: dict[str, _Batch] = {}
    batch = None
    for number, line in enumerate(lines):
        if line.startswith("*"):
            table = "".join(line[1:].split()[:1])
            batch = batches.setdefault(table, _Batch(session, table)) if load.loads(table) else None
        elif line.rstrip("\n") == "COMMIT":
            batch = None
        elif batch:
            batch.take(number, line)
    return list(batches.values())


def _run_with(real: Real, load: Load, lines: list[str], additions: dict[int, list[list[str]]]) -> Outcome:
    """Run the real command with further lines behind some. Its messages keep the user's line numbers."""
    text, numbers = [], []
    for number, line in enumerate(lines):
        more = additions.get(number, []) if line.endswith("\n") else []
        text += [line, *(" ".join(words) + "\n" for words in more)]
        numbers += [number + 1] * (1 + len(more))
    outcome = without_guard_lines(real.run(load.words, "-restore", "".join(text)))
    if additions:
        own = dict(enumerate([*numbers, len(lines) + 1], 1))
        outcome.stderr = _LINE_NUMBER.sub(lambda found: str(own.get(int(found[0]), found[0])), outcome.stderr)
    return outcome


def restore(session: Session, load: Load) -> Outcome:
    """Run iptables-restore --noflush as if every chain were flat and in the administrator's order."""
    lines = re.findall(r"[^\n]*\n|[^\n]+", load.text or "")
    batches = _batches(session, load, lines)

    def run() -> Outcome:
        additions = {number: commands for batch in batches for number, commands in batch.removals()}
        if additions or any(batch.needs_the_lock() for batch in batches):
            session.require_lock()
        for batch in (batch for batch in batches if batch.deleted and not batch.names_guards and not load.only_tests):
            doomed = None if None in batch.deleted else list(filter(None, batch.deleted))
            if None not in batch.flushed:
                release_chains(session, batch.table, batch.read_table(), doomed)
        outcome = _run_with(session.real, load, lines, additions)
        # A saved index keeps its recorded order, which the daemon recognises.
        for batch in (batch for batch in batches if not (outcome.status or load.only_tests or batch.names_guards)):
            for root in batch.flushed:
                session.recorded.forget(batch.table, root)
            for names in batch.renamed:
                session.recorded.rename(batch.table, *names)
        return outcome

    chains = [(batch.table, name) for batch in batches for name in batch.to_put_back]
    return on_flat_chains(session, chains, run, by_number=any(batch.goes_by_number for batch in batches))
