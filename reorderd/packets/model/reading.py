"""From a rule's text to its match and its target."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from reorderd.packets.model import variables as the
from reorderd.packets.model.matches import Answering, Match, Question, read_match
from reorderd.packets.model.targets import Target, read_target, unknown_target
from reorderd.packets.model.values import Values
from reorderd.packets.model.variables import Test, Variable
from reorderd.rules.meaning.arguments import network
from reorderd.rules.meaning.extensions import MATCHES, TARGETS
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.syntax import Syntax
from reorderd.rules.meaning.words import split_words, unquote
from reorderd.rules.model import OPAQUE_PREFIX, Family, Table

IGNORE_MARKER = "reorderd:ignore"
_BYTE = r"(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_PREFIXES = {
    "ipv4": rf"{_BYTE}(?:\.{_BYTE}){{3}}(?:/(?:3[0-2]|[12][0-9]|[1-9]))?",
    "ipv6": r"(?=(?:[0-9a-f]*:){2,6}[0-9a-f]*/|(?:[0-9a-f]+:){7}[0-9a-f]+/)"
    r"(?:(?:[0-9a-f]{1,4}:){7}[0-9a-f]{1,4}|(?:[0-9a-f]{1,4}(?::[0-9a-f]{1,4})*)?::(?:[0-9a-f]{1,4}(?::[0-9a-f]{1,4})*)?)"
    r"/(?:12[0-8]|1[01][0-9]|[1-9][0-9]?)",
}
_LEADING = {family: re.compile(rf"(?:-s ({prefix}) )?(?:-d ({prefix}) )?") for family, prefix in _PREFIXES.items()}


@dataclass(slots=True, eq=False)
class Body:
    """A rule without the addresses at its start. The rules of a list share one, which is read only once."""

    tests: tuple[Test, ...]
    choices: tuple[tuple[Test, ...], ...]
    questions: tuple[Question, ...]
    target: Target
    reads: frozenset[Variable]
    match_writes: frozenset[Field]
    is_ignored: bool
    may_call: tuple[str, ...]
    """The chains that a rule which is not understood names."""


class RuleReader:
    """For one table. A test of an `unsteady` field, which some match may rewrite, is read as a question."""

    def __init__(
        self, family: Family, table: str, chains: Collection[str], unsteady: Collection[Variable] = ()
    ) -> None:
        self._family, self._table, self.chains, self.unsteady = family, table, chains, unsteady
        self._leading = _LEADING[family].match
        self._sides = the.SOURCE[family], the.DESTINATION[family]
        self._bodies: dict[str, Body] = {}

    def body(self, spec: str) -> Body:
        found = self._leading(spec)
        assert found
        rest = spec[found.end() :]
        body = self._bodies.get(rest)
        if body is None:
            body = self._bodies[rest] = self._read(rest)
        return body

    def addresses(self, spec: str) -> tuple[Test, ...]:
        """The tests that `body` leaves out."""
        found = self._leading(spec)
        assert found
        return tuple(
            (side, Values(network(self._family, text, side.largest).ranges))
            for side, text in zip(self._sides, found.groups(), strict=True)
            if text
        )

    def serves_for(self, table: Table) -> bool:
        """Whether what it has read holds for a later version of its table, and is not mostly of deleted rules."""
        size = sum(len(chain.rules) for chain in table.chains.values())
        return self.chains == table.user_chains and not self.unsteady and len(self._bodies) < 2 * size + 64

    def _read(self, text: str) -> Body:
        words = split_words(text)
        if text.startswith(OPAQUE_PREFIX):
            syntax = Syntax(words[1:])
            match = Match(questions=[Question(text, Answering.BY_RULE)])
            target = unknown_target(syntax.target_name or "opaque", text, self._family, self._table)
            may_call = tuple(word for word in map(unquote, words) if word in self.chains)
        else:
            syntax, unknown = _without_unknown_matches(words)
            stray = syntax.unknown and not (
                syntax.target_name and syntax.target_name not in TARGETS and _follows_target(words, syntax)
            )
            if stray:  # It may belong to any match before it, and change what that one means.
                syntax.matches, unknown = [], [text]
            match = read_match(syntax, self._family)
            match.questions += [Question(each, Answering.BY_RULE) for each in unknown]
            match.writes.update((the.MARK, the.CONNMARK) if unknown else ())
            target = read_target(syntax, self._family, self._table, self.chains)
            may_call = (target.name,) if target.name in self.chains and target.name in TARGETS else ()
        if blurred := [test for test in match.tests if test[0] in self.unsteady]:
            match.tests = [test for test in match.tests if test not in blurred]
            names = " and ".join(the.kind_of(variable).name for variable, _ in blurred)
            match.questions.append(Question(f"the {names} test of `{text}`", Answering.BY_RULE))
        reads = {variable for tests in (match.tests, *match.choices) for variable, _ in tests}
        reads.update((the.CONTENTS, the.SETS) if match.questions else ())
        return Body(
            tuple(match.tests),
            tuple(match.choices),
            tuple(match.questions),
            target,
            frozenset(reads),
            frozenset(match.writes),
            any(IGNORE_MARKER in comment for comment in syntax.comments),
            may_call,
        )


def _follows_target(words: list[str], syntax: Syntax) -> bool:
    """Whether all that was not understood is the options of a target that is not understood either."""
    read = words[: len(words) - len(syntax.unread_words)]
    return read[-2:-1] in (["-j"], ["--jump"])


def _without_unknown_matches(words: list[str]) -> tuple[Syntax, list[str]]:
    """Cut out each match that is not known, up to the next match or the target, so that the rest can be read."""
    unknown = []
    while (syntax := Syntax(words)).unknown_is_match:
        rest = list(syntax.unread_words)
        ends = (
            at
            for at, word in enumerate(rest[:-1])
            if word in ("-j", "-g", "--jump", "--goto") or (word == "-m" and rest[at + 1] in MATCHES)
        )
        end, start = next(ends, len(rest)), len(words) - len(rest)
        unknown.append(" ".join([syntax.unknown, *rest[:end]]))
        words[:] = words[: start - 1 - ("=" not in words[start - 1])] + rest[end:]
    return syntax, unknown
