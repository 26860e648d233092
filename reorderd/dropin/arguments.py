"""What a command line asks of iptables, read as its getopt_long reads it. Finding faults is left to iptables.

Each match and target brings options of its own, and only iptables knows which of them take a value. In
`-m foo --bar -tnat`, the last word may name a table or be the value of `--bar`. Such a line is marked as in doubt.
"""

from enum import StrEnum

BEYOND_ANY_CHAIN = 2**31 - 1
"""The highest rule number that iptables parses."""
NO_SUCH_CHAIN = "no such chain"
"""iptables allows no space in a name. A command that is aimed here is parsed, and changes nothing."""


class Action(StrEnum):
    """The values are iptables' short options."""

    NONE = ""
    APPEND = "A"
    CHECK = "C"
    DELETE = "D"
    INSERT = "I"
    REPLACE = "R"
    LIST = "L"
    LIST_RULES = "S"
    FLUSH = "F"
    ZERO = "Z"
    NEW_CHAIN = "N"
    DELETE_CHAIN = "X"
    RENAME_CHAIN = "E"
    POLICY = "P"


LIST_OR_ZERO = (Action.LIST, Action.LIST_RULES, Action.ZERO)
"""The only actions that may share a command line."""
_ACTIONS = frozenset(Action)
_NUMBERED = (Action.DELETE, Action.INSERT, Action.REPLACE, *LIST_OR_ZERO)
_TWO_VALUES = (*_NUMBERED, Action.RENAME_CHAIN, Action.POLICY)
_LONG = dict(
    pair.split("=")
    for pair in """append=A delete=D check=C insert=I replace=R list=L list-rules=S flush=F zero=Z new-chain=N
    delete-chain=X rename-chain=E policy=P source=s src=s destination=d dst=d protocol=p in-interface=i jump=j table=t
    match=m numeric=n out-interface=o verbose=v wait=w wait-interval=W exact=x fragments=f version=V help=h
    line-numbers=0 modprobe=M set-counters=c goto=g ipv4=4 ipv6=6""".split()  # noqa: SIM905
)
# By their letters, as in iptables' own option string.
_NEEDS_VALUE, _MAY_HAVE_VALUE, _NAMES_NO_PLACE = "ACDEIMNPRcdijopstgm", "FLSXZWwh", "046fnvwWx"
# Options of extensions, which are no abbreviations of iptables' own once their extension is loaded.
_NOT_ABBREVIATED = ("set", "pol", "proto", "new")
# Those whose value is free text, and so may look like an option.
_TAKE_TEXT = """comment log-prefix nflog-prefix ulog-prefix string name hashlimit-name helper match-set add-set del-set
    map-set label path selctx object-pinned nfacct-name led-trigger-id rateest-name rateest1 rateest2 timeout
    physdev-in physdev-out oif uid-owner gid-owner""".split()  # noqa: SIM905


def c_number(text: str) -> int | None:
    """Read a number as strtoul does with base 0."""
    digits = text.lstrip(" \t\n\v\f\r").removeprefix("+")
    if not (digits.isascii() and digits.isalnum()) or digits[:2].lower() == "0o":
        return None
    try:
        return int(digits, 8 if digits.startswith("0") and digits.isdigit() else 0)
    except ValueError:
        return None


class Option:
    """One of iptables' own, in the words from `start` up to `end`. `lead` has the flags before it, as in `-nvL`."""

    def __init__(self, letter: str, lead: str, start: int) -> None:
        self.letter, self.lead, self.start, self.end = letter, lead, start, start + 1
        self.values: list[str] = []


