"""The single rules that an index relies on: its guards, and a rule that takes every packet."""

import re

from reorderd.indexing.guards.boxes import Box, Space
from reorderd.rules.guard_names import was_named_for
from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Meaning

_GUARD = re.compile(
    r"(-[sdiop] [^\s,]+ )*(-m (tcp|udp)( --[sd]port \S+)+ |(-m multiport --[sd]ports [\d:]+ )*)"
    r"(-m owner --uid-owner [\d-]+ )?-[jg] \S+"
)
_MATCH = re.compile(r"(?:^| )(?:-m|--match) (?!comment )")
_FAMILY = re.compile(r"(?:^| )(?:-[46]|--ipv[46])(?: |$)")


def names_its_family(rule: Meaning) -> bool:
    """With `-4` or `-6`, as in a file for both families, whose loaders each skip the other's lines."""
    return bool(_FAMILY.search(rule.spec))


def takes_every_packet(rule: Meaning) -> bool:
    leaves = rule.flow in (Flow.VERDICT, Flow.ACTION, Flow.RETURN, Flow.GOTO)
    return (
        leaves and rule.unconditional and not (rule.on_fragments or _MATCH.search(rule.spec) or names_its_family(rule))
    )


def guard_box(rule: Meaning, space: Space) -> Box | None:
    """None unless the rule is the very guard that its chain was made for."""
    box = space.box_of(rule, unstable=())
    test = space.test_of(box)
    if not _GUARD.fullmatch(rule.spec) or rule.unread or rule.unknown or not was_named_for(rule.target, test.text):
        return None
    return box if space.is_exact(rule, box) else None
