"""The nf_tables requests that reorderd makes."""

import socket
from collections.abc import Iterable

from reorderd.kernel.netlink import attribute, plain_request
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.expressions import compat_attribute

NLM_F_ECHO, NLM_F_DUMP, NLM_F_EXCL, NLM_F_CREATE, NLM_F_APPEND = 0x8, 0x300, 0x200, 0x400, 0x800
_NOT_RECURSIVE = 0x100
GENERATION_REQUEST = plain_request(nft.GET_GENERATION, socket.AF_UNSPEC)


def chain_list_request(family: int) -> bytes:
    return plain_request(nft.GET_CHAIN, family, flags=NLM_F_DUMP)


class ChainRequests:
    def __init__(self, address: nft.ChainAddress) -> None:
        self._family = address.family
        table = attribute(nft.TABLE, address.table)
        self._for_chain = table + attribute(nft.CHAIN_NAME, address.chain)
        self._for_rule = table + attribute(nft.RULE_CHAIN, address.chain)

    def fetch(self) -> bytes:
        return plain_request(nft.GET_CHAIN, self._family, self._for_chain)

    def create(self) -> bytes:
        return plain_request(nft.NEW_CHAIN, self._family, self._for_chain, NLM_F_CREATE | NLM_F_EXCL)

    def remove(self) -> bytes:
        """The kernel refuses this while the chain holds a rule or anything leads to it."""
        return plain_request(nft.DELETE_CHAIN, self._family, self._for_chain, _NOT_RECURSIVE)

    def dump(self) -> bytes:
        return plain_request(nft.GET_RULE, self._family, self._for_rule, NLM_F_DUMP)

    def flush(self) -> bytes:
        return plain_request(nft.DELETE_RULE, self._family, self._for_rule)

    def fetch_rule(self, handle: int) -> bytes:
        return self._by_handle(nft.GET_RULE, handle)

    def delete(self, handle: int) -> bytes:
        return self._by_handle(nft.DELETE_RULE, handle)

    def add_before(self, content: bytes, handle: int | None, *, echo: bool = False) -> bytes:
        """Right in front of the rule with that handle, or else at the end."""
        return self._add(content, handle, (NLM_F_APPEND if handle is None else 0) | (NLM_F_ECHO if echo else 0))

    def add_behind(self, content: bytes, handle: int | None) -> bytes:
        """Right behind the rule with that handle, or else at the top."""
        return self._add(content, handle, 0 if handle is None else NLM_F_APPEND)

    def _by_handle(self, kind: int, handle: int) -> bytes:
        return plain_request(kind, self._family, self._for_rule + attribute(nft.RULE_HANDLE, handle.to_bytes(8)))

    def _add(self, content: bytes, neighbour: int | None, flags: int) -> bytes:
        position = b"" if neighbour is None else attribute(nft.RULE_POSITION, neighbour.to_bytes(8))
        return plain_request(nft.NEW_RULE, self._family, self._for_rule + position + content, NLM_F_CREATE | flags)


def rule_content(family: int, expressions: bytes, userdata: bytes = b"") -> bytes:
    """The attributes that make a rule, wherever it goes."""
    content = attribute(nft.RULE_EXPRESSIONS, expressions) if expressions else b""
    # Only extensions ask for the protocol, and finding it is slow.
    if (b"match\0" in expressions or b"target\0" in expressions) and (compat := compat_attribute(expressions, family)):
        content += attribute(nft.RULE_COMPAT, compat)
    return content + attribute(nft.RULE_USERDATA, userdata) if userdata else content


def batch_opening(expected_generation: int) -> bytes:
    """The kernel waits for the writers' mutex, and answers ERESTART unless the generation is the expected one."""
    expected = attribute(nft.GENERATION_ID, expected_generation.to_bytes(4))
    return plain_request(nft.BATCH_BEGIN, socket.AF_UNSPEC, expected, resource=nft.SUBSYSTEM)


def batch(requests: Iterable[bytes], expected_generation: int) -> bytes:
    """One transaction."""
    end = plain_request(nft.BATCH_END, socket.AF_UNSPEC, resource=nft.SUBSYSTEM)
    return b"".join([batch_opening(expected_generation), *requests, end])
