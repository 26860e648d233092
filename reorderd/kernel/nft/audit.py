"""Whether the text of an nf_tables rule tells the truth.

nft can put rules into an iptables table that iptables-save prints wrongly, without a warning: `>` as
equality, a masked port as a plain one, an early limit as a late one. So a text is believed only for the
shapes that iptables itself makes.
"""

from reorderd.kernel.nft import expressions as nft
from reorderd.kernel.nft.expressions import NETWORK_HEADER, TRANSPORT_HEADER, Expression
from reorderd.rules.meaning.extensions import MATCHES, State
from reorderd.rules.meaning.words import split_words, unquote
from reorderd.rules.model import Family

Load = tuple[int, ...]


def _addresses(source: int, size: int) -> set[Load]:
    return {(NETWORK_HEADER, start, length) for start in (source, source + size) for length in range(1, size + 1)}


_MARK, _TCP_FLAGS = (nft.META_MARK,), (TRANSPORT_HEADER, 13, 1)
_PORTS: set[Load] = {(TRANSPORT_HEADER, 0, 2), (TRANSPORT_HEADER, 2, 2)}
_BOTH_PORTS = (TRANSPORT_HEADER, 0, 4)
_MASKED_HEADER = {"ipv4": _addresses(12, 4) | {(NETWORK_HEADER, 6, 2)}, "ipv6": _addresses(8, 16)}
_PLAIN_HEADER: dict[str, set[Load]] = {
    family: {(nft.META_IIFNAME,), (nft.META_OIFNAME,), (nft.META_L4PROTO,), (NETWORK_HEADER, protocol, 1)}
    for family, protocol in (("ipv4", 9), ("ipv6", 6))
}
_MATCHED = _PORTS | {_BOTH_PORTS, _MARK, _TCP_FLAGS, (nft.META_PKTTYPE,), (nft.LINK_HEADER, 6, 6)}
# The word that iptables prints, where it differs from the kernel's name.
_PRINTED_AS = {"conntrack": "state", "CT": "NOTRACK"}
_NATIVE = {"limit": "limit", "log": "NFLOG", "exthdr": "--tcp-option"}


def text_accounts_for(expressions: bytes, spec: str, family: Family) -> bool:
    words = {unquote(word) for word in split_words(spec)}
    steps = nft.decode(expressions)
    return all(_is_shown(step, words) for step in steps) and _has_iptables_shape(steps, family)


def _is_shown(step: Expression, words: set[str]) -> bool:
    if step.name in ("match", "target"):
        return step.extension in words or _PRINTED_AS.get(step.extension) in words
    if step.name in ("cmp", "range"):
        return step.comparison in (nft.EQUAL, nft.NOT_EQUAL)
    if step.name == "bitwise":
        return step.only_masks
    if step.sets_trace or (step.name == "immediate" and step.verdict is None):
        return "TRACE" in words
    if step.name == "immediate":
        return step.verdict in words
    return bool(step.loads) or _NATIVE.get(step.name) in words


def _has_iptables_shape(steps: list[Expression], family: Family) -> bool:
    """Each field is tested once, the header before anything that keeps state, and the target last."""
    header = _MASKED_HEADER[family] | _PLAIN_HEADER[family]
    tested: set[Load] = set()
    load: Load | None = None
    stateful = ports_before_state = ended = False
    for step in steps:
        if ended:
            return False
        if step.name in ("bitwise", "range", "cmp"):
            maskable = load in _MASKED_HEADER[family] or load in (_MARK, _TCP_FLAGS)
            if not {"bitwise": maskable, "range": load in _PORTS, "cmp": load is not None}[step.name]:
                return False
            load = load if step.name == "bitwise" else None
        elif step.name == "exthdr":
            load = ()
        elif load := step.loads:
            transport = len(load) == 3 and load[0] == TRANSPORT_HEADER
            # The text puts the header first, and may merge two port matches into the earlier one.
            misplaced = stateful and (load in header or (transport and ports_before_state))
            starts = {port[:2] for port in _PORTS} if load == _BOTH_PORTS else {load[:2]} - {_MARK}
            if misplaced or (load not in header and load not in _MATCHED) or starts & tested:
                return False
            tested |= starts
            ports_before_state |= transport and not stateful
        elif step.name in ("limit", "match"):
            match = MATCHES.get(step.extension if step.name == "match" else "limit")
            stateful |= match is None or match.state is not State.NONE
        else:
            ended = step.name != "immediate" or step.verdict is not None
    return True
