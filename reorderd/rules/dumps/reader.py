"""Reading the output of `iptables-save` and `iptables -S`, as people have it."""

import contextlib
import re
from pathlib import Path

from reorderd.errors import InputError
from reorderd.rules.dumps import foreign_formats
from reorderd.rules.dumps.addresses import MASK_WITH_GAP, expand_addresses, has_mask_with_gap, why_uncountable
from reorderd.rules.dumps.draft import DraftRule, TableDraft, UnclearEditError
from reorderd.rules.dumps.foreign_formats import IF_IT_STOPPED, MAKE_A_DUMP, how_to_load_in_namespace
from reorderd.rules.dumps.misprints import printer_named_in
from reorderd.rules.dumps.savefile import FileChain, SaveFile
from reorderd.rules.meaning import arguments
from reorderd.rules.meaning.syntax import Syntax
from reorderd.rules.meaning.words import QUOTED, has_open_quote, split_words, unquote
from reorderd.rules.model import BUILTIN_CHAINS, TABLE_NAMES, Chain, Family, Printer, Rule, Table
from reorderd.text import invisible_hint, read_text, shorten, source_name

MAX_FILE_BYTES = 128 << 20
MAX_LINE_LENGTH = 16_384
MAX_RULES = 500_000
_MAX_LINES = 4 * MAX_RULES
_MAX_COMMENT_LENGTH = 256
_LAST_RULE_NUMBER = 2**31 - 1

_COUNTERS = re.compile(r"\[([0-9]{1,20}):[0-9]{1,20}\]")
_NUMBER = re.compile(r"[0-9]{1,20}")
_COMMAND = re.compile(r"\[[0-9]+:[0-9]+\]|-[A-Z]\b|--(append|policy|new|insert|replace|delete|flush|zero|rename|check)")
_SHORT_COMMANDS = {
    "--append": "-A", "--insert": "-I", "--replace": "-R", "--delete": "-D", "--flush": "-F", "--delete-chain": "-X",
    "--zero": "-Z", "--new": "-N", "--new-chain": "-N", "--policy": "-P",
}  # fmt: skip
_CLEARING = ("-F", "-X", "-Z")
_SHELL_NOISE = re.compile(r"[^ ]*@.*[$#%]|[$%>] |[$%>]$|\[.*\][$#]|.*\bip6?tables\S* |(?i:warning)|sudo:")
_TABLE_FLAG = re.compile(r"(?:-t|--table) +(\w+)")
_ADDRESS_OPTION = r"(?:^| )(?:-[sd]|--(?:src|dst|source|destination)(?:-range)?) "
_IPV6_SIGN = re.compile(
    _ADDRESS_OPTION + r"[0-9a-fA-F]*:|icmp6|icmpv6|ipv6-icmp|-m (?:hl|rt|frag|hbh) |-j (?:[SD]NPT|HL) "
)
_IPV4_SIGN = re.compile(_ADDRESS_OPTION + r"[0-9]+\.|--icmp-type|--reject-with icmp-|-m ttl ")


def read_file(path: str | Path) -> SaveFile:
    """Read a dump from a file, or from standard input for "-"."""
    return parse(read_text(path, MAX_FILE_BYTES), source_name(path))


def parse(text: str, source: str = "the rules", family: Family | None = None) -> SaveFile:
    """Read a dump. Unless `family` is given, each table's is told from its rules and the file's header."""
    try:
        return _Reader(text, source, family).read()
    except InputError:
        foreign_formats.refuse_script(text, source)
        raise


