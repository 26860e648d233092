"""The rules that others have prepended or appended to a chain since a rewrite was planned for it.

Bans can arrive faster than an index is planned, and faster than a table is read. They mean the same before and after a
rewrite, so the batch leaves them where they are. Finding them takes one dump of that chain, and no parsing of the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

from reorderd.kernel.netlink import Netlink
from reorderd.kernel.nft import dumps
from reorderd.kernel.nft.expressions import decode
from reorderd.kernel.nft.messages import LiveRule, dump_rules
from reorderd.kernel.nft.protocol import ChainAddress
from reorderd.rules.model import Table
from reorderd.runs import start_of_run

_STATELESS_EXPRESSIONS = {"payload", "meta", "cmp", "bitwise", "range", "counter", "immediate"}
_STATELESS_EXTENSIONS = {"comment", "tcp", "udp", "multiport", "REJECT"}


class Newcomers(NamedTuple):
    prepended: Sequence[LiveRule] = ()
    appended: Sequence[LiveRule] = ()


def read_newcomers(link: Netlink, planned: Table, chain: str) -> Newcomers | None:
    """Return None unless the planned rules still stand together, in their order, under their handles."""
    address = ChainAddress.of(planned, chain)
    try:
        messages, at = dump_rules(link, address), dumps.handle_offset(address)
    except dumps.TornReadError:
        return None
    handles = [rule.handle.to_bytes(8) for rule in planned.chains[chain].rules]
    if (start := start_of_run(handles, [message[at : at + 8] for message in messages])) is None:
        return None
    return Newcomers(list(map(LiveRule.of, messages[:start])), list(map(LiveRule.of, messages[start + len(handles) :])))


def is_plain(rule: LiveRule) -> bool:
    """Return True if the rule is as simple as a ban, so that a copy of it surely loses nothing."""
    return all(
        step.extension[0] in _STATELESS_EXTENSIONS
        if step.name in ("match", "target")
        else step.name in _STATELESS_EXPRESSIONS
        for step in decode(rule.expressions)
    )
