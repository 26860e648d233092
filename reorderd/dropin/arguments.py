"""What a command line asks of iptables, read as its getopt_long reads it. Finding faults is left to iptables."""

BEYOND_ANY_CHAIN = 2**31 - 1
"""The highest rule number that iptables parses."""

_LONG = dict(
    pair.split("=")
    for pair in """append=A delete=D check=C insert=I replace=R list=L list-rules=S flush=F zero=Z new-chain=N
    delete-chain=X rename-chain=E policy=P source=s src=s destination=d dst=d protocol=p in-interface=i jump=j table=t
    match=m numeric=n out-interface=o verbose=v wait=w wait-interval=W exact=x fragments=f version=V help=h
    line-numbers=0 modprobe=M set-counters=c goto=g ipv4=4 ipv6=6""".split()  # noqa: SIM905
)
_ACTIONS, _NUMBERED = "ADCIRLSFZNXEP", "DIRLSZ"
_NEEDS_VALUE, _MAY_HAVE_VALUE = "ACDEIMNPRcdijopstgm", "FLSXZWwh"
# Options of extensions, which are no abbreviations of iptables' own once their extension is loaded.
_NOT_ABBREVIATED = ("set", "pol", "proto", "new")
# Those whose value is free text, and so may look like an option.
_TAKE_TEXT = """comment log-prefix nflog-prefix ulog-prefix string name hashlimit-name helper match-set add-set del-set
    map-set label path selctx object-pinned nfacct-name led-trigger-id rateest-name rateest1 rateest2 timeout
    physdev-in physdev-out oif uid-owner gid-owner""".split()  # noqa: SIM905


def c_number(text: str) -> int | None:
    """As strtoul reads it with base 0."""
    digits = text.lstrip(" \t\n\v\f\r").removeprefix("+")
    if not (digits.isascii() and digits.isalnum()) or digits[:2].lower() == "0o":
        return None
    try:
        return int(digits, 8 if digits.startswith("0") and digits.isdigit() else 0)
    except ValueError:
        return None


class Option:
    """One of iptables' own, in the words from `start` up to `end`. `lead` has the flags before it, as in `-nvL`."""

    def __init__(self, letter: str, lead: str, start: int, negated: bool) -> None:
        self.letter, self.lead, self.start, self.end, self.negated = letter, lead, start, start + 1, negated
        self.values: list[str] = []


class Command:
    def __init__(self, words: list[str]) -> None:
        self.words = words
        self.options: list[Option] = []
        self.extended: list[tuple[str, str]] = []
        """Each option of a match or target, with the word behind it."""
        self._read()
        self.actions = [option for option in self.options if option.letter in _ACTIONS]
        self.table = self.value("t") or "filter"
        # With several actions, as in `-L INPUT -Z`, the last chain and number count for all.
        self.chain = next((action.values[0] for action in reversed(self.actions) if action.values), None)
        numbered = [action for action in self.actions if action.letter in _NUMBERED and action.values[1:]]
        self.number = (c_number(numbered[-1].values[1]) or 0) if numbered else None
        """0 if it is not a number."""
        self.action = self.actions[0].letter if self.actions and not (self.option("h") or self.option("V")) else ""

    def option(self, letter: str) -> Option | None:
        return next((option for option in reversed(self.options) if option.letter == letter), None)

    def value(self, letter: str) -> str | None:
        option = self.option(letter)
        return option.values[0] if option and option.values else None

    def _read(self) -> None:
        at, negated = 0, False
        while at < len(self.words) and (word := self.words[at]) != "--":
            if word.startswith("--"):
                at = self._read_long(at, negated)
            elif word.startswith("-"):
                at = self._read_short(at, negated)
            else:
                at += 1
            negated = word == "!"

    def _read_long(self, at: int, negated: bool) -> int:
        name, equals, attached = self.words[at][2:].partition("=")
        letters = {_LONG[name]} if name in _LONG else {_LONG[full] for full in _LONG if full.startswith(name)}
        if len(letters) == 1 and not (name in _NOT_ABBREVIATED and (self.option("m") or self.option("j"))):
            return self._take(Option(letters.pop(), "", at, negated), attached if equals else None)
        self.extended.append((name, attached if equals else "".join(self.words[at + 1 : at + 2])))
        return at + 1 + (not equals and any(full.startswith(name) for full in _TAKE_TEXT))

    def _read_short(self, at: int, negated: bool) -> int:
        word = self.words[at]
        for column, letter in enumerate(word[1:], 1):
            option = Option(letter, word[:column] if column > 1 else "", at, negated)
            if letter in _NEEDS_VALUE + _MAY_HAVE_VALUE:
                return self._take(option, word[column + 1 :] or None)
            self.options.append(option)
        return at + 1

    def _take(self, option: Option, attached: str | None) -> int:
        letter, words = option.letter, self.words
        self.options.append(option)
        if attached is not None:
            option.values.append(attached)
        most = 2 if letter in _NUMBERED + "EP" else int(letter in _NEEDS_VALUE + _MAY_HAVE_VALUE)
        while len(option.values) < most and option.end < len(words):
            if words[option.end].startswith(("-", "!")) and (option.values or letter not in _NEEDS_VALUE):
                break
            option.values.append(words[option.end])
            option.end += 1
        return option.end

    def replacing(self, changes: dict[Option, list[str]]) -> list[str]:
        words = list(self.words)
        for option in sorted(changes, key=lambda option: -option.start):
            words[option.start : option.end] = [option.lead] * bool(option.lead) + changes[option]
        return words

    def aimed_at(self, chain: str, number: int | None = None, letter: str | None = None) -> list[str]:
        """The same words for another chain or rule number, or with another action."""
        changes = {}
        for action in self.actions:
            rest = [str(number)] if number is not None and action.values[1:] else action.values[1:]
            changes[action] = [f"-{letter or action.letter}", chain, *rest]
        return self.replacing(changes)