class _Reader:
    def __init__(self, text: str, source: str, family: Family | None) -> None:
        if text.count("\n") > _MAX_LINES:
            raise InputError(f"{source} has more lines than the limit of {_MAX_LINES:,}")
        if text.count("-A ") > MAX_RULES and len(re.findall(r"(?m)^\S* ?-A ", text)) > MAX_RULES:
            raise InputError(f"{source} has more rules than the limit of {MAX_RULES:,}")
        foreign_formats.refuse_stopped_dump(text, source)
        self._input = text.split("\n")
        self._source = source
        self._family = family
        self._number = 0
        self._file = SaveFile()
        self._rule_count = 0
        self._counted: set[int] = set()  # The ids of the tables whose rules have counters.
        self._draft: TableDraft | None = None
        self._is_listing = False  # `iptables -S` has neither *table nor COMMIT.
        self._named_table: str | None = None
        self._named_family: Family | None = None
        self._printers: set[Printer] = set()
        self._tables: list[tuple[TableDraft, Family | None, dict[str, list[int]]]] = []

    @property
    def _table(self) -> Table | None:
        return self._draft.table if self._draft else None

    def read(self) -> SaveFile:
        while self._number < len(self._input):
            line = self._next_line().strip().lstrip("\ufeff")
            if line or self._number < len(self._input):
                self._read_line(line)
        if self._table and not self._is_listing:
            raise InputError(
                f"{self._source} is a truncated dump: table {self._table.name} has no COMMIT. {IF_IT_STOPPED}"
            )
        self._end_table()
        if not self._tables and not self._family:
            raise InputError(f"{self._source} {self._why_empty()}. {MAKE_A_DUMP}")
        self._settle_families()
        self._file.lacks_counters = self._rule_count > 0 and not self._counted
        for table in self._file.tables:
            # A plain iptables-save has policy counters too. Alone, they would pass for all the traffic.
            if self._file.lacks_counters or (table.has_rules and id(table) not in self._counted):
                for chain in table.chains.values():
                    chain.policy_packets = 0
        return self._file

    def _next_line(self) -> str:
        line = self._input[self._number]
        self._number += 1
        if len(line) > MAX_LINE_LENGTH:
            raise self._error(f"the line is longer than the limit of {MAX_LINE_LENGTH:,} characters")
        return line

    def _error(self, problem: str) -> InputError:
        problem += invisible_hint(self._input[self._number - 1])
        is_last = not any(line.strip() for line in self._input[self._number : self._number + 50])
        if is_last and self._table and not self._is_listing:
            problem = f"{problem}. This is a truncated dump, without COMMIT. {IF_IT_STOPPED}"
        return InputError(f"{self._source}, line {self._number}: {problem}")

    def _why_empty(self) -> str:
        if any("is incompatible" in line for line in self._input):
            return "says that its table is incompatible: it holds rules that only `nft list ruleset` can show"
        return "holds no iptables table" if any(map(str.strip, self._input)) else "is empty"

    def _read_line(self, line: str) -> None:
        if _COMMAND.match(line):
            self._read_command(line)
        elif not line or line[0] == "#":
            self._read_header(line)
            self._file.lines.append(line)
        elif line[0] == "*" and (line[1:].isalnum() or self._table):
            self._begin_table(line[1:].strip())
        elif line[0] == ":" or line == "COMMIT":
            if self._table is None or self._is_listing:
                raise self._error(f"a truncated dump: no line like *filter comes before this. {MAKE_A_DUMP}")
            if line == "COMMIT":
                self._end_table()
            else:
                self._declare(self._table, split_words(line[1:]))
        else:
            self._read_noise(line)

    def _read_noise(self, line: str) -> None:
        foreign_formats.refuse_script(line, self._source, self._number)
        if kind := foreign_formats.format_of(line):
            raise InputError(f"{self._source} (line {self._number}) is {kind}. {MAKE_A_DUMP}")
        if self._table and not (self._is_listing and _SHELL_NOISE.match(line[:300])):
            raise self._error(f"expected a rule, a chain or COMMIT, not `{shorten(line, 60)}`")
        self._read_header(line)
        self._file.lines.append(f"# {line}")

    def _read_header(self, line: str) -> None:
        """Note the version, family and table that a header comment or a pasted command names."""
        if printer := printer_named_in(line):
            self._printers.add(printer)
        if command := re.search(r"\bip(6?)tables(?:-nft|-legacy)?(?:-save| .*-v?S)", line[:300]):
            if self._is_listing:
                self._end_table()
            if self._table is None:
                self._named_family = "ipv6" if command[1] else "ipv4"
                flag = _TABLE_FLAG.search(line)
                self._named_table = flag[1] if flag and flag[1] in TABLE_NAMES else None

    def _begin_table(self, name: str | None) -> TableDraft:
        if self._table and not self._is_listing:
            raise self._error(f"a truncated dump: table {self._table.name} has no COMMIT. {MAKE_A_DUMP}")
        self._end_table()
        if name is not None and name not in TABLE_NAMES:
            raise self._error(f"unknown table `{shorten(name, 40)}`; iptables has {', '.join(TABLE_NAMES)}")
        self._is_listing = name is None
        self._draft = TableDraft(Table("ipv4", name or ""), len(self._file.lines))
        self._file.lines.append(f"*{name}")
        return self._draft

    def _end_table(self) -> None:
        if not (draft := self._draft):
            return
        table = draft.table
        if self._is_listing:
            table.name = self._named_table or _table_name_from_chains(set(table.chains))
            self._file.lines[draft.start] = f"*{table.name}"
        try:
            rule_lines = draft.finish(self._file.lines)
        except UnclearEditError as error:
            advice = how_to_load_in_namespace(self._source)
            raise InputError(f"{self._source}, table {table.name}: {error}. {advice}") from error
        if draft.assumed_empty:
            self._file.notes.append(
                f"{table.name} {', '.join(sorted(draft.assumed_empty))}: the file inserts, replaces or deletes among "
                "appended rules, and reorderd took the chain to be empty beforehand. With --noflush, rules could land "
                "in other places, so load the output without it"
            )
        self._file.lines.append("COMMIT")
        self._tables.append((draft, self._family or _family_of(table) or self._named_family, rule_lines))
        self._draft, self._named_table, self._is_listing = None, None, False

    def _settle_families(self) -> None:
        family: Family = next((known for _, known, _ in self._tables if known), "ipv4")
        for draft, known, rule_lines in self._tables:
            table = draft.table
            table.family = family = known or family
            table.printers = frozenset(self._printers)
            if not table.printers:
                specs = (rule.spec for chain in table.chains.values() for rule in chain.rules)
                table.pins = {**table.pins, **dict.fromkeys(filter(has_mask_with_gap, specs), MASK_WITH_GAP)}
            if any(other.label == table.label for other in self._file.tables):
                raise InputError(f"{self._source} holds the {table.label} table twice; keep one dump to a file")
            self._file.tables.append(table)
            if draft.deletes_unflushed:
                self._file.deleting_unflushed.add(table.label)
            for name, lines in rule_lines.items():
                self._file.rule_lines[table.label, name] = lines
                table.chains[name] = FileChain(
                    **vars(table.chains[name]),
                    lines=lines,
                    source_lines=[entry.source_line for entry in draft.entries[name]],
                    inserted=draft.count_inserted(name),
                )

    def _declare(self, table: Table, words: list[str]) -> None:
        """Declare a chain. `words` are its name, and then its policy and counters if there are any."""
        name, policy, counters = (*words, *("", "-", "[0:0]")[len(words) :])[:3]
        counted = _COUNTERS.fullmatch(counters)
        if not name or len(words) > 3 or not counted or policy not in ("-", "ACCEPT", "DROP"):
            raise self._error("expected a chain like `:INPUT ACCEPT [0:0]` or `:name - [0:0]`")
        if self._draft and self._draft.entries.get(name) and name not in BUILTIN_CHAINS:
            raise self._error(
                f"chain {shorten(name, 40)} is declared again after its rules; keep only the first declaration"
            )
        chain = table.chains.setdefault(name, Chain(name))
        if policy != "-" or name in BUILTIN_CHAINS:
            chain.policy, chain.policy_packets = policy, int(counted[1])
        self._file.lines.append(f":{name} {policy} {counters}")

    def _read_command(self, line: str) -> None:
        line = self._join_quoted_lines(line)
        prefix = _COUNTERS.match(line)
        words = split_words(line[prefix.end() :] if prefix else line)
        command = _SHORT_COMMANDS.get(words[0], words[0]) if words else ""
        if len(words) < 2 and command not in _CLEARING:
            raise self._error(f"`{shorten(line, 60)}` is not a whole rule")
        name = unquote(words[1]) if words[1:] else ""
        draft = self._draft
        if draft is None and (prefix or (self._tables and command not in ("-P", "-N"))):
            raise self._error(f"a truncated dump: this rule is outside any table. {MAKE_A_DUMP}")
        if draft is None or (command == "-P" and self._is_listing and name in draft.table.chains):
            draft = self._begin_table(None)
        if command == "-P" and len(words) == 6 and words[3] == "-c":
            self._declare(draft.table, [name, words[2], f"[{words[4]}:{words[5]}]"])
        elif command in ("-P", "-N"):
            self._declare(draft.table, [name, *words[2:]])
        else:
            try:
                self._edit(draft, command, words, line, prefix[0] if prefix else "")
            except UnclearEditError as error:
                raise self._error(f"{error}. {how_to_load_in_namespace(self._source)}") from error
            except InputError as error:
                raise self._error(str(error)) from error

    def _edit(self, draft: TableDraft, command: str, words: list[str], line: str, prefix: str) -> None:
        name, lines = unquote(words[1]) if words[1:] else "", self._file.lines
        if command in _CLEARING and len(words) <= 2 and not name.startswith("-"):
            draft.clear(command, name, len(lines))
            lines.append(" ".join([command, *words[1:]]))
            return
        if command not in ("-A", "-I", "-R", "-D"):
            raise UnclearEditError(f"reorderd cannot follow `{shorten(line, 40)}`")
        # To iptables, any word after the chain that is no option is a rule number.
        numbered = command != "-A" and len(words) > 2 and not unquote(words[2]).startswith(("-", "!"))
        number = _rule_number(command, "".join(words[2:3])) if numbered or command == "-R" else 1
        written = words[2 + numbered :]
        modern = _with_modern_negation(written)
        forms = expand_addresses(modern, MAX_RULES + 1)
        if command == "-R" and forms[1:]:
            raise InputError("-R takes only one source and one destination, so iptables-restore refuses this line")
        if numbered:
            if command != "-I" and (why := why_uncountable(" ".join(forms[0]))):
                raise UnclearEditError(f"this line {why}. So {command} may not take effect. Write the rules without it")
            draft.require_countable(name, number - (command == "-I"))
        for form in forms:
            if command == "-D":
                draft.delete(name, number if numbered else draft.number_of(name, " ".join(form)))
                continue
            entry = DraftRule(self._rule(draft, form, prefix), len(lines), self._number - line.count("\n"))
            if command == "-A":
                draft.rules_of(name).append(entry)
            else:
                (draft.insert if command == "-I" else draft.replace)(name, number, entry)
            if command == "-A" and len(forms) == 1 and modern == written:
                lines.append(line if line.startswith(f"{prefix} ") or not prefix else f"{prefix} {line[len(prefix) :]}")
            else:
                lines.append(" ".join([prefix, "-A", name if name in BUILTIN_CHAINS else words[1], *form]).lstrip())

    def _join_quoted_lines(self, line: str) -> str:
        """Add the next lines while a quote is open: iptables-save prints a line break in a comment as it is."""
        if not has_open_quote(line):
            return line
        joined, start = self._input[self._number - 1].lstrip(), self._number
        limit = len(joined) + 2 * _MAX_COMMENT_LENGTH
        while self._number < len(self._input) and len(joined) < limit:
            joined += "\n" + self._next_line()
            if not has_open_quote(joined):
                return joined.rstrip()
        self._number = start
        raise self._error("a quotation mark is never closed")

    def _rule(self, draft: TableDraft, words: list[str], prefix: str) -> Rule:
        self._rule_count += 1
        if self._rule_count > MAX_RULES:
            raise InputError(f"more rules than the limit of {MAX_RULES:,}")
        packets = prefix[1:].partition(":")[0]
        if (at := _inline_counters(words)) is not None:
            words, packets = words[:at] + words[at + 3 :], words[at + 1]
        if packets:
            self._counted.add(id(draft.table))
        return Rule(" ".join(words), int(packets or 0))


