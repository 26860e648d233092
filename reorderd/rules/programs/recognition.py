"""Which chains and rules a program must find where it left them, and so an index must not hide."""

import re

from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import Table
from reorderd.rules.programs.catalogue import PROGRAMS
from reorderd.rules.programs.program import Program, finder

_by_chain = finder(PROGRAMS, lambda program: program.chains)
_by_chain_beside = finder(PROGRAMS, lambda program: program.chains_beside)
_by_jump = finder(PROGRAMS, lambda program: program.all_chains)
_by_set = finder(PROGRAMS, lambda program: program.sets)
_by_interface = finder(PROGRAMS, lambda program: program.interfaces)
_by_comment = finder(PROGRAMS, lambda program: program.comments)
_SHAPES = [(re.compile(program.shape), program) for program in PROGRAMS if program.shape]

# A rule that tests only addresses and ports, and gives a plain verdict, has none of these.
_ANY_SIGN = re.compile(r"-(?:[iog] |m (?!tcp |udp )|j (?!(?:DROP|ACCEPT|REJECT)(?: |$))|-(?:in|out|ma|ju|go))")
_INTERFACE = re.compile(r"(?:^| )(?:-[io]|--(?:in|out)-interface) (\S+)")
_SET = re.compile(r"--(?:match-set|set|add-set|del-set|name) (\S+)")


def program_harmed_by_index(table: Table, name: str) -> Program | None:
    """Return the program, if any, that an index of this chain would harm."""
    program = _by_chain_beside(name)
    at_work = program and any(each in table.chains or each in table.signs for each in program.beside)
    return program if at_work else _by_chain(name)


def program_owning_target(rule: Meaning) -> Program | None:
    """Return the program whose chain the rule jumps or goes to.

    A program empties the chains that lead to its own before it deletes that. A guard chain outlives such a flush, so a
    hidden jump would make the deletion fail.
    """
    return _by_jump(rule.target)


def program_looking_up(rule: Meaning) -> Program | None:
    """Return the program, if any, that would look for this rule where it stands in somebody else's chain."""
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
            if program := find(name):
                return program
    if rule.target in ("MASQUERADE", "RETURN", "MARK") or "--pol " in spec:
        return next((program for shape, program in _SHAPES if shape.search(spec)), None)
    return None
