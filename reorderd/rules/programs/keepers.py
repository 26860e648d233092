"""Which chains and rules a program must find where it left them, and so an index must not hide."""

import re

from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Table
from reorderd.rules.programs.catalogue import PROGRAMS
from reorderd.rules.programs.program import Harm, Program, finder

_SIGHTS = [(program, sight) for program in PROGRAMS for sight in program.sight]
_by_chain = finder((sight.chains, (program, sight)) for program, sight in _SIGHTS)
_by_jump = finder((sight.chains if sight.jumps is None else sight.jumps, program) for program, sight in _SIGHTS)
_by_set = finder((sight.sets, program) for program, sight in _SIGHTS)
_by_interface = finder((sight.interfaces, program) for program, sight in _SIGHTS)
_by_comment = finder((sight.comments, program) for program, sight in _SIGHTS)
_SHAPES = [(re.compile(sight.shape), program) for program, sight in _SIGHTS if sight.shape]

# A rule that tests only addresses and ports, and gives a plain verdict, has none of these.
_ANY_SIGN = re.compile(r"-(?:[iog] |m (?!tcp |udp )|j (?!(?:DROP|ACCEPT|REJECT)(?: |$))|-(?:in|out|ma|ju|go))")
_INTERFACE = re.compile(r"(?:^| )(?:-[io]|--(?:in|out)-interface) (\S+)")
_SET = re.compile(r"--(?:match-set|set|add-set|del-set|name) (\S+)")


def chain_keeper(table: Table, name: str) -> tuple[Program, Harm] | None:
    """The program that an index of this chain would harm."""
    if not (found := _by_chain(name)):
        return None
    program, sight = found
    at_work = not sight.beside or any(each in table.chains or each in table.signs for each in sight.beside)
    return (program, sight.harm) if at_work else None


def rule_keeper(rule: Meaning) -> Program | None:
    """The program that would look for this rule where it stands, in a chain that is not the program's own."""
    spec = rule.spec
    if not _ANY_SIGN.search(spec):
        return None
    for find, names in (
        (_by_jump, [rule.target]),
        (_by_comment, rule.comments),
        (_by_set, _SET.findall(spec)),
        (_by_interface, _INTERFACE.findall(spec)),
    ):
        for name in names:
            if keeper := find(name):
                return keeper
    if rule.target in ("MASQUERADE", "RETURN") or "--reqid" in spec:
        return next((program for shape, program in _SHAPES if shape.search(spec)), None)
    return None