class Command:
    def __init__(self, words: list[str]) -> None:
        self.words = words
        self.options: list[Option] = []
        self.doubt_from = len(words)
        """The first word that may have been misread."""
        self._read()
        actions = [option for option in self.options if option.letter in _ACTIONS]
        # iptables refuses any other second action, wherever the first is aimed.
        self.actions = actions if all(action.letter in LIST_OR_ZERO for action in actions) else actions[:1]
        self.table = "filter" if (table := self.value("t")) is None else table
        # With several actions, as in `-L INPUT -Z`, the last chain and number count for all.
        self.chain = next((action.values[0] for action in reversed(self.actions) if action.values), None)
        numbered = [action for action in self.actions if action.letter in _NUMBERED and action.values[1:]]
        self.number = (c_number(numbered[-1].values[1]) or 0) if numbered else None
        """0 if it is not a number."""
        self.action = Action(actions[0].letter if actions and not (self.option("h") or self.option("V")) else "")

    @property
    def is_in_doubt(self) -> bool:
        return self.doubt_from < len(self.words)

    @property
    def ignores_order(self) -> bool:
        """Tell whether it surely means the same on any chain, indexed, reordered or flat."""
        adds = self.action in (Action.APPEND, Action.NEW_CHAIN, Action.POLICY)
        prepends = self.action is Action.INSERT and self.number in (None, 1)
        return (adds or prepends) and self.actions[0].start < self.doubt_from

    def option(self, letter: str) -> Option | None:
        return next((option for option in reversed(self.options) if option.letter == letter), None)

    def value(self, letter: str) -> str | None:
        option = self.option(letter)
        return option.values[0] if option and option.values else None

    def _read(self) -> None:
        at, may_be_a_value = 0, False
        while at < len(self.words) and (word := self.words[at]) != "--":
            start, known = at, len(self.options)
            at = self._read_long(at) if word[:2] == "--" else self._read_short(at) if word[:1] == "-" else at + 1
            own, taken = self.options[known:], self.words[start + 1 : at]
            # A word without a dash that no option takes is an error, so only one reading of `--bar -t nat` is valid.
            is_certain = not taken[0].startswith(("-", "!")) if taken else False
            is_harmless = not taken and all(option.letter in _NAMES_NO_PLACE for option in own)
            may_be_a_flag = not own and bool(taken) and word[2:] not in _TAKE_TEXT
            if (may_be_a_value or may_be_a_flag) and not (is_certain or is_harmless):
                self.doubt_from = min(self.doubt_from, start)
            may_be_a_value = word[:2] == "--" and "=" not in word and not own and not taken
        if may_be_a_value and self.words[at + 1 :]:
            self.doubt_from = min(self.doubt_from, at)

    def _read_long(self, at: int) -> int:
        name, equals, attached = self.words[at][2:].partition("=")
        letters = {_LONG[name]} if name in _LONG else {_LONG[full] for full in _LONG if full.startswith(name)}
        if len(letters) == 1 and not (name in _NOT_ABBREVIATED and (self.option("m") or self.option("j"))):
            return self._take(Option(letters.pop(), "", at), attached if equals else None)
        return at + 1 + (not equals and any(full.startswith(name) for full in _TAKE_TEXT))

    def _read_short(self, at: int) -> int:
        word = self.words[at]
        for column, letter in enumerate(word[1:], 1):
            option = Option(letter, word[:column] if column > 1 else "", at)
            if letter in _NEEDS_VALUE + _MAY_HAVE_VALUE:
                return self._take(option, word[column + 1 :] or None)
            self.options.append(option)
        return at + 1

    def _take(self, option: Option, attached: str | None) -> int:
        letter, words = option.letter, self.words
        self.options.append(option)
        if attached is not None:
            option.values.append(attached)
        most = 2 if letter in _TWO_VALUES else int(letter in _NEEDS_VALUE + _MAY_HAVE_VALUE)
        while len(option.values) < most and option.end < len(words):
            if words[option.end].startswith(("-", "!")) and (option.values or letter not in _NEEDS_VALUE):
                break
            option.values.append(words[option.end])
            option.end += 1
        return option.end

    def replacing(self, changes: dict[Option, list[str]]) -> list[str]:
        """Return the words, with others in the place of some options."""
        words = list(self.words)
        for option in sorted(changes, key=lambda option: -option.start):
            words[option.start : option.end] = [option.lead] * bool(option.lead) + changes[option]
        return words

    def aimed_at(self, chain: str, number: int | None = None, action: Action | None = None) -> list[str]:
        """Return the same words for another chain or rule number, or with another action."""
        changes = {}
        for option in self.actions:
            rest = [str(number)] if number is not None and option.values[1:] else option.values[1:]
            changes[option] = [f"-{action or option.letter}", chain, *rest]
        return self.replacing(changes)

    def rule_for_a_batch(self) -> list[str] | None:
        """Return the words that describe the rule, or None if no line of iptables-restore can hold them."""
        left_out = [*self.actions, *(option for option in self.options if option.letter in "twW")]
        words = self.replacing({option: [] for option in left_out})
        fits = all(word and "\n" not in word for word in words) and len("".join(words)) < 1000
        return words if fits else None
