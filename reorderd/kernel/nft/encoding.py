"""The nf_tables requests that reorderd makes."""

import socket
from collections.abc import Iterable

from reorderd.kernel.netlink import attribute, plain_request
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.expressions import compat_attribute

NLM_F_ECHO, NLM_F_NONREC, NLM_F_EXCL, NLM_F_DUMP, NLM_F_CREATE, NLM_F_APPEND = 0x8, 0x100, 0x200, 0x300, 0x400, 0x800


def request(kind: int, family: int, body: bytes = b"", flags: int = 0) -> bytes:
    """Pack a message whose `kind` is one of the NFT_MSG constants."""
    return plain_request(nft.NFNL_SUBSYS_NFTABLES << 8 | kind, family, body, flags)


GENERATION_REQUEST = request(nft.NFT_MSG_GETGEN, socket.AF_UNSPEC)


def table_request(family: int, name: bytes) -> bytes:
    return request(nft.NFT_MSG_GETTABLE, family, attribute(nft.NFTA_TABLE_NAME, name))


def chain_list_request(family: int) -> bytes:
    return request(nft.NFT_MSG_GETCHAIN, family, flags=NLM_F_DUMP)


class ChainRequests:
    def __init__(self, address: nft.ChainAddress) -> None:
        self._family = address.family
        self._for_chain = attribute(nft.NFTA_CHAIN_TABLE, address.table) + attribute(nft.NFTA_CHAIN_NAME, address.chain)
        self._for_rule = attribute(nft.NFTA_RULE_TABLE, address.table) + attribute(nft.NFTA_RULE_CHAIN, address.chain)

    def fetch(self) -> bytes:
        return request(nft.NFT_MSG_GETCHAIN, self._family, self._for_chain)

    def create(self) -> bytes:
        return request(nft.NFT_MSG_NEWCHAIN, self._family, self._for_chain, NLM_F_CREATE | NLM_F_EXCL)

    def remove(self) -> bytes:
        """Delete the chain. The kernel refuses this while it holds a rule or anything leads to it."""
        return request(nft.NFT_MSG_DELCHAIN, self._family, self._for_chain, NLM_F_NONREC)

    def dump(self) -> bytes:
        return request(nft.NFT_MSG_GETRULE, self._family, self._for_rule, NLM_F_DUMP)

    def flush(self) -> bytes:
        return request(nft.NFT_MSG_DELRULE, self._family, self._for_rule)

    def fetch_rule(self, handle: int) -> bytes:
        return self._by_handle(nft.NFT_MSG_GETRULE, handle)

    def delete(self, handle: int) -> bytes:
        return self._by_handle(nft.NFT_MSG_DELRULE, handle)

    def add_before(self, content: bytes, handle: int | None, *, echo: bool = False) -> bytes:
        """Add a rule right in front of the one with that handle, or else at the end."""
        return self._add(content, handle, (NLM_F_APPEND if handle is None else 0) | (NLM_F_ECHO if echo else 0))

    def add_behind(self, content: bytes, handle: int | None) -> bytes:
        """Add a rule right behind the one with that handle, or else at the top."""
        return self._add(content, handle, 0 if handle is None else NLM_F_APPEND)

    def _by_handle(self, kind: int, handle: int) -> bytes:
        return request(kind, self._family, self._for_rule + attribute(nft.NFTA_RULE_HANDLE, handle.to_bytes(8)))

    def _add(self, content: bytes, neighbour: int | None, flags: int) -> bytes:
        position = b"" if neighbour is None else attribute(nft.NFTA_RULE_POSITION, neighbour.to_bytes(8))
        return request(nft.NFT_MSG_NEWRULE, self._family, self._for_rule + position + content, NLM_F_CREATE | flags)


def rule_content(family: int, expressions: bytes, userdata: bytes = b"") -> bytes:
    """Pack the attributes that make a rule, wherever it goes."""
    content = attribute(nft.NFTA_RULE_EXPRESSIONS, expressions) if expressions else b""
    # Only extensions ask for the protocol, and finding it is slow.
    if (b"match\0" in expressions or b"target\0" in expressions) and (compat := compat_attribute(expressions, family)):
        content += attribute(nft.NFTA_RULE_COMPAT, compat)
    return content + attribute(nft.NFTA_RULE_USERDATA, userdata) if userdata else content


def batch_opening(expected_generation: int) -> bytes:
    """Begin a batch. The kernel waits for the writers' mutex, and answers ERESTART in any other generation."""
    expected = attribute(nft.NFNL_BATCH_GENID, expected_generation.to_bytes(4))
    return plain_request(nft.NFNL_MSG_BATCH_BEGIN, socket.AF_UNSPEC, expected, resource=nft.NFNL_SUBSYS_NFTABLES)


def batch(requests: Iterable[bytes], expected_generation: int) -> bytes:
    """Make one transaction of the requests."""
    end = plain_request(nft.NFNL_MSG_BATCH_END, socket.AF_UNSPEC, resource=nft.NFNL_SUBSYS_NFTABLES)
    return b"".join([batch_opening(expected_generation), *requests, end])
