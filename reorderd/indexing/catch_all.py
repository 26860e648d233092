"""Recognising a catch-all: a rule that takes every packet out of its chain, such as `-j DROP`."""

import re

from reorderd.rules.meaning.extensions import Flow
from reorderd.rules.meaning.interpret import Meaning

_MATCH = re.compile(r"(?:^| )(?:-m|--match) (?!comment )")
_FAMILY = re.compile(r"(?:^| )(?:-[46]|--ipv[46])(?: |$)")


def names_its_family(rule: Meaning) -> bool:
    """Return True for a rule with `-4` or `-6`, which the other family's iptables-restore skips."""
    return bool(_FAMILY.search(rule.spec))


def takes_every_packet(rule: Meaning) -> bool:
    leaves = rule.flow in (Flow.VERDICT, Flow.ACTION, Flow.RETURN, Flow.GOTO)
    return (
        leaves and rule.unconditional and not (rule.on_fragments or _MATCH.search(rule.spec) or names_its_family(rule))
    )
