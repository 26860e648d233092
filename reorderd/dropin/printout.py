"""A table as `iptables -S` prints it.

The goal is never to take a chain for shorter or longer than it is. So a printout that failed is an error, and where the
text does not show where a rule ends, iptables is asked for that rule by its number.
"""

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN
from reorderd.dropin.real import PARAMETER_PROBLEM, RESOURCE_PROBLEM, Outcome, Real, RealError
from reorderd.errors import KernelError

Chains = dict[str, list[str]]
"""The text behind `-A CHAIN` of each rule."""
_ALWAYS_QUOTED = tuple(
    f" --{name} " for name in ("comment", "log-prefix", "nflog-prefix", "string", "hex-string", "u32", "bytecode")
)
_NOT_THERE = "No chain/target/match by that name"


class UnprintableError(KernelError):
    """The chain or table is there, but iptables cannot print it: it lacks a library, or nft wrote a rule."""

    def __init__(self, table: str, chain: str | None, outcome: Outcome) -> None:
        super().__init__(
            f"iptables cannot print {f'chain {chain} of ' * bool(chain)}table {table}, so reorderd cannot tell where "
            "your rules stand in it. Nothing was changed. Remove the rule at fault, or install its library:",
            *outcome.stderr.splitlines()[:2],
        )


class ChangedMeanwhileError(KernelError):
    """Two printouts do not fit together. Nothing has been changed yet, so the command can start again."""

    def __init__(self, table: str) -> None:
        super().__init__(f"another writer kept changing table {table} while it was read. Try again")


def _has_closed_quotes(text: str) -> bool:
    """Tell whether each quote surely belongs to a value that has ended. `-m recent --name '"x'` is printed bare."""
    pieces = text.replace("\\\\", "__").replace('\\"', "__").split('"')
    return len(pieces) % 2 == 1 and all(outside.endswith(_ALWAYS_QUOTED) for outside in pieces[:-1:2])


def _without_counters(line: str) -> str:
    """Strip what `iptables-save -c` puts ahead of a rule."""
    counters, _, rest = line.partition("] ")
    return rest if line[:1] == "[" and counters[1:].replace(":", "").isdigit() else line


class Printout:
    """Takes the lines of one table from `iptables -S` or iptables-save, from `lines[start]` on."""

    def __init__(self, real: Real, table: str, lines: list[str], start: int = 0) -> None:
        self._real, self._table, self._lines = real, table, lines
        self.chains: Chains = {}
        self.entries: Chains = {}
        """Each rule's whole text as it was printed, with any line breaks."""
        self.declarations: dict[str, str] = {}
        self.end = start
        """The first line that is not part of this printout."""
        self._read()

    def _read(self) -> None:
        while self.end < len(self._lines):
            kind, name = self._start_at(self.end)
            if kind == "rule":
                self._read_rules(name)
                continue
            if kind == "chain" and name not in self.chains:
                self.declarations[name], self.chains[name], self.entries[name] = self._lines[self.end], [], []
            elif kind != "note":
                break
            self.end += 1

    def _start_at(self, at: int) -> tuple[str, str]:
        kind, name = _kind_and_chain(_without_counters(self._lines[at])) if at < len(self._lines) else ("end", "")
        return ("", "") if kind == "rule" and name not in self.chains else (kind, name)

    def _read_rules(self, chain: str) -> None:
        """Take the lines of one chain, up to the first rule that may go on in the next line."""
        lines, start, prefix = self._lines, self.end, f"-A {chain} "
        specs, length = self.chains[chain], len(prefix)
        for at in range(start, len(lines)):
            line = lines[at] if lines[at][:1] == "-" else _without_counters(lines[at])
            if line[:length] != prefix and at > start:
                break
            specs.append(line[length:].rstrip(" "))
            self.end = at + 1
            if '"' in line and not _has_closed_quotes(line[length - 1 :]):
                break
        self.entries[chain] += lines[start : self.end]
        first = _without_counters(lines[self.end - 1])
        if more := lines[self.end : self.end + self._further_lines(chain, first)]:
            specs[-1] = "\n".join([first[length:], *more]).rstrip(" ")
            self.entries[chain][-1] = "\n".join([lines[self.end - 1], *more])
            self.end += len(more)

    def _further_lines(self, chain: str, first: str) -> int:
        """Count the lines that still belong to the chain's last rule so far, whose first line is `first`."""
        lines, end = self._lines, self.end
        while not self._start_at(end)[0]:
            end += 1
        whole = "\n".join([first[len(chain) + 3 :], *lines[self.end : end]])
        if _has_closed_quotes(whole) and (end == self.end or '"' in first):
            return end - self.end
        alone = lines_of(self._real.in_table(self._table, f"-S{chain}", str(len(self.chains[chain]))).stdout)
        alone = alone[1:] if alone and _kind_and_chain(alone[0])[0] == "note" else alone
        if not alone or alone != [first, *lines[self.end : self.end + len(alone) - 1]]:
            raise ChangedMeanwhileError(self._table)
        return len(alone) - 1


