"""What to tell the administrator about an altered index: what was changed, what packets get now, and how to mend it."""

from typing import NamedTuple

from reorderd.rules.commands import shell_command
from reorderd.rules.model import Table
from reorderd.text import shorten

_RULE_WIDTH = 100


class Alterations(NamedTuple):
    """The messages for one index. `root` is the user's chain, and `chain` is always the altered guard chain."""

    table: Table
    root: str

    def _move_out(self, chain: str, spec: str) -> str:
        add, delete = shell_command(self.table, "-I", self.root, spec), shell_command(self.table, "-D", chain, spec)
        return f"To move it to the top of {self.root}, run `{add} && {delete}`"

    def _start_afresh(self) -> str:
        flush = shell_command(self.table, "-F", self.root)
        return f"To mend that, load your own rules again, or run `{flush}` and refill the chain"

    def uncovered_rule(self, chain: str, spec: str, guard: str, *, overlaps: bool) -> str:
        effect = (
            f"Only packets that match `{guard}` get to this rule, and it misses all others"
            if overlaps
            else f"This rule cannot match, because only packets that match `{guard}` get to it"
        )
        return (
            f"it holds a rule that its guard does not cover: `{shorten(spec, _RULE_WIDTH)}`. {effect}. "
            f"{self._move_out(chain, spec)}"
        )

    def return_or_goto(self, chain: str, spec: str) -> str:
        return (
            f"it holds a rule that would mean something else in {self.root}: `{shorten(spec, _RULE_WIDTH)}`. Packets "
            f"that match it leave only the guard chain, and go on in {self.root}. {self._move_out(chain, spec)}"
        )

    def immovable_rule(self, chain: str, spec: str) -> str:
        return (
            f"it holds a rule that is not understood, or that names shared state: `{shorten(spec, _RULE_WIDTH)}`. "
            f"Only packets that pass the guard get to this rule. {self._move_out(chain, spec)}"
        )

    def impossible_interface(self, chain: str, spec: str) -> str:
        return (
            f"it holds an interface test that {self.root} cannot hold: `{shorten(spec, _RULE_WIDTH)}`. Packets have no "
            f"such interface there. To delete the rule, run `{shell_command(self.table, '-D', chain, spec)}`"
        )

    def skipped_rule(self, holder: str, spec: str) -> str:
        return (
            f"a goto skips a rule that somebody has put behind it: `{shorten(spec, _RULE_WIDTH)}`. Packets that take "
            f"the goto never get to this rule. {self._move_out(holder, spec)}"
        )

    def edited_guard(self, spec: str) -> str:
        return (
            f"the rule that leads to it is not its guard: `{shorten(spec, _RULE_WIDTH)}`. The rules behind it act only "
            f"on packets that match this one. {self._start_afresh()}"
        )

    def second_caller(self, caller: str, spec: str) -> str:
        return (
            f"another rule leads to it: `{shorten(spec, _RULE_WIDTH)}` in {caller}. Packets that match that rule meet "
            f"these rules of {self.root} there too. To delete it, run `{shell_command(self.table, '-D', caller, spec)}`"
        )

    def too_deep(self) -> str:
        return f"it lies deeper than any index goes, so what packets get is unknown. {self._start_afresh()}"

    def missing_goto(self, target: str) -> str:
        return (
            f"it no longer ends in `-g {target}`. Packets that match nothing in it skip the end of {self.root}, and "
            f"rules behind that goto cannot match. {self._start_afresh()}"
        )

    def missing_catch_all(self, chain: str) -> str:
        return (
            f"its last rule is gone, so packets skip what was appended to {chain}. They return from {self.root} "
            f"instead. {self._start_afresh()}"
        )

    def unused_with_state(self, chain: str) -> str:
        return (
            "nothing leads to it, but it holds a rule that is not understood or names shared state. No packet gets to "
            f"its rules. To delete them, run `{shell_command(self.table, '-F', chain)}`"
        )
