"""Recognising the chains of other managers, which count on their own order."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase, translate

from reorderd.rules.meaning.interpret import Context
from reorderd.rules.meaning.syntax import Syntax
from reorderd.rules.meaning.words import split_words
from reorderd.rules.model import Chain, Table

_CHAIN_PATTERNS = {
    "firewalld": "*_ZONES *_ZONES_SOURCE *_POLICIES *_POLICIES_* *_direct IN_* FWD_* FWDI_* FWDO_* OUT_* PRE_* POST_*",
    "Calico": "cali-* felix-*",
    "Kubernetes": "KUBE-*",
    "Docker": "DOCKER DOCKER-*",
    "libvirt": "LIBVIRT_* libvirt-*",
    "Tailscale": "ts-*",
    "CSF": "LOCALINPUT LOCALOUTPUT",
}
_BY_NAME = {
    owner: re.compile("|".join(map(translate, patterns.split()))) for owner, patterns in _CHAIN_PATTERNS.items()
}
_BY_COMMENT = {"Puppet": re.compile(r"\d+ "), "Calico": re.compile("cali:")}
_MAYBE_TAGGED = re.compile(r'--comment[ =]"?(\d|cali:)')
_LEFT_TO_THE_USER = "DOCKER-USER"


def matches_any(name: str, patterns: Sequence[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def owner_of(chain: Chain) -> str | None:
    for owner, pattern in _BY_NAME.items():
        if pattern.match(chain.name) and chain.name != _LEFT_TO_THE_USER:
            return owner
    for rule in chain.rules:
        if "--comment" in rule.spec and _MAYBE_TAGGED.search(rule.spec):
            for comment in Syntax(split_words(rule.spec)).comments:
                for owner, pattern in _BY_COMMENT.items():
                    if pattern.match(comment):
                        return owner
    return None


def context_of(table: Table, *, manage: Sequence[str] = (), preserve_accounting: bool = False) -> Context:
    """`manage` names the chains that are ours whatever they look like."""
    owners = {
        name: owner
        for name, chain in table.chains.items()
        if not matches_any(name, manage) and (owner := owner_of(chain))
    }
    user_chains = frozenset(name for name, chain in table.chains.items() if chain.policy is None)
    return Context(table.family, table.name, user_chains, owners, preserve_accounting)
