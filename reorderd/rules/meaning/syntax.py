"""Sorting the words of a rule into its header, its matches and its target, as iptables would."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from reorderd.rules.meaning.arguments import protocol_number
from reorderd.rules.meaning.extensions import HEADER, MATCHES, PROTOCOL_MATCHES, TARGETS, Extension, Option
from reorderd.rules.meaning.words import unquote

_MATCH_ALIASES = {"icmpv6": "icmp6", "ipv6-icmp": "icmp6"}


class Clause(NamedTuple):
    option: Option
    argument: str
    negated: bool
    position: int
    """Where the option stands among the rule's words."""
    old_negation: bool
    """Written `-s ! address`, which iptables no longer loads."""


@dataclass(slots=True, eq=False)
class Part:
    """One match or target of a rule with its options, such as `-m tcp --dport 22`."""

    name: str
    extension: Extension
    clauses: list[Clause] = field(default_factory=list)

    def argument(self, option: str) -> str | None:
        return next((clause.argument for clause in self.clauses if clause.option.name == option), None)


class Syntax:
    """A rule, read up to the first word that is not understood.

    Past that word an argument cannot be told from an option, so nothing there is evidence.
    """

    def __init__(self, words: list[str]) -> None:
        self.header = Part("", HEADER)
        self.matches: list[Part] = []
        self.target_name = ""
        self.target: Part | None = None
        self.goto = False
        self.unknown = ""
        self.unknown_is_match = False
        self.comments: list[str] = []
        self._words = words
        self._at = 0
        while self._at < len(words) and not self.unknown:
            self._read_option()
        if self.unknown:
            self._skim_rest()

    def _read_option(self) -> None:
        words = self._words
        negated = words[self._at] == "!" and self._at + 1 < len(words)
        index = self._at + negated
        # Only a long option takes its argument after "=". To getopt, `-i=eth0` names the interface "=eth0".
        word, equals, attached = words[index].partition("=") if words[index][:2] == "--" else (words[index], "", "")
        found = self._find(word)
        if found is None:
            self.unknown = words[index]
            return
        part, option = found
        start = index + 1
        needed = option.arity - bool(equals)
        old_negation = (
            needed > 0
            and not negated
            and words[start : start + 1] == ["!"]
            and option.name not in ("comment", "string")
            and part is not self.target
        )
        start += old_negation
        arguments = words[start : start + needed]
        repeated = option.name != "match" and any(clause.option is option for clause in part.clauses)
        if len(arguments) != needed or repeated:
            self.unknown = words[index]
            return
        self._at = start + needed
        argument = " ".join(map(unquote, [attached, *arguments] if equals else arguments))
        part.clauses.append(Clause(option, argument, negated or old_negation, index, old_negation))
        if option.name == "comment":
            self.comments.append(argument)
        elif option.name == "match":
            self._load_match(_MATCH_ALIASES.get(argument, argument))
        elif option.name in ("jump", "goto"):
            self._load_target(argument, goto=option.name == "goto")

    def _load_match(self, name: str) -> None:
        if name in MATCHES:
            self.matches.append(Part(name, MATCHES[name]))
        else:
            self.unknown, self.unknown_is_match = f"-m {name}", True

    def _load_target(self, name: str, *, goto: bool) -> None:
        if self.target_name or not name:
            self.unknown = f"-j {name}"
            return
        self.target_name, self.goto = name, goto
        if name in TARGETS and not goto:
            self.target = Part(name, TARGETS[name])

    def _find(self, word: str) -> tuple[Part, Option] | None:
        if word in HEADER.options:
            return self.header, HEADER.options[word]
        parts = self.matches[::-1]
        if self.target:
            parts.append(self.target)
        for part in parts:
            if word in part.extension.options:
                return part, part.extension.options[word]
        if not word.startswith("--") or len(word) < 3:
            return None
        for part in (*parts, self.header):
            completions = {option for name, option in part.extension.options.items() if name.startswith(word)}
            if completions:
                return (part, completions.pop()) if len(completions) == 1 else None
        return self._find(word) if self._load_protocol_match() else None

    def _load_protocol_match(self) -> bool:
        try:
            name = PROTOCOL_MATCHES[protocol_number(self.header.argument("protocol") or "all")]
        except (KeyError, ValueError):
            return False
        if any(part.name == name for part in self.matches):
            return False
        self._load_match(name)
        return True

    def _skim_rest(self) -> None:
        """Pick out the target and the comments, which can only add caution or weight."""
        rest = self._words[self._at :]
        for word, following in pairwise(rest):
            if word == "--comment":
                self.comments.append(unquote(following))
            elif word in ("-j", "--jump", "-g", "--goto") and not following.startswith("-"):
                self.target_name, self.goto = unquote(following), word in ("-g", "--goto")
                self.target = None

    @property
    def unread_words(self) -> tuple[str, ...]:
        return tuple(self._words[self._at :])

    def clauses(self) -> list[Clause]:
        return [clause for part in (self.header, *self.matches) for clause in part.clauses]