def _rule_number(command: str, word: str) -> int:
    with contextlib.suppress(ValueError):
        if number := arguments.number(unquote(word), _LAST_RULE_NUMBER):
            return number
    raise InputError(f"{command} needs a rule's number, counted from 1")


def _inline_counters(words: list[str]) -> int | None:
    """Find `-c packets bytes` among the words. As an argument, -c is never followed by two numbers."""
    if "-c" in words or "--set-counters" in words:
        for at, word in enumerate(words[:-2]):
            if word in ("-c", "--set-counters") and all(map(_NUMBER.fullmatch, words[at + 1 : at + 3])):
                return at
    return None


def _with_modern_negation(words: list[str]) -> list[str]:
    if "!" not in words:
        return words
    modern = list(words)
    for clause in Syntax(words).clauses():
        if clause.old_negation:
            modern[clause.position : clause.position + 2] = "!", words[clause.position]
    return modern


def _table_name_from_chains(chains: set[str]) -> str:
    if "PREROUTING" not in chains and "POSTROUTING" not in chains:
        return "filter"
    if "FORWARD" in chains:
        return "mangle"
    if {"PREROUTING", "POSTROUTING"} <= chains:
        return "nat"
    return "raw" if {"PREROUTING", "OUTPUT"} <= chains else "mangle"


def _family_of(table: Table) -> Family | None:
    for chain in table.chains.values():
        for rule in chain.rules:
            bare = re.sub(r"--comment \S*", "", QUOTED.sub('""', rule.spec))
            bare = re.sub(r"-[jg] (?![SD]NPT |HL )\S+|-[io] \S+|--(name|match-set) \S+", "", bare)
            if _IPV4_SIGN.search(bare):
                return "ipv4"
            if _IPV6_SIGN.search(bare):
                return "ipv6"
    return None