def _kind_and_chain(line: str) -> tuple[str, str]:
    """Tell what a line starts: a rule, a chain, a note, the end of the printout, or "" for nothing known."""
    if line[:3] in ("-A ", "-N ", "-P "):
        return "rule" if line[1] == "A" else "chain", line.split(" ", 2)[1]
    if line[:1] == ":":
        return "chain", line[1:].partition(" ")[0]
    if line.startswith("# Table `"):  # iptables-nft says so of a base chain that nft made.
        return "note", ""
    return "end" if line == "COMMIT" or line.startswith(("Chain ", "Zeroing chain `")) else "", ""


def lines_of(text: str) -> list[str]:
    return text.split("\n")[:-1]


def chains_in(real: Real, table: str, text: str) -> Chains:
    """Read a printout to its end."""
    printout = Printout(real, table, lines := lines_of(text))
    if printout.end < len(lines) or (text and not text.endswith("\n")):
        raise KernelError(f"cannot follow line {printout.end + 1} of what `{real.stem} -t {table} -S` prints")
    return printout.chains


def part_of(text: str, chains: list[str]) -> str:
    """Cut the lines of a few chains out of a table's printout, in which no quote may hide a line break."""
    pieces = []
    for name in chains:
        first = min((at for end in " \n" if (at := text.find(f"\n-A {name}{end}")) >= 0), default=-1)
        last = max(text.rfind(f"\n-A {name}{end}") for end in " \n")
        if first >= 0 or f"\n-N {name}\n" in text or f"-P {name} " in text:
            pieces += [f"-N {name}\n", text[first + 1 : text.index("\n", last + 1) + 1] if first >= 0 else ""]
    return "".join(pieces)


def read_chains(real: Real, table: str, chain: str | None = None) -> Chains:
    """Read one chain, or the table. The result is empty only if iptables says that there is no such chain."""
    return chains_in(real, table, print_chains(real, table, chain))


def print_chains(real: Real, table: str, chain: str | None = None) -> str:
    outcome = real.in_table(table, f"-S{chain or ''}")
    if not outcome.status:
        return outcome.stdout
    # The message of a failed -S does not tell why: iptables-nft 1.8.9 calls a missing chain "incompatible".
    probe = real.in_table(table, "-D", chain or "OUTPUT", str(BEYOND_ANY_CHAIN))
    if outcome.status == RESOURCE_PROBLEM or min(probe.status, outcome.status) > PARAMETER_PROBLEM:
        raise RealError(outcome)  # Not root, no such table, or the wait for iptables' own lock is over.
    if chain and (probe.status == PARAMETER_PROBLEM or _NOT_THERE in probe.stderr):
        return ""
    raise UnprintableError(table, chain, outcome)
